"""The negative binomial count."""

import abc
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxrisk.core.complex_math import log1p, reciprocal
from jaxrisk.core.domains import NONNEGATIVE, POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.types import Real
from jaxrisk.distributions.counts.panjer import NUDGE, PanjerCount
from jaxrisk.distributions.counts.poisson import draw_poisson
from jaxrisk.numerics.special import beta_tails, log_beta_kernel

# Keeps the shape finite at the Poisson limit.
_LEAST_VARIANCE = 1e-24


@jax.custom_jvp
def gamma_mixed(w: Array, variance: Array) -> Array:
    """`log E[exp(w G)] = -log(1 - variance w) / variance` for a gamma G of mean 1."""
    variance = jnp.maximum(variance, 1e-60)
    return log1p(-variance * w) * (-1 / variance)


def _slope_in_variance(w: Array, variance: Array) -> Array:
    z = variance * w
    small = jnp.real(z) ** 2 + jnp.imag(z) ** 2 < 2.0**-14
    near, series = jnp.where(small, z, 0.0), 8 / 9
    for power in range(8, 1, -1):
        series = series * near + (power - 1) / power
    far, safe = jnp.where(small, 0.5, z), jnp.where(small, 1.0, variance)
    return jnp.where(small, w * w * series, (far * reciprocal(1 - far) + log1p(-far)) / safe**2)


@functools.partial(gamma_mixed.defjvp, symbolic_zeros=True)
def _gamma_mixed_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Any]:
    slopes = (lambda w, variance: reciprocal(1 - variance * w), _slope_in_variance)
    pairs = zip(tangents, slopes, strict=True)
    terms = [t * slope(*primals) for t, slope in pairs if not isinstance(t, SymbolicZero)]
    return gamma_mixed(*primals), sum(terms[1:], terms[0])


class GammaPoisson(PanjerCount):
    """Poisson with a gamma rate, however it is parametrised."""

    @abc.abstractmethod
    def _shape_and_scale(self) -> tuple[Real, Array]: ...

    def _probability(self, k: Array) -> Array:
        r, beta = self._shape_and_scale()
        some, p = jnp.maximum(k, 1), (beta + NUDGE) / (1 + beta)
        log = log_beta_kernel(some, r, p, 1 / (1 + beta)) - jnp.log(some)
        return jnp.exp(jnp.where(k == 0, -r * jnp.log1p(beta), log))

    def _shifted_tails(self, k: Array, order: Real) -> tuple[Array, Array]:
        r, beta = self._shape_and_scale()
        return beta_tails(k + 1, r + order, (beta + NUDGE) / (1 + beta), 1 / (1 + beta))[::-1]

    def _factorial_moment(self, order: int) -> Array:
        r, beta = self._shape_and_scale()
        return jnp.asarray(math.prod((r + i) * beta for i in range(order)))

    def _decay_rate(self) -> Array:
        return jnp.log1p(1 / (self._shape_and_scale()[1] + NUDGE))

    def _line_sample(self, key: Array, n: int) -> Array:
        (r, beta), keys = self._shape_and_scale(), jax.random.split(key)
        return draw_poisson(keys[0], beta * jax.random.gamma(keys[1], r, (n,)))


class NegativeBinomial(GammaPoisson):
    """The negative binomial count: Poisson, with a rate that is gamma.

    Its generating function is `(1 - beta (z - 1))^-r`, its mean `r * beta`, and its variance `r *
    beta * (1 + beta)`. Give `r` and `beta`, or else `rate` and `mixing_cv`, as `from_mean` does.
    The other two stay None.

    Args:
        r: The gamma law's shape, above zero. It need not be whole.
        beta: The gamma law's scale, zero or more. SciPy's `p` is `1 / (1 + beta)`.
        rate: The mean.
        mixing_cv: The gamma law's coefficient of variation, `1 / sqrt(r)`.

    Example:
        >>> print(f"{rk.NegativeBinomial(4, 2.5).variance():.2f}")
        35.00
    """

    r: Parameter = parameter(POSITIVE, default=None)
    beta: Parameter = parameter(NONNEGATIVE, default=None)
    rate: Parameter = parameter(NONNEGATIVE, default=None, kw_only=True)
    mixing_cv: Parameter = parameter(NONNEGATIVE, default=None, kw_only=True)

    @classmethod
    def from_mean(cls, mean: ArrayLike, mixing_cv: ArrayLike) -> "NegativeBinomial":
        """Poisson with a gamma rate of the given mean and coefficient of variation.

        The variance is `mean + (mean * mixing_cv)^2`. A `mixing_cv` of 0 gives the Poisson law.

        Args:
            mean: The expected count.
            mixing_cv: That of the rate, and not of the count.

        Returns:
            The law, which holds `rate` and `mixing_cv`.

        Example:
            >>> print(f"{rk.NegativeBinomial.from_mean(100, 0.2).variance():.2f}")
            500.00
        """
        return cls(rate=mean, mixing_cv=mixing_cv)

    def _check_shapes(self) -> None:
        given = [name for name, *_ in self._parameters()]
        if given not in (["r", "beta"], ["rate", "mixing_cv"]):
            raise ValueError(
                f"NegativeBinomial: give r and beta, or call from_mean(mean, mixing_cv), but got "
                f"{' and '.join(given) or 'nothing'}."
            )
        super()._check_shapes()

    def _log_pgf(self, u: Array) -> Array:
        if self.r is None:
            return gamma_mixed(self.rate * u, self.mixing_cv**2)
        return -self.r * log1p(-self.beta * u)

    def _shape_and_scale(self) -> tuple[Array, Array]:
        if self.r is not None:
            return self.r, self.beta
        variance = self.mixing_cv**2 + _LEAST_VARIANCE
        return 1 / variance, self.rate * variance

    def _factorial_moment(self, order: int) -> Array:
        if self.r is not None:
            return super()._factorial_moment(order)
        return self.rate**order * math.prod(1 + i * self.mixing_cv**2 for i in range(order))
