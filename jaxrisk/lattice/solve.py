"""The driver: refine the lattice where the values are known, and fix its size where not."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.compiler import in_any_member
from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_staging, is_traced
from jaxrisk.lattice.accuracy.estimate import INVALID, LATTICE, UNREACHED, Verdict
from jaxrisk.lattice.accuracy.refine import Trial, refine
from jaxrisk.lattice.attempt import Setup, attempt, fixed_setup, site_of
from jaxrisk.lattice.placement.granularity import may_have_atoms
from jaxrisk.lattice.placement.limits import check_size, layout_for, static_size
from jaxrisk.lattice.question import DirectQuestion, PointQuestion, Question
from jaxrisk.lattice.read.table import Plan
from jaxrisk.lattice.settings import SMALLEST, Lattice

_MOST_LATTICES = 48
# A discrete model's answers are exact, so a shared lattice serves them only if it is this good.
_EXACT = 1e-10


class Solution(NamedTuple):
    """`size` is the number of lattice points that gave the verdict."""

    verdict: Verdict
    size: int


def value_statically(
    model: Model, question: Question, rtol: float, size: int, atoms: bool | None = None
) -> Verdict:
    """A valuation that works on traced values. With `atoms` None, the graph decides on them."""
    check_size(model, question, size)
    site, layout = site_of(model, question, rtol, size), layout_for(model, question)

    def run(atoms: bool) -> Verdict:
        return attempt(model, question, rtol, Setup(site, Plan(size, layout, atoms)))

    if atoms is not None:
        return run(atoms)
    if not is_traced(site.atoms_matter):
        return run(bool(site.atoms_matter))
    if isinstance(question, DirectQuestion) or not may_have_atoms(model):
        return run(False)
    # Otherwise a gradient would fill in blanks for all that the other branch keeps for it.
    branches = (jax.checkpoint(functools.partial(run, atoms)) for atoms in (True, False))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.cond(in_any_member(site.atoms_matter), *branches)


def value_on_step(model: Model, question: Question, rtol: float, lattice: Lattice) -> Verdict:
    """A valuation on the user's own points. Its error leaves out that of their scheme."""
    model = pack(model)
    plan = Plan(lattice.size, layout_for(model, question), may_have_atoms(model))
    setup = fixed_setup(site_of(model, question, rtol), plan, lattice)
    check_size(model, question, setup.plan.size)
    verdict = attempt(model, question, rtol, setup)
    before = (verdict.at > 0) & (verdict.at < lattice.origin * (1 - 1e-12))
    spoilt = jnp.where(before, jnp.nan, 1.0)
    verdict = verdict._replace(total=verdict.total * spoilt, parts=verdict.parts * spoilt[:, None])
    return verdict.plus(UNREACHED, jnp.where(before, jnp.inf, 0.0))


def _against_automatic(model: Model, question: Question, rtol: float, lattice: Lattice) -> Verdict:
    if isinstance(question, DirectQuestion):
        raise ValueError("This measure is exact without a lattice. Leave `lattice` out.")
    verdict = value_on_step(model, question, rtol, lattice)
    automatic = solve(*stop_gradient((model, question)), rtol, None).verdict
    errors = jnp.where(np.arange(INVALID + 1) >= UNREACHED, verdict.errors, automatic.errors)
    gap = jnp.where(jnp.isnan(verdict.total), 0.0, verdict.distance(automatic))
    return verdict._replace(errors=errors).plus(LATTICE, gap)


def _refined(model: Model, question: Question, rtol: float, lead: int | None = None) -> Trial:
    if not is_traced((model, question)):
        return refine(model, question, rtol, lead)
    trial = refine(*stop_gradient((model, question)), rtol, lead)
    return trial._replace(verdict=attempt(model, question, rtol, trial.setup))


@jax.jit
def _ranks(question: PointQuestion) -> Any:
    foci = stop_gradient(question).each(lambda one: one.focus())
    return jnp.nan_to_num(jnp.where(foci.amount.max() > 0, foci.amount, -foci.tail), nan=jnp.inf)


@jax.jit
def _take(question: Question, index: Any) -> Any:
    return jax.tree.map(lambda x: x[index], question._broadcast(len(index)))


@jax.jit
def _merge(pending: Any, new: Verdict, old: Verdict) -> Verdict:
    take = pending & (new.error <= old.error)
    return jax.tree.map(lambda a, b: jnp.where(take, a.T, b.T).T, new, old)


def _in_groups(model: Model, question: PointQuestion, rtol: float) -> Solution:
    """Each lattice is made for the highest question left, and settles as many others as it can."""
    ranks = np.asarray(_ranks(question))
    pending, everyone = np.ones(len(ranks), bool), np.arange(len(ranks))
    merged, largest = None, 0
    for _ in range(_MOST_LATTICES):
        lead = int(everyone[pending][ranks[pending].argmax()])
        asked = _take(question, np.where(pending, everyone, lead))
        error, _, _, verdict, setup = _refined(model, asked, rtol, lead)
        merged = verdict if merged is None else _merge(pending, verdict, merged)
        errors, at = (np.asarray(stop_gradient(x)) for x in (verdict.errors, verdict.at))
        wanted = min(rtol, max(_EXACT, 3 * error)) if setup.site.discrete else rtol
        settled, largest = errors.sum(axis=1) <= wanted, max(largest, setup.plan.size)
        # What defeats the lead would defeat its close neighbours too.
        hopeless = ~settled[lead] & (np.abs(at - at[lead]) <= 0.01 * at[lead])
        # Not in place: `_merge` may still be reading this array.
        pending = pending & ~(
            settled | hopeless | (ranks == ranks[lead]) | (errors[:, INVALID] > 0)
        )
        if not pending.any():
            break
    assert merged is not None
    return Solution(merged, largest)


def is_concrete(*inputs: Any) -> bool:
    """Whether the values are known, as they still are under `grad` alone."""
    return not is_staging() and not (is_traced(inputs) and is_traced(stop_gradient(inputs)))


def solve(model: Model, question: Question, rtol: float, lattice: Lattice | None) -> Solution:
    """Answer a question about a model, to `rtol` if that can be done."""
    model = pack(model)
    check_size(model, question, lattice.size if lattice else SMALLEST)
    if lattice is not None and lattice.step is not None:
        return Solution(_against_automatic(model, question, rtol, lattice), lattice.size)
    if lattice is not None or not is_concrete(model, question):
        size = lattice.size if lattice else static_size(model, question, rtol)
        atoms = lattice._atoms if lattice else None
        return Solution(value_statically(model, question, rtol, size, atoms), size)
    if question._batch_shape and isinstance(question, PointQuestion):
        return _in_groups(model, question, rtol)
    trial = _refined(model, question, rtol)
    return Solution(trial.verdict, trial.setup.plan.size)
