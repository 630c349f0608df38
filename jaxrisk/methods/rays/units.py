"""From a copula's lines and groups to the table that rays read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen
from jaxrisk.distributions.severity import Severity
from jaxrisk.engine.checks import bare_summary
from jaxrisk.engine.estimate import ExactSummary
from jaxrisk.methods.lattice.placement.spacing import is_discrete
from jaxrisk.methods.lattice.totals.tabulate import tabulate_totals
from jaxrisk.methods.rays.axis import Edges, cell_edges
from jaxrisk.methods.rays.profile import (
    TOLERANCE,
    UnitColumns,
    claim_columns,
    finite_profile,
    lattice_profile,
    profile_columns,
)
from jaxrisk.methods.rays.table import QuantileTable, Units, line_order, tables_of
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.numerics.looping import each
from jaxrisk.runtime.program import program

# At fineness 0. They leave an error of about 1e-6 for a smooth line, and 1e-5 for a compound one.
_CELLS, _LATTICE_POINTS = 1024, 1024

# `(model, lines, orders)` to a profile and a summary, for a group that is itself valued by rays.
Sampler = Callable[[Model, bool, Any], tuple[Any, Any, ExactSummary] | None]


class RayBook(NamedTuple):
    """All that rays need of a model. `checks` is a stack of tables that test the first."""

    table: QuantileTable
    checks: QuantileTable
    matrix: Array
    summary: ExactSummary


class _Request(NamedTuple):
    edges: Edges
    orders: Any
    size: int
    sampler: Sampler


def _unit_columns(model: Model, lines: bool, request: _Request) -> UnitColumns:
    edges, orders, size, sampler = request
    if isinstance(model, Total):
        return _as_one_line(_unit_columns(model.model, False, request))
    if model._is_finite:
        none = np.zeros((len(orders) + 1, model._line_count), bool)
        summary = bare_summary(True, none[0], none[1:])
        return profile_columns(*finite_profile(model, lines), edges, summary)
    if sampled := sampler(model, lines, orders):
        return profile_columns(*sampled[:2], edges, sampled[2])

    def tabulated(own: Model) -> UnitColumns:
        if isinstance(own, Severity):
            return claim_columns(own, edges, orders)
        amounts, tails, summary = lattice_profile(own, lines, size, orders)
        return profile_columns(amounts, tails, edges, summary)

    fine, rough = tabulate_totals(model, 4 * size, TOLERANCE)
    return (
        tabulated(fine) if rough is None else _with_check(tabulated(fine), tabulated(frozen(rough)))
    )


@program
def _as_one_line(columns: UnitColumns) -> UnitColumns:
    meanless, heavy = (x.any(axis=-1, keepdims=True) for x in columns[2:])
    return columns._replace(meanless=meanless, heavy=heavy)


@program
def _with_check(columns: UnitColumns, other: UnitColumns) -> UnitColumns:
    amounts, above = (jnp.concatenate([columns[i], other[i][:1]]) for i in (0, 1))
    return columns._replace(amounts=amounts, above=above)


@program
def _side_by_side(stack: UnitColumns) -> UnitColumns:
    amounts, above = (x[:, :, 0].swapaxes(0, 1) for x in stack[:2])
    return UnitColumns(amounts, above, stack.meanless[:, 0], stack.heavy[..., 0].T)


_spread = program(lambda member: member._broadcast(member._line_count))


def _member_columns(member: Model, request: _Request) -> UnitColumns:
    if isinstance(member, Severity) and not needs_tabulating(member):
        return claim_columns(member, request.edges, request.orders)
    if member._stacks and member._batch_shape:  # pyright: ignore[reportAttributeAccessIssue]
        return _side_by_side(each(lambda line: _unit_columns(line, True, request), _spread(member)))
    return _unit_columns(member, True, request)


def _is_discrete(member: Model) -> bool:
    if isinstance(member, Total):
        return _is_discrete(member.model)
    claims = member._claim_sizes()
    return not any(map(needs_tabulating, claims)) and is_discrete(member)


def _units(model: CopulaPortfolio) -> Units:
    rows = [
        (1 if member._stacks else member._line_count, discrete, int(place))
        for member, _, places in model._unit_groups()
        for discrete in [_is_discrete(member)]
        for place in places
    ]
    return Units(*zip(*rows, strict=True))


@program(static_argnums=2)
def _summary(model: CopulaPortfolio, flags: list[Any], units: Units) -> tuple[Array, ExactSummary]:
    meanless, heavy = (
        jnp.concatenate(same, axis=-1)[..., line_order(units)] for same in zip(*flags, strict=True)
    )
    matrix = model.copula._matrix(len(units.lines))  # pyright: ignore[reportAttributeAccessIssue]
    return matrix, bare_summary(jax.lax.stop_gradient(model)._is_valid_loss(), meanless, heavy)


def tabulate_book(model: CopulaPortfolio, orders: Any, fineness: int, sampler: Sampler) -> RayBook:
    """`orders` are those of the moments that the questions need."""
    edges = cell_edges(getattr(model.copula, "df", None), _CELLS * 4**fineness)
    request = _Request(edges, orders, _LATTICE_POINTS * 4**fineness, sampler)
    parts = [_member_columns(member, request) for member, _, _ in model._unit_groups()]
    units = _units(model)
    return RayBook(*tables_of(parts, edges, units), *_summary(model, [p[2:] for p in parts], units))
