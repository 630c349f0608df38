"""Tilted sums of claims: their size, the tilt that centres them, and how far down they reach."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.counts.count import Count
from jaxrisk.methods.likelihood.nodes import NOTHING, safe_log
from jaxrisk.numerics.roots import bisect

# A generating function takes its argument less one, which loses the digits of a small one, and a
# large one overflows. Outside this range it is continued as the power that it has become.
_LEAST_LOG, _MOST_LOG = np.log(1e-7), np.log(1e30)
# Where a transform is this near 0, its log and the log's slope no longer cancel.
_NEARLY_ZERO = 1e-14
# Here the log of a generating function rises as the least possible count times the log of w.
_RARE = 1e-12
# The search runs over asinh(tilt * x).
_WIDEST = 32.0
# At the very end of the total's range, no finite tilt quite reaches x.
_SLACK = 1e-7
# The tilted mass below a window is at most exp(-40).
NEGLIGIBLE = 40.0
# Falls in tilt * x at which Chernoff's bound is tried. The best is about 9 sqrt(claims).
_FALLS = 4.0 ** np.arange(3, 11)
# Mass that wraps round a window is damped by exp(-24), and round-off grows by exp(12) at most.
DAMPING = 24.0
# A value under this share of the tilted mass may be round-off alone.
NOISE = 1e-14

# From a tilt, the log of a law's tilted mass and its tilted mean.
Tilted = Callable[[Array], tuple[Array, Array]]


class LogValue(NamedTuple):
    """`error` is absolute. A value that is not `resolved` is no larger than round-off."""

    log: Array
    error: Array
    resolved: Array
    possible: Array


class Others(NamedTuple):
    """The claims that come with a given one. If one has the transform w, they have `P'(w)`."""

    count: Count
    exposure: Array

    def _log_pgf(self, u: Array) -> tuple[Array, Array]:
        """With its slope."""
        return jax.jvp(lambda v: self.count._log_pgf(self.exposure * v), (u,), (jnp.ones_like(u),))

    def _continuation(self, number: Array, log_w: Array) -> tuple[Array, Array]:
        """The power of w, and the share of the next term that is left below the range."""
        return jnp.round(jnp.nan_to_num(number)), jnp.exp(jnp.minimum(log_w - _LEAST_LOG, 0.0))

    def log_size(self, log_w: Array) -> tuple[Array, Array]:
        """`log P'(w)`, and the number of claims under that tilt: inf where the series diverges."""

        def at(log_w: Array) -> tuple[Array, Array]:
            log, slope = self._log_pgf(jnp.expm1(log_w) + 0j)
            diverges = ~(jnp.abs(log.imag) < 1e-9) | ~(slope.real >= 0) | ~jnp.isfinite(log.real)
            return log.real + safe_log(slope.real), diverges

        held = jnp.clip(log_w, _LEAST_LOG, _MOST_LOG)
        size, number, diverges = jax.jvp(at, (held,), (jnp.ones_like(held),), has_aux=True)
        number = stop_gradient(number)
        power, nearness = self._continuation(number, log_w)
        size += power * (log_w - held) + jnp.nan_to_num(number - power) * (nearness - 1)
        number = power + (number - power) * nearness
        return jnp.maximum(size, NOTHING), jnp.where(diverges | jnp.isnan(number), jnp.inf, number)

    def transform(self, log_w: Array, shape: Array) -> tuple[Array, Array]:
        """`log P'(w)` and `P'(w * shape) / P'(w)`, where `shape` starts at 1."""
        size, number = self.log_size(log_w)
        power, nearness = self._continuation(number, log_w)
        held = jnp.clip(log_w, _LEAST_LOG, _MOST_LOG)
        u = jnp.expm1(held) + jnp.exp(held) * (shape - 1)
        log, slope = self._log_pgf(jnp.where(jnp.abs(1 + u) < _NEARLY_ZERO, _NEARLY_ZERO - 1, u))
        first = jnp.where(slope[0].real > 0, slope[0].real, 1.0)
        ratio = jnp.exp(log - log[0]) * slope / first
        return size, jnp.where(power == 0, 1 + nearness * (ratio - 1), ratio)

    def log_none(self, zero: Array, positive: Array) -> Array:
        """The log of the chance that no claim is above zero, from one claim's two chances."""
        rare = self._log_pgf(jnp.full((), _RARE - 1 + 0j))[1].real * _RARE
        fewest, log_zero = jnp.round(stop_gradient(rare)), safe_log(zero)
        continued = (fewest > 0) & (log_zero < _LEAST_LOG)
        log = self._log_pgf(jnp.where(continued, np.expm1(_LEAST_LOG), -positive) + 0j)[0].real
        return log + jnp.where(continued, fewest * (log_zero - _LEAST_LOG), 0.0)


class TiltPilot(NamedTuple):
    """The sum of the other claims. Each has a `positive` part, and a mass at zero."""

    others: Others
    positive: Tilted
    log_zero: Array

    def size_and_mean(self, tilt: Array) -> tuple[Array, Array]:
        log_positive, mean = self.positive(tilt)
        log_w = jnp.logaddexp(log_positive, self.log_zero)
        size, number = self.others.log_size(log_w)
        share = jnp.where(log_positive > NOTHING / 2, jnp.exp(log_positive - log_w), 0.0)
        return size, jnp.where(jnp.isinf(number), jnp.inf, number * share * mean)

    def centring(self, given: Tilted, x: Array, halvings: int) -> tuple[Array, Array]:
        """The tilt at which `given` and the others have the mean x, and whether there is one."""

        def too_high(turned: Array) -> Array:
            tilt = jnp.sinh(-turned) / x
            mean = given(tilt)[1] + self.size_and_mean(tilt)[1]
            return ~(mean < x * (1 - _SLACK * jnp.sign(tilt)))

        # Turned round, so that the search ends on the side where the series converges.
        turned = bisect(too_high, -_WIDEST, _WIDEST, halvings)
        tilt = jnp.sinh(-turned) / x
        size = given(tilt)[0] + self.size_and_mean(tilt)[0]
        exists = (jnp.abs(turned) < 0.999 * _WIDEST) & (size > NOTHING / 2)
        return jnp.where(exists, tilt, 0.0), exists

    def depth(self, tilt: Array, x: Array) -> Array:
        """How far below x the tilted sum of the others still has mass."""
        falls = np.append(0.0, _FALLS) / x
        sizes = jax.vmap(self.size_and_mean)(tilt - falls)[0]
        least = jnp.nanmax((sizes[0] - sizes[1:] - NEGLIGIBLE) / falls[1:], initial=0.0)
        return jnp.where(least < x, x - least, x)

    def ripple(self, given: Tilted, tilt: Array, step: Array) -> Array:
        """Claims of nearly one size put a ripple on the density. Its height, if `step` hides it."""
        one = jnp.ones_like(tilt)
        (log_positive, mean), (_, variance) = jax.jvp(self.positive, (tilt,), (one,))
        losses = 2 * np.pi**2 * jnp.stack([variance, jax.jvp(given, (tilt,), (one,))[1][1]])
        logs = jnp.logaddexp(log_positive - np.arange(2) * losses[0] / mean**2, self.log_zero)
        sizes = self.others.log_size(logs)[0]
        height = 2 * jnp.exp(sizes[1] - sizes[0] - losses[1] / mean**2)
        return jnp.where((mean < 4 * step) & (log_positive > NOTHING / 2), height, 0.0)
