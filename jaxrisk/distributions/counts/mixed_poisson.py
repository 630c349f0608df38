"""A Poisson count whose rate is random."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.poisson import draw_poisson
from jaxrisk.distributions.severity import Severity


def require_laplace(owner: str, mixing: object) -> None:
    """Refuse a mixing law whose Laplace transform has no closed form."""
    if not isinstance(mixing, Severity):
        raise ValueError(
            f"{owner}: mixing must be a law such as Gamma(4, scale=0.25), but is {mixing!r:.80}."
        )
    if type(mixing)._log_laplace is Severity._log_laplace:
        raise ValueError(
            f"{owner}: {type(mixing).__name__} has no Laplace transform in closed form. Mix by a "
            f"Gamma, an InverseGaussian or a Discrete, or use Conditional, which takes any law."
        )


class MixedPoisson(Count):
    """Poisson with mean `rate * L`, where L is random.

    Args:
        rate: The mean count when L is 1.
        mixing: The law of L, which must have a closed Laplace transform: gamma, inverse Gaussian or
            discrete. For any other, use `Conditional`.

    Example:
        >>> print(f"{rk.MixedPoisson(10, rk.InverseGaussian(1, 4)).variance():.2f}")
        35.00
    """

    rate: Parameter = parameter(NONNEGATIVE)
    mixing: Severity  # pyright: ignore[reportGeneralTypeIssues]

    def _check_shapes(self) -> None:
        require_laplace("MixedPoisson", self.mixing)
        super()._check_shapes()

    def _log_pgf(self, u: Array) -> Array:
        return self.mixing._log_laplace(-self.rate * u)

    def _factorial_moment(self, order: int) -> Array:
        return self.rate**order * self.mixing._moment(order)

    def _decay_rate(self) -> Array:
        return jnp.log1p(self.mixing._decay_rate() / jnp.maximum(self.rate, 1e-100))

    def _line_sample(self, key: Array, n: int) -> Array:
        mixing_key, count_key = jax.random.split(key)
        return draw_poisson(count_key, self.rate * self.mixing._line_sample(mixing_key, n))
