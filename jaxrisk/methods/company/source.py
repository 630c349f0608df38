"""A company's weighted outcomes."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.checks import bare_summary
from jaxrisk.methods.company.aim import (
    FOR_RANGE,
    FOR_TAIL,
    Blend,
    CompanyAim,
    Directions,
    PilotPoints,
    aim_above,
    first_aim,
)
from jaxrisk.methods.company.arrays import add_rows
from jaxrisk.methods.company.company import Company, describe
from jaxrisk.methods.company.derivatives import first_order_only
from jaxrisk.methods.company.memory import contents, recall
from jaxrisk.methods.company.plain import Plain, plain_units
from jaxrisk.methods.company.tables import (
    SOBOL_DIMENSIONS,
    DrawnUnit,
    TableSizes,
    UnitTable,
    points_of,
)
from jaxrisk.methods.company.units import table_of, unit_of, worst_error
from jaxrisk.methods.rays.source import mean_changes
from jaxrisk.methods.rays.table import QuantileTable
from jaxrisk.methods.sampling.method import OutcomeSource, Reading
from jaxrisk.methods.sampling.near import Centre, centre_of
from jaxrisk.methods.sampling.outcomes import ModelOutline, Sample
from jaxrisk.numerics.looping import each, summed
from jaxrisk.numerics.replicates import Net, sobol_net, uniforms
from jaxrisk.runtime.program import program

# A block has this many points, or fewer if its lines would then have more amounts than this.
_POINTS, _MOST_AMOUNTS, _FEWEST_POINTS = 1 << 17, 1 << 22, 1 << 12
# The whole range is aimed at the outcomes that are passed this seldom.
_RANGE_TAIL = 0.03
# An amount with more than this chance above it is served best by the points for the whole range.
_BODY = 0.1
# A block is worked through in chunks that stay in the processor's cache. A pilot takes a few.
_CHUNK_BITS, _PILOT_CHUNKS = 12, 4
_YEARS_SEED = 19530101


def block_length(lines: int) -> int:
    return max(min(_POINTS, _MOST_AMOUNTS >> (lines - 1).bit_length()), _FEWEST_POINTS)


class Limits(NamedTuple):
    """The lines' `tails`, and the `error` and `stair` of the worst unit."""

    tails: Array
    error: Array
    stair: Array


@program
def _limits(company: Company, plain: Array, units: Sequence[DrawnUnit]) -> Limits:
    company, units = stop_gradient((company, units))
    return Limits(
        company.tails(plain, [unit.tails() for unit in units]), *worst_error(units, company.copulas)
    )


@program
def _outline(
    model: Model, tails: Array, orders: Array, totals: Array, is_discrete: bool
) -> ModelOutline:
    summary = bare_summary(
        stop_gradient(model)._is_valid_loss(), tails[1] <= 1, tails[1] <= orders[:, None]
    )
    return ModelOutline(
        summary, None, jnp.array([0.0, 4 * totals.max() + 1e-100]), jnp.asarray(is_discrete)
    )


@program(static_argnums=5)
def _outcomes(
    company: Company,
    plain: QuantileTable | None,
    tables: list[UnitTable],
    aim: CompanyAim,
    points: Net,
    slopes: bool,
) -> tuple[Sample, PilotPoints]:
    normals, odds = aim.normals(uniforms(*points))
    amounts, weights, pilot = company.outcomes(plain, tables, normals, slopes)
    lines = amounts.parts[0]
    return Sample(lines, add_rows(lines), weights / odds / len(odds)), pilot


_directions = program(lambda company: company.directions())
_first_aim = program(first_aim)


def _chunks(points: Net) -> tuple[Array, Array]:
    """The generators of a chunk of the block, and each chunk's flip."""
    (basis, flip), bits = map(jnp.asarray, points), min(_CHUNK_BITS, points.basis.shape[1])
    flips = flip[None]
    for generator in basis.T[bits:]:
        flips = jnp.concatenate([flips, flips ^ generator])
    return basis[:, :bits], flips


@program(static_argnums=6)
def _block_sums(
    company: Company,
    plain: QuantileTable | None,
    tables: list[UnitTable],
    aim: CompanyAim,
    reading: Reading,
    points: Net,
    slopes: bool,
) -> Array:
    basis, flips = _chunks(points)

    def chunk(flip: Array) -> Array:
        return reading.sums(_outcomes(company, plain, tables, aim, Net(basis, flip), slopes)[0])

    return first_order_only(summed(chunk, flips) / len(flips))


@program
def _pilot(
    company: Company,
    plain: QuantileTable | None,
    tables: list[UnitTable],
    aim: CompanyAim,
    points: Net,
) -> tuple[Sample, PilotPoints]:
    basis, flips = _chunks(points)
    found = each(
        lambda flip: _outcomes(company, plain, tables, aim, Net(basis, flip), False),
        flips[:_PILOT_CHUNKS],
    )
    sample, pilot = jax.tree.map(lambda x: jnp.concatenate(list(x), axis=-1), found)
    return sample._replace(weights=sample.weights / len(flips[:_PILOT_CHUNKS])), pilot


