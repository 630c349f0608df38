"""Weighted outcomes along a block of rays. Any sum over them is unbiased, whatever the lines."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.methods.rays.aim import RayAim
from jaxrisk.methods.rays.table import QuantileTable
from jaxrisk.methods.sampling.outcomes import Sample
from jaxrisk.numerics.replicates import normals, uniforms
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# A point's coordinates: the shift of its nodes, its law, the radius's score, and then w.
SPARE_DIMENSIONS = 3
# Normal scores outside this range have less than 1e-9 of the mass below, and 1e-17 above.
_LOWEST, _HIGHEST = -6.0, 8.5
_FIRST_STEP = 0.8


class _Effort(NamedTuple):
    """Steps in the search for a crossing, nodes on its two sides, and nodes if evenly spread."""

    turns: int
    above: int
    below: int
    even: int


# With many lines the rays differ far more than a crude rule errs along one.
_FEW_UNITS, _FOR_FEW, _FOR_MANY = 24, _Effort(5, 7, 7, 14), _Effort(3, 3, 3, 8)


class _Rays(NamedTuple):
    """The copula's variables are `starts + t * slopes`, with shape `(units, rays)`."""

    starts: Array
    slopes: Array
    weights: Array
    shifts: Array


def _rays(table: QuantileTable, aim: RayAim, u: Array) -> _Rays:
    across = jnp.pad(stop_gradient(aim.loadings[:, 1:]), ((0, 1), (0, 0)))
    law = jnp.sum(jnp.cumsum(aim.shares)[:-1, None] < u[1], axis=0)
    scores = computed_once(normals(u[SPARE_DIMENSIONS - 1 :]))
    stretches = aim.stretches[:, None]
    w = scores[1:] * stretches + aim.depths[law] * across[aim.rows[law]].T
    score = scores[0] + aim.radii[law]
    depths, radii = aim.depths[:, None], aim.radii[:, None]
    pulls = across / aim.stretches**2
    lengths = jnp.sum(across * pulls, axis=1)[aim.rows, None]
    logs = depths * ((pulls @ w)[aim.rows] - depths * lengths / 2) + radii * (score - radii / 2)
    logs += (1 - aim.stretches**-2) @ w**2 / 2 - jnp.log(aim.stretches).sum()
    radius, weights = table.axis.radius(score)
    weights = weights / (aim.shares @ jnp.exp(logs)) / u.shape[1]
    slopes = aim.loadings[:, :1] / radius
    return _Rays(aim.loadings[:, 1:] @ w / radius, slopes, weights, u[0])


def _crossing(table: QuantileTable, rays: _Rays, amount: Array, start: Array, turns: int) -> Array:
    """About where each ray's total passes the amount. A miss costs variance, and adds no bias."""

    def narrow(turn: Any, state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, short, over = state
        excess = table.total(rays.starts + t * rays.slopes) - amount
        up = excess <= 0
        # The end that stays is scaled down, or the secant would creep (Anderson and Bjorck 1973).
        moved = jnp.where(up, short, over)
        scale = jnp.clip(1 - excess / jnp.where(moved == 0, jnp.inf, moved), 0.5, 1.0)
        low, high = jnp.where(up, t, low), jnp.where(up, high, t)
        short, over = jnp.where(up, excess, scale * short), jnp.where(up, scale * over, excess)
        between = (low > -jnp.inf) & (high < jnp.inf)
        # On an atom the excess is zero, and says nothing of where the atom ends.
        share = jnp.where((short == 0) & any(table.units.discrete), 0.5, short / (short - over))
        onwards = t + jnp.where(up, _FIRST_STEP, -_FIRST_STEP) * (turn + 1)
        t = jnp.where(between, low + share * (high - low), onwards)
        return jnp.clip(t, _LOWEST / 2, _HIGHEST - 1), low, high, short, over

    zero = jnp.zeros_like(rays.weights)
    state = zero + start, zero - jnp.inf, zero + jnp.inf, zero, zero
    return jax.lax.fori_loop(0, turns, narrow, state)[0]


def _side(count: int, shifts: Any) -> tuple[Array, Array]:
    """A randomly shifted trapezoid rule on the half line, whose nodes crowd towards zero."""
    u: Any = (np.arange(count)[:, None] + shifts) / count
    stretch = 1 / jnp.sqrt(jnp.sqrt(1 - u))
    return u**3 * stretch, u**2 * stretch * (3 + u / (4 * (1 - u))) / count


def _nodes_around(crossing: Array, shifts: Array, effort: _Effort) -> tuple[Array, Array]:
    # The normal law reaches far on the side towards its middle, and not far on the other.
    root = jnp.sqrt(crossing**2 + 6)
    up, down = 1.3 * (root - crossing), root + crossing
    (rises, upper), (falls, lower) = _side(effort.above, shifts), _side(effort.below, shifts)
    nodes = jnp.concatenate([crossing + up * rises, crossing - down * falls])
    return nodes, jnp.concatenate([up * upper, down * lower])


@program
def sample(
    table: QuantileTable, aim: RayAim, basis: Array, flip: Array, amount: Array | None
) -> Sample:
    """The nodes crowd where the total passes `amount`, or are evenly spread if it is None."""
    rays = _rays(table, aim, uniforms(basis, flip))
    effort = _FOR_FEW if len(rays.starts) <= _FEW_UNITS else _FOR_MANY
    if amount is None:
        widths = (_HIGHEST - _LOWEST) / effort.even
        t = _LOWEST + widths * (np.arange(effort.even)[:, None] + rays.shifts)
    else:
        crossing = _crossing(*stop_gradient((table, rays, amount, aim.start)), effort.turns)
        t, widths = _nodes_around(crossing, rays.shifts, effort)
    t = computed_once(t)
    amounts, cells, factor = table.look_up(rays.starts[:, None] + t * rays.slopes[:, None])
    weights = rays.weights * widths * jnp.exp(-(t**2) / 2) * (factor / np.sqrt(2 * np.pi))
    lines = table.lines(amounts, cells)
    return Sample(lines.reshape(len(lines), -1), amounts.sum(axis=0).ravel(), weights.ravel())
