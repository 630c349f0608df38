"""Exact answers for a model of finitely many outcomes, which needs no lattice."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model, Outcomes
from jaxrisk.core.module import assemble
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import ROUND_OFF, Estimate, ExactSummary, estimate_error
from jaxrisk.engine.law import Law
from jaxrisk.engine.low_end import survival_of, table_error
from jaxrisk.engine.method import Method, Support
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.engine.question import (
    Answer,
    Cells,
    DirectQuestion,
    PointQuestion,
    Question,
    RangeQuestion,
)
from jaxrisk.engine.task import Task
from jaxrisk.runtime.program import program

# Totals this close, relatively, are one amount: 0.1 + 0.2 ties with 0.3.
_TIED = 1e-14
# A level this close to the top of a jump, as a share of the tail, lies on that jump.
_ON_JUMP = 1e-10
# The outcomes times the rows of moments: a gigabyte, held twice.
_MOST_VALUES = 1 << 27


class FiniteLaw(Law):
    """`amounts` rise. Tied outcomes pool their `masses` in the first; `tails[:, j]` sum from j."""

    amounts: Array
    masses: Array
    tails: Array
    layout: Rows = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    @classmethod
    def of(cls, outcomes: Outcomes, layout: Rows) -> "FiniteLaw":
        totals = outcomes.amounts.sum(axis=1)
        rank = jnp.argsort(stop_gradient(totals))
        totals, weights = totals[rank], outcomes.weights[rank]
        lines = outcomes.amounts[rank].T if layout.lines else totals[None]
        rows = [jnp.ones((1, len(totals))), totals[None], lines]
        if layout.second != "none":
            others = totals[None] if layout.second == "total" else lines
            rows += [totals[None] ** 2, (lines[:, None] * others).reshape(-1, len(totals))]
        held = stop_gradient(totals)
        rises = jnp.diff(held, prepend=-jnp.inf) > _TIED * jnp.abs(held)
        first = jax.lax.cummax(jnp.where(rises, jnp.arange(len(held)), 0))
        weighted = jnp.concatenate(rows) * weights
        masses = jnp.zeros_like(weighted).at[:, first].add(weighted)
        tails = jnp.pad(jax.lax.cumsum(masses, axis=1, reverse=True), ((0, 0), (0, 1)))
        # An amount keeps its digits, and moves as the mean of the outcomes tied at it.
        mean = masses[1] / jnp.where(masses[0] > 0, masses[0], 1.0)
        amounts = held[first] + (mean - stop_gradient(mean))
        # Dividing last keeps the probabilities of equally likely outcomes exact.
        return assemble(cls, amounts, masses / tails[0, 0], tails / tails[0, 0], layout)

    @property
    def whole(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.tails[:, 0]

    @property
    def positive(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._rows_above(jnp.zeros(()))[0]

    @property
    def reach(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.full((), jnp.inf)

    def _count(self, x: Any, slack: float, side: str) -> Array:
        return jnp.searchsorted(*stop_gradient((self.amounts, x + slack * jnp.abs(x))), side=side)

    def _rows_above(self, x: Array) -> Array:
        return self.tails[:, self._count(x, _TIED, "right")]

    def _atom_rows(self, x: Array) -> Array:
        at = jnp.minimum(self._count(x, -_TIED, "left"), len(self.amounts) - 1)
        return self.masses[:, at] * (jnp.abs(self.amounts[at] - x) <= _TIED * jnp.abs(x))

    def density_rows(self, x: Array) -> Array:
        return jnp.zeros_like(self.whole)

    def _quantile(self, tail: Array) -> Array:
        allowed = jnp.minimum(tail * (1 + _ON_JUMP) + 2e-16, 1 - 2e-16)
        return self.amounts[jnp.searchsorted(*stop_gradient((-self.tails[0, 1:], -allowed)))]

    def quantile(self, level: Any) -> Array:
        return self._quantile(1 - level)

    def cells(self) -> Cells:
        moments, atoms = Moments.unpack(self.masses, self.layout), jnp.ones_like(self.amounts, bool)
        tails = survival_of(moments.probability)
        return Cells(self.amounts, tails[:-1], tails[1:], atoms, moments)


def _answer(question: Question, law: FiniteLaw) -> Answer:
    if isinstance(question, RangeQuestion):
        return question.finish(question.integrand(law.cells()).sum(axis=1))
    assert isinstance(question, PointQuestion)
    return question.read(law)


@program
def _value_exactly(model: Model, question: Question) -> Estimate:
    outcomes, lines = model._outcomes(), model._line_count
    if len(outcomes.weights) * question.layout.count(lines) > _MOST_VALUES:
        raise ValueError(
            f"These moments of {lines:,} lines in {len(outcomes.weights):,} outcomes pass the "
            f"limit of {_MOST_VALUES:,} values. Add some of the lines together."
        )
    law = FiniteLaw.of(outcomes, question.layout)
    answers = jax.tree.map(lambda x: x[None], question.each(lambda one: _answer(one, law)))
    none = jnp.zeros(lines, bool)
    summary = ExactSummary(
        model._is_valid_loss(), law.whole[1], law.positive, law.positive, none, none
    )
    estimate = estimate_error(question, answers, summary, on_lattice=False)
    if isinstance(question, RangeQuestion):
        estimate = estimate.plus(ROUND_OFF, table_error(question, law.cells()))
    return estimate.plus(ROUND_OFF, 1e-16 * len(law.amounts))


class FiniteSums(Method[tuple[()]]):
    """Exact sums over the outcomes of a model that lists them all."""

    name = "finite"

    def supports(self, task: Task) -> Support:
        listed = task.model._is_finite and not isinstance(task.question, DirectQuestion)
        return Support.YES if listed else Support.NO

    def first_plan(self, task: Task) -> tuple[()]:
        return ()

    def attempt(self, task: Task, plan: tuple[()]) -> Checks:
        return Checks(_value_exactly(task.model, task.question))
