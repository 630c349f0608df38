"""Checks of a user's claim size or count against itself.

That its chances add up to 1 is a condition on every law. The rest is tried once for each class.
"""

import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.parameters import Condition, frozen, is_traced, on_host
from jaxrisk.distributions.severity import Severity
from jaxrisk.runtime.program import program
from jaxrisk.runtime.staging import is_staging

# Their classes call these checks, and so cannot be imported here.
UsersSize: TypeAlias = Any
UsersCount: TypeAlias = Any
Law = TypeVar("Law", bound=Severity)

# A chance that is too small to be missed, and a mismatch that round-off could not explain.
_NEGLIGIBLE, _MISMATCH = 1e-10, 1e-4
# Two distances from an end, relative to a finite end and to the typical size. A chance that keeps
# this share from the first to the second does not vanish at the end.
_BESIDE, _FAR, _KEPT = np.array([1e-9, 1e-14]), np.array([1e30, 1e60]), 0.99
# A claim size is tried at these log odds of its cdf, and a count at so many points of a circle.
_LOG_ODDS, _POINTS, _RADIUS = np.linspace(-14, 14, 225), 64, 0.95

_passed: weakref.WeakSet[type] = weakref.WeakSet()


def is_users(law: Severity) -> bool:
    return not type(law).__module__.startswith("jaxrisk.")


def _for_lines(read: Callable[[Law], Array], law: Law) -> Array:
    if not law._batch_shape:
        return read(law)[None]
    return jax.vmap(read)(law._broadcast(*law._batch_shape))


@program
def _end_masses(law: UsersSize) -> Array:
    def of_line(one: UsersSize) -> Array:
        (low, high), size = one._support(), one._typical()
        near_low = jnp.where(low == 0, size / _FAR, low + jnp.abs(low) * _BESIDE)
        near_high = jnp.where(high < jnp.inf, high * (1 - _BESIDE), size * _FAR)
        below, above = one._inner_tails(jnp.append(near_low, near_high))
        nearer = jnp.abs(jnp.stack([below[:2] - one._zero_mass(), above[2:]]))
        return jnp.where(nearer[:, 1] > _KEPT * nearer[:, 0], nearer[:, 1], 0.0)

    return _for_lines(of_line, law)


def end_conditions(law: UsersSize) -> Iterator[Condition]:
    masses = on_host(_end_masses(frozen(law)))
    yield Condition(
        masses[:, 0] < _NEGLIGIBLE,
        lambda: (
            f"its cdf is {masses[:, 0].max():.3g} away from 0 at the lower end of `_support`. "
            "Rescale `_inner_tails` and `_log_density` to the support."
        ),
    )
    yield Condition(
        masses[:, 1] < _NEGLIGIBLE,
        lambda: (
            f"it leaves a mass of {masses[:, 1].max():.3g} at the upper end of `_support`, where "
            "a ContinuousSeverity has none. For a total loss there, write the law without that end "
            "and use Layer(law, limit=end). For none, use Truncated."
        ),
    )


@program
def _log_total(law: UsersCount) -> Array:
    return jnp.abs(_for_lines(lambda one: one._log_pgf(jnp.zeros(1, complex)), law))


def total_condition(law: UsersCount) -> Condition:
    gap = on_host(_log_total(frozen(law)))
    # NaN is left to the parameters' own checks.
    return Condition(
        ~(gap > _NEGLIGIBLE),
        lambda: (
            f"`_log_pgf(0)` is {gap.max():.3g} away from 0, so its chances do not add up to 1. "
            "The argument is z - 1, not z."
        ),
    )


@program
def _size_readings(law: UsersSize) -> Array:
    """At its own quantiles: the amount, cdf, survival, cdf's slope, density, and if it is clear."""

    def of_line(one: UsersSize) -> Array:
        (low, high), levels = one._support(), jax.nn.sigmoid(_LOG_ODDS)
        inside, x = one._inside(one._inner_invert(levels, levels[::-1]))
        (below, above), (slope, _) = jax.jvp(one._inner_tails, (x,), (jnp.ones_like(x),))
        clear = inside & (jnp.minimum(x - low, high - x) > 1e-6 * x + 1e-90 * one._typical())
        return jnp.stack([x, below, above, slope, jnp.exp(one._log_density(x)), clear])

    return _for_lines(of_line, law)


