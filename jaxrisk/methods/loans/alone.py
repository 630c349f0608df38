"""Each loan's capital as if it were the only one, for all of them at once."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.model import Model, Outcomes
from jaxrisk.engine.checks import bare_summary, read_cells
from jaxrisk.engine.estimate import Estimate, estimate_error
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.methods.finite.value import FiniteLaw
from jaxrisk.methods.loans.value import are_loans
from jaxrisk.models.loans import Loans, loans_of
from jaxrisk.runtime.program import program


def each_loan_alone(task: Task) -> Estimate | None:
    """Each line's own estimate on a new first axis, if the model is a loan book."""
    model: Any = task.model
    return _each_loan(model, loans_of(model.lines), task.question) if are_loans(task) else None


@program
def _each_loan(model: Model, loans: Loans, question: Question) -> Estimate:
    valid, none = jax.lax.stop_gradient(model)._is_valid_loss() & loans.holds, np.zeros(1, bool)

    def alone(base: jax.Array, exposure: jax.Array, chance: jax.Array) -> Estimate:
        outcomes = Outcomes(
            jnp.stack([base, base + exposure])[:, None], jnp.stack([1 - chance, chance])
        )
        law = FiniteLaw.of(outcomes, question.layout)
        answers = question.each(
            lambda one: (
                one.read(law) if isinstance(one, PointQuestion) else read_cells(one, law.cells())
            )
        )
        answers = jax.tree.map(lambda x: x[None], answers)
        return estimate_error(question, answers, bare_summary(valid, none, none), on_lattice=False)

    return jax.vmap(alone)(*loans[:3])
