"""The model of one side of a tower: exact where it can be, then on the lattice, else simulated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Lifted, Model, with_remark
from jaxrisk.core.parameters import as_float_array, is_traced, on_host, replace
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.ramps import Ramped
from jaxrisk.distributions.terms.tower import Ceded, Retained
from jaxrisk.models.catastrophe.rows import Rows
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance import cession
from jaxrisk.models.reinsurance.layered_line import LayeredLine, layered_line
from jaxrisk.models.reinsurance.layers import Layers, Tower
from jaxrisk.models.reinsurance.simulated import Covered, SimulatedView, parts_for
from jaxrisk.models.reinsurance.treaty import Side
from jaxrisk.models.shifted import Shifted
from jaxrisk.runtime.program import program


def sees_only_totals(tower: Tower, side: Side = "net") -> bool:
    return _is_annual(tower, side) and not _has_claim_terms(tower)


def _is_annual(tower: Tower, side: Side) -> bool:
    return any(treaty._is_annual(side) for treaty in tower)


def _has_claim_terms(tower: Tower) -> bool:
    return any(treaty._has_claim_terms for treaty in tower)


def layer_rows(tower: Tower, annual: bool) -> Any:
    """Rows of attachments, limits and shares."""
    rows = [(*(t._annual_layer if annual else t._claim_layer), t.share) for t in tower]
    return (jnp if is_traced(rows) else np).array(rows).T


def _split(amount: Severity, tower: Tower, side: Side, annual: bool) -> Severity:
    return (Ceded if side == "ceded" else Retained)(amount, *layer_rows(tower, annual))


def _on_total(model: Model, tower: Tower, side: Side) -> Model:
    if isinstance(model, YearTable):
        amounts, weights = model._outcomes()
        return _on_rows(YearTable(on_host(amounts).sum(axis=1), weights), tower, side)
    if not all(treaty._is_one_layer(side) for treaty in tower):
        return Ramped(cession.total_of(model), *Layers.of(tower, side).of_one_claim())
    return _split(cession.total_of(model), tower, side, annual=True)


@program(static_argnums=(2, 3, 4))
def _settled_rows(table: Any, tower: Tower, side: Side, lines: Covered, yearly: bool) -> Array:
    layers = Layers.of(tower, side)
    sums = parts_for(tower, lines, table._line_count, layers).of(table.losses)
    if yearly:
        sums = table._by_year(sums)
    return layers.settle(sums[:, 0], sums[:, 1:].swapaxes(0, 1))


def _on_rows(table: Any, tower: Tower, side: Side, lines: Covered = ()) -> Model:
    """A table under treaties is another table. Annual terms leave it no events."""
    yearly = isinstance(table, YearTable) and _is_annual(tower, side)
    losses = as_float_array(_settled_rows(table, tower, side, lines, yearly))
    view = replace(table, losses=losses, year=None) if yearly else replace(table, losses=losses)
    return with_remark(view, table._remark) if table._remark else view


def _as_a_whole(model: Model, tower: Tower, side: Side, lines: Covered = ()) -> Model:
    if isinstance(model, Rows):
        return _on_rows(model, tower, side, lines)
    return SimulatedView(model, tower, side, lines)


def _claim_by_claim(model: Model, tower: Tower, side: Side) -> Model:
    def terms(claim: Severity) -> Model:
        return _split(claim, tower, side, annual=False)

    def otherwise(part: Model) -> Model:
        if _has_claim_terms(tower) or isinstance(part, Rows):
            return _as_a_whole(part, tower, side)
        if isinstance(part, SimulatedView) or (
            isinstance(part, LayeredLine) and isinstance(part.line, Compound)
        ):
            share, before = (
                on_host(tower[0].share),
                1.0 if part.share is None else on_host(part.share),
            )
            return replace(
                part, share=as_float_array(before * (share if side == "ceded" else 1 - share))
            )
        return terms(cession.total_of(part))

    def on_event(event: Model) -> Model:
        return terms(event) if isinstance(event, Severity) else otherwise(event)

    if tower[0].per_event and _has_claim_terms(tower):
        return cession.on_each_event(model, on_event)
    return cession.on_each_claim(model, terms, otherwise, not _has_claim_terms(tower))


def _ceded_to_one(model: Model, tower: Tower) -> Model | None:
    """One treaty's annual terms apply to a sum of claims, whose law the lattice tabulates."""
    if len(tower) != 1 or tower[0].per_event or not cession.takes_terms(model):
        return None
    low, width = tower[0]._claim_layer
    inside = cession.on_each_claim(
        model, lambda claim: Layer(claim, attachment=low, limit=width), lambda part: part
    )
    if not tower[0]._is_one_layer("ceded"):
        return Ramped(cession.total_of(inside), *(x[0] for x in Layers.of(tower, "ceded").terms))
    return _split(cession.total_of(inside), tower, "ceded", annual=True)


