"""The Farlie-Gumbel-Morgenstern copula."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import Domain
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import PyTree
from jaxrisk.dependence.copulas.copula import FactorCopula, Factors
from jaxrisk.numerics.factor_quadrature import Quadrature


class _CoinFactors(Factors):
    """A fair coin tilts every line's density up or down, by that line's slope."""

    def _score(self, line: Array, below: Array, above: Array) -> tuple[Array, Array]:
        return below, above

    def density(self, node: Array, line: Array, score: PyTree) -> Array:
        return 1 + node * line * (score[1] - score[0])

    def tails(self, node: Array, line: Array, score: PyTree) -> tuple[Array, Array]:
        below, above = score
        return below * (1 + node * line * above), above * (1 - node * line * below)


class FGMCopula(FactorCopula):
    """The Farlie-Gumbel-Morgenstern copula, `C(u, v) = u v (1 + theta (1 - u) (1 - v))`.

    It joins two lines weakly: Spearman's rho is `theta / 3`. `Sarmanov` joins more.

    Args:
        theta: From -1 to 1.

    Example:
        >>> print(f"{rk.FGMCopula(0.8).cdf([0.5, 0.5]):.2f}")
        0.30
    """

    theta: Parameter = parameter(Domain(lambda x: abs(x) <= 1, "between -1 and 1"))

    @property
    def _fixed_lines(self) -> int:
        return 2

    def _factor_count(self, lines: int) -> int:
        return 0

    def _factors(self, lines: int, size: int) -> Factors:
        rule = Quadrature(np.array([[1.0, -1.0]]), np.full((1, 2), 0.5))
        return _CoinFactors(rule, jnp.stack([jnp.ones(()), self.theta]))

    def _cdf(self, u: Array) -> Array:
        return u.prod(axis=1) * (1 + self.theta * (1 - u).prod(axis=1))

    def _sample(self, key: Array, n: int, lines: int) -> Array:
        u, level = jax.random.uniform(key, (2, n))
        b = 1 + self.theta * (1 - 2 * u)
        return jnp.stack([u, 2 * level / (b + jnp.sqrt(b * b - 4 * (b - 1) * level))], axis=1)
