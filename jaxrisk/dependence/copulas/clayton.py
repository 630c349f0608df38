"""The Clayton copula."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.dependence.copulas.factor_rule import log_gamma_nodes, normal_rule
from jaxrisk.dependence.copulas.frailty import FrailtyCopula
from jaxrisk.numerics.elementary import cumulative_hazard, expm1_ratio, log1p_ratio
from jaxrisk.numerics.factor_quadrature import Quadrature

# Keeps the frailty's shape, and the gradient, finite at independence.
_LEAST_THETA = 1e-12


class ClaytonCopula(FrailtyCopula):
    """Clayton's copula, `C(u) = (1 + sum(u^-theta - 1))^(-1 / theta)`, for any number of lines.

    Small losses come together, and large ones hardly do. Kendall's tau is `theta / (theta + 2)`.

    Args:
        theta: Zero, for independence, or more.

    Example:
        >>> print(f"{rk.ClaytonCopula(1).cdf([0.5, 0.5]):.4f}")
        0.3333
    """

    theta: Parameter = parameter(NONNEGATIVE)

    def _strength(self) -> Array:
        return self.theta + _LEAST_THETA

    def _sharpness(self, lines: int) -> float:
        return 3 * super()._sharpness(lines)

    def _log_generator(self, below: Array, above: Array) -> tuple[Array, Array]:
        theta, depth = self._strength(), cumulative_hazard(above, below)
        return theta * depth + jnp.log(depth * expm1_ratio(-theta * depth)), (theta + 1) * depth

    def _laplace(self, log_s: Array) -> Array:
        theta, s = self._strength(), jnp.exp(jnp.minimum(log_s, 100.0))
        far = (jnp.log(theta) + log_s) / theta
        return jnp.exp(-jnp.where(log_s < 100, s * log1p_ratio(theta * s), far))

    def _log_frailty_rule(self, lines: int, size: int) -> Quadrature:
        rule = normal_rule(1, size, self._sharpness(lines))
        return rule.reweighted(*log_gamma_nodes(1 / self._strength(), rule.nodes[..., 0]))

    def _draw_log_frailty(self, key: Array, n: int) -> Array:
        return jax.random.loggamma(key, 1 / self._strength(), (n,)) + jnp.log(self._strength())