@program
def _target(centre: Centre, otherwise: Array) -> tuple[Array, Blend]:
    in_body = centre.tail > _BODY
    blend = Blend(*jnp.where(in_body, np.array(FOR_RANGE), np.array(FOR_TAIL)))
    return jnp.where(in_body, otherwise, centre.amount), blend


class CompanySource(OutcomeSource):
    """`fixed` is the same source without derivatives, if that has been made already."""

    def __init__(
        self,
        model: Model,
        orders: Array,
        pairs: bool,
        sizes: TableSizes,
        is_discrete: bool,
        fixed: "CompanySource | None",
    ) -> None:
        self.model, self.orders, self.sizes = model, orders, sizes
        self._is_discrete, self._fixed = is_discrete, fixed or self
        self.company, plain, self.drawn = describe(model, (), pairs)
        self.plain: Plain = recall(
            contents(plain, orders, sizes),
            lambda: plain_units(plain, orders, sizes.fineness),
        )
        self._keys = [contents(own, sizes) for own in self.drawn]
        self.units = [
            recall(key, functools.partial(unit_of, own.model, own.steps, sizes))
            for key, own in zip(self._keys, self.drawn, strict=True)
        ]

    def nets(self, blocks: int) -> list[Net]:
        length = block_length(self.model._line_count + self.company.dimensions // 4)
        years = sobol_net(SOBOL_DIMENSIONS, self.sizes.years, blocks, _YEARS_SEED)
        return [sobol_net(1 + self.company.dimensions, length, blocks), years]

    def _tables(self, net: Net) -> list[UnitTable]:
        """All units draw on the same points, so a unit's table is the same in any company."""
        points, rows = functools.cache(lambda: points_of(net)), self.sizes.rows
        block = contents(net.flips)
        return [
            recall(
                block and key and (key, block),
                lambda x=unit, y=own: table_of(x, y.marked, points(), rows),
            )
            for key, unit, own in zip(self._keys, self.units, self.drawn, strict=True)
        ]

    @functools.cached_property
    def _spare(self) -> tuple[list[UnitTable], Net]:
        """The pilot's tables and points."""
        join, years = (Net(basis[-1], flips[-1, 0]) for basis, flips in self.nets(1))
        return [UnitTable(frozen(x.amounts), None, None) for x in self._tables(years)], join

    def _pilot(self, aim: CompanyAim) -> tuple[Sample, PilotPoints]:
        own = self._fixed
        return _pilot(*frozen((own.company, own.plain.table)), own._spare[0], aim, own._spare[1])

    def pilot(self, aim: CompanyAim, amount: Array | None) -> Sample:
        return self._pilot(aim)[0]

    def _aimed(self, found: tuple[Sample, PilotPoints], amount: Array, blend: Blend) -> CompanyAim:
        (_, totals, weights), pilot = found
        return aim_above(self._directions, pilot, weights, totals, amount, blend)

    @functools.cached_property
    def _directions(self) -> Directions:
        return _directions(frozen(self.company))

    @functools.cached_property
    def _range(self) -> tuple[CompanyAim, Array, tuple[Sample, PilotPoints]]:
        """The aim for the whole range, the amount that it is at, and its outcomes."""
        first = self._pilot(_first_aim(self._directions))
        amount = centre_of(first[0], np.float64(_RANGE_TAIL), np.float64(np.nan)).amount
        aim = self._aimed(first, amount, FOR_RANGE)
        return aim, amount, self._pilot(aim)

    def aim(
        self, centre: Centre | None, squares: bool = False, contrary: bool = False
    ) -> CompanyAim:
        aim, amount, found = self._fixed._range
        if centre is None:
            return aim
        target = _target(centre, amount)
        return self._aimed(self._pilot(self._aimed(found, *target)), *target)

    @functools.cached_property
    def limits(self) -> Limits:
        own = self._fixed
        return _limits(own.company, own.plain.tails, own.units)

    @functools.cached_property
    def outline(self) -> ModelOutline:  # pyright: ignore[reportIncompatibleVariableOverride]
        totals, model = self._fixed._range[2][0].total, frozen(self.model)
        return _outline(model, self.limits.tails, self.orders, totals, self._is_discrete)

    def block(self, aim: CompanyAim, reading: Reading, points: Sequence[Net]) -> Array:
        tables, slopes = self._tables(points[1]), is_traced((self.company.copulas, self.units))
        return _block_sums(self.company, self.plain.table, tables, aim, reading, points[0], slopes)

    def changes(self, aim: CompanyAim, reading: Reading, nets: Sequence[Net]) -> Array:
        own = self._fixed
        (company, plain), (tables, points) = frozen((own.company, own.plain)), own._spare
        if plain.checks is None:
            return np.zeros((0, 1, 1))  # pyright: ignore[reportReturnType]

        def sums(table: QuantileTable | None) -> Array:
            return _block_sums(company, table, tables, aim, reading, points, False)

        return mean_changes(each(sums, plain.checks), sums(plain.table), 1.0)