@program
def _tail_powers(law: UsersSize) -> Array:
    """The declared tail index, and the survival function's power over two far stretches."""

    def of_line(one: UsersSize) -> Array:
        above = one._tails(one._typical() * np.array([1e10, 1e20, 1e30]))[1]
        return jnp.append(one._tail_index(), -jnp.diff(jnp.log10(above)) / 10)

    return _for_lines(of_line, law)


def size_problem(law: UsersSize) -> str | None:
    x, below, above, slope, density, clear = np.asarray(_size_readings(law)).swapaxes(0, 1)
    level = 1 / (1 + np.exp(-_LOG_ODDS))
    room = _MISMATCH * np.minimum(level, 1 - level)
    faults = [
        (~(np.abs(below + above - 1) < _NEGLIGIBLE), "the cdf and survival do not add up to 1"),
        (slope < 0, "the cdf falls. `_inner_tails` gives the cdf first, and then the survival"),
        (
            (clear > 0) & (np.abs(below - level) > 100 * room),
            "the cdf jumps. For an atom, use Layer or Mixture",
        ),
        (
            (clear > 0) & ~(np.abs(slope - density) * x < _MISMATCH * slope * x + room),
            "`_log_density` is not the log of the cdf's slope",
        ),
    ]
    for found, reason in faults:
        if found.any():
            at = np.unravel_index(np.argmax(found * room), found.shape)
            return (
                f"at {x[at]:.6g}, where the cdf is {below[at]:.6g}, the survival {above[at]:.6g} "
                f"and the density {density[at]:.6g}, {reason}."
            )
    for declared, near, far in np.asarray(_tail_powers(law)):
        if 0 < far < np.inf and abs(near / far - 1) < 1e-3 and not abs(declared / far - 1) < 1e-2:
            warnings.warn(
                f"{type(law).__name__} has a power tail of index {far:.4g}, but its `_tail_index` "
                f"is {declared:g}. Moments and tail means may be wrong.",
                AccuracyWarning,
                stacklevel=2,
            )
            break
    return None


@program
def _count_readings(law: UsersCount) -> Array:
    """The log on a circle, and its slopes there along each axis."""
    u = _RADIUS * np.exp(2j * np.pi * np.arange(_POINTS) / _POINTS) - 1

    def of_line(one: UsersCount) -> Array:
        (log, along), (_, across) = (jax.jvp(one._log_pgf, (u,), (0 * u + x,)) for x in (1, 1j))
        return jnp.stack([log, along, across])

    return _for_lines(of_line, law)


def count_problem(law: UsersCount) -> str | None:
    log, along, across = np.asarray(_count_readings(law)).swapaxes(0, 1)
    if np.any(np.abs(1j * along - across) > _MISMATCH * np.abs(along) + _NEGLIGIBLE):
        return "`_log_pgf` is not holomorphic. It must not take a real part or a modulus."
    with np.errstate(all="ignore"):
        masses = np.fft.fft(np.exp(log)).real / _POINTS
    if np.any(masses < -_NEGLIGIBLE):
        count = int(np.nanargmin(masses) % _POINTS)
        return f"`_log_pgf` is that of no count: it gives a negative chance of {count} claims."
    return None


def first_problem(law: Law, problem_of: Callable[[Law], str | None]) -> str | None:
    """How a user's class contradicts itself, until a member with known values has passed."""
    if not is_users(law) or type(law) in _passed or is_staging() or is_traced(law := frozen(law)):
        return None
    if problem := problem_of(law):
        return f"{type(law).__name__}: {problem}"
    _passed.add(type(law))
    return None
