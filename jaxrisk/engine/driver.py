"""The one loop that refines: attempt, read the error, and plan again."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrisk.core.parameters import frozen
from jaxrisk.engine.estimate import INVALID, Estimate
from jaxrisk.engine.history import cross_checked, unconverged
from jaxrisk.engine.method import Attempt, Method, Plan
from jaxrisk.engine.task import Task

# No method needs as many. It ends the search of one whose plans go round in a circle.
_MOST_ATTEMPTS = 24


class Driven(NamedTuple):
    """The estimate, with any derivatives; the plan that gave it; and the search's best attempt."""

    estimate: Estimate
    plan: object
    best: Attempt | None


def drive(method: Method[Plan], task: Task) -> Driven:
    """The values must be known. Only the last attempt has derivatives."""
    if task.frozen is not task and method.seldom_refines(task):
        plan = method.first_plan(task.frozen)
        found = method.attempt(task, plan)
        if (first := _judged(task, plan, *frozen(found))).error <= task.rtol:
            return Driven(found.estimate, plan, first)
    best = _search(method, task.frozen)
    if task.frozen is task:
        return Driven(best.estimate, best.plan, best)
    plan = method.for_derivatives(task.frozen, best)
    estimate = method.attempt(task, plan).estimate
    if plan is best.plan:
        estimate = estimate._replace(errors=best.estimate.errors)
    return Driven(estimate, plan, best)


def _search(method: Method[Plan], task: Task) -> Attempt[Plan]:
    tried: list[Attempt[Plan]] = []
    plan = method.first_plan(task)
    while plan is not None and len(tried) < _MOST_ATTEMPTS:
        last = _judged(task, plan, *method.attempt(task, plan))
        tried = _cross_checked(task, tried, last) if method.cross_checks else [*tried, last]
        if tried[-1].error <= task.rtol or np.asarray(last.estimate.errors)[:, INVALID].all():
            return tried[-1]
        plan = method.next_plan(task, tried)
    best, *others = sorted(reversed(tried), key=lambda attempt: attempt.error)
    if method.cross_checks and others and best.error > task.rtol:
        return _with_estimate(task, best, unconverged(best.estimate, others[0].estimate, task.rtol))
    return best


def _judged(task: Task, plan: Plan, estimate: Estimate, spreads: Array | None) -> Attempt[Plan]:
    errors = np.asarray(estimate.errors)
    worst = errors[errors.sum(axis=1).argmax() if task.lead is None else task.lead]
    return Attempt(plan, estimate, spreads, float(worst.sum()), int(worst.argmax()))


def _with_estimate(task: Task, attempt: Attempt[Plan], estimate: Estimate) -> Attempt[Plan]:
    return _judged(task, attempt.plan, estimate, attempt.spreads)


def _cross_checked(
    task: Task, tried: list[Attempt[Plan]], last: Attempt[Plan]
) -> list[Attempt[Plan]]:
    pairs = [cross_checked(last.estimate, old.estimate) for old in tried]
    older = [_with_estimate(task, old, pair[1]) for old, pair in zip(tried, pairs, strict=True)]
    views = [_with_estimate(task, last, new) for new, _ in pairs]
    return [*older, max(views, key=lambda attempt: attempt.error, default=last)]
