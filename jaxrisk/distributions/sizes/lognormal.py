"""The lognormal law."""

import math
import statistics
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.core.domains import LEVEL, POSITIVE, Domain
from jaxrisk.core.parameters import Parameter, is_traced, on_host, parameter
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.numerics.elementary import normal_score, normal_tails
from jaxrisk.runtime.program import program

_LOG_AMOUNT = Domain(
    lambda x: abs(x) <= 200,
    "between -200 and 200",
    lambda _: "It is the mean of log X; for the mean of X, use Lognormal.from_mean(mean, cv).",
)
_RATIO = Domain(lambda x: x > 1, "above 1", lambda _: "Give the lower end of the interval first.")
_plain_ndtri = np.vectorize(statistics.NormalDist().inv_cdf)


class Lognormal(ContinuousSeverity):
    """The lognormal law: `log X` is normal.

    The mean is `exp(mu + sigma^2 / 2)`, and the coefficient of variation `sqrt(exp(sigma^2) - 1)`.

    Args:
        mu: The mean of `log X`, from -200 to 200. For the mean of X, use `from_mean`.
        sigma: The standard deviation of `log X`.

    Example:
        >>> print(f"{rk.Lognormal(0, 1).mean():.4f}")
        1.6487
    """

    mu: Parameter = parameter(_LOG_AMOUNT)
    sigma: Parameter = parameter(POSITIVE)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law with this mean and coefficient of variation.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        return cls(*_matched(*mean_and_cv(mean, cv)))

    @classmethod
    def from_interval(cls, low: Numbers, high: Numbers, probability: Numbers = 0.9) -> Self:
        """The law that lies between `low` and `high` with this probability, and has equal tails.

        Args:
            low: The lower end, above zero.
            high: The upper end.
            probability: The chance of an amount between them.

        Returns:
            The law, whose median is `sqrt(low * high)`.

        Example:
            >>> print(f"{rk.Lognormal.from_interval(100, 10_000).quantile(0.5):.1f}")
            1000.0
        """
        least = on_host(checked_argument("low", low, POSITIVE))
        most = on_host(checked_argument("high", high, POSITIVE))
        tail = (1 - on_host(checked_argument("probability", probability, LEVEL))) / 2
        ratio = on_host(checked_argument("high / low", most / least, _RATIO))
        log = jnp.log if is_traced((least, ratio)) else np.log
        score = -(ndtri if is_traced(tail) else _plain_ndtri)(tail)
        return cls(log(least) + log(ratio) / 2, log(ratio) / (2 * score))

    def _score(self, x: Array) -> Array:
        return (jnp.log(x) - self.mu) / self.sigma

    def _log_density(self, x: Array) -> Array:
        return -0.5 * self._score(x) ** 2 - jnp.log(x) - jnp.log(self.sigma * math.sqrt(math.tau))

    def _edge_density(self) -> float:
        return 0.0

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return normal_tails(self._score(x))

    def _inner_invert(self, p: Array, q: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * normal_score(p, q))

    def _moment(self, order: float) -> Array:
        return jnp.exp(order * self.mu + 0.5 * (order * self.sigma) ** 2)

    def _variance(self) -> Array:
        return self._moment(1) ** 2 * jnp.expm1(self.sigma**2)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = normal_tails(self._score(x) - order * self.sigma)
        return self._moment(order) * below, self._moment(order) * above

    def _typical(self) -> Array:
        return jnp.exp(self.mu)

    def _spread(self) -> tuple[Array, Array, Array]:
        reach = 8.6 * self.sigma
        return jnp.exp(self.mu - reach), jnp.exp(self.mu), jnp.exp(self.mu + reach)

    def _size_biased(self, order: float) -> "Lognormal":
        return Lognormal(self.mu + order * self.sigma**2, self.sigma)

    def _line_sample(self, key: Array, n: int) -> Array:
        return jnp.exp(self.mu + self.sigma * jax.random.normal(key, (n,)))


@program
def _matched(mean: Array, cv: Array) -> tuple[Array, Array]:
    spread = jnp.log1p(cv**2)
    return jnp.log(mean) - spread / 2, jnp.sqrt(spread)
