"""The M step: the gamma mixture that best explains expected sufficient statistics."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import digamma, gammaln

from jaxrisk.fit.expectation import MixtureEstimate, Statistics
from jaxrisk.runtime.program import program

_SCALE_TRIALS = np.exp(np.linspace(-0.5, 0.5, 41))


def _trigamma(x: Array) -> Array:
    """To about 1e-9, which is enough for the slope in Newton's method."""
    z = 1 / (x + 6)
    series = z * (1 + z * (1 / 2 + z * (1 / 6 - z * z * (1 / 30 - z * z / 42))))
    return series + sum(1 / (x + k) ** 2 for k in range(6))


def _inverse_digamma(y: Array) -> Array:
    start = jnp.where(y > -2.22, jnp.exp(y) + 0.5, -1 / (y + np.euler_gamma))
    return jax.lax.fori_loop(0, 5, lambda _, x: x - (digamma(x) - y) / _trigamma(x), start)


def _mean_logs(statistics: Statistics) -> Array:
    seen = statistics.positives > 1e-200
    return jnp.where(seen, statistics.logs / jnp.where(seen, statistics.positives, 1.0), 0.0)


@program
def maximise(statistics: Statistics, least_scales: Array) -> MixtureEstimate:
    """Shapes solve `digamma(shape) = mean log - log scale`, and scales match each line's mean."""
    zeros, positives, _, totals = statistics
    logs = _mean_logs(statistics)

    def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scales = state[0]
        shapes = _inverse_digamma(logs - jnp.log(scales))
        excess = scales * (positives * shapes).sum(axis=0) - totals
        slope = (positives * (shapes - 1 / _trigamma(shapes))).sum(axis=0)
        return jnp.maximum(scales - excess / (slope + 1e-300), least_scales), scales, shapes

    # The fitted mean is concave in the scale, and this start lies below the root.
    spread = totals - (positives * jnp.exp(logs)).sum(axis=0)
    start = jnp.maximum(2 * spread / (positives.sum(axis=0) + 1e-300), least_scales)
    _, scales, shapes = jax.lax.fori_loop(0, 7, newton, (start, start, logs))
    rows = zeros + positives
    zero = jnp.where(rows > 0, zeros / rows, 0.0)
    return MixtureEstimate(shapes, scales, rows[:, 0] / rows[:, 0].sum(), zero)


@program
def round_shapes(
    best: MixtureEstimate, statistics: Statistics, least_scales: Array, shapes: Array
) -> MixtureEstimate:
    """The best whole shapes near `best`. The present `shapes` compete, so no step loses ground."""
    positives, logs, totals = statistics.positives, _mean_logs(statistics), statistics.totals
    tried = jnp.maximum(best.scales * _SCALE_TRIALS[:, None], least_scales)
    # At a given scale, raising a shape k by one gains `mean log - log(scale * k)`.
    trials = jnp.concatenate([shapes[None], jnp.floor(jnp.exp(logs) / tried[:, None]) + 1])
    scales = jnp.maximum(totals / ((positives * trials).sum(axis=1) + 1e-300), least_scales)
    each = trials * (logs - jnp.log(scales)[:, None]) - gammaln(trials)
    winner = jnp.argmax((positives * each).sum(axis=1) - totals / scales, axis=0)
    lines = jnp.arange(totals.size)
    return best._replace(shapes=trials[winner, :, lines].T, scales=scales[winner, lines])
