"""Where two models differ, and whether that is in their parameters alone."""

import dataclasses

import jax
import numpy as np

from jaxrisk.core.leaves import parameter_leaves
from jaxrisk.core.parameters import Checked
from jaxrisk.risk.studies.variables import Subject


def require_one_structure(before: Subject, after: Subject) -> None:
    if difference := _first_difference(before, after, "") or _other_leaf(before, after):
        raise ValueError(
            f"The two models must differ in their parameters' values alone, but {difference}. "
            "Give both the same parts: a new line can start with no claims, and a new treaty "
            "with a share of 0."
        )


def _shown(value: object) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape}" if value.ndim else "a number"
    return "left out" if value is None else f"{value!r:.80}"


def _first_difference(before: Checked, after: Checked, path: str) -> str:
    if type(before) is not type(after):
        where = path.removesuffix(".") or "the model"
        return f"{where} is a {type(before).__name__} before and a {type(after).__name__} after"
    parameters = {name for module in (before, after) for name, *_ in module._parameters()}
    for field in dataclasses.fields(before):
        old, new = getattr(before, field.name), getattr(after, field.name)
        if field.name in parameters:
            differs = _shown(old) != _shown(new)
        else:
            differs = field.metadata.get("static") and old != new
        if differs:
            name = "names" if field.name == "keys" else field.name.lstrip("_")
            return f"{path}{name} is {_shown(old)} before and {_shown(new)} after"
    old, new = dict(before._children()), dict(after._children())
    if lone := [label for label in (*old, *new) if label not in old or label not in new]:
        return f"only one has {path}{lone[0]}"
    inner = (_first_difference(old[label], new[label], f"{path}{label}.") for label in old)
    return next(filter(None, inner), "")


def _other_leaf(before: Subject, after: Subject) -> str:
    """Such as the table of a SciPy law, along which there is no line to follow."""
    (old, structure), (new, other) = map(jax.tree_util.tree_flatten_with_path, (before, after))
    if structure != other:
        return "they are put together differently"
    parameters = {leaf.place for leaf in parameter_leaves(before)}
    for place, ((path, was), (_, now)) in enumerate(zip(old, new, strict=True)):
        if place not in parameters and not np.array_equal(was, now, equal_nan=True):
            return f"{jax.tree_util.keystr(path).lstrip('.')} differs, and is no parameter"
    return ""
