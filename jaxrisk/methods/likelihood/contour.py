"""The log of the density at one amount, for claims whose transform has a closed form.

It is the trapezoid rule on a line through the saddlepoint, with its last terms faded out.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.inverse_gaussian import InverseGaussian
from jaxrisk.methods.likelihood.nodes import NOTHING
from jaxrisk.methods.likelihood.tilt import DAMPING, NOISE, LogValue, Others, TiltPilot

# Their densities are smooth above zero, and their tilted means grow without end.
CLOSED_FORMS = (Exponential, Gamma, InverseGaussian)
# A far tail's tilt lies just under the transform's pole, and so needs nearly every digit.
_HALVINGS = 52
# Fading over this many terms cuts what a corner half a period away adds to exp(-39).
_FADE = 4.0


def _fading(terms: int, last: int) -> np.ndarray:
    weights = np.array([math.erfc((k - last) / _FADE + 6) for k in range(terms)])
    return np.append(weights[0] / 2, weights[1:])


def _log_transform(claim: Severity, tilt: Array) -> tuple[Array, Array]:
    """`log E[exp(tilt X)]` for a complex tilt, and its slope."""
    return jax.jvp(lambda t: claim._log_laplace(-t), (tilt,), (jnp.ones_like(tilt),))


def _centre(others: Others, claim: Severity, x: Array, size: int) -> tuple[Array, ...]:
    """The tilt, whether it exists, the period and the unseen ripple."""

    def tilted(tilt: Array) -> tuple[Array, Array]:
        log, mean = _log_transform(claim, tilt + 0j)
        return log.real, jnp.where(tilt < claim._decay_rate(), mean.real, jnp.inf)

    def size_biased(tilt: Array) -> tuple[Array, Array]:
        (log, mean), (_, variance) = jax.jvp(tilted, (tilt,), (jnp.ones_like(tilt),))
        return log + jnp.log(mean), mean + variance / mean

    pilot = TiltPilot(others, tilted, jnp.asarray(NOTHING))
    tilt, exists = pilot.centring(size_biased, x, _HALVINGS)
    period = 2 * pilot.depth(tilt, x)
    return tilt, exists, period, pilot.ripple(size_biased, tilt, period / size)


def by_contour(others: Others, claim: Severity, x: Array, size: int) -> LogValue:
    """It sums `size / 2` terms, and checks them against the first two thirds."""
    tilt, exists, period, ripple = _centre(*stop_gradient((others, claim, x)), size)
    tilt, terms = tilt - DAMPING / period, size // 2
    frequencies = 2j * np.pi * np.arange(terms) / period
    log_w, mean = _log_transform(claim, tilt + frequencies)
    shape = jnp.exp(log_w - log_w[0])
    log_size, spectrum = others.transform(log_w[0].real, shape)
    summands = jnp.real(shape * mean * spectrum * jnp.exp(-frequencies * x)) / mean[0].real
    value, rough = (summands @ _fading(terms, last) for last in (terms, 2 * terms // 3))
    noise = NOISE * (1 + jnp.abs(log_size) + jnp.abs(log_w[0])) * jnp.abs(summands).sum()
    resolved = value > 10 * noise
    value = jnp.where(resolved, value, 1.0)
    log = log_w[0].real + log_size - tilt * x + jnp.log(value * mean[0].real / (x * period))
    error = jnp.log1p((jnp.abs(value - rough) + noise) / value + ripple)
    return LogValue(log, stop_gradient(error), resolved, exists)
