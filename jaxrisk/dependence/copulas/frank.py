"""The Frank copula."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.core.domains import Domain
from jaxrisk.core.parameters import Condition, Parameter, on_host, parameter
from jaxrisk.dependence.copulas.factor_rule import group_length
from jaxrisk.dependence.copulas.frailty import FrailtyCopula
from jaxrisk.numerics.elementary import cumulative_hazard, expm1_ratio, log1p_ratio
from jaxrisk.numerics.factor_quadrature import Quadrature

# Keeps the gradient finite at independence.
_LEAST_THETA = 1e-14


def _ramps(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Two smooth ramps over 1 to `length`, half a step apart, and their slopes."""
    start = max(16.0, length / 4)
    width = start / 5.5
    x = (np.arange(1, length + 1) - start - np.array([[0.0], [0.5]])) / width
    return width * (
        x * scipy.special.ndtr(x) + np.exp(-x * x / 2) / np.sqrt(2 * np.pi)
    ), scipy.special.ndtr(x)


class FrankCopula(FrailtyCopula):
    """Frank's copula, which ties neither tail more than the other for two lines.

    For K lines, `C(u) = -log(1 + prod(exp(-theta u) - 1) / (exp(-theta) - 1)^(K - 1)) / theta`.

    Args:
        theta: From -100 to 100, with independence at 0. It may be negative only for two lines.

    Example:
        >>> print(f"{rk.FrankCopula(2).cdf([0.5, 0.5]):.4f}")
        0.3101
    """

    theta: Parameter = parameter(Domain(lambda x: abs(x) <= 100, "between -100 and 100"))

    def _strength(self) -> Array:
        return jnp.where(self.theta < 0, -self.theta, self.theta) + _LEAST_THETA

    def _flipped(self, lines: int) -> Array:
        # Negating theta turns one of two lines upside down.
        return (self.theta < 0) & (np.arange(lines) == 1)

    def _conditions_for(self, lines: int) -> Iterator[Condition]:
        yield Condition(
            (on_host(self.theta) >= 0) | (lines <= 2),
            lambda: f"a negative theta joins only two lines, but there are {lines}.",
        )

    def _sharpness(self, lines: int) -> float:
        return 2.5 * super()._sharpness(lines)

    def _log_generator(self, below: Array, above: Array) -> tuple[Array, Array]:
        theta = self._strength()
        lower, whole = below * expm1_ratio(-theta * below), expm1_ratio(-theta)
        upper = jnp.exp(-theta * below) * above * expm1_ratio(-theta * above)
        generator = cumulative_hazard(upper / whole, lower / whole)
        return jnp.log(generator), -theta * below - jnp.log(lower)

    def _laplace(self, log_s: Array) -> Array:
        theta, s = self._strength(), jnp.exp(log_s)
        share = expm1_ratio(-theta) * jnp.exp(-s)
        small = theta * share < 0.5
        near = share * log1p_ratio(jnp.where(small, -theta * share, 0.0))
        return jnp.where(small, near, -jnp.log(jnp.exp(-theta - s) - jnp.expm1(-s)) / theta)

    def _log_frailty_rule(self, lines: int, size: int) -> Quadrature:
        """The frailty is a logarithmic count. Its sum starts at 1, 2, 3 and then takes strides."""
        ramp, slope = _ramps(group_length(1, size, self._sharpness(lines)))
        theta = self._strength()
        rate = jax.lax.stop_gradient(theta + 5) / ramp.max()
        v = np.arange(1, ramp.shape[1] + 1) + jnp.expm1(rate * ramp) / rate - ramp
        log_weights = jnp.log1p(slope * jnp.expm1(rate * ramp)) - jnp.log(v)
        decay = cumulative_hazard(jnp.exp(-theta), -jnp.expm1(-theta))
        return Quadrature(jnp.log(v), jax.nn.softmax(log_weights - (v - 1) * decay, axis=1))

    def _draw_log_frailty(self, key: Array, n: int) -> Array:
        u, v = jax.random.uniform(key, (2, n), minval=2.0**-54)
        depth = self._strength() * u
        decay = cumulative_hazard(jnp.exp(-depth), -jnp.expm1(-depth))
        return jnp.log1p(jnp.floor(-jnp.log(v) / decay))

    def _cdf(self, u: Array) -> Array:
        flipped = self._flipped(u.shape[1])
        value = super()._cdf(jnp.where(flipped, 1 - u, u))
        return jnp.where(flipped.any(), u[:, 0] - value, value)
