"""Where a company's points are put: a mixture of normal laws, which a pilot moves into the tail."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.replicates import normals
from jaxrisk.runtime.program import program

# A wide law has this mean and standard deviation along its direction. That keeps the variance
# finite for a tail index above 1.15.
_WIDE_MEAN, _WIDE_SPREAD = 2.5, 2.0
# The shares of the points that stay where they are and that are wide: for the whole range, and for
# one amount in its tail. The rest go where the pilot found that tail.
FOR_RANGE, FOR_TAIL = (0.45, 0.25), (0.1, 0.12)
_FARTHEST = 7.0


class Directions(NamedTuple):
    """Unit rows: the `ways` for each unit and then all of them to be large, and their `columns`."""

    ways: Array
    columns: Array


class Aim(NamedTuple):
    """A law at each of the `means`, then a wide one along each of the `ways`, with these `shares`.

    Points are first reflected in the `mirror`, which turns their best dimension towards the tail.
    """

    means: Array
    ways: Array
    shares: Array
    mirror: Array

    @property
    def dimensions(self) -> int:
        """Of the points, one of which picks the law."""
        return 1 + len(self.mirror)

    def normals(self, u: Array, pushed: Array | None = None) -> tuple[Array, Array]:
        """The variables, and how much likelier than usual each point is."""
        plain = normals(jnp.vstack([u[:1], u[2:]]))
        plain -= 2 * self.mirror[:, None] * (self.mirror @ plain)
        law = jnp.sum(jnp.cumsum(self.shares)[:-1, None] < u[1], axis=0)
        law = law if pushed is None else law * pushed
        vectors = jnp.vstack([self.means, self.ways])[law].T
        widened = _WIDE_MEAN + (_WIDE_SPREAD - 1) * jnp.sum(vectors * plain, axis=0)
        moved = plain + jnp.where(law < len(self.means), 1.0, widened) * vectors
        shifted = self.means @ moved - jnp.sum(self.means**2, axis=1)[:, None] / 2
        along = self.ways @ moved
        wide = (along**2 - ((along - _WIDE_MEAN) / _WIDE_SPREAD) ** 2) / 2 - np.log(_WIDE_SPREAD)
        return moved, self.shares @ jnp.exp(jnp.vstack([shifted, wide]))


def unit_rows(rows: Array) -> Array:
    length = jnp.sqrt(jnp.sum(rows**2, axis=-1, keepdims=True))
    return rows / jnp.where(length > 1e-9, length, jnp.inf)


def _aim(ways: Array, means: Array, leads: Array, shares: tuple[float, float]) -> Aim:
    still, wide = shares
    # Half the wide points go where all units are large together.
    widths = jnp.append(jnp.full(len(leads), 0.5 / len(leads)), 0.5)
    shares_of_laws = jnp.hstack([still, (1 - still - wide) * leads, wide * widths])
    towards = unit_rows(leads @ means + 1e-3 * ways[-1])
    mirror = unit_rows(towards + jnp.eye(len(towards))[0])
    return Aim(jnp.pad(means, ((1, 0), (0, 0))), ways, shares_of_laws, mirror)


def first_aim(directions: Directions) -> Aim:
    """Before any pilot."""
    ways, count = directions.ways, len(directions.columns)
    return _aim(ways, 1.5 * (ways[:-1] + 0.5 * ways[-1]), jnp.full(count, 1 / count), (0.35, 0.35))


class Pilot(NamedTuple):
    """Each point's normal variables, and the total of each unit."""

    normals: Array
    units: Array


@program
def aim_above(
    directions: Directions,
    pilot: Pilot,
    weights: Array,
    totals: Array,
    amount: Array,
    shares: tuple[float, float],
) -> Aim:
    """A law for each unit, at the mean of the outcomes above `amount` in which that unit leads.

    Few outcomes have a rare leader, so only the few directions that matter are taken from them.
    """
    excess = pilot.units - (pilot.units @ weights / weights.sum())[:, None]
    tail = jnp.nan_to_num(weights * (totals >= amount) * (totals > 0))
    led = (
        (jnp.argmax(excess, axis=0) == np.arange(len(excess))[:, None])
        * tail
        / (tail.sum() + 1e-300)
    )
    leads = led.sum(axis=1) + 1e-9
    sums, found = led @ pilot.normals.T, []
    for axis in (sums.sum(axis=0), directions.ways[:-1], directions.columns, directions.ways[-1]):
        axis = jnp.broadcast_to(axis, sums.shape)
        found.append(unit_rows(axis - sum(x * jnp.sum(x * axis, 1, keepdims=True) for x in found)))
    means = sum(x * jnp.sum(x * sums, axis=1, keepdims=True) for x in found) / leads[:, None]
    means = jnp.clip(means, -_FARTHEST, _FARTHEST)
    # A rare leader's own part is wanted as accurately as the others'.
    return _aim(directions.ways, means, leads**0.7 / jnp.sum(leads**0.7), shares)
