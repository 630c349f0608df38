"""The Pareto laws, all cases of the generalised one."""

import abc
import math
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE, POSITIVE, REAL, Domain
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.continuous import NEGLIGIBLE, ContinuousSeverity
from jaxrisk.distributions.moment_quadrature import quantile_moment
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.distributions.windows import falling_piece
from jaxrisk.numerics.elementary import (
    at_least,
    at_most,
    cumulative_hazard,
    expm1_ratio,
    hazard_tails,
    log1p_ratio,
)

_ABOVE_ONE = Domain(
    lambda x: (x > 1) & (x < math.inf),
    "finite and above 1 for a Pareto law",
    lambda _: "For less spread, use Gamma, Lognormal or SingleParameterPareto.",
)


class _ParetoFamily(ContinuousSeverity):
    """Survival `(1 + xi (x - start) / unit)^(-1 / xi)`."""

    @abc.abstractmethod
    def _form(self) -> tuple[Array, Array, Array | float]:
        """`xi`, `unit` and `start`."""

    def _support(self) -> tuple[Array | float, Array | float]:
        return self._form()[2], jnp.inf

    def _needs_lump(self) -> bool:
        return False

    def _edge_density(self) -> Array:
        return 1 / self._form()[1]

    def _hazard(self, x: Array) -> Array:
        xi, unit, start = self._form()
        z = at_most((x - start) / unit, 1e290)
        return z * log1p_ratio(at_least(xi * z, 2.0**-53 - 1))

    def _log_density(self, x: Array) -> Array:
        xi, unit, _ = self._form()
        return -(1 + xi) * self._hazard(x) - jnp.log(unit)

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return hazard_tails(self._hazard(x))

    def _inner_invert(self, p: Array, q: Array) -> Array:
        xi, unit, start = self._form()
        hazard = cumulative_hazard(p, q)
        return start + unit * hazard * expm1_ratio(xi * hazard)

    def _moment_past(self, order: int, x: Array | float) -> Array:
        """`E[X^order | X > x]`: the excess over `x` is again generalised Pareto."""
        xi, unit, start = self._form()
        exists = order < self._tail_index()
        xi = jnp.where(exists, xi, 0.0)
        unit = unit + xi * (x - start)
        total, excess = x**order, 1.0
        for k in range(1, order + 1):
            excess = excess * k * unit / (1 - k * xi)
            total = total + math.comb(order, k) * x ** (order - k) * excess
        return jnp.asarray(total)

    def _moment(self, order: float) -> Array:
        if order != int(order):
            return super()._moment(order)
        whole = self._moment_past(int(order), self._form()[2])
        return jnp.where(order < self._tail_index(), whole, jnp.inf)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        if order != int(order):
            return super()._inner_moments(order, x)
        above = self._inner_tails(x)[1] * self._moment_past(
            int(order), at_most(x, 1e300 ** (1 / order))
        )
        below = quantile_moment(self, order, jnp.zeros_like(x), x)
        return below, jnp.where(order < self._tail_index(), above, jnp.inf)

    def _variance(self) -> Array:
        xi, unit, _ = self._form()
        exists = self._tail_index() > 2
        xi = jnp.where(exists, xi, 0.0)
        return jnp.where(exists, (unit / (1 - xi)) ** 2 / (1 - 2 * xi), jnp.inf)

    def _typical(self) -> Array:
        xi, unit, start = self._form()
        return start + unit * math.log(2) * expm1_ratio(at_most(xi * math.log(2), 100.0))


