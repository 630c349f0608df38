"""A model's parameters, each with a label such as `motor.count.rate` and its path in a file."""

from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey

from jaxrisk.core.domains import WHOLE
from jaxrisk.core.lines import Lines
from jaxrisk.core.origin import ViewOrigin
from jaxrisk.core.parameters import declared_parameters


class PathStep(NamedTuple):
    """An object on the way to a parameter, and the field, key or position taken from it."""

    owner: Any
    key: str | int


class Leaf(NamedTuple):
    """A parameter, which may be an array, and its place among the model's leaves.

    `path` is its place in a model file, and `steps` lead to it from the model.
    """

    label: str
    place: int
    value: Any
    continuous: bool
    path: str = ""
    steps: tuple[PathStep, ...] = ()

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


def _argument_for(owner: object, field: str) -> str:
    stored_as: dict[str, str] = getattr(owner, "_stored_as", {})
    return next((key for key, name in stored_as.items() if name == field), field)


def _follow(root: Any, keys: tuple[Any, ...], place: int) -> Leaf | None:
    """The parameter at the end of a pytree's path, or None if it is no parameter."""
    node: Any = root
    label, path, continuous, rest = "", "", None, iter(keys)
    steps: list[PathStep] = []
    for key in rest:
        owner, continuous = node, None
        if isinstance(node, ViewOrigin):
            node = cast(Any, node.cover)
            continue
        if isinstance(node, Lines):
            taken = next(rest).idx
            path += f".{node.keys[taken]}" if node.keys else f"[{taken}]"
            node, label = node.members[taken], _member_label(label, node, taken)
        elif isinstance(key, GetAttrKey):
            domains = {name: domain for name, domain, _ in declared_parameters(type(node))}
            if (taken := key.name) == "_earlier":  # A cover's copies of the covers below it.
                return None
            continuous = (domains[taken] is not WHOLE) if taken in domains else None
            path += f".{_argument_for(node, taken)}"
            node, label = getattr(node, taken), f"{label}.{taken}"
        else:
            is_named = isinstance(key, DictKey)
            taken, continuous = (key.key, True) if is_named else (key.idx, None)
            suffix = f".{taken}" if is_named else f"[{taken}]"
            node, label, path = node[taken], label + suffix, path + suffix
        steps.append(PathStep(owner, taken))
    if continuous is None:
        return None
    label, path = label.removeprefix("."), path.removeprefix(".")
    return Leaf(label, place, node, continuous, path, tuple(steps))


def parameter_leaves(model: Any) -> list[Leaf]:
    paths = jax.tree_util.tree_flatten_with_path(model)[0]
    return [leaf for place, (keys, _) in enumerate(paths) if (leaf := _follow(model, keys, place))]


def names_on_way(leaf: Leaf) -> list[str]:
    """The names of the books and the line that a parameter belongs to, the outermost first."""
    return [
        owner.keys[int(key)] if isinstance(owner, Lines) and owner.keys else str(key)
        for owner, key in leaf.steps
        if isinstance(owner, dict) or (isinstance(owner, Lines) and owner.keys)
    ]


def pair_names(leaf: Leaf) -> tuple[str, ...] | None:
    """The names of a correlation matrix's lines, if the parameter is one and they have them."""
    if [step.key for step in leaf.steps[-2:]] != ["copula", "correlation"]:
        return None
    lines = getattr(leaf.steps[-2].owner, "lines", None)
    names = lines.keys if isinstance(lines, Lines) else None
    return names if names and np.shape(leaf.value) == (len(names),) * 2 else None
