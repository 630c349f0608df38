"""The covers that a model is already the net of, whose premiums belong in a later one's result."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import known
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.cession import named_lines

# Under "" for the whole model, and otherwise under the name of the member that holds them.
Covers = dict[str, tuple[Any, ...]]


class Holder(NamedTuple):
    name: str
    model: Model


def _holders(model: Model) -> list[Holder]:
    if origin_of(model) is None and isinstance(model, Portfolio | CopulaPortfolio):
        return [Holder(*item) for item in named_lines(model).items()]
    return [Holder("", model)]


def earlier_covers(model: Model) -> Covers | None:
    """Those that have a premium. None if there are none."""
    found: Covers = {}
    for name, part in _holders(model) if isinstance(model, Model) else ():
        origins = map(origin_of, jax.tree.leaves(part, is_leaf=lambda x: bool(origin_of(x))))
        covers: Any = [origin.cover for origin in origins if origin and origin.side == "net"]
        if priced := tuple(cover for cover in covers if cover._fixed_costs()):
            found[name] = priced
    return found or None


def require_net_of(model: Model, cover: Any) -> None:
    """Premiums that vary are drawn with the gross, so the model must still be just its net."""
    ours, theirs = (jax.tree.leaves(known(x)) for x in (model, cover.net))
    same = len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
    if ours and theirs and not same:
        raise ValueError(
            "An earlier cover has a premium that varies with its losses, and this model is no "
            "longer just that cover's net. Put all the lines under the first Reinsured, with its "
            "treaties in a dict, and reinsure its `net` as it is."
        )
