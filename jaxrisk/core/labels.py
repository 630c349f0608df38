"""Names for a model's parameters, such as `motor.count.rate` or `scales[2]`."""

import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from jaxrisk.core.domains import WHOLE
from jaxrisk.core.lines import Lines
from jaxrisk.core.parameters import as_float_array, declared_parameters


class Leaf(NamedTuple):
    """A parameter, which may be an array, and its place among the model's leaves."""

    label: str
    place: int
    value: Any
    continuous: bool

    def entry_labels(self) -> list[str]:
        if not np.shape(self.value):
            return [self.label]
        return [f"{self.label}{list(index)}" for index in np.ndindex(np.shape(self.value))]


def _member_label(label: str, lines: Lines, index: int) -> str:
    stem, _, holder = label.rpartition(".")
    if holder == "lines":
        return f"{stem}.{lines.keys[index] if lines.keys else f'line_{index}'}"
    if lines.keys:
        return f"{label}.{lines.keys[index]}"
    return label if len(lines) == 1 else f"{label}[{index}]"


def _follow(root: Any, path: tuple[Any, ...]) -> tuple[str, bool] | None:
    """The label at the end of a path and whether it is continuous; None if it is no parameter."""
    node, label, found, steps = root, "", None, iter(path)
    for step in steps:
        found = None
        if isinstance(node, Lines):
            index = next(steps).idx
            node, label = node.members[index], _member_label(label, node, index)
        elif isinstance(step, GetAttrKey):
            domains = {name: domain for name, domain, _ in declared_parameters(type(node))}
            found = (domains[step.name] is not WHOLE) if step.name in domains else None
            node, label = getattr(node, step.name), f"{label}.{step.name}"
        elif isinstance(step, DictKey):
            node, label, found = node[step.key], f"{label}.{step.key}", True
        else:
            node, label = node[step.idx], f"{label}[{step.idx}]"
    return None if found is None else (label.removeprefix("."), found)


def parameter_leaves(model: Any) -> list[Leaf]:
    return [
        Leaf(found[0], place, value, found[1])
        for place, (path, value) in enumerate(jax.tree_util.tree_flatten_with_path(model)[0])
        if (found := _follow(model, path))
    ]


def with_parameters(model: Any, values: Mapping[str, Any]) -> Any:
    """A copy of the model with some parameters changed, which are named as in `sensitivities`.

    A label without an index sets every entry of an array. The values may be traced.
    """
    leaves, structure = jax.tree.flatten(model)
    known = {leaf.label: leaf for leaf in parameter_leaves(model)}
    for label, value in values.items():
        leaf, index = _find(known, label)
        leaves[leaf.place] = jnp.asarray(leaves[leaf.place]).at[index].set(as_float_array(value))
    return jax.tree.unflatten(structure, leaves)


def _find(known: dict[str, Leaf], label: str) -> tuple[Leaf, Any]:
    if label in known:
        return known[label], ...
    stem, _, inside = label.removesuffix("]").rpartition("[")
    parts = [part.strip() for part in inside.split(",")]
    if stem in known and all(part.isdecimal() for part in parts):
        index, shape = tuple(map(int, parts)), np.shape(known[stem].value)
        if len(index) == len(shape) and all(i < n for i, n in zip(index, shape, strict=True)):
            return known[stem], index
        raise ValueError(f"There is no {label!r}, as {stem} has shape {shape}.")
    near = difflib.get_close_matches(label, known, 1, 0.5)
    hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join(list(known)[:12])}."
    raise ValueError(f"The model has no parameter {label!r}. {hint}")
