"""Measures of the tail beyond one quantile or threshold."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import LEVEL, NONNEGATIVE, REAL
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.engine.question import Answer, Cells, Focus, PointQuestion, Question
from jaxrisk.risk.measures.measure import Measure


class TailMeasure(Measure):
    level: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        """The total and each line's part, given the amount where the tail starts."""

    def _layout(self, lines: bool) -> Rows:
        return Rows(lines)

    def _focus(self) -> Focus:
        return Focus(1 - self.level, 0.0)

    def _cut(self, law: Law) -> Array:
        return law.quantile(self.level)

    def _question(self, lines: bool) -> Question:
        return assemble(_TailQuestion, self, lines)

    def _weights(self, cells: Cells) -> Array:
        """The share of each cell that lies in the worst `1 - level` of outcomes."""
        mass = cells.upper - cells.lower
        tail = 1 - self.level
        split = (cells.lower < tail) & (cells.upper > tail)
        return jnp.where(
            split, (tail - cells.lower) / jnp.where(split, mass, 1.0), cells.upper <= tail
        )


class _TailQuestion(PointQuestion):
    adds_up = True

    measure: TailMeasure
    lines: bool = eqx.field(static=True)

    @property
    def layout(self) -> Rows:
        return self.measure._layout(self.lines)

    def needed_moment(self) -> Any:
        return self.measure._needed_moment()

    @property
    def jumps_at_atoms(self) -> bool:
        return isinstance(self.measure, Conditioned)

    @property
    def takes_signed(self) -> bool:
        return True

    @property
    def reads_amount(self) -> bool:
        return getattr(self.measure, "threshold", None) is not None

    def strictness(self, lines: int) -> float:
        reads_density = (
            self.lines and lines > 1 and isinstance(self.measure, VaR | ConstantCostOfCapital)
        )
        return 0.03 if reads_density else super().strictness(lines)

    def focus(self) -> Focus:
        return self.measure._focus()

    def read(self, law: Law) -> Answer:
        at = self.measure._cut(law)
        total, parts = self.measure._read(law, at)
        return Answer.of(total, parts if self.lines else total[None], at)


class VaR(TailMeasure):
    """The least amount whose cdf reaches `level`. Line k's part is `E[X_k | S = VaR]`.

    Args:
        level: A probability strictly between 0 and 1, such as 0.995.
    """

    level: Parameter = parameter(LEVEL)  # pyright: ignore[reportIncompatibleVariableOverride]

    def _needed_moment(self) -> float:
        return 0.0

    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        return at, law.means_at(at)

    def _weights(self, cells: Cells) -> Array:
        tail = 1 - self.level
        return ((cells.lower <= tail) & (cells.upper > tail)).astype(float)

    def _share_question(self) -> Question:
        return self._question(True)


class TVaR(TailMeasure):
    """The mean of the worst `1 - level` of outcomes.

    An atom at the VaR is counted only as far as it lies in them (Cossette, Mailhot and Marceau
    2012, equations 1 and 15).

    Args:
        level: A probability strictly between 0 and 1, such as 0.995.
    """

    level: Parameter = parameter(LEVEL)  # pyright: ignore[reportIncompatibleVariableOverride]

    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        tail, above = 1 - self.level, law.above(at)
        on_var = tail - above.probability
        # The stop-loss's slope is the tail's probability. Using that keeps Hessians accurate.
        held = stop_gradient(at)
        still = law.above(held)
        moved = (at - held) * (still.probability + above.probability) / 2
        total = at + (still.total - held * still.probability - moved) / tail
        return total, (above.lines + on_var * law.means_at(at)) / tail


class ConstantCostOfCapital(TailMeasure):
    """The price `(E[S] + rate * VaR) / (1 + rate)` of holding assets at the VaR at `level`.

    It is the distortion `(s + rate * [s > 1 - level]) / (1 + rate)`.

    Args:
        rate: The return asked on the capital, such as 0.06.
        level: The level of the VaR at which the assets are held.
    """

    rate: Parameter = parameter(NONNEGATIVE)
    level: Parameter = parameter(LEVEL)  # pyright: ignore[reportIncompatibleVariableOverride]

    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        mean, cost = Moments.unpack(law.whole, law.layout), self.rate * at
        lines = mean.lines + self.rate * law.means_at(at)
        return (mean.total + cost) / (1 + self.rate), lines / (1 + self.rate)

    def _weights(self, cells: Cells) -> Array:
        raise ValueError(
            "ConstantCostOfCapital has no compositional shares of its own. They are those of "
            "Mean() and VaR(level), weighted 1 to rate."
        )


