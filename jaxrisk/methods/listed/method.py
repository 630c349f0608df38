"""Given the factors the lines are independent, so each outcome's chance is one quadrature."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model, Outcomes
from jaxrisk.core.parameters import known, replace
from jaxrisk.dependence.copulas.copula import FactorCopula
from jaxrisk.dependence.copulas.factor_rule import MAX_QUADRATURE_FACTORS, node_count
from jaxrisk.distributions.sizes.discrete import Constant, Discrete, Empirical
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.engine.checks import Checks, bare_summary, read_cells
from jaxrisk.engine.estimate import LATTICE, ROUND_OFF, Estimate, estimate_error, only_if
from jaxrisk.engine.method import Attempt, Method, Support
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.methods.finite.value import FiniteLaw
from jaxrisk.methods.loans.nodes import Obligors
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.loans import Loans, loans_of
from jaxrisk.runtime.program import program

# The most outcomes, and the most of them times the factors' nodes.
_MOST_OUTCOMES, _MOST_WORK = 1 << 12, 1 << 25
# The factors' rule is that of a lattice of so many points.
_FIRST_SIZE, _LARGEST_SIZE = 2048, 1 << 17


def _value_count(claim: Model) -> int | None:
    if isinstance(claim, Piecewise) and not getattr(claim, "per_payment", False):
        return _value_count(claim.severity)
    if isinstance(claim, Discrete | Empirical):
        return claim.values.shape[-1]
    return 1 if isinstance(claim, Constant) else None


def _values(claim: Any) -> tuple[Array, Array]:
    """One line's amounts, rising, and their chances."""
    if isinstance(claim, Piecewise):
        amounts, chances = _values(claim.severity)
        return claim._segments().apply(amounts), chances
    amounts, chances = claim._atoms(1)
    order = jnp.argsort(stop_gradient(amounts))
    return amounts[order], chances[order]


def _lines(model: CopulaPortfolio) -> tuple[list[tuple[Array, Array]], Array]:
    """The `_values` of each line, and whether they are what they were taken for."""
    if model._may_be_loans:
        *loans, holds = loans_of(model.lines)
        found = [
            (jnp.stack([a, a + b]), jnp.stack([1 - p, p])) for a, b, p in zip(*loans, strict=True)
        ]
        return found, holds | all(map(_value_count, model.lines))
    lines, everywhere = {}, np.arange(model._line_count)
    for member, index in model.lines.groups():
        stack = jax.vmap(_values)(member._broadcast(member._line_count))
        lines |= dict(zip(everywhere[index], zip(*stack, strict=True), strict=True))
    return [lines[place] for place in everywhere], jnp.array(True)


@program(static_argnums=2)
def _value(model: CopulaPortfolio, question: Question, size: int) -> Estimate:
    copula: Any = model.copula
    (lines, holds), factors = _lines(model), copula._factors(model._line_count, size)
    # Passing an amount is to a line what default is to a loan.
    above = jnp.concatenate([jax.lax.cumsum(own[1:], reverse=True) for _, own in lines])
    owners = np.repeat(np.arange(len(lines)), [len(own) - 1 for _, own in lines])
    edges = replace(factors, lines=jax.tree.map(lambda x: x[owners], factors.lines))
    passes = Obligors.of(copula, edges, Loans(above, above, above, True))
    passed = passes.tails(factors, factors.rule.flat_nodes())[1]
    chances = jnp.ones((len(passed), 1))
    for line in range(len(lines)):
        own = -jnp.diff(passed[:, owners == line], prepend=1.0, append=0.0)
        chances = (chances[:, :, None] * own[:, None]).reshape(len(passed), -1)
    amounts = jnp.stack(jnp.meshgrid(*(x for x, _ in lines), indexing="ij"), axis=-1)

    def answers(weights: Array) -> Any:
        law = FiniteLaw.of(Outcomes(amounts.reshape(-1, len(lines)), weights), question.layout)
        return question.each(
            lambda one: (
                one.read(law) if isinstance(one, PointQuestion) else read_cells(one, law.cells())
            )
        )

    versions = jax.vmap(answers)(factors.rule.versions().T @ chances)
    none, valid = np.zeros(len(lines), bool), stop_gradient(model)._is_valid_loss()
    estimate = estimate_error(question, versions, bare_summary(valid, none, none), on_lattice=False)
    return only_if(holds & copula._has_densities(), estimate.plus(ROUND_OFF, 1e-12), LATTICE)


def _outcome_count(model: Any) -> float:
    if model._line_count > math.log2(_MOST_OUTCOMES):
        return math.inf
    counts = [(_value_count(x) or math.inf) ** x._line_count for x in model.lines]
    if math.prod(counts) == math.inf and model._may_be_loans and known(loans_of(model.lines).holds):
        return 2**model._line_count
    return math.prod(counts)


class ListedOutcomes(Method[int]):
    name = "listed"

    def supports(self, task: Task) -> Support:
        model: Any = task.model
        if not isinstance(getattr(model, "copula", None), FactorCopula) or not hasattr(
            model, "lines"
        ):
            return Support.NO
        if model._lacks_factors or model._factor_count > MAX_QUADRATURE_FACTORS:
            return Support.NO
        return Support.YES if 1 < _outcome_count(model) <= _MOST_OUTCOMES else Support.NO

    def first_plan(self, task: Task) -> int:
        return _FIRST_SIZE

    def attempt(self, task: Task, plan: int) -> Checks:
        return Checks(_value(task.model, task.question, plan))

    def next_plan(self, task: Task, tried: Sequence[Attempt[int]]) -> int | None:
        size = 8 * tried[-1].plan
        affordable = self.size(task, size) * _outcome_count(task.model) <= _MOST_WORK
        return size if affordable and size <= _LARGEST_SIZE else None

    def size(self, task: Task, plan: int) -> int:
        model: Any = task.model
        return node_count(model._factor_count, plan) if model._factor_count else 2
