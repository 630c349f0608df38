"""The damage ratios of Bernegger (1997)."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.domains import PROBABILITY, Domain
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter, is_traced, on_host, parameter
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.continuous import NEGLIGIBLE, ContinuousSeverity
from jaxrisk.distributions.derived import Derived
from jaxrisk.distributions.severity import _each_line, checked_argument
from jaxrisk.numerics.elementary import ROUND_OFF, at_least, at_most, expm1_ratio, polynomial, power

# Inside these, products of the parameters and their squares are still floats.
_B = Domain(lambda b: (b == 0) | ((b >= 1e-60) & (b <= 1e60)), "0, or from 1e-60 to 1e60")
_G = Domain(
    lambda g: (g >= 1) & (g <= 1e60),
    "from 1 to 1e60",
    lambda g: f"It is 1 over the chance of a total loss: {1 / g:.12g}?" if 0 < g < 1 else "",
)
SWISS_RE_C = Domain(lambda c: (c >= 0) & (c <= 25), "from 0 to 25", lambda c: "Most are 1.5 to 5.")


def _log1p_ratio(y: Array, one_plus_y: Array) -> Array:
    """`log(1 + y) / y`, given `1 + y` with all its digits."""
    small = jnp.abs(y) < 0.01
    series = polynomial([(-1) ** k / (k + 1) for k in range(8)], jnp.where(small, y, 0.0))
    logs = jnp.where(y < -0.5, jnp.log(one_plus_y), jnp.log1p(at_least(y, -0.5)))
    return jnp.where(small, series, logs / jnp.where(small, 1.0, y))


def _ramp(x: Array, rate: Array) -> Array:
    """`expm1(rate * x) / expm1(rate)`, which runs from 0 to 1 as x does."""
    # Only the rate decides on a series, which keeps the work at each point small.
    small = jnp.abs(rate) < 1e-4
    steep = jnp.where(small, 1.0, rate)
    series = x * (1 + rate * x * (1 / 2 + rate * x / 6)) / (1 + rate * (1 / 2 + rate / 6))
    return jnp.where(small, series, jnp.expm1(steep * x) / jnp.expm1(steep))


class _PartialLoss(ContinuousSeverity):
    """The damage ratio, given that it is below 1. Its odds are `g w / (1 - w)`, for a `_ramp` w."""

    log_b: Array
    g: Array

    def _support(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _log_density(self, x: Array) -> Array:
        slope = jnp.log(self.g / expm1_ratio(-self.log_b)) - self.log_b * x
        return slope - 2 * jnp.log1p((self.g - 1) * _ramp(x, -self.log_b))

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self.g * _ramp(x, -self.log_b), _ramp(1 - x, self.log_b)
        return below / (below + above), above / (below + above)

    def _inner_invert(self, p: Array, q: Array) -> Array:
        w, rest = p / (p + self.g * q), self.g * q / (p + self.g * q)
        ratio = _log1p_ratio(w * jnp.expm1(-self.log_b), rest + w * jnp.exp(-self.log_b))
        return w * expm1_ratio(-self.log_b) * ratio

    def _typical(self) -> Array:
        return self._inner_invert(jnp.array(0.5), jnp.array(0.5))

    def _spread(self) -> tuple[Array, Array, float]:
        near = NEGLIGIBLE * expm1_ratio(-self.log_b) / self.g
        return jnp.minimum(near, NEGLIGIBLE), self._typical(), 1.0


class MBBEFD(Derived):
    """A loss as a share of the sum insured: Bernegger's (1997) law on 0 to 1.

    Below 1, `P(X > x) = (1 - b) / ((g - 1) b^(1 - x) + 1 - g b)`. A total loss has the chance
    `1 / g`. The limits at `b = 1` and `g b = 1` are included, and at `g = 1` or `b = 0` every loss
    is total.

    Args:
        b: The shape, zero or more.
        g: One over the chance of a total loss.

    Example:
        >>> curve = rk.MBBEFD.swiss_re(3)
        >>> print(f"{curve.mean():.5f} {curve.pmf(1):.5f} {curve.exposure_curve(0.5):.5f}")
        0.08718 0.03271 0.77688
    """

    b: Parameter = parameter(_B)
    g: Parameter = parameter(_G)

    @classmethod
    def swiss_re(cls, c: Parameter) -> Self:
        """The curve with `b = exp(3.1 - 0.15 c (1 + c))` and `g = exp(c (0.78 + 0.12 c))`.

        Args:
            c: 1.5, 2, 3 and 4 give Swiss Re's curves Y1 to Y4, and 5 the Lloyd's curve for
                industrial risks. At 0 every loss is total. A vector gives a curve for each entry.

        Returns:
            The damage ratio.
        """
        c = on_host(checked_argument("c", c, SWISS_RE_C))
        xp = jnp if is_traced(c) else np
        return cls(xp.exp(3.1 - 0.15 * c * (1 + c)), xp.exp(c * (0.78 + 0.12 * c)))

    def exposure_curve(self, x: ArrayLike) -> Array:
        """`G(x) = E[min(X, x)] / E[X]`.

        Args:
            x: A deductible as a share of the sum insured, from 0 to 1.

        Returns:
            The share of the expected loss that lies below it.
        """
        return _each_line(self, "_exposure", (), checked_argument("x", x, PROBABILITY))

    def _partial(self) -> _PartialLoss:
        total = self.b == 0
        log_b, g = jnp.log(jnp.where(total, 1.0, self.b)), jnp.where(total, 1.0, self.g)
        return assemble(_PartialLoss, log_b, g)

    def _total_loss(self) -> Array:
        return 1 / self._partial().g

    def _exposure(self, x: Array) -> Array:
        log_b, g = self._partial().log_b, self._partial().g
        log_gb, share = log_b + jnp.log(g), _ramp(x, log_b)
        one_plus = _ramp(1 - x, -log_b) + jnp.exp(log_gb) * share
        return share * expm1_ratio(log_gb) * _log1p_ratio(jnp.expm1(log_gb) * share, one_plus)

    def _moment(self, order: float) -> Array:
        if order != 1:
            return super()._moment(order)
        law = self._partial()
        return expm1_ratio(law.log_b) / expm1_ratio(law.log_b + jnp.log(law.g))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        law, is_past = self._partial(), x >= 1
        odds = (law.g - 1) * _ramp(at_most(at_least(x, 0.0), 1.0), -law.log_b)
        above = 1 / (1 + odds)
        return jnp.where(is_past, 1.0, odds * above), jnp.where(is_past, 0.0, above)

    def _pieces(self) -> tuple[Piece, ...]:
        # The floor keeps the gradient where every loss is total.
        weight = jnp.log(1 - self._total_loss() + 1e-100)
        return tuple(piece.weighted(lambda _: weight) for piece in self._partial()._pieces())

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        return jnp.ones(1), self._total_loss()[None]

    def _pdf(self, x: Array) -> Array:
        return (1 - self._total_loss()) * self._partial()._pdf(x)

    def _pmf(self, x: Array) -> Array:
        return jnp.where(jnp.abs(x - 1) <= ROUND_OFF, self._total_loss(), 0.0)

    def _invert(self, p: Array, q: Array) -> Array:
        total = self._total_loss()
        partial = q > total
        rest = jnp.where(partial, 1 - total, 1.0)
        levels = (jnp.where(partial, level, 0.5) / rest for level in (p, q - total))
        return jnp.where(partial, self._partial()._invert(*levels), 1.0)

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        total, partial = self._total_loss(), self._partial()._excess_moment(order, low, high, shift)
        atom = jnp.where((low < 1) & (high >= 1), power(at_least(1 - shift, 0.0), order), 0.0)
        return (1 - total) * partial + total * atom

    def _typical(self) -> Array:
        return stop_gradient(self._moment(1))

    def _decay_rate(self) -> float:
        return jnp.inf