class Conditioned(TailMeasure):
    """A measure given `S > threshold`, where the threshold may be the VaR at `level`."""

    level: Parameter = parameter(LEVEL, default=None)  # pyright: ignore
    threshold: Parameter = parameter(REAL, default=None, kw_only=True)

    def _check_shapes(self) -> None:
        if (self.level is None) == (self.threshold is None):
            raise ValueError(f"{type(self).__name__}: give either a level or a threshold.")
        super()._check_shapes()

    def _focus(self) -> Focus:
        return super()._focus() if self.threshold is None else Focus(0.5, self.threshold)

    def _cut(self, law: Law) -> Array:
        return super()._cut(law) if self.threshold is None else self.threshold

    def _weights(self, cells: Cells) -> Array:
        if self.threshold is not None:
            return (cells.amount > self.threshold * (1 + 1e-13)).astype(float)
        inside = super()._weights(cells)
        return jnp.where(cells.is_atom, inside > 1 - 1e-9, inside)

    def _given_tail(self, law: Law, at: Array) -> tuple[Moments, Array]:
        """Conditional moments, and whether the tail is empty because the VaR is the maximum."""
        rows = law.rows_above(at)
        empty = rows[0] <= 0
        given = rows / jnp.where(empty, 1.0 if self.threshold is None else jnp.nan, rows[0])
        return Moments.unpack(given, law.layout), empty & (self.threshold is None)

    def _mean_and_variance(self, law: Law, at: Array) -> tuple[Array, Array, Any, Any]:
        given, empty = self._given_tail(law, at)
        mean = jnp.where(empty, at, given.total)
        means = jnp.where(empty, law.means_at(at), given.lines)
        if given.square is None:
            return mean, means, None, None
        variance = given.square - given.total**2
        # A tail that holds one outcome has no variance, only round-off.
        varies = ~empty & ~(jnp.abs(variance) < 1e-12 * given.square * (law.atom_rows(mean)[0] > 0))
        return mean, means, variance * varies, (given.cross - given.lines * given.total) * varies


class CTE(Conditioned):
    """`E[S | S > threshold]`. Give `threshold=`, or a level whose VaR is the threshold.

    It differs from the TVaR only when the total has an atom at the VaR. If the VaR is the largest
    outcome, the CTE is that outcome.

    Args:
        level: The level whose VaR is the threshold.
        threshold: An amount, in place of `level`.
    """

    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        return self._mean_and_variance(law, at)[:2]


class _SecondOrder(Conditioned):
    def _layout(self, lines: bool) -> Rows:
        return Rows(lines, "total")

    def _needed_moment(self) -> float:
        return 2.0


class TailVariance(_SecondOrder):
    """`Var(S | S > threshold)`, with the threshold as in `CTE`. Line k's part is its covariance.

    Args:
        level: The level whose VaR is the threshold.
        threshold: An amount, in place of `level`.
    """

    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        return self._mean_and_variance(law, at)[2:]


class TailStandardDeviation(_SecondOrder):
    """The premium `CTE + loading * sqrt(TailVariance)`.

    Args:
        level: The level whose VaR is the threshold.
        threshold: An amount, in place of `level`.
        loading: The multiple of the tail's standard deviation that is added.
    """

    loading: Parameter = parameter(NONNEGATIVE, default=1.0, kw_only=True)

    def _read(self, law: Law, at: Array) -> tuple[Array, Array]:
        mean, means, variance, covariances = self._mean_and_variance(law, at)
        per_variance = self.loading / jnp.sqrt(jnp.where(variance == 0, 1.0, variance))
        return mean + per_variance * variance, means + per_variance * covariances
