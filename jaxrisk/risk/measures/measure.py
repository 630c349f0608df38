"""The base of all risk measures, and the questions that they put to the engine."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.parameters import Broadcastable
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Cells, Question, RangeQuestion


class Measure(Broadcastable):
    """A risk measure of the total, with its Euler allocation.

    Vector parameters give a result for each entry, on a leading axis.
    """

    @abc.abstractmethod
    def _question(self, lines: bool) -> Question:
        """With `lines` false, only the total is wanted."""

    @abc.abstractmethod
    def _weights(self, cells: Cells) -> Array:
        """The weight that the measure gives each cell's outcomes, up to a common factor."""

    def _cut(self, law: Law) -> Any:
        """The amount at which the weight jumps, or NaN."""
        return jnp.nan

    def _needed_moment(self) -> Any:
        return 1.0

    def _share_question(self) -> Question:
        """Asks for `E[X_k / S]` under the measure's weight."""
        return _ShareQuestion(self)


class WeightQuestion(RangeQuestion):
    """`E[X_k w] / E[w]`. A distortion's weights need no rescaling."""

    adds_up = True

    measure: Measure
    lines: bool = eqx.field(static=True)
    rescale: bool = eqx.field(static=True)

    @property
    def layout(self) -> Rows:
        return Rows(self.lines)

    @property
    def takes_signed(self) -> bool:
        return not self.rescale

    def needed_moment(self) -> Any:
        return self.measure._needed_moment()

    def cut(self, law: Law) -> Any:
        return self.measure._cut(law)

    def integrand(self, cells: Cells) -> Array:
        moments = cells.moments
        lines = moments.lines if self.lines else moments.lines[:0]
        mass = moments.probability if self.rescale else moments.total
        rows = jnp.concatenate([moments.total[None], mass[None], lines])
        return rows * self.measure._weights(cells)

    def finish(self, sums: Array) -> Answer:
        sums = sums / sums[1] if self.rescale else sums
        parts = sums[2:] if self.lines else sums[:1]
        return Answer.of(sums[0], parts)


class _ShareQuestion(RangeQuestion):
    adds_up = True

    measure: Measure

    @property
    def layout(self) -> Rows:
        return Rows()

    def needed_moment(self) -> Any:
        return 0.0

    def cut(self, law: Law) -> Any:
        return self.measure._cut(law)

    def integrand(self, cells: Cells) -> Array:
        positive = cells.amount > 0
        weights = jnp.where(positive, self.measure._weights(cells), 0.0)
        rows = jnp.concatenate([cells.moments.total[None], cells.moments.lines])
        return rows * (weights / jnp.where(positive, cells.amount, 1.0))

    def finish(self, sums: Array) -> Answer:
        # Dividing by the shares' own sum conditions on S > 0.
        return Answer.of(jnp.ones(()), sums[1:] / jnp.where(sums[0] > 0, sums[0], 1.0))
