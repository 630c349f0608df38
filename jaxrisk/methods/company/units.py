"""How each kind of unit draws its years."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.lines import Lines, pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.distributions.severity import Severity
from jaxrisk.methods.company.aim import first_aim
from jaxrisk.methods.company.claims import (
    ClaimTable,
    SmallerClaims,
    listed_atoms,
    quantile_cells,
    smaller_claims,
    table_of_cells,
    table_of_outcomes,
)
from jaxrisk.methods.company.company import Company, describe, single_lines, units_of_lines
from jaxrisk.methods.company.copulas import Scores
from jaxrisk.methods.company.counts import Counts, CountTable, count_table
from jaxrisk.methods.company.derivatives import log_slope_of, unknown_slope
from jaxrisk.methods.company.plain import Plain, claim_tails, plain_units
from jaxrisk.methods.company.shared_events import SharedEvents, shared_out, total_of
from jaxrisk.methods.company.steps import (
    Amounts,
    Steps,
    for_lines,
    split_at_join,
    split_at_sum,
    tails_through,
    through,
    within_event,
)
from jaxrisk.methods.company.sums import Years, dimensions, one_claim, sum_claims
from jaxrisk.methods.company.tables import DrawnUnit, Points, TableSizes, UnitTable, tabulate
from jaxrisk.methods.company.unwrap import has_total, is_stack, unwrapped
from jaxrisk.methods.lattice.placement.spacing import is_discrete
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.runtime.program import program

# A block of years of a `Conditional` is shared among so many values of its mixing variable.
_MIXING_VALUES = 128
# With this chance of more claims than are drawn one by one, a discrete total's steps are blurred.
_BUSY = 1e-4


def worst_error(units: Sequence[DrawnUnit], copulas: Sequence[Scores]) -> Array:
    errors = [*(x.error() for x in units), *(x.error() * np.array([1.0, 0.0]) for x in copulas)]
    return jnp.array([np.zeros(2), *errors]).max(axis=0)


def _unknown_slopes(model: object) -> Array:
    return jnp.asarray(sum(map(unknown_slope, jax.tree.leaves(model))))


class _Listed(DrawnUnit):
    """One draw from a table."""

    table: ClaimTable
    claim_tails: Array

    def years(self, points: Points, pushed: Array | None) -> Years:
        return one_claim(self.table, _first_rows(points, 1)[0], pushed)

    def tails(self) -> Array:
        return self.claim_tails

    def error(self) -> Array:
        return self.table.error * np.array([1, 0])


class _ThenSteps(DrawnUnit):
    unit: DrawnUnit
    steps: Steps

    def years(self, points: Points, pushed: Array | None) -> Years:
        found = self.unit.years(points, pushed)
        return found._replace(amounts=through(self.steps, found.amounts))

    def tails(self) -> Array:
        return tails_through(self.steps, self.unit.tails())

    def error(self) -> Array:
        return self.unit.error()


_first_rows = program(lambda points, count: points.take(count), static_argnums=1)


@program
def _pool(years: Years) -> ClaimTable:
    return table_of_outcomes(years.amounts, (1 + years.scores) / years.odds)


@program(static_argnums=5)
def _counted_and_summed(
    table: ClaimTable,
    smaller: SmallerClaims,
    counts: CountTable,
    points: Points,
    pushed: Array | None,
    rest: int,
) -> Years:
    u = points.take(1 + rest)
    return sum_claims(table, smaller, counts.draw(u[1], pushed), jnp.vstack([u[:1], u[2:]]), pushed)


class _CountedClaims(DrawnUnit):
    """A count of claims. A claim without a table is listed anew from each block of its draws."""

    counts: CountTable | None
    claim: DrawnUnit
    smaller: SmallerClaims | None
    largest: int = eqx.field(static=True)

    def years(self, points: Points, pushed: Array | None, counts: Counts | None = None) -> Years:
        if isinstance(self.claim, _Listed) and self.smaller is not None:
            table, smaller = self.claim.table, self.smaller
        else:
            smaller = smaller_claims(
                table := _pool(self.claim.years(Points(points.block, points.block), None))
            )
        rest = dimensions(smaller, self.largest)
        if counts is not None:
            return sum_claims(table, smaller, counts, _first_rows(points, rest), pushed)
        return _counted_and_summed(table, smaller, self.counts, points, pushed, rest)

    def tails(self) -> Array:
        return self.claim.tails()

    def error(self) -> Array:
        counts, stair = self.counts, 0.0
        if isinstance(self.claim, _Listed) and self.claim.table.falls is None:
            busy = (
                counts is None
                or jnp.where(counts.rows.counts >= self.largest, counts.above, 0).max() > _BUSY
            )
            stair = busy * self.claim.table.least_gap()
        return self.claim.error() + jnp.array([0.0 if counts is None else counts.error, stair])


class _SideBySide(DrawnUnit):
    """Units that are independent, given any joint `counts`. One is pushed in each year."""

    units: tuple[DrawnUnit, ...]
    counts: object
    order: tuple[int, ...] = eqx.field(static=True)

    def years(self, points: Points, pushed: Array | None) -> Years:
        return _side_by_side(self, points, pushed)

    def _joined(self, pieces: Sequence[Array]) -> Array:
        joined = jnp.concatenate(pieces, axis=1)
        return joined[:, np.array(self.order)] if joined.shape[1] == len(self.order) else joined

    def tails(self) -> Array:
        return self._joined([unit.tails() for unit in self.units])

    def error(self) -> Array:
        return worst_error(self.units, ())


@program
def _side_by_side(book: _SideBySide, points: Points, pushed: Array | None) -> Years:
    count, found, scores = points.used.shape[1], [], _unknown_slopes(book.counts)
    chosen = jnp.floor(points.shuffled(0).used[0] * len(book.units))
    joint = None if book.counts is None else stop_gradient(book.counts)._sample(points.key, count)  # pyright: ignore[reportAttributeAccessIssue]
    for index, unit in enumerate(book.units):
        own = points.shuffled(1 + index), (chosen == index) & (True if pushed is None else pushed)
        if joint is None:
            found.append(unit.years(*own))
        else:
            assert isinstance(unit, _CountedClaims)
            none = jnp.zeros(count)
            found.append(unit.years(*own, Counts(joint[:, index] + none, none, none, none + 1)))
    amounts, odds, each = zip(*found, strict=True)
    return Years(
        jax.tree.map(lambda *x: book._joined(x), *amounts),
        jnp.stack(odds).mean(axis=0),
        scores + sum(each),
    )


class _Mixed(DrawnUnit):
    """A run of years for each of many values of the mixing variable, one from each stratum."""

    model: Conditional
    steps: Steps
    mixing: ClaimTable
    sizes: TableSizes = eqx.field(static=True)

    def years(self, points: Points, pushed: Array | None) -> Years:
        return _given_mixing(self, points, pushed)

    def tails(self) -> Array:
        return tails_through(self.steps, claim_tails(self.model, certain=False))

    def error(self) -> Array:
        return self.mixing.error * np.array([1, 0])


@program
def _given_mixing(unit: _Mixed, points: Points, pushed: Array | None) -> Years:
    count = min(_MIXING_VALUES, points.used.shape[1])
    runs = points.used.reshape(len(points.used), count, -1).swapaxes(0, 1)
    own = Points(points.used[:, :count], points.block).shuffled(0).used[-1]
    if pushed is not None:
        raise ValueError("Under these treaties, a Conditional cannot be inside another.")
    values = one_claim(unit.mixing, own, None)

    def given(inputs: tuple[Array, Array]) -> Years:
        model = pack(unit.model._given(inputs[0]))
        inner = unit_of(model, unit.steps, unit.sizes, direct=True)
        return inner.years(Points(inputs[1], points.block), None)

    found = jax.lax.map(given, (values.amounts.parts[0, 0], runs))
    amounts, odds, scores = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), found)
    found = Years(amounts, odds * values.odds[:, None], scores + values.scores[:, None])
    return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), found)


class _PlainDraws(DrawnUnit):
    """Any other model, of which a draw is one claim for each line."""

    model: Model

    def years(self, points: Points, pushed: Array | None) -> Years:
        return _plain_draws(self.model, points)

    def tails(self) -> Array:
        return claim_tails(self.model, certain=False)

    def error(self) -> Array:
        return jnp.zeros(2)


@program
def _plain_draws(model: Model, points: Points) -> Years:
    count = points.used.shape[1]
    amounts = Amounts.of(stop_gradient(model)._sample(points.key, count).T)
    return Years(amounts, jnp.ones(count), jnp.zeros(count) + _unknown_slopes(model))


class _SharedOut(DrawnUnit):
    events: SharedEvents
    total: DrawnUnit

    def years(self, points: Points, pushed: Array | None) -> Years:
        return shared_out(self.events, self.total.years(points, pushed), points)

    def tails(self) -> Array:
        return self.total.tails() * np.ones(self.events._line_count)

    def error(self) -> Array:
        return self.total.error()


class _Group(DrawnUnit):
    """A book inside a copula, or inside an event: a company of its own."""

    company: Company
    plain: Plain
    units: tuple[DrawnUnit, ...]
    marked: tuple[bool, ...] = eqx.field(static=True)
    rows: int = eqx.field(static=True)

    def years(self, points: Points, pushed: Array | None) -> Years:
        whole = Points(points.block, points.block)
        tables = [
            table_of(*own, whole, self.rows) for own in zip(self.units, self.marked, strict=True)
        ]
        return _group_years(self.company, self.plain.table, tables, points, pushed, is_traced(self))

    def tails(self) -> Array:
        return self.company.tails(self.plain.tails, [unit.tails() for unit in self.units])

    def error(self) -> Array:
        return worst_error(self.units, self.company.copulas)


@program(static_argnums=5)
def _group_years(
    company: Company,
    plain: object,
    tables: list[UnitTable],
    points: Points,
    pushed: Array | None,
    slopes: bool,
) -> Years:
    aim = first_aim(company.directions())
    normals, odds = aim.normals(points.take(aim.dimensions), pushed)
    amounts, weights, _ = company.outcomes(plain, tables, normals, slopes)  # pyright: ignore[reportArgumentType]
    return Years(amounts, odds / stop_gradient(weights), log_slope_of(weights))


def table_of(unit: DrawnUnit, marked: bool, points: Points, rows: int) -> UnitTable:
    return tabulate(unit.years(points, None), points.used, rows, marked, is_traced(unit))


@program
def _table_of_rows(model: Model, steps: Steps) -> ClaimTable:
    amounts, weights = model._outcomes()
    if not (isinstance(model, YearTable) and model.year is not None):
        return table_of_outcomes(through(steps, Amounts.of(amounts.T)), weights)
    events = through(steps, Amounts.of(model.losses.T))
    return table_of_outcomes(jax.tree.map(lambda x: model._by_year(x.T).T, events), weights)


_table_of_atoms = program(
    lambda x, steps: table_of_outcomes(through(steps, Amounts.of(x[0])), x[1])
)
_tails_after = program(lambda model, steps: tails_through(steps, claim_tails(model, certain=True)))


def _listed(model: Model, steps: Steps, sizes: TableSizes) -> _Listed:
    if not isinstance(model, Severity):
        table = _table_of_rows(model, steps)
    elif is_discrete(model):
        table = _table_of_atoms(listed_atoms(model), steps)
    else:
        table = table_of_cells(quantile_cells(model, sizes.cells), steps)
    return _Listed(table, _tails_after(model, steps))


def _claims(
    counts: CountTable | None, claim: Model, steps: Steps, sizes: TableSizes
) -> _CountedClaims:
    unit = unit_of(claim, steps, sizes, summed=True)
    smaller = smaller_claims(unit.table) if isinstance(unit, _Listed) else None
    return _CountedClaims(counts, unit, smaller, sizes.largest)


def _members(lines: Lines) -> tuple[list[tuple[Model, np.ndarray]], tuple[int, ...]]:
    """Each unit with its lines' positions, and the order that puts their lines in place."""
    found, everywhere = [], np.arange(lines.count)
    for member, index in lines.groups():
        places = everywhere[index]
        found += (
            zip(single_lines(member), places[:, None], strict=True)
            if is_stack(member)
            else [(member, places)]
        )
    found.sort(key=lambda pair: pair[1][0])
    return found, tuple(np.argsort(np.concatenate([places for _, places in found])).tolist())


