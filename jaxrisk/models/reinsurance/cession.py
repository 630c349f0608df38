"""Applying terms inside a model: to each of its claims, or to each of its named lines."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model, default_names
from jaxrisk.core.parameters import replace
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Constant
from jaxrisk.models.compound import Compound
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import needs_tabulating

Terms = Callable[[Severity], Severity]


class NoSuchLaw(ValueError):
    """The terms are valid, but they give a law that the model's transform does not determine."""


def _changed(lines: Lines, change: Callable[[Any], Model]) -> Lines:
    return replace(lines, members=tuple(map(change, lines)))


def on_each_claim(model: Model, terms: Terms, linear: bool = False) -> Model:
    """The model with `terms`, which never fall as a claim rises, applied to every claim.

    `linear` terms do the same to a sum as to its claims, so they need not reach the claims.
    """

    def inside(part: Model) -> Model:
        return on_each_claim(part, terms, linear)

    def on_claim(claim: Model) -> Model:
        return terms(claim) if isinstance(claim, Severity) else inside(claim)

    if isinstance(model, Severity):
        if needs_tabulating(model) and not linear:
            raise NoSuchLaw(
                "Per-claim terms cannot follow aggregate terms, as a year's total has no claims. "
                "Apply the per-claim treaty first."
            )
        return terms(model)
    if isinstance(model, Compound):
        return replace(model, severity=on_claim(model.severity))
    if isinstance(model, MultiCompound):
        return replace(model, severities=_changed(model.severities, on_claim))
    if isinstance(model, Portfolio | CopulaPortfolio):
        if isinstance(model, CopulaPortfolio) and not linear:
            for member in model.lines:
                require_one_claim(member)
        return replace(model, lines=_changed(model.lines, inside))
    if linear:
        return terms(total_of(model))
    raise NoSuchLaw(
        f"Per-claim terms cannot be applied inside a {type(model).__name__}, whose dependence "
        "is that of the gross amounts. Aggregate terms can cover its total."
    )


def require_one_claim(line: Model) -> None:
    """A rising function of a line keeps its copula. Terms on each of its claims do not."""
    if not isinstance(line, Severity):
        raise NoSuchLaw(
            "Per-claim terms cannot be applied to a compound line of a CopulaPortfolio: the copula "
            "joins the gross totals, and says nothing of their parts. Use aggregate terms, join "
            "the counts with MultiCompound, or put the copula on lines that are already net."
        )


def total_of(model: Model) -> Total:
    """One total, even where vector parameters stand for several lines."""
    return Total(Portfolio([model]) if model._stacks and model._line_count > 1 else model)


def nothing_like(model: Model) -> Model:
    """The same lines with no losses."""
    if names := model._given_names:
        return Portfolio(dict.fromkeys(names, Constant(0.0)))
    return Constant(np.zeros(model._line_count) if model._line_count > 1 else 0.0)


def named_lines(model: Model) -> Mapping[str, Model]:
    """What a dict of treaties can name: a book's members, or the claim sizes of joint counts."""
    if isinstance(model, Portfolio | CopulaPortfolio):
        keys = model.lines.keys or default_names(len(model.lines))
        return dict(zip(keys, model.lines, strict=True))
    if isinstance(model, MultiCompound):
        claims = []
        for claim in model._claim_lines:
            groups = claim._margins() if claim._line_count > 1 else None
            claims += [groups[0].build(i) for i in range(claim._line_count)] if groups else [claim]
        return dict(zip(model.names, claims, strict=True))
    raise ValueError(
        "A dict of treaties needs a Portfolio, a CopulaPortfolio or a MultiCompound whose lines it "
        f"names, but the model is a {type(model).__name__}."
    )


def with_lines(model: Model, members: list[Model]) -> Model:
    """The model with others in place of its `named_lines`."""
    if isinstance(model, MultiCompound):
        names = model._given_names
        return MultiCompound(
            model.counts, dict(zip(names, members, strict=True)) if names else members
        )
    assert isinstance(model, Portfolio | CopulaPortfolio)
    return replace(model, lines=replace(model.lines, members=tuple(members)))
