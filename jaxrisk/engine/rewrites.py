"""Simpler tasks that have the same answer, whichever method gives it."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model, is_simulated
from jaxrisk.engine.estimate import INVALID, ROUND_OFF, Estimate, only_if
from jaxrisk.engine.question import SMALL_PART, DirectQuestion
from jaxrisk.engine.select import Solver
from jaxrisk.engine.signed import lifted
from jaxrisk.engine.task import Solution, Task
from jaxrisk.models.multiples import without_multiples
from jaxrisk.models.reinsurance.members import members_of_book
from jaxrisk.runtime.program import program

# A floor is rounded when it is taken off, and again when it is added back.
_FLOOR_ROUNDING = 4e-16

_is_valid = program(lambda model: stop_gradient(model)._is_valid_loss())


def without_wrappers(task: Task, solve: Solver) -> Solution | None:
    """A whole model's factor or inflation is moved into its own amounts."""
    plain = without_multiples(task.model)
    return None if plain is task.model else solve(task.but(model=pack(plain)))


def above_floors(task: Task, solve: Solver) -> Solution | None:
    """Lines that may be below zero are lifted by their floors, which the question adds back."""
    model, question = lifted(task.model, task.question)
    if model is task.model:
        return None
    found = solve(task.but(model=model, question=question))
    return found._replace(estimate=_cancelling(found.estimate, question))


@program
def _cancelling(estimate: Estimate, question: Any) -> Estimate:
    """A total near zero has lost digits to the floors. One that is exactly zero stands."""
    rounding, total = _FLOOR_ROUNDING * jnp.abs(question.floors).sum(), jnp.abs(estimate.total)
    # Measures have had the floors added, and probabilities have not.
    felt = (total > 0) & (question.adds_up or isinstance(question, DirectQuestion))
    return estimate.plus(ROUND_OFF, jnp.where(felt, rounding / total, 0.0))


@program
def _side_by_side(members: list[Estimate], order: np.ndarray, model: Model) -> Estimate:
    total = jnp.stack([member.total for member in members]).sum(axis=0)
    errors, scale = jnp.stack([x.errors for x in members]), jnp.abs(stop_gradient(total)) + 1e-300
    # Means that cancel leave the total a larger share of their errors.
    shares = jnp.nan_to_num(jnp.abs(jnp.stack([x.total for x in members])) / scale, nan=1.0)
    errors = jnp.fmax(errors.max(axis=0), jnp.sum(errors * shares[..., None], axis=0))
    parts = jnp.concatenate([x.parts for x in members], axis=1)[:, order]
    found = Estimate(
        total, parts, SMALL_PART * scale[:, None], members[0].at, stop_gradient(errors)
    )
    return only_if(stop_gradient(model)._is_valid(), found, INVALID)


def member_by_member(task: Task, solve: Solver) -> Solution | None:
    """Of a simulated book's means, only those that treaties make so are sampled."""
    question = task.question
    if not (
        isinstance(question, DirectQuestion) and question.is_additive and question.layout.lines
    ):
        return None
    members = members_of_book(task.model) if is_simulated(task.model) else None
    if members is None or len(members) == 1:
        return None
    found = [task.solve(task.but(model=pack(member.model))) for member in members]
    order = np.argsort(np.concatenate([member.places for member in members]))
    estimate = _side_by_side([x.estimate for x in found], order, task.model)
    return max(found, key=lambda x: len(x.remark))._replace(estimate=estimate)


def without_dependence(task: Task, solve: Solver) -> Solution | None:
    """A mean is the same under any copula."""
    if not (isinstance(task.question, DirectQuestion) and task.question.is_additive):
        return None
    if (apart := task.model._independent()) is task.model:
        return None
    found = solve(task.but(model=apart))
    return found._replace(estimate=only_if(_is_valid(task.model), found.estimate, INVALID))
