"""Measures that come straight from the transform, with no lattice."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.engine.question import Answer, Cells, DirectQuestion, Question
from jaxrisk.methods.lattice.placement.summary import exact_moments
from jaxrisk.methods.lattice.transform.exponential import tilted_means
from jaxrisk.risk.measures.measure import Measure


class _DirectMeasure(Measure):
    @abc.abstractmethod
    def _versions(self, model: Model, lines: bool, size: int) -> Answer: ...

    def _from_cells(self, cells: Cells) -> Answer:
        weights, moments = self._weights(cells), cells.moments
        weights = weights / (moments.probability @ weights)
        return Answer.of(moments.total @ weights, moments.lines @ weights)

    def _question(self, lines: bool) -> Question:
        return _Question(self, lines)

    def _weights(self, cells: Cells) -> Array:
        return jnp.ones_like(cells.amount)


class _Question(DirectQuestion):
    measure: _DirectMeasure
    lines: bool = eqx.field(static=True)

    @property
    def layout(self) -> Rows:
        return Rows(self.lines, "total" if self.measure._needed_moment() == 2 else "none")

    @property
    def takes_signed(self) -> bool:
        return True

    def moved(self, versions: Answer, floors: Array) -> Answer:
        if isinstance(self.measure, StandardDeviation):
            return versions
        parts = versions.parts + (floors if self.lines else floors.sum())
        return jax.vmap(Answer.of)(versions.total + floors.sum(), parts)

    def needed_moment(self) -> Any:
        return self.measure._needed_moment()

    def growth_rate(self) -> Any:
        return getattr(self.measure, "t", 0.0)

    def versions(self, model: Model, size: int) -> Answer:
        return self.measure._versions(model, self.lines, size)

    @property
    def is_additive(self) -> bool:
        return isinstance(self.measure, Mean)

    def from_cells(self, cells: Cells) -> Answer:
        return self.measure._from_cells(cells)


def _from_moments(read: Any, model: Model, layout: Rows, size: int) -> Answer:
    rows = exact_moments(model, layout, size)
    return jax.vmap(lambda row: Answer.of(*read(Moments.unpack(row, layout))))(rows)


class Mean(_DirectMeasure):
    """The mean `E[S]`, found exactly with no lattice. Line k's part is its own mean."""

    def _versions(self, model: Model, lines: bool, size: int) -> Answer:
        return _from_moments(lambda m: (m.total, m.lines), model, Rows(lines), size)


class StandardDeviation(_DirectMeasure):
    """The standard deviation of S. Line k's part is `Cov(X_k, S)` divided by it."""

    def _needed_moment(self) -> float:
        return 2.0

    def _versions(self, model: Model, lines: bool, size: int) -> Answer:
        def read(moments: Moments) -> tuple[Array, Array]:
            varies = moments.square > 4e-16 * moments.total**2
            deviation = jnp.sqrt(jnp.where(varies, moments.square, 1.0))
            return varies * deviation, varies * moments.cross / deviation

        return _from_moments(read, model, Rows(lines, "total"), size)

    def _from_cells(self, cells: Cells) -> Answer:
        gaps = cells.amount - cells.moments.total.sum()
        covariances = cells.moments.lines @ gaps
        deviation = jnp.sqrt(cells.moments.total @ gaps)
        return Answer.of(deviation, covariances / jnp.where(deviation == 0, 1.0, deviation))


class Esscher(_DirectMeasure):
    """`E[S exp(t S)] / E[exp(t S)]`. It is infinite for a tail heavier than `exp(-t x)`.

    Args:
        t: The tilt, per unit of money. At 0 it gives the mean.
    """

    t: Parameter = parameter(NONNEGATIVE)

    def _versions(self, model: Model, lines: bool, size: int) -> Answer:
        means = tilted_means(model, self.t, size)
        total = means.sum(axis=1)
        return jax.vmap(Answer.of)(total, means if lines else total[:, None])

    def _weights(self, cells: Cells) -> Array:
        return jnp.exp(jnp.minimum(self.t * cells.amount, 600.0))
