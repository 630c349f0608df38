"""A simulated book as its members, each under its own treaties and without their dependence."""

from typing import NamedTuple

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import as_float_array, on_host
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multiples import multiplied
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.cession import nothing_like
from jaxrisk.models.reinsurance.simulated import SimulatedView
from jaxrisk.models.reinsurance.views import under
from jaxrisk.models.shifted import Shifted


class Member(NamedTuple):
    model: Model
    places: np.ndarray


def _under_own(view: SimulatedView, member: Member) -> Model | None:
    """None if a treaty adds the member's losses to another's."""
    stage, model = view._stage(), member.model
    inside = np.isin(np.arange(view._line_count), member.places)
    covers = np.array(stage.covers)
    own = covers[:, inside].any(axis=1)
    if (own & covers[:, ~inside].any(axis=1) & (np.array(stage.annual) | stage.by_event)).any():
        return None
    tower = tuple(
        treaty for treaty, kept in zip(view.treaties, np.atleast_1d(own), strict=True) if kept
    )
    if not tower:
        found = nothing_like(model) if view.side == "ceded" else model
    elif covers[own][:, inside].all() and not np.array(stage.annual)[own].any():
        found = under(model, tower, view.side, keep_lines=True)
    else:
        lines = tuple(tuple(np.flatnonzero(row[member.places]).tolist()) for row in covers[own])
        found = assemble(SimulatedView, model, tower, view.side, lines, None)
    if found._line_count != model._line_count:
        return None
    return found if view.share is None else _times(found, view.share)


def _times(model: Model, share: np.ndarray) -> Model | None:
    try:
        return multiplied(model, on_host(share))
    except ValueError:
        return None


def members_of_book(model: Model) -> list[Member] | None:
    """Models with the margins of some of the lines each. None if the model is not such a book."""
    if isinstance(model, Portfolio | CopulaPortfolio):
        everywhere = np.arange(model._line_count)
        return [Member(member, everywhere[index]) for member, index in model.lines.groups()]
    if not isinstance(model, Shifted | SimulatedView) or not (
        inner := members_of_book(model.model)
    ):
        return None
    if isinstance(model, Shifted):
        by = on_host(model.by).ravel()
        return [Member(assemble(Shifted, x, as_float_array(by[k])), k) for x, k in inner]
    found = [Member(own, x.places) for x in inner if (own := _under_own(model, x)) is not None]
    return found if len(found) == len(inner) else None
