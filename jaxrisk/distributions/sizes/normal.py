"""The normal law."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import POSITIVE, REAL
from jaxrisk.core.model import Lifted
from jaxrisk.core.parameters import Parameter, as_float_array, on_host, parameter, replace
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Numbers, Real
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import (
    LOG_ROOT_TAU,
    finite_or,
    normal_cdf,
    normal_score,
    normal_tails,
    power,
)

# The lattice leaves out what lies this many deviations below the mean: 1e-19 of the law.
_REACH = 9.0
# Scores past this have no mass in a float.
_LARGEST_SCORE = 40.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Normal(Severity):
    """A normal amount, such as an investment result. Its `mean` is kept as the parameter `mu`.

    It is a line of a book. It can be a claim size only if the mean is at least 9 times `sd`,
    or if it is `Truncated` at zero or above.

    Args:
        mean: Any real number. A gain is below zero.
        sd: The standard deviation, above zero.

    Example:
        >>> print(f"{rk.Normal(-10, 20).quantile(0.995):.2f}")
        41.52
    """

    mu: Parameter = parameter(REAL)
    sd: Parameter = parameter(POSITIVE)

    _stored_as: ClassVar[dict[str, str]] = {"mean": "mu"}

    def __init__(self, mean: Numbers, sd: Numbers) -> None:
        self.mu, self.sd = mean, sd

    def _floors(self) -> Array | np.ndarray:
        least = on_host(self.mu) - _REACH * on_host(self.sd)
        return least * (least < 0)

    def _floor(self) -> Real | None:
        return self._floors().min()

    def _lifted(self) -> Lifted:
        # A little more than needed, so that round-off cannot leave it below zero.
        floors = self._floors() - 1e-3 * on_host(self.sd) * (self._floors() < 0)
        return Lifted(replace(self, mu=as_float_array(on_host(self.mu) - floors)), floors.ravel())

    def _score(self, x: Array) -> Array:
        score = jnp.clip((finite_or(x) - self.mu) / self.sd, -_LARGEST_SCORE, _LARGEST_SCORE)
        return jnp.where(jnp.isinf(x), jnp.sign(x) * _LARGEST_SCORE, score)

    def _log_density(self, x: Array) -> Array:
        return -0.5 * self._score(x) ** 2 - jnp.log(self.sd) - LOG_ROOT_TAU

    def _pdf(self, x: Array) -> Array:
        return jnp.exp(self._log_density(x))

    def _pmf(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _pieces(self) -> tuple[Piece, ...]:
        low, sd = stop_gradient((jnp.maximum(self.mu - _REACH * self.sd, 0.0), self.sd))
        return (Piece(self._log_density, low, jnp.inf, 2 * sd, _REACH * sd, 2 * _REACH * sd, low),)

    def _atoms(self, capacity: int) -> None:
        return None

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return normal_tails(self._score(x))

    def _invert(self, p: Array, q: Array) -> Array:
        return self.mu + self.sd * normal_score(p, q)

    def _partial(self, order: float, x: Array, side: int) -> Array:
        """The moment above x for a `side` of 1 and below it for -1, by parts."""
        if order != int(order):
            raise ValueError(f"A Normal has moments of whole orders only, not {order}.")
        score = self._score(x)
        edge, at = (
            side * self.sd * jnp.exp(-0.5 * score**2 - LOG_ROOT_TAU),
            self.mu + self.sd * score,
        )
        before, moment = 0.0, normal_cdf(-side * score)
        for k in range(int(order)):
            before, moment = moment, self.mu * moment + k * self.sd**2 * before + edge * at**k
        return moment

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        return self._partial(order, x, -1), self._partial(order, x, 1)

    def _moment_between(self, order: float, low: Array, high: Array) -> Array:
        # Partial moments may be negative, so their sizes cannot say which side cancels less.
        ends = jnp.stack(jnp.broadcast_arrays(low, high))
        below, above = self._moments(order, ends)
        return jnp.where(ends[0] > self.mu, above[0] - above[1], below[1] - below[0])

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        # Any difference cancels on a thin interval, where the density is nearly a polynomial.
        thin = (high - low) * (1 + jnp.abs(self._score(low))) < self.sd
        start, stop = (jnp.where(thin, end, 0.0)[..., None] for end in (low, high))
        x = start + (stop - start) * (_NODES + 1) / 2
        heights = self._pdf(x) * power(x - shift[..., None], order) * (stop - start) / 2
        return jnp.where(thin, heights @ _WEIGHTS, super()._excess_moment(order, low, high, shift))

    def _moment(self, order: float) -> Array:
        return self._partial(order, jnp.full((), -jnp.inf), 1)

    def _variance(self) -> Array:
        return self.sd**2

    def _typical(self) -> Array:
        return jnp.maximum(self.mu, self.sd)

    def _decay_rate(self) -> float:
        return jnp.inf

    def _log_laplace(self, s: Array) -> Array:
        return s * (0.5 * self.sd**2 * s - self.mu)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self.mu + self.sd * jax.random.normal(key, (n,))
