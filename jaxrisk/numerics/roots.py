"""Roots of monotone functions, elementwise, and their implicit derivatives.

`find_root` suits a smooth function. One that may jump is searched by `bisect` or `least_float`,
and `implicit_root` then gives the derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

Elementwise = Callable[[Array], Array]

_INFINITY_BITS = int(np.float64(np.inf).view(np.int64))
_MOST_NEWTON_STEPS = 100
# Enough for the Hessian of a density that is itself a root's slope.
_DERIVATIVES = 3


def _frozen(function: Elementwise, like: Array) -> tuple[Elementwise, Elementwise]:
    """The function traced once: as it is, and with no derivative in what it closes over."""
    converted, closed_over = jax.closure_convert(function, like)
    held = stop_gradient(closed_over)
    return (lambda x: converted(x, *closed_over)), (lambda x: converted(x, *held))


def _halved(
    too_low: Elementwise, middle: Callable[..., Array], ends: list[Array], times: ArrayLike
) -> Array:
    def halve(_: int, bracket: list[Array]) -> list[Array]:
        rise = too_low(point := middle(*bracket))
        return [jnp.where(rise, point, bracket[0]), jnp.where(rise, bracket[1], point)]

    return jax.lax.fori_loop(0, times, halve, ends)[1]


def bisect(
    too_low: Elementwise, low: ArrayLike, high: ArrayLike, halvings: ArrayLike = 56
) -> Array:
    """The least point of `[low, high]` that is not `too_low`, or `high`. It has no derivative."""
    ends = stop_gradient(jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float)))
    return _halved(too_low, lambda a, b: (a + b) / 2, list(ends), halvings)


def least_float(too_low: Elementwise, shape: tuple[int, ...] = ()) -> Array:
    """`bisect` from 0 to inf, exact at any scale because it halves the floats' bit patterns."""

    def as_float(bits: Array) -> Array:
        return jax.lax.bitcast_convert_type(bits, jnp.float64)

    ends = [jnp.full(shape, bits, jnp.int64) for bits in (-1, _INFINITY_BITS)]
    return as_float(
        _halved(lambda b: too_low(as_float(b)), lambda a, b: b - (b - a) // 2, ends, 63)
    )


def implicit_root(
    residual: Elementwise,
    root: Array,
    slope: Array | None = None,
    largest_move: ArrayLike | None = None,
) -> Array:
    """`root`, with the first three derivatives that `residual(root) = 0` gives it.

    Args:
        residual: It may close over traced values.
        root: Found already.
        slope: The residual's slope there, if known. Where it is 0, so are the derivatives.
        largest_move: If given, the root is first improved by a Newton step. Where that step would
            be this long, the residual jumps, and the root stays and has no derivatives.
    """
    root = stop_gradient(root)
    if slope is None:
        residual, frozen = _frozen(residual, root)
        slope = jax.jvp(frozen, (root,), (jnp.ones_like(root),))[1]
    held = stop_gradient(jnp.asarray(slope))
    usable = (held != 0) & jnp.isfinite(held)
    divisor = jnp.where(usable, held, 1.0)

    # Each chord step makes one more derivative right. `lax.custom_root` would be shorter, but JAX
    # drops its rule from a scan that has been differentiated, and then silently gives 0.
    def step(x: Array, _: None) -> tuple[Array, None]:
        gap = residual(x)
        if largest_move is None:
            gap, safe = gap - stop_gradient(gap), usable & jnp.isfinite(gap)
        else:
            safe = usable & (jnp.abs(gap) < largest_move * jnp.abs(divisor))
        return x - jnp.where(safe, gap, 0.0) / divisor, None

    return jax.lax.scan(step, root + jnp.zeros_like(divisor), length=_DERIVATIVES)[0]


class _NewtonState(NamedTuple):
    point: Array
    low: Array
    high: Array
    slope: Array
    going: Array
    steps: Array | int


def find_root(
    residual: Elementwise, start: ArrayLike, least: ArrayLike = -np.inf, most: ArrayLike = np.inf
) -> Array:
    """Where a smooth rising function is 0, with the first three implicit derivatives.

    It takes Newton's steps, and halves the bracket when one strays. The scale of the variable
    should be about 1, as a log's is.

    Args:
        residual: It may close over traced values.
        start: A guess, with the shape of the result.
        least: A root below this is returned as this.
        most: Likewise above.
    """
    start, least, most = stop_gradient((jnp.asarray(start, float), least, most))
    start = jnp.clip(start, least, most)
    residual, frozen = _frozen(residual, start)

    def improve(search: _NewtonState) -> _NewtonState:
        x = search.point
        gap, slope = jax.jvp(frozen, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(gap < 0, x, search.low), jnp.where(gap > 0, x, search.high)
        stride = 8 + 4 * jnp.abs(x)
        move = jnp.clip(gap / jnp.where(slope > 1e-300, slope, 1e-300), -stride, stride)
        new = jnp.clip(x - move, least, most)
        # The last step squares this.
        moving = jnp.abs(new - x) > 1e-9 + 1e-13 * jnp.abs(x)
        strays = moving & (jnp.abs(new - x) > 0.75 * (high - low))
        point = jnp.where(strays, (low + high) / 2, new)
        return _NewtonState(point, low, high, slope, moving.any(), search.steps + 1)

    endless = jnp.full_like(start, jnp.inf)
    first = _NewtonState(start, -endless, endless, endless, jnp.array(True), 0)
    last = jax.lax.while_loop(lambda s: s.going & (s.steps < _MOST_NEWTON_STEPS), improve, first)
    return implicit_root(residual, last.point, jnp.where(last.slope > 1e-30, last.slope, 0.0))