def unit_of(
    model: Model, steps: Steps, sizes: TableSizes, summed: bool = False, direct: bool = False
) -> DrawnUnit:
    """A `summed` unit is a claim of another. A `direct` one has too few years to be ranked."""
    model, steps = unwrapped(model, steps)
    steps = within_event(steps) if summed else steps
    early, late = split_at_sum(steps)
    if is_stack(model) and model._line_count == 1:
        return unit_of(single_lines(model)[0], steps, sizes, summed, direct)
    is_claim = isinstance(model, Severity) and not is_stack(model) and not has_total(model)
    if is_claim or (model._is_finite and not isinstance(model, Portfolio)):
        if summed and getattr(model, "year", None) is None:
            return _listed(model, steps, sizes)
        unit = _listed(model, early, sizes)
    elif isinstance(model, Compound) and not is_stack(model):
        counts = count_table(model.count, sizes.largest)
        unit = _claims(counts, model.severity, early, sizes)
    elif isinstance(model, MultiCompound):
        members, order = _members(model._claim_lines)
        units = (_claims(None, x, for_lines(early, places), sizes) for x, places in members)
        unit = _SideBySide(tuple(units), model.counts, order)
    elif isinstance(model, SharedEvents):
        unit, late = _SharedOut(model, _listed(total_of(model), (), sizes)), steps
    elif isinstance(model, Conditional):
        unit = _Mixed(model, early, _listed(model.mixing, (), sizes).table, sizes)
    elif direct and (is_stack(model) or isinstance(model, Portfolio)):
        lines = model.lines if isinstance(model, Portfolio) else Lines(model)
        (members, order), (early, late) = (
            _members(lines),
            split_at_join(steps, units_of_lines(lines)),
        )
        units = (unit_of(x, for_lines(early, places), sizes, direct=True) for x, places in members)
        unit = _SideBySide(tuple(units), None, order)
    elif not direct and (is_stack(model) or isinstance(model, Portfolio | CopulaPortfolio)):
        company, plain, drawn = describe(model, steps, pairs=True)
        units = tuple(unit_of(x.model, x.steps, sizes) for x in drawn)
        marked = tuple(x.marked for x in drawn)
        return _Group(
            company,
            plain_units(plain, np.ones(1), sizes.fineness),
            units,
            marked,
            sizes.rows,
        )
    else:
        unit, late = _PlainDraws(model), steps
    return _ThenSteps(unit, late) if late else unit
