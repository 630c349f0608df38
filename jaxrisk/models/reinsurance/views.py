"""The model of one side of a tower: exact where it can be, then on the lattice, else simulated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model, with_remark
from jaxrisk.core.parameters import as_float_array, is_traced, known, on_host, replace
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.ramps import Ramped
from jaxrisk.distributions.terms.tower import Ceded, Retained
from jaxrisk.models.catastrophe.rows import OutcomeTable
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance import cession
from jaxrisk.models.reinsurance.layered_line import LayeredLine, layered_line
from jaxrisk.models.reinsurance.layers import Layers, Tower
from jaxrisk.models.reinsurance.simulated import Merged, SimulatedView
from jaxrisk.models.reinsurance.stage import Covered, Stage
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
    """OutcomeTable of attachments, limits and shares."""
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
    stage = Stage.of(tower, side, lines, table._line_count)
    parts = stage.cut(table.losses.T)
    return stage.settle(table._by_year(parts.T).T if yearly else parts).T


def _on_rows(table: Any, tower: Tower, side: Side, lines: Covered = ()) -> Model:
    """A table under treaties is another table. Annual terms leave it no events."""
    yearly = isinstance(table, YearTable) and _is_annual(tower, side)
    losses = as_float_array(_settled_rows(table, tower, side, lines, yearly))
    view = replace(table, losses=losses, year=None) if yearly else replace(table, losses=losses)
    return with_remark(view, table._remark) if table._remark else view


def _as_a_whole(model: Model, tower: Tower, side: Side, lines: Covered = ()) -> Model:
    if isinstance(model, OutcomeTable):
        return _on_rows(model, tower, side, lines)
    return SimulatedView(model, tower, side, lines)


def _claim_by_claim(model: Model, tower: Tower, side: Side) -> Model:
    def terms(claim: Severity) -> Model:
        return _split(claim, tower, side, annual=False)

    def otherwise(part: Model) -> Model:
        if _has_claim_terms(tower) or isinstance(part, OutcomeTable):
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
        return (
            SimulatedView(part, tower, side)
            if part._is_simulated
            else terms(cession.total_of(part))
        )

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


def _may_be_negative(model: Model) -> bool:
    """Where the floor is not known, only a shift is taken to put it below zero."""
    if (floor := model._floor()) is None:
        return False
    floor = known(floor)
    return any(isinstance(part, Shifted) for part in model._walk()) if floor is None else floor < 0


def under(model: Model, tower: Tower, side: Side, keep_lines: bool = False) -> Model:
    """One side of a tower that covers all of a model's lines."""
    annual, several = _is_annual(tower, side), model._line_count > 1
    if _has_claim_terms(tower):
        cession.require_claims(model, bool(tower[0].per_event))
    elif annual and keep_lines and several:
        return _as_a_whole(model, tower, side)
    elif _may_be_negative(model) and not isinstance(model, YearTable):
        view = SimulatedView(model, tower, side)
        return Merged(view) if annual and several else view
    if not annual:
        return _claim_by_claim(model, tower, side)
    if not _has_claim_terms(tower):
        return _on_total(model, tower, side)
    if isinstance(model, Portfolio) and len(model.lines) == 1:
        return cession.with_lines(model, [under(model.lines[0], tower, side, keep_lines)])
    merges = side == "ceded" and not (keep_lines and several)
    if merges and (view := _ceded_to_one(model, tower)) is not None:
        return view
    if isinstance(model, Severity) and not model._batch_shape:
        return Ramped(model, *Layers.of(tower, side).of_one_claim())
    view = None if several else layered_line(model, tower, side)
    return _as_a_whole(model, tower, side) if view is None else view


def placed_treaties(model: Model, towers: dict[Any, Tower]) -> tuple[Tower, Covered]:
    """All the treaties in the order of their lines, and the lines that each covers."""
    if None in towers:
        return towers[None], ()
    pairs = []
    for name, (places, part) in cession.named_parts(model).items():
        tower = towers.get(name, ())
        if _has_claim_terms(tower):
            cession.require_claims(part, any(x.per_event for x in tower) and len(places) > 1)
        if len(places) != 1:
            pairs += [(treaty, places) for treaty in tower]
        else:
            # A line alone has one claim in an event.
            pairs += [(replace(treaty, per_event=None), places[0]) for treaty in tower]
    tower, lines = zip(*pairs, strict=True)
    return tower, lines


def _together(model: Model, towers: dict[Any, Tower], side: Side) -> Model:
    """Lines that cannot be taken apart, each line or member under its own tower."""
    tower, lines = placed_treaties(model, towers)
    if isinstance(model, Compound) and not model._stacks and not _is_annual(tower, side):
        return replace(model, severity=_as_a_whole(model.severity, tower, side, lines))
    return _as_a_whole(model, tower, side, lines)


def _keeps_rank(member: Model, tower: Tower, side: Side, keep_lines: bool) -> bool:
    """Whether a copula's member stays as many units, each a rising function of its gross."""
    if _has_claim_terms(tower) and not isinstance(member, Severity):
        return False
    shared = member._line_count > 1 and _is_annual(tower, side)
    return not (shared and (keep_lines or member._stacks))


def by_line(model: Model, towers: dict[Any, Tower], side: Side, keep_lines: bool = False) -> Model:
    """One side of towers that each cover one named line, or one member of a book."""
    if not isinstance(model, Portfolio | CopulaPortfolio | MultiCompound):
        return _together(model, towers, side)
    lines, annual = cession.named_lines(model), []
    if isinstance(model, CopulaPortfolio) and not all(
        _keeps_rank(lines[name], tower, side, keep_lines) for name, tower in towers.items()
    ):
        return _together(model, towers, side)
    if isinstance(model, MultiCompound):
        annual = [name for name in towers if _is_annual(towers[name], side)]

    def member(name: str, line: Model) -> Model:
        if name in towers:
            return line if name in annual else under(line, towers[name], side, keep_lines)
        return cession.nothing_like(line) if side == "ceded" else line

    view = cession.with_lines(model, [member(*item) for item in lines.items()])
    if not annual:
        return view
    found = layered_line(view, towers[annual[0]], side, model.names.index(annual[0]))
    return found if found is not None and len(annual) == 1 else _together(model, towers, side)
