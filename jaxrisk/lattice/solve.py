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
from jaxrisk.core.parameters import is_traced
from jaxrisk.core.programs.program import program
from jaxrisk.core.programs.staging import is_staging
from jaxrisk.core.programs.tiers import task
from jaxrisk.lattice.accuracy.estimate import INVALID, LATTICE, UNREACHED, Estimate
from jaxrisk.lattice.accuracy.refine import Iterate, refine
from jaxrisk.lattice.attempt import LatticeChoice, attempt, fixed_choice, place_lattice
from jaxrisk.lattice.placement.limits import check_size, layout_for, static_size
from jaxrisk.lattice.placement.spacing import may_have_atoms
from jaxrisk.lattice.question import DirectQuestion, PointQuestion, Question
from jaxrisk.lattice.read.finite import value_exactly
from jaxrisk.lattice.read.table import Resolution
from jaxrisk.lattice.routes import UNREFINED_SIZE, check_for_lattice, value_otherwise
from jaxrisk.lattice.sampled import is_simulated, value_by_runs
from jaxrisk.lattice.settings import SMALLEST, Lattice
from jaxrisk.lattice.signed import lifted
from jaxrisk.lattice.totals.through import through_terms

_MOST_LATTICES = 48
# A discrete model's answers are exact, so a shared lattice serves them only if it is this good.
_EXACT = 1e-10


class Solution(NamedTuple):
    """`size` is the number of lattice points that gave the estimate."""

    estimate: Estimate
    size: int


def value_statically(
    model: Model, question: Question, rtol: float, size: int, atoms: bool | None = None
) -> Estimate:
    """A valuation that works on traced values. With `atoms` None, the graph decides on them."""
    check_size(model, question, size)
    placement, layout = place_lattice(model, question, rtol, size), layout_for(model, question)

    def run(atoms: bool) -> Estimate:
        return attempt(
            model, question, rtol, LatticeChoice(placement, Resolution(size, layout, atoms))
        )

    if atoms is not None:
        return run(atoms)
    if not is_traced(placement.atoms_matter):
        return run(bool(placement.atoms_matter))
    if isinstance(question, DirectQuestion) or not may_have_atoms(model):
        return run(False)
    # Otherwise a gradient would fill in blanks for all that the other branch keeps for it.
    branches = (jax.checkpoint(functools.partial(run, atoms)) for atoms in (True, False))  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.cond(in_any_member(placement.atoms_matter), *branches)


def value_on_step(model: Model, question: Question, rtol: float, lattice: Lattice) -> Estimate:
    """A valuation on the user's own points. Its error leaves out that of their scheme."""
    model = pack(model)
    resolution = Resolution(lattice.size, layout_for(model, question), may_have_atoms(model))
    choice = fixed_choice(place_lattice(model, question, rtol), resolution, lattice)
    check_size(model, question, choice.resolution.size)
    estimate = attempt(model, question, rtol, choice)
    before = (estimate.at > 0) & (estimate.at < lattice.origin * (1 - 1e-12))
    spoilt = jnp.where(before, jnp.nan, 1.0)
    estimate = estimate._replace(
        total=estimate.total * spoilt, parts=estimate.parts * spoilt[:, None]
    )
    return estimate.plus(UNREACHED, jnp.where(before, jnp.inf, 0.0))


def _against_automatic(model: Model, question: Question, rtol: float, lattice: Lattice) -> Estimate:
    if isinstance(question, DirectQuestion):
        raise ValueError("This measure is exact without a lattice. Leave `lattice` out.")
    estimate = value_on_step(model, question, rtol, lattice)
    automatic = solve(*stop_gradient((model, question)), rtol, None).estimate
    errors = jnp.where(np.arange(INVALID + 1) >= UNREACHED, estimate.errors, automatic.errors)
    gap = jnp.where(jnp.isnan(estimate.total), 0.0, estimate.distance(automatic))
    return estimate._replace(errors=errors).plus(LATTICE, gap)


def _refined(model: Model, question: Question, rtol: float, lead: int | None = None) -> Iterate:
    if not is_traced((model, question)):
        return refine(model, question, rtol, lead)
    iterate = refine(*stop_gradient((model, question)), rtol, lead)
    return iterate._replace(estimate=attempt(model, question, rtol, iterate.choice))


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


def _in_groups(model: Model, question: PointQuestion, rtol: float) -> Solution:
    """Each lattice is made for the highest question left, and settles as many others as it can."""
    ranks = np.asarray(_ranks(question))
    pending, everyone = np.ones(len(ranks), bool), np.arange(len(ranks))
    merged, largest = None, 0
    for _ in range(_MOST_LATTICES):
        lead = int(everyone[pending][ranks[pending].argmax()])
        asked = _take(question, np.where(pending, everyone, lead))
        error, _, _, estimate, choice = _refined(model, asked, rtol, lead)
        merged = estimate if merged is None else _merge(pending, estimate, merged)
        errors, at = (np.asarray(stop_gradient(x)) for x in (estimate.errors, estimate.at))
        wanted = min(rtol, max(_EXACT, 3 * error)) if choice.placement.discrete else rtol
        settled, largest = errors.sum(axis=1) <= wanted, max(largest, choice.resolution.size)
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


@task("valuing")
def solve(model: Model, question: Question, rtol: float, lattice: Lattice | None) -> Solution:
    """Answer a question about a model, to `rtol` if that can be done."""
    model, question = lifted(pack(model), question)
    check_size(model, question, lattice.size if lattice else SMALLEST)
    if is_simulated(model):
        value = lambda table, loose: solve(table, question, loose, lattice).estimate  # noqa: E731
        return Solution(
            value_by_runs(model, question, rtol, value, is_concrete(model, question)), 0
        )
    if lattice is not None and lattice.step is not None:
        return Solution(_against_automatic(model, question, rtol, lattice), lattice.size)
    if model._is_finite and not isinstance(question, DirectQuestion):
        return Solution(value_exactly(model, question), 0)
    size = lattice.size if lattice else None if is_concrete(model, question) else UNREFINED_SIZE
    on_lattice = functools.partial(_on_lattice, rtol=rtol, lattice=lattice)
    found = value_otherwise(model, question, rtol, size, on_lattice)
    return Solution(*found) if found else on_lattice(model, question)


def _on_lattice(model: Model, question: Question, rtol: float, lattice: Lattice | None) -> Solution:
    unrefined = lattice is not None or not is_concrete(model, question)
    if not unrefined and (found := through_terms(model, question, rtol, solve)):
        return found
    check_for_lattice(model, question)
    if unrefined:
        size = lattice.size if lattice else static_size(model, question, rtol)
        atoms = lattice._atoms if lattice else None
        return Solution(value_statically(model, question, rtol, size, atoms), size)
    if question._batch_shape and isinstance(question, PointQuestion):
        return _in_groups(model, question, rtol)
    iterate = _refined(model, question, rtol)
    return Solution(iterate.estimate, iterate.choice.resolution.size)
