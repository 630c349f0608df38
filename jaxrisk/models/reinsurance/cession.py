"""Applying terms inside a model: to each of its claims, or to each of its named lines."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model, default_names
from jaxrisk.core.parameters import on_host, replace
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Constant
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.shifted import Shifted
from jaxrisk.models.total import Total

Terms = Callable[[Any], Model]
_BOOKS = Portfolio | CopulaPortfolio


class NoSuchLaw(ValueError):
    """The terms are valid, but the model does not say what they would pay."""


def _parts(model: Any) -> Iterator[Any]:
    """Every module in a model, and in what a `Conditional` builds."""
    for part in model._walk():
        yield part
        if isinstance(part, Conditional):
            yield from _parts(part.build.outline())


def has_counts(model: Model) -> bool:
    """Whether a draw of the model may hold several claims of one line."""
    return any(
        part.year is not None
        if isinstance(part, YearTable)
        else isinstance(part, Compound | MultiCompound)
        for part in _parts(model)
    )


def require_claims(model: Model, per_event: bool) -> None:
    """Refuse a model that does not know the claims, or the events, that terms would apply to."""
    for part in _parts(model):
        if isinstance(part, Total) or getattr(part, "_is_yearly", False):
            raise NoSuchLaw(
                "Per-claim terms cannot follow aggregate terms, as a year's total has no claims. "
                "Apply the per-claim treaty first."
            )
        if isinstance(part, YearTable) and part.year is None:
            raise NoSuchLaw(
                "Per-claim terms need claims, but this YearTable has only each year's sum. Give "
                "it a row for each event, with `year`, or use aggregate terms."
            )
        if isinstance(part, Shifted) and has_counts(part):
            raise NoSuchLaw(
                "Per-claim terms cannot follow the shift of a year's total. Apply the treaty "
                "first, and shift its view."
            )
        if per_event and isinstance(part, MultiCompound | CopulaPortfolio) and has_counts(part):
            raise NoSuchLaw(
                f"A {type(part).__name__} does not say which claims belong to one event. For a "
                "cover by event, write the events as Compound(count, a model of their lines)."
            )


def on_each_claim(model: Model, terms: Terms, otherwise: Terms, linear: bool = False) -> Model:
    """The model with `terms`, which never fall as a claim rises, applied to every claim.

    A part whose transform cannot take them goes to `otherwise`. `linear` terms do the same to a
    sum as to its claims, so they need not reach the claims.
    """

    def inside(part: Model) -> Model:
        return on_each_claim(part, terms, otherwise, linear)

    def within(lines: Lines) -> Lines:
        return replace(lines, members=tuple(map(inside, lines)))

    if isinstance(model, Severity):
        return terms(model)
    if isinstance(model, Compound):
        return replace(model, severity=inside(model.severity))
    if isinstance(model, MultiCompound):
        return replace(model, severities=within(model.severities))
    # A rising function of a line keeps its copula. Terms on each of its claims do not.
    if isinstance(model, _BOOKS) and (
        linear or isinstance(model, Portfolio) or all(isinstance(x, Severity) for x in model.lines)
    ):
        return replace(model, lines=within(model.lines))
    if isinstance(model, Conditional) and not linear and takes_terms(model):
        return Conditional(lambda theta: inside(model._given(theta)), model.mixing)
    return otherwise(model)


def takes_terms(model: Model) -> bool:
    """Whether `on_each_claim` reaches every claim."""

    def is_plain(part: Model) -> bool:
        if isinstance(part, CopulaPortfolio):
            return all(isinstance(line, Severity) for line in part.lines)
        return isinstance(part, Severity | Compound | MultiCompound | Portfolio | Conditional)

    return all(is_plain(part) for part in _parts(model) if isinstance(part, Model))


def on_each_event(model: Model, on_event: Terms) -> Model:
    """The model with each event's losses, in all the lines that it hits, changed together."""
    if isinstance(model, Compound):
        return replace(model, severity=on_event(model.severity))
    if isinstance(model, Portfolio):
        members = tuple(on_each_event(member, on_event) for member in model.lines)
        return replace(model, lines=replace(model.lines, members=members))
    return on_event(model)


def total_of(model: Model) -> Total:
    """One total, even where vector parameters stand for several lines."""
    return Total(Portfolio([model]) if model._stacks and model._line_count > 1 else model)


def nothing_like(model: Model) -> Model:
    """The same lines with no losses."""
    if names := model._given_names:
        return Portfolio(dict.fromkeys(names, Constant(0.0)))
    nothing = Constant(np.zeros(model._line_count) if model._line_count > 1 else 0.0)
    # A group stays one unit of any copula.
    return nothing if model._stacks or model._line_count == 1 else Portfolio([nothing])


class NamedPart(NamedTuple):
    """The positions of some lines, and the part of the model that holds them."""

    places: tuple[int, ...]
    part: Model


def named_parts(model: Model) -> dict[str, NamedPart]:
    """What a dict of treaties can name: a book's members, or else its lines."""
    own = getattr(model, "_named_parts", None)
    if isinstance(model, _BOOKS):
        keys = model.lines.keys or default_names(len(model.lines))
        ends = itertools.accumulate(member._line_count for member in model.lines)
        members = zip(keys, model.lines, ends, strict=True)
        return {
            key: NamedPart(tuple(range(end - x._line_count, end)), x) for key, x, end in members
        }
    if own is None and not (model._given_names or model._line_count > 1):
        raise ValueError(
            "A dict of treaties needs a Portfolio or another model of several lines for it to "
            f"name, but the model is a {type(model).__name__}."
        )
    parts = [model] * model._line_count
    if isinstance(model, YearTable):
        parts = [_column(model, name) for name in model.names]
    elif isinstance(model, MultiCompound):
        parts = []
        for claim in model._claim_lines:
            groups = claim._margins() if claim._line_count > 1 else None
            parts += [groups[0].build(i) for i in range(claim._line_count)] if groups else [claim]
    lines = {name: NamedPart((k,), parts[k]) for k, name in enumerate(model.names)}
    found = lines | (own() if own else {})
    return dict(sorted(found.items(), key=lambda item: item[1].places))


def named_lines(model: Model) -> Mapping[str, Model]:
    return {name: part for name, (_, part) in named_parts(model).items()}


def _column(table: YearTable, name: str) -> YearTable:
    place = table.names.index(name)
    return replace(table, losses=on_host(table.losses)[:, place : place + 1], names=(name,))


def with_lines(model: Model, members: list[Model]) -> Model:
    """The model with others in place of its `named_lines`."""
    if isinstance(model, MultiCompound):
        names = model._given_names
        return MultiCompound(
            model.counts, dict(zip(names, members, strict=True)) if names else members
        )
    assert isinstance(model, Portfolio | CopulaPortfolio)
    return replace(model, lines=replace(model.lines, members=tuple(members)))
