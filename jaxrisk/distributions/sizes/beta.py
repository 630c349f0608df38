"""The beta law."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.matching import mean_and_cv
from jaxrisk.distributions.windows import falling_piece
from jaxrisk.numerics.elementary import log_rising
from jaxrisk.numerics.special import beta_tails, gamma_range, log_beta_kernel

_ROOM = POSITIVE._replace(
    hint=lambda _: "No law on (0, scale) has that mean and cv. Lower them, or raise the scale."
)


class Beta(ContinuousSeverity):
    """Density proportional to `x^(a - 1) (scale - x)^(b - 1)` on `(0, scale)`."""

    a: Parameter = parameter(POSITIVE)
    b: Parameter = parameter(POSITIVE)
    scale: Parameter = parameter(POSITIVE, default=1.0)

    @classmethod
    def from_mean(cls, mean: Any, cv: Any, scale: Any = 1.0) -> Self:
        """The law on `(0, scale)` with this mean and coefficient of variation."""
        mean, cv = mean_and_cv(mean, cv)
        part = mean / checked_argument("scale", scale, POSITIVE)
        size = checked_argument("a + b", (1 - part) / (part * cv**2) - 1, _ROOM)
        return cls(part * size, (1 - part) * size, scale)

    def _support(self) -> tuple[float, Array]:
        return 0.0, self.scale

    def _split(self, x: Array) -> tuple[Array, Array]:
        return x / self.scale, (self.scale - x) / self.scale

    def _log_density(self, x: Array) -> Array:
        part, rest = self._split(x)
        return log_beta_kernel(self.a, self.b, part, rest) - jnp.log(x * rest)

    def _edge_density(self) -> Array:
        return jnp.where(self.a == 1, self.b / self.scale, jnp.where(self.a < 1, jnp.inf, 0.0))

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        return beta_tails(self.a, self.b, *self._split(x))

    def _moment(self, order: float) -> Array:
        ratio = log_rising(self.a, order) - log_rising(self.a + self.b, order)
        return self.scale**order * jnp.exp(ratio)

    def _variance(self) -> Array:
        size = self.a + self.b
        return (self.scale / size) ** 2 * self.a * self.b / (size + 1)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = beta_tails(self.a + order, self.b, *self._split(x))
        return self._moment(order) * below, self._moment(order) * above

    def _typical(self) -> Array:
        return self.scale * self.a / (self.a + self.b)

    def _odds_range(self) -> Array:
        """Bounds on the log odds, which are a difference of the logs of two gamma variables."""
        (a_low, a_high), (b_low, b_high) = gamma_range(self.a), gamma_range(self.b)
        return jnp.stack([a_low - b_high, a_high - b_low])

    def _spread(self) -> tuple[Array, Array, Array]:
        near, far = self.scale * jax.nn.sigmoid(self._odds_range())
        return near, self._typical(), far

    def _pieces(self) -> tuple[Piece, ...]:
        far, near = self.scale * jax.nn.sigmoid(-self._odds_range())
        middle = self.scale / 2
        return self._rising_piece(0.0, middle), falling_piece(self, middle, self.scale, near, far)

    def _decay_rate(self) -> float:
        return jnp.inf

    def _size_biased(self, order: float) -> "Beta":
        return Beta(self.a + order, self.b, self.scale)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self.scale * jax.random.beta(key, self.a, self.b, (n,))
