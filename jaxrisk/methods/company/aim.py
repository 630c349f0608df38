"""Where a company's points are put: a mixture of normal laws, which a pilot moves into the tail."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.methods.company.arrays import add_rows
from jaxrisk.numerics.replicates import rough_normals
from jaxrisk.runtime.program import program

# A wide law has this mean and standard deviation along its direction. That keeps the variance
# finite for a tail index above 1.15.
_WIDE_MEAN, _WIDE_SPREAD = 2.5, 2.0
_FARTHEST = 7.0


class Blend(NamedTuple):
    """The shares of the points that stay `still` and that are `wide`.

    The rest go where the pilot found the tail, with this `spread` towards it.
    """

    still: Array | float
    wide: Array | float
    spread: Array | float


FOR_RANGE, FOR_TAIL, _AT_FIRST = (
    Blend(0.45, 0.25, 1.0),
    Blend(0.05, 0.1, 0.65),
    Blend(0.35, 0.35, 1.0),
)


class Directions(NamedTuple):
    """Unit rows: the `ways` for each unit and then all of them to be large, and their `columns`."""

    ways: Array
    columns: Array


def unit_rows(rows: Array) -> Array:
    length = jnp.sqrt(jnp.sum(rows**2, axis=-1, keepdims=True))
    return rows / jnp.where(length > 1e-9, length, jnp.inf)


class CompanyAim(NamedTuple):
    """Laws that are standard but for their `means` and `spreads` along one of the `ways` each.

    The first is wholly standard. Each is reflected so that the points' best dimension lies along
    its way, across which the tail begins.
    """

    ways: Array
    means: Array
    spreads: Array
    shares: Array

    @property
    def dimensions(self) -> int:
        """Of the points, one of which picks the law."""
        return 1 + self.ways.shape[1]

    def normals(self, u: Array, pushed: Array | None = None) -> tuple[Array, Array]:
        """The variables, and how much likelier than usual each point is."""
        law = jnp.sum(jnp.cumsum(self.shares)[:-1, None] < u[1], axis=0, dtype=np.int32)
        law = law if pushed is None else law * pushed
        along = self.means[law] + self.spreads[law] * rough_normals(u[0])
        plain = jnp.vstack([-along, rough_normals(u[2:])])
        mirrors = unit_rows(self.ways + np.eye(len(plain))[0]).T[:, law]
        moved = plain - 2 * mirrors * add_rows(mirrors * plain)
        along = self.ways @ moved
        logs = (along**2 - ((along - self.means[:, None]) / self.spreads[:, None]) ** 2) / 2
        return moved, (self.shares / self.spreads) @ jnp.exp(logs)


def _aim(ways: Array, means: Array, leads: Array, blend: Blend) -> CompanyAim:
    count, ones = len(leads), np.ones(len(leads) + 1)
    lengths = jnp.minimum(jnp.sqrt(jnp.sum(means**2, axis=1)), _FARTHEST)
    towards = unit_rows(jnp.vstack([leads @ means, means]) + 1e-6 * ways[-1])
    # Half the wide points go where all units are large together.
    wide = blend.wide * np.append(np.full(count, 0.5 / count), 0.5)
    return CompanyAim(
        jnp.vstack([towards, ways]),
        jnp.hstack([0.0, lengths, _WIDE_MEAN * ones]),
        jnp.hstack([1.0, jnp.where(lengths > 1, blend.spread, 1.0), _WIDE_SPREAD * ones]),
        jnp.hstack([blend.still, (1 - blend.still - blend.wide) * leads, wide]),
    )


def first_aim(directions: Directions) -> CompanyAim:
    """Before any pilot."""
    ways, count = directions.ways, len(directions.columns)
    return _aim(ways, 1.5 * (ways[:-1] + 0.5 * ways[-1]), jnp.full(count, 1 / count), _AT_FIRST)


class PilotPoints(NamedTuple):
    """Each point's normal variables, and the total of each unit."""

    normals: Array
    units: Array


@program
def aim_above(
    directions: Directions,
    pilot: PilotPoints,
    weights: Array,
    totals: Array,
    amount: Array,
    blend: Blend,
) -> CompanyAim:
    """A law for each unit, at the mean of the outcomes above `amount` in which that unit leads.

    Few outcomes have a rare leader, so only the few directions that matter are taken from them.
    """
    units, tail = pilot.units, jnp.nan_to_num(weights * (totals >= amount) * (totals > 0))
    tail /= tail.sum() + 1e-300
    leaders = jnp.argmax(units - (units @ weights / weights.sum())[:, None], axis=0)
    led = (leaders == np.arange(len(units))[:, None]) * tail
    leads, sums, found = led.sum(axis=1) + 1e-9, led @ pilot.normals.T, []
    for axis in (sums.sum(axis=0), directions.ways[:-1], directions.columns, directions.ways[-1]):
        axis = jnp.broadcast_to(axis, sums.shape)
        found.append(unit_rows(axis - sum(x * jnp.sum(x * axis, 1, keepdims=True) for x in found)))
    means = sum(x * jnp.sum(x * sums, axis=1, keepdims=True) for x in found) / leads[:, None]
    # Points go where they add most to the variance of the parts, each relative to its own size.
    sizes = (jnp.abs(units) @ tail + 1e-100)[:, None]
    swings = jnp.minimum(jnp.sum(((units - (units @ tail)[:, None]) / sizes) ** 2, axis=0), 100.0)
    shares = jnp.sqrt(leads * (led @ swings + 0.05 * leads))
    return _aim(directions.ways, means, shares / shares.sum(), blend)
