"""Regularised incomplete gamma and beta functions, smooth in every argument.

The smaller tail is a Gauss-Legendre sum in the log (or logit) of the variable, over the stretch
in which the integrand falls by `exp(-_DROP)`. The other tail is its complement.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.types import Real
from jaxrisk.numerics.elementary import at_most, exp_remainder, stirling_error
from jaxrisk.runtime.program import program

_DROP = 38.0
# Terms of the power series taken first, which make a lower tail's integrand fall fast enough.
_TERMS = 4
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)


def _floats(*values: Real) -> tuple[Array, ...]:
    return tuple(jnp.asarray(value, float) for value in values)


def _integral(fall: Callable[[Array], Array], reach: Array) -> Array:
    """The integral of `exp(-fall(u))` from 0 to `reach`. The nodes are on a new last axis."""
    half = stop_gradient(reach) / 2
    return half * jnp.sum(jnp.exp(-fall(half[..., None] * (_NODES + 1))) * _WEIGHTS, axis=-1)


def _deviance(a: Array, x: Array, gap: Array) -> Array:
    """`x - a - a log(x / a)`, given `gap = x - a`."""
    close = jnp.abs(gap) < 0.25 * a
    near = a * exp_remainder(jnp.log1p(jnp.where(close, gap, 0.0) / a))
    return jnp.where(close, near, gap - a * jnp.log(jnp.maximum(x / a, 3e-308)))


@program
def log_gamma_kernel(a: Real, x: Real) -> Array:
    """`log(x^a exp(-x) / Gamma(a))` for positive finite `x`, without cancellation at large `a`."""
    a, x = _floats(a, x)
    return 0.5 * jnp.log(a / (2 * math.pi)) - stirling_error(a) - _deviance(a, x, x - a)


@program
def log_beta_kernel(a: Real, b: Real, x: Real, y: Real) -> Array:
    """`log(x^a y^b / B(a, b))` for `y = 1 - x`, both positive."""
    a, b, x, y = _floats(a, b, x, y)
    n, gap = a + b, b * x - a * y
    errors = stirling_error(jnp.stack(jnp.broadcast_arrays(n, a, b)))
    constant = 0.5 * jnp.log(a * b / (2 * math.pi * n)) + errors[0] - errors[1] - errors[2]
    return constant - _deviance(a, n * x, gap) - _deviance(b, n * y, -gap)


def _series(ratio: Callable[[int], Array], a: Array, rest: Array) -> Array:
    """Undo `_TERMS` steps of a recurrence that raises the shape `a` by one."""
    for k in reversed(range(_TERMS)):
        rest = (1 + ratio(k) * rest) / (a + k)
    return rest


def _gamma_reach(a: Array, x: Array, slope: Array, lower: Array) -> Array:
    """Roots of simple lower bounds on the integrand's fall."""
    up = 2 * _DROP / (slope + jnp.sqrt(slope**2 + 2 * _DROP * x))
    up = jnp.minimum(up, jnp.log1p((_DROP + a * up) / x))
    linear = 2 * slope - _DROP
    down = 4 * _DROP / (linear + jnp.sqrt(linear**2 + 8 * _DROP * (slope + x)))
    return jnp.where(lower, down, up)


@program
def gamma_tails(a: Real, x: Real) -> tuple[Array, Array]:
    """`(gamma_p(a, x), gamma_q(a, x))` for the price of one."""
    a, given = _floats(a, x)
    outside = (given <= 0) | (given > 1e100)
    x = jnp.where(outside, 1.0, given)
    lower = x < a + 0.5
    slope = jnp.where(lower, a - x + _TERMS, x - a)
    sign = jnp.where(lower, -1.0, 1.0)[..., None]
    area = _integral(
        lambda u: slope[..., None] * u + x[..., None] * exp_remainder(sign * u),
        _gamma_reach(*stop_gradient((a, x, slope)), lower),
    )
    factor = jnp.where(lower, _series(lambda _: jnp.where(lower, x, 0.0), a, area), area)
    tail = jnp.where(outside, 0.0, at_most(jnp.exp(log_gamma_kernel(a, x)) * factor, 1.0))
    lower = jnp.where(outside, given <= 0, lower)
    return jnp.where(lower, tail, 1 - tail), jnp.where(lower, 1 - tail, tail)


def gamma_p(a: Real, x: Real) -> Array:
    """`P(Gamma(a) <= x)`."""
    return gamma_tails(a, x)[0]


def gamma_q(a: Real, x: Real) -> Array:
    """`P(Gamma(a) > x)`."""
    return gamma_tails(a, x)[1]


def gamma_range(a: Real) -> tuple[Array, Array]:
    """The logs of Chernoff bounds outside which a unit gamma law has under 1e-17 of its mass."""
    drop = 41.0
    down = (drop + jnp.sqrt(drop**2 + 8 * drop * a)) / (2 * a)
    return jnp.log(a) - down, jnp.log(a + jnp.sqrt(2 * drop * a) + drop)


def _beta_fall(slope: Array, n: Array, x: Array, y: Array, u: Array) -> Array:
    return slope * u + n * jnp.log1p(y * exp_remainder(x * u) + x * exp_remainder(-y * u))


def _beta_reach(slope: Array, n: Array, x: Array, y: Array) -> Array:
    """Newton's method on logs of both the fall and the distance."""

    def improve(_: int, u: Array) -> Array:
        fall = _beta_fall(slope, n, x, y, u)
        steepness = slope - n * x * y * jnp.expm1(-u) / (y + x * jnp.exp(-u))
        return u * (_DROP / fall) ** (fall / (u * steepness))

    start = 2 * _DROP / (slope + jnp.sqrt(slope**2 + 2 * _DROP * n * x * y))
    return jax.lax.fori_loop(0, 4, improve, start)


@program
def beta_tails(a: Real, b: Real, x: Real, y: Real) -> tuple[Array, Array]:
    """`(I_x(a, b), 1 - I_x(a, b))`. Passing `y = 1 - x` keeps the digits of an `x` near 1."""
    a, b, x, y = _floats(a, b, x, y)
    outside, at_zero = (x <= 0) | (y <= 0), x <= 0
    x, y = jnp.where(outside, 0.5, x), jnp.where(outside, 0.5, y)
    kernel = jnp.exp(log_beta_kernel(a, b, x, y))
    lower = x * (b + 0.5) < y * (a + 0.5)
    a, b, x, y = (jnp.where(lower, *pair) for pair in ((a, b), (b, a), (x, y), (y, x)))
    shape = ((a + _TERMS) * y - b * x, a + b + _TERMS, x, y)
    area = _integral(
        lambda u: _beta_fall(*(part[..., None] for part in shape), u=u),
        _beta_reach(*stop_gradient(shape)),
    )
    factor = _series(lambda k: (a + b + k) * x, a, area)
    tail = jnp.where(outside, 0.0, at_most(kernel * factor, 1.0))
    lower = jnp.where(outside, at_zero, lower)
    return jnp.where(lower, tail, 1 - tail), jnp.where(lower, 1 - tail, tail)
