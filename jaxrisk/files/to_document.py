"""A model as the tables of a model file: each class's name and its constructor's arguments."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrisk.core.lines import Lines
from jaxrisk.core.module import public_class
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked
from jaxrisk.core.uncertainty import uncertainty_of
from jaxrisk.distributions.sizes.scipy_laws.tabulated import ScipyLaw
from jaxrisk.files.from_document import Place, refuse
from jaxrisk.files.kinds import SCIPY, classes, find_kind, scipy_families


def describe(module: Any, place: Place = ()) -> dict[str, Any]:
    if isinstance(module, ScipyLaw):
        return _scipy_table(module, place)
    if origin := origin_of(module):
        return describe(origin.cover, place) | {"type": f"Reinsured.{origin.side}"}
    name = (kind := public_class(module)).__name__
    if classes().get(name) is not kind:
        refuse(place, f"{name} is not built into jaxrisk, so a model file cannot name it.")
    table: dict[str, Any] = {"type": name}
    fields = {field.name for field in dataclasses.fields(module)}
    for key, argument in inspect.signature(kind).parameters.items():
        field = getattr(module, "_stored_as", {}).get(key, key)
        value = getattr(module, field) if field in fields else None
        if callable(value):
            refuse(
                place,
                f"{name} holds a Python function, and a model file never holds code. "
                "Keep this model in a Python module.",
            )
        if value is not None:
            plain = _plain(value, (*place, key))
            if plain != argument.default:
                table[key] = plain
    if known := uncertainty_of(module):
        table["uncertainty"] = {key: x for key, x in known._asdict().items() if x is not None}
    return table


def _plain(value: Any, place: Place) -> Any:
    if isinstance(value, Lines):
        value = dict(zip(value.keys, value.members, strict=True)) if value.keys else value.members
    if isinstance(value, Checked):
        return describe(value, place)
    if isinstance(value, Mapping):
        return {str(key): _plain(item, (*place, str(key))) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, (*place, index)) for index, item in enumerate(value)]
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return np.asarray(value).tolist()
    if not isinstance(value, str | int | float):
        refuse(place, f"a model file cannot hold {value!r:.80}.")
    return value


def _scipy_table(law: ScipyLaw, place: Place) -> dict[str, Any]:
    name = SCIPY + law.name
    if name not in scipy_families():
        refuse(
            place,
            f"the scipy law {law.name!r} is not one of scipy.stats's named families, so a model "
            "file cannot name it. Use a Mixture, or Empirical on a sample.",
        )
    numbers = zip(
        find_kind(name).arguments.items(), np.asarray(law.arguments).tolist(), strict=False
    )
    return {"type": name} | {key: x for (key, argument), x in numbers if x != argument.default}
