"""Which way the rays run, and where across them the points are put."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.methods.rays.axis import MIDDLE
from jaxrisk.methods.rays.table import QuantileTable
from jaxrisk.numerics.elementary import normal_cdf
from jaxrisk.numerics.roots import bisect
from jaxrisk.runtime.program import program

# The normal scores at which the points gather when the whole range is wanted.
DEPTHS = np.array([0.0, 0.0, 0.0, 1.5, 2.5, 3.5, 4.5, 6.0])
# Beside the units' own directions the main one keeps this share, which bounds the weights. It and
# the number of depths are powers of two, since any other share would cut holes in a Sobol net.
_MAIN_SHARE = 0.25
# A small line's allocation is wanted as accurately as a large one's, so none is ranked last.
_LEAST_SLOPE = 0.05
# Axes are probed at this score. Each one stretched adds to the weights' variance, so few are.
_PROBE, _LEAST_GROWTH, _MOST_STRETCHED = 3.5, 4.0, 3
# With an eigenvalue this small, the derivative in the correlations is all noise.
_SINGULAR = 1e-6


class RayAim(NamedTuple):
    """The normal variables are `loadings @ (t, w)`, and a ray is all t at one w.

    Each point takes one of several laws, with the chances `shares`. Law i moves the mean of w by
    `depths[i]` times row `rows[i]` of the loadings, and that of the radius's score by `radii[i]`.
    The row past the last is zero. `inverse` undoes the loadings, unless they are `singular`.
    A typical ray passes the amount at `start`, and w has the standard deviations `stretches`.
    """

    loadings: Array
    inverse: Array
    singular: Array
    shares: Array
    rows: Array
    depths: Array
    radii: Array
    start: Array
    stretches: Array


def _direction(table: QuantileTable, matrix: Array, depth: Array) -> tuple[Array, Array]:
    """The units' slopes in the tail, and the direction in which they make the total grow."""
    # Unequal floors keep a perfect hedge from having no direction at all.
    floors = _LEAST_SLOPE * (1 + 0.5 * np.cos(np.arange(len(matrix)) * 2.4))

    def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        along = state[1]
        scores = along[:, None] * depth + np.array([-1, 1]) * (1.8 - along[:, None] ** 2)
        variables = jnp.sign(scores) * table.axis.at_depth(scores)
        slopes = jnp.diff(table.look_up(variables)[0])[:, 0]
        slopes = jnp.maximum(slopes / (slopes.max() + 1e-300), floors)
        slopes /= jnp.sqrt(slopes @ matrix @ slopes + 1e-300)
        return slopes, matrix @ slopes

    start = jnp.full(len(matrix), 0.6)
    return jax.lax.fori_loop(0, 2, improve, (start, start))


def _rotation(matrix: Array, slopes: Array, along: Array) -> tuple[Array, Array, Array]:
    """The other axes, in order of how much they move the lines."""
    sizes = slopes / slopes.max()
    values, vectors = jnp.linalg.eigh(sizes[:, None] * (matrix - along[:, None] * along) * sizes)
    values, vectors = jnp.maximum(values[:0:-1], 0.0), vectors[:, :0:-1]
    loadings = jnp.column_stack([along, vectors * jnp.sqrt(values) / sizes[:, None]])
    rows = (vectors / jnp.sqrt(values + 1e-300)).T * sizes
    inverse = jnp.vstack([slopes, rows - (rows @ along)[:, None] * slopes])
    singular = ~(jnp.abs(inverse).max() ** 2 < 1 / _SINGULAR)
    return loadings, jnp.where(singular, 0.0, inverse), singular


def _bisected(short: Any, shape: tuple[int, ...], low: float, high: float) -> Array:
    """The last of 512 steps that is still short."""
    return bisect(short, jnp.full(shape, low), high, 9) - (high - low) / 512


def _crossings(table: QuantileTable, directions: Array, amounts: Array) -> Array:
    """How far along each direction the total reaches each amount, as `[amount, direction]`."""

    def short(place: Array) -> Array:
        return table.total(directions[:, None] * table.axis.variable(place)) < amounts[:, None]

    return table.axis.variable(_bisected(short, (len(amounts), directions.shape[1]), MIDDLE, 1.0))