class Pareto(_ParetoFamily):
    """The Pareto law from zero, or Lomax law: survival `(1 + x / scale)^-shape`.

    The mean is `scale / (shape - 1)`. For a law that starts at a threshold, see
    `SingleParameterPareto`.

    Args:
        shape: The tail index, above zero. Moments of this order and higher are infinite.
        scale: An amount above zero.

    Example:
        >>> print(f"{rk.Pareto(3, 100).sf(100):.3f}")
        0.125
    """

    shape: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law with this mean and coefficient of variation, which must exceed 1.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        size, spread = mean_and_cv(mean, cv, _ABOVE_ONE)
        shape = 2 * spread**2 / (spread**2 - 1)
        return cls(shape, size * (shape - 1))

    def _form(self) -> tuple[Array, Array, float]:
        return 1 / self.shape, self.scale / self.shape, 0.0

    def _tail_index(self) -> Array:
        return self.shape


class SingleParameterPareto(_ParetoFamily):
    """The Pareto law above a threshold: survival `(threshold / x)^shape`.

    The mean is `threshold * shape / (shape - 1)`.

    Args:
        shape: The tail index, above zero. Moments of this order and higher are infinite.
        threshold: The least amount, above zero.

    Example:
        >>> print(f"{rk.SingleParameterPareto(2, 100).mean():.2f}")
        200.00
    """

    shape: Parameter = parameter(POSITIVE)
    threshold: Parameter = parameter(POSITIVE)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law with this mean and coefficient of variation.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        size, spread = mean_and_cv(mean, cv)
        shape = 1 + (1 + spread**-2) ** 0.5
        return cls(shape, size * (shape - 1) / shape)

    def _form(self) -> tuple[Array, Array, Array]:
        return 1 / self.shape, self.threshold / self.shape, self.threshold

    def _tail_index(self) -> Array:
        return self.shape

    def _size_biased(self, order: float) -> "SingleParameterPareto":
        return SingleParameterPareto(self.shape - order, self.threshold)


class GeneralizedPareto(_ParetoFamily):
    """The law of excesses: survival `(1 + shape (x - location) / scale)^(-1 / shape)`.

    The mean is `location + scale / (1 - shape)`. A shape of 0 gives the exponential law, and a
    negative one ends at `location - scale / shape`.

    Args:
        shape: Any real number, often written xi. If positive, it is one over the tail index.
        scale: An amount above zero.
        location: The least amount, zero or more.

    Example:
        >>> print(f"{rk.GeneralizedPareto(0.5, 7, location=10).mean():.2f}")
        24.00
    """

    shape: Parameter = parameter(REAL)
    scale: Parameter = parameter(POSITIVE)
    location: Parameter = parameter(NONNEGATIVE, default=0.0)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers) -> Self:
        """The law from 0 up with this mean and coefficient of variation.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean.

        Returns:
            The law, which holds its usual parameters.
        """
        size, spread = mean_and_cv(mean, cv)
        shape = (1 - spread**-2) / 2
        return cls(shape, size * (1 - shape))

    def _form(self) -> tuple[Array, Array, Array]:
        return self.shape, self.scale, self.location

    def _support(self) -> tuple[Array, Array]:
        bounded = self.shape < -1e-50
        top = self.location - self.scale / jnp.where(bounded, self.shape, -1.0)
        return self.location, jnp.where(bounded, top, jnp.inf)

    def _pieces(self) -> tuple[Piece, ...]:
        # Above a shape of -0.05 the density vanishes so fast at the top that one piece will do.
        low, high = self._support()
        steep = self.shape < -0.05
        top = jnp.where(steep, high, low + 2 * self.scale)
        middle = (low + top) / 2
        falling = falling_piece(self, middle, top, (top - low) * NEGLIGIBLE ** jnp.abs(self.shape))
        falling = falling.restricted(0.0, jnp.where(steep, jnp.inf, 0.0))
        return self._rising_piece(low, jnp.where(steep, middle, high)), falling

    def _tail_index(self) -> Array:
        heavy = self.shape > 1e-50
        return jnp.where(heavy, 1 / jnp.where(heavy, self.shape, 1.0), jnp.inf)

    def _decay_rate(self) -> Array:
        return jnp.where(self.shape == 0, 1 / self.scale, jnp.where(self.shape < 0, jnp.inf, 0.0))
