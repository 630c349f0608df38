"""Elementary functions that keep their digits, and their derivatives, at awkward points."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrisk.core.types import Real
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# Amounts this close, in relative terms, differ only by round-off.
ROUND_OFF = 2.0**-49
# The least divisor whose square, which second derivatives need, is still a normal float.
TINY = 1e-150
LOG_ROOT_TAU = 0.5 * math.log(math.tau)

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_FROM = 10


def polynomial(coefficients: Sequence[float] | np.ndarray, x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def at_least(x: Real, floor: Real) -> Array:
    """The maximum, with the whole gradient going to `x` at a tie."""
    return jnp.where(x < floor, floor, x)


def at_most(x: Real, ceiling: Real) -> Array:
    """The minimum, with the whole gradient going to `x` at a tie."""
    return jnp.where(x > ceiling, ceiling, x)


def finite_or(x: Real, otherwise: Real = 0.0) -> Array:
    return jnp.where(jnp.isfinite(x), x, otherwise)


def times(factor: Real, x: ArrayLike) -> Array:
    """`factor * x` for a factor of zero or more, where `x` may be inf and `0 * inf` is 0."""
    return jnp.where(jnp.isinf(x) & (factor > 0), x, factor * jnp.where(jnp.isinf(x), 0.0, x))


def power(x: Real, order: float) -> Array:
    """`x^order` for finite `x` of zero or more and a static order."""
    if order == int(order):
        return jnp.asarray(x) ** int(order)
    return jnp.where(x <= 0, 0.0, jnp.where(x <= 0, 1.0, x) ** order)


def exp_remainder(u: Array) -> Array:
    """`exp(u) - 1 - u`."""
    small = jnp.abs(u) < 0.25
    v = jnp.where(small, u, 0.0)
    series = v * v * polynomial([1 / math.factorial(k) for k in range(2, 13)], v)
    return jnp.where(small, series, jnp.exp(u) - 1 - u)


def expm1_ratio(u: Array) -> Array:
    """`(exp(u) - 1) / u`."""
    small = jnp.abs(u) < 0.02
    v, w = jnp.where(small, u, 0.0), jnp.where(small, 1.0, u)
    series = polynomial([1 / math.factorial(k) for k in range(1, 9)], v)
    return jnp.where(small, series, jnp.expm1(w) / w)


def log1p_ratio(u: Array) -> Array:
    """`log(1 + u) / u`."""
    small = jnp.abs(u) < 0.01
    v, w = jnp.where(small, u, 0.0), jnp.where(small, 1.0, u)
    return jnp.where(small, polynomial([1 / k for k in range(1, 10)], -v), jnp.log1p(w) / w)


@program
def stirling_error(a: Real) -> Array:
    """`log Gamma(a)` less Stirling's `(a - 1/2) log a - a + log(2 pi) / 2`."""
    small = a < _STIRLING_FROM
    b = jnp.where(small, a, 1.0)
    z = jnp.where(small, b + _STIRLING_FROM, a)
    ratios = math.prod((b + k) * (1 / z) for k in range(1, _STIRLING_FROM))
    stepped = (b + 0.5) * jnp.log(z / b) - _STIRLING_FROM - jnp.log(ratios)
    return polynomial(_STIRLING, (1 / z) ** 2) / z + jnp.where(small, stepped, 0.0)


def log_rising(a: Real, step: Real) -> Array:
    """`log(Gamma(a + step) / Gamma(a))`, without cancellation at large `a`."""
    if isinstance(step, int | float) and step in (1, 2):
        return jnp.log(a if step == 1 else a * (a + 1))
    main = (a - 0.5) * jnp.log1p(step / a) + step * (jnp.log(a + step) - 1)
    return main + stirling_error(a + step) - stirling_error(a)


def normal_cdf(z: Array) -> Array:
    return computed_once(0.5 * jax.lax.erfc(-z * math.sqrt(0.5)))


def normal_tails(z: Array) -> tuple[Array, Array]:
    """The normal cdf and survival function, for the price of one."""
    tail = normal_cdf(jnp.where(z < 0, z, -z))
    return jnp.where(z < 0, tail, 1 - tail), jnp.where(z < 0, 1 - tail, tail)


def normal_score(below: Array, above: Array) -> Array:
    """The inverse of `normal_tails`, from whichever tail holds more digits."""
    lower = below < above
    return jnp.where(lower, 1.0, -1.0) * ndtri(jnp.where(lower, below, above))


def running_sums(terms: Array) -> tuple[Array, Array]:
    """The sums of the first k terms and of the rest, for k from 0 to their number."""
    zero = jnp.zeros(1)
    before, after = jnp.cumsum(terms), jax.lax.cumsum(terms, reverse=True)
    return jnp.concatenate([zero, before]), jnp.concatenate([after, zero])


def log_or(x: Array, otherwise: float) -> Array:
    """The log where `x` is positive. A finite stand-in elsewhere keeps gradients finite."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), otherwise)


def cumulative_hazard(p: Array, q: Array) -> Array:
    """`-log q`, from whichever of `p` and `q = 1 - p` holds more digits."""
    low = p < 0.5
    return jnp.where(low, -jnp.log1p(-jnp.where(low, p, 0.0)), -jnp.log(jnp.where(low, 1.0, q)))


def hazard_tails(hazard: Array) -> tuple[Array, Array]:
    """The cdf and survival function at this cumulative hazard."""
    survival = jnp.exp(-hazard)
    return jnp.where(hazard < 1, -jnp.expm1(-hazard), 1 - survival), survival


def past_pole(log_laplace: Array, s: Array, decay_rate: Real) -> Array:
    """A branch of the log that is not finite and real where the transform diverges.

    Callers may read the analytic continuation there, so the value itself must survive.
    """
    on_axis = jnp.imag(s) == 0
    looks_real = on_axis & (jnp.real(s) < -decay_rate) & (jnp.abs(jnp.imag(log_laplace)) < 1)
    turned = log_laplace + jnp.where(looks_real, 2j * math.pi, 0j)
    return jnp.where(on_axis & (jnp.real(s) == -decay_rate), jnp.inf, turned)