def _stretches(table: QuantileTable, loadings: Array, amount: Array, crossing: Array) -> Array:
    """Wider laws on the few axes far along which some unit's tail mean grows the most."""
    radius = (table.axis.likeliest(crossing)[0] + 1e-9) / (crossing + 1e-9)
    starts = _PROBE * jnp.hstack([0 * loadings[:, :1], loadings[:, 1:], -loadings[:, 1:]])

    def amounts(t: Array) -> Array:
        return table.look_up((starts + t * loadings[:, :1]) / radius)[0]

    t = _bisected(lambda t: amounts(t).sum(axis=0) < amount, starts.shape[1:], -3.0, 8.0)
    means = (jnp.abs(amounts(t + 0.5)) + 1e-3 * jnp.abs(amount) / len(starts)) * normal_cdf(-t)
    growth = (
        (means[:, 1:] / (means[:, :1] + 1e-300)).max(axis=0).reshape(2, len(starts) - 1).max(axis=0)
    )
    chosen = (growth > _LEAST_GROWTH) & ((growth[:, None] > growth).sum(axis=0) < _MOST_STRETCHED)
    # A growth of exp(c w^2 / 2) is matched by a variance of 1 / (1 - c). More is safer.
    curvature = jnp.minimum(2.6 * jnp.log(growth) / _PROBE**2, 0.6)
    return jnp.where(chosen, 1 / jnp.sqrt(1 - curvature), 1.0)


def _own_tails(table: QuantileTable, directions: Array, crossings: Array) -> tuple[Array, Array]:
    """Whether any unit owes most of its tail mean to its own direction, and a weight for each."""
    chances = table.axis.tails(crossings)[1] + 1e-100
    alone = table.look_up(crossings[:, :-1].T)[0].T * chances[:, :-1]
    together = table.look_up(directions[:, -1:] * crossings[:, -1])[0].T * chances[:, -1:]
    owed = jnp.abs(alone) / (jnp.abs(alone) + jnp.abs(together) + 1e-300)
    return owed.max(axis=1) > 0.5, jnp.sqrt(owed) + 1e-100


@program
def aim_at(
    table: QuantileTable, matrix: Array, depth: Array, amount: Array | None, contrary: Any
) -> RayAim:
    """At an amount about as rare as the normal score `depth`, or else at the whole range.

    With `contrary`, the units' own directions are used just where they do not seem needed.
    """
    table, matrix = stop_gradient((table, matrix))
    slopes, along = _direction(table, matrix, depth)
    # A heavy line can reach the amount by itself, taking the others only as far as it must.
    directions = jnp.column_stack([matrix, along])
    if amount is None:
        amounts = table.total(directions[:, None] * table.axis.at_depth(DEPTHS)[:, None]).max(1)
    else:
        amounts = amount[None]
    crossings = _crossings(table, directions, amounts)
    if amount is None:
        crossings = crossings * (DEPTHS > 0)[:, None]
    mixes, own = _own_tails(table, directions, crossings)
    own *= (1 - _MAIN_SHARE) * (mixes != contrary)[:, None] / own.sum(axis=1, keepdims=True)
    shares = jnp.column_stack([own, 1 - own.sum(axis=1)]) / len(amounts)
    rows = np.tile(np.arange(len(matrix) + 1, dtype=np.int32), len(amounts))
    depths, radii = table.axis.likeliest(crossings.ravel())
    laws = shares.ravel(), jnp.asarray(rows), depths, radii
    rotation, usual = _rotation(matrix, slopes, along), len(amounts) // 2
    stretches = _stretches(table, rotation[0], amounts[usual], crossings[usual, -1])
    return RayAim(*rotation, *laws, depths[-1], jnp.where(own[usual].any(), 1.0, stretches))


@jax.custom_jvp
def _without_slope(x: Array) -> Array:
    """Ones, whose derivative is NaN."""
    return jnp.ones_like(x)


@jax.custom_jvp
def _first_order(x: Array, slope: Array) -> Array:
    """`x`, with this slope. A table has no curvature, so a second derivative is NaN."""
    return x


_without_slope.defjvps(lambda dx, _, x: jnp.nan * dx)
_first_order.defjvps(lambda dx, _, x, slope: dx * (slope * _without_slope(x)), None)


@program
def following(aim: RayAim, matrix: Array) -> RayAim:
    """The same aim, with loadings that have the first derivative in the matrix."""
    change = _first_order(matrix - stop_gradient(matrix), jnp.where(aim.singular, jnp.nan, 1.0))
    return aim._replace(loadings=aim.loadings + change @ aim.inverse.T / 2)
