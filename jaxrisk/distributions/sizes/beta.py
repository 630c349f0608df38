"""The beta law."""

import abc
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.distributions.windows import falling_piece
from jaxrisk.numerics.elementary import log_rising
from jaxrisk.numerics.special import beta_tails, gamma_range, log_beta_kernel

_ROOM = POSITIVE._replace(
    hint=lambda _: "No law on (0, scale) has that mean and cv. Lower them, or raise the scale."
)


class BetaFamily(ContinuousSeverity):
    """A beta law on the whole of `_support`."""

    @abc.abstractmethod
    def _shapes(self) -> tuple[Array, Array]: ...

    def _width(self) -> Array:
        low, high = self._support()
        return high - low

    def _needs_lump(self) -> bool:
        return False

    def _split(self, x: Array) -> tuple[Array, Array]:
        low, high = self._support()
        return (x - low) / self._width(), (high - x) / self._width()

    def _log_density(self, x: Array) -> Array:
        part, rest = self._split(x)
        return log_beta_kernel(*self._shapes(), part, rest) - jnp.log(self._width() * part * rest)

    def _edge_density(self) -> Array:
        a, b = self._shapes()
        return jnp.where(a == 1, b / self._width(), jnp.where(a < 1, jnp.inf, 0.0))

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return beta_tails(*self._shapes(), *self._split(x))

    def _variance(self) -> Array:
        a, b = self._shapes()
        return (self._width() / (a + b)) ** 2 * a * b / (a + b + 1)

    def _typical(self) -> Array:
        a, b = self._shapes()
        return self._support()[0] + self._width() * a / (a + b)

    def _odds_range(self) -> Array:
        """Bounds on the log odds, which are a difference of the logs of two gamma variables."""
        (a_low, a_high), (b_low, b_high) = map(gamma_range, self._shapes())
        return jnp.stack([a_low - b_high, a_high - b_low])

    def _spread(self) -> tuple[Array, Array, Array]:
        near, far = self._width() * jax.nn.sigmoid(self._odds_range())
        return near, self._typical() - self._support()[0], far

    def _pieces(self) -> tuple[Piece, ...]:
        far, near = self._width() * jax.nn.sigmoid(-self._odds_range())
        low, high = self._support()
        middle = (low + high) / 2
        return self._rising_piece(low, middle), falling_piece(self, middle, high, near, far)

    def _decay_rate(self) -> float:
        return jnp.inf

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._support()[0] + self._width() * jax.random.beta(key, *self._shapes(), (n,))


class Beta(BetaFamily):
    """The beta law: density proportional to `x^(a - 1) (scale - x)^(b - 1)` on `(0, scale)`.

    The mean is `scale * a / (a + b)`.

    Args:
        a: Above zero.
        b: Above zero.
        scale: The greatest amount, such as a sum insured.

    Example:
        >>> print(f"{rk.Beta(2, 6, scale=1000).mean():.2f}")
        250.00
    """

    a: Parameter = parameter(POSITIVE)
    b: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE, default=1.0)

    @classmethod
    def from_mean(cls, mean: Numbers, cv: Numbers, scale: Numbers = 1.0) -> Self:
        """The law on `(0, scale)` with this mean and coefficient of variation.

        Args:
            mean: Above zero.
            cv: The standard deviation over the mean. It must be below `sqrt(scale / mean - 1)`.
            scale: The greatest amount.

        Returns:
            The law, which holds its usual parameters.
        """
        amount, spread = mean_and_cv(mean, cv)
        part = amount / checked_argument("scale", scale, POSITIVE)
        size = checked_argument("a + b", (1 - part) / (part * spread**2) - 1, _ROOM)
        return cls(part * size, (1 - part) * size, scale)

    def _support(self) -> tuple[float, Array]:
        return 0.0, self.scale

    def _shapes(self) -> tuple[Array, Array]:
        return self.a, self.b

    def _moment(self, order: float) -> Array:
        ratio = log_rising(self.a, order) - log_rising(self.a + self.b, order)
        return self.scale**order * jnp.exp(ratio)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = beta_tails(self.a + order, self.b, *self._split(x))
        return self._moment(order) * below, self._moment(order) * above

    def _size_biased(self, order: float) -> "Beta":
        return Beta(self.a + order, self.b, self.scale)
