"""Several questions about one model, which may need a plan each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.driver import Driven, drive
from jaxrisk.engine.estimate import INVALID, Estimate
from jaxrisk.engine.method import Method, Sharing
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.numerics.looping import each, pick, stacked
from jaxrisk.runtime.program import program

# Each lattice spans a few times the last, so these reach across any range of floats in use.
_MOST_PLANS = 48
# Questions this close to the one that a plan was made for share its fate.
_CLOSE = 0.01


@program
def _ranks(question: PointQuestion) -> Any:
    foci = stop_gradient(question).each(lambda one: one.focus())
    return jnp.nan_to_num(jnp.where(foci.amount.max() > 0, foci.amount, -foci.tail), nan=jnp.inf)


@program
def _take(question: Question, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], question._broadcast(len(index)))


@program
def _merge(pending: Any, new: Estimate, old: Estimate) -> Estimate:
    take = pending & (new.error <= old.error)
    return jax.tree.map(lambda a, b: jnp.where(take, a.T, b.T).T, new, old)


_in_full = program(lambda question: question._broadcast(*question._batch_shape))
_flat = program(lambda stack: jax.tree.map(lambda x: x[:, 0], stack))


def distinct(question: Question) -> tuple[np.ndarray, np.ndarray]:
    """The first of each set of equal questions, and which of those each question is."""
    if is_traced(question):
        return (every := np.arange(question._batch_shape[0])), every
    rows = np.column_stack(
        [np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(_in_full(question))]
    )
    _, firsts, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return firsts, same.ravel()


def _largest(method: Method, task: Task, estimate: Estimate, found: list[Driven]) -> Driven:
    return max(found, key=lambda one: method.size(task, one.plan))._replace(estimate=estimate)


def _by_neighbours(method: Method, task: Task) -> Driven:
    ranks = np.asarray(_ranks(task.question))
    pending, everyone = np.ones(len(ranks), bool), np.arange(len(ranks))
    merged, found = None, []
    while pending.any() and len(found) < _MOST_PLANS:
        lead = int(everyone[pending][ranks[pending].argmax()])
        asked = task.but(
            question=_take(task.question, np.where(pending, everyone, lead)), lead=lead
        )
        found.append(last := drive(method, asked))
        assert last.best is not None
        merged = last.estimate if merged is None else _merge(pending, last.estimate, merged)
        errors, at = (np.asarray(frozen(x)) for x in (last.estimate.errors, last.estimate.at))
        settled = errors.sum(axis=1) <= method.settles(task, last.best)
        # What defeats the lead would defeat its close neighbours too.
        hopeless = ~settled[lead] & (np.abs(at - at[lead]) <= _CLOSE * at[lead])
        # Not in place: `_merge` may still be reading this array.
        pending = pending & ~(
            settled | hopeless | (ranks == ranks[lead]) | (errors[:, INVALID] > 0)
        )
    assert merged is not None
    return _largest(method, task, merged, found)


def _one_by_one(method: Method, task: Task) -> Driven:
    questions, (firsts, same) = _in_full(task.question), distinct(task.question)
    found = [
        drive(method, task.asking(pick(questions, index), sisters=len(firsts))) for index in firsts
    ]
    return _largest(method, task, _flat(stacked([found[i].estimate for i in same])), found)


def follow(method: Method, task: Task, plan: object) -> Estimate:
    """One attempt at every question, with no refinement."""
    if not task.question._batch_shape or method.sharing(task) is not Sharing.NONE:
        return method.attempt(task, plan).estimate
    questions = _in_full(task.question)
    return _flat(each(lambda one: method.attempt(task.but(question=one), plan).estimate, questions))


def answer(method: Method, task: Task) -> Driven:
    if not task.refines:
        plan = method.first_plan(task)
        return Driven(follow(method, task, plan), plan, None)
    sharing = method.sharing(task) if task.question._batch_shape else Sharing.ALL
    ways = {Sharing.ALL: drive, Sharing.NEIGHBOURS: _by_neighbours, Sharing.NONE: _one_by_one}
    return ways[sharing](method, task)
