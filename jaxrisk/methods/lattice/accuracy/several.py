"""Refining for several questions at once, which may need a lattice each."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen
from jaxrisk.engine.estimate import INVALID, Estimate
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.methods.lattice.accuracy.refine import refine
from jaxrisk.runtime.program import program

# Each lattice spans a few times the last, so these reach across any range of floats in use.
_MOST_LATTICES = 48
# A discrete model's answers are exact, so a shared lattice serves them only if it is this good.
_EXACT = 1e-10
# Questions this close to the one that a lattice was made for share its fate.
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


def refine_several(model: Model, question: PointQuestion, rtol: float) -> tuple[Estimate, int]:
    """Each lattice is made for the highest question left, and settles as many others as it can."""
    ranks = np.asarray(_ranks(question))
    pending, everyone = np.ones(len(ranks), bool), np.arange(len(ranks))
    merged, largest = None, 0
    for _ in range(_MOST_LATTICES):
        lead = int(everyone[pending][ranks[pending].argmax()])
        asked = _take(question, np.where(pending, everyone, lead))
        error, _, _, estimate, choice = refine(model, asked, rtol, lead)
        merged = estimate if merged is None else _merge(pending, estimate, merged)
        errors, at = (np.asarray(frozen(x)) for x in (estimate.errors, estimate.at))
        wanted = min(rtol, max(_EXACT, 3 * error)) if choice.placement.discrete else rtol
        settled, largest = errors.sum(axis=1) <= wanted, max(largest, choice.resolution.size)
        # What defeats the lead would defeat its close neighbours too.
        hopeless = ~settled[lead] & (np.abs(at - at[lead]) <= _CLOSE * at[lead])
        # Not in place: `_merge` may still be reading this array.
        pending = pending & ~(
            settled | hopeless | (ranks == ranks[lead]) | (errors[:, INVALID] > 0)
        )
        if not pending.any():
            break
    assert merged is not None
    return merged, largest