def under(model: Model, tower: Tower, side: Side) -> Model:
    """One side of a tower that covers all of a model's lines."""
    if _has_claim_terms(tower):
        cession.require_claims(model, bool(tower[0].per_event))
    if not _is_annual(tower, side):
        return _claim_by_claim(model, tower, side)
    if not _has_claim_terms(tower):
        return _on_total(model, tower, side)
    if isinstance(model, Portfolio) and len(model.lines) == 1:
        return cession.with_lines(model, [under(model.lines[0], tower, side)])
    if side == "ceded" and (view := _ceded_to_one(model, tower)) is not None:
        return view
    if isinstance(model, Severity) and not model._batch_shape:
        return Ramped(model, *Layers.of(tower, side).of_one_claim())
    view = layered_line(model, tower, side) if model._line_count == 1 else None
    return _as_a_whole(model, tower, side) if view is None else view


def _together(model: Model, towers: dict[Any, Tower], side: Side) -> Model:
    """Lines that cannot be taken apart, each line or member under its own tower."""
    pairs = []
    for name, (places, part) in cession.covered(model, towers).items():
        per_event = any(treaty.per_event for treaty in towers[name])
        if _has_claim_terms(towers[name]):
            cession.require_claims(part, per_event and len(places) > 1)
        if len(places) != 1:
            pairs += [(treaty, places) for treaty in towers[name]]
        else:
            # A line alone has one claim in an event.
            pairs += [(replace(treaty, per_event=None), places[0]) for treaty in towers[name]]
    tower, lines = zip(*pairs, strict=True)
    if isinstance(model, Compound) and not model._stacks and not _is_annual(tower, side):
        return replace(model, severity=_as_a_whole(model.severity, tower, side, lines))
    return _as_a_whole(model, tower, side, lines)


def by_line(model: Model, towers: dict[Any, Tower], side: Side) -> Model:
    """One side of towers that each cover one named line, or one member of a book."""
    if not isinstance(model, Portfolio | CopulaPortfolio | MultiCompound):
        return _together(model, towers, side)
    lines, annual = cession.named_lines(model), []
    if isinstance(model, CopulaPortfolio) and any(
        _has_claim_terms(towers[name]) and not isinstance(lines[name], Severity) for name in towers
    ):
        return _in_copula(model, towers, side)
    if isinstance(model, MultiCompound):
        annual = [name for name in towers if _is_annual(towers[name], side)]

    def member(name: str, line: Model) -> Model:
        if name in towers:
            return line if name in annual else under(line, towers[name], side)
        return cession.nothing_like(line) if side == "ceded" else line

    view = cession.with_lines(model, [member(*item) for item in lines.items()])
    if not annual:
        return view
    found = layered_line(view, towers[annual[0]], side, model.names.index(annual[0]))
    return found if found is not None and len(annual) == 1 else _together(model, towers, side)


def _in_copula(model: CopulaPortfolio, towers: dict[Any, Tower], side: Side) -> Model:
    """The copula joins the gross totals, so the claims that make them up are simulated."""
    if model._floor() is None:
        return _together(model, towers, side)
    # Lines without a treaty may be below zero. A shift leaves their ranks as they are.
    each = [
        Lifted(member, np.zeros(member._line_count)) if name in towers else member._lifted()
        for name, member in cession.named_lines(model).items()
    ]
    view = _together(cession.with_lines(model, [member for member, _ in each]), towers, side)
    floors = (jnp if is_traced(each) else np).concatenate([floor for _, floor in each])
    return view if side == "ceded" else Shifted(view, floors)
