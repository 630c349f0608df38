"""How a question about a model is answered.

1. `placement/`: exact moments and a tiny pilot lattice say where the answer lies, and so fix the
   lattice's origin, step and tilt.
2. `discretise/`: each claim size becomes masses on the lattice.
3. `transform/`: the masses become transforms, and the model combines them. Its derivatives are the
   transforms of the lines' moments.
4. `read/`: they are inverted to tail sums, from which the question reads its answer. This is done
   in several versions at once: coarser, noisier, and with cruder quadrature.
5. `accuracy/`: the versions' spread is the error, and its largest cause says what to refine.

`attempt.py` runs steps 2 to 4 on one lattice. This file chooses how they are repeated, after it has
set aside the models that are better valued otherwise:

- Lines that may be below zero are lifted by their floors (`signed.py`).
- Simulated treaties become tables of years, one for each run (`sampled.py`).
- A table of outcomes that stands alone is summed exactly (`read/finite.py`).
- Correlation matrices go by rays, and loan books by their cumulants (`routes.py`).
- Terms on a total are read from that total's lattice, or else from its table (`totals/`).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.question import DirectQuestion, PointQuestion, Question
from jaxrisk.engine.signed import lifted
from jaxrisk.methods.finite.value import value_exactly
from jaxrisk.methods.lattice.accuracy.refine import refine
from jaxrisk.methods.lattice.accuracy.several import refine_several
from jaxrisk.methods.lattice.accuracy.start import first_choices
from jaxrisk.methods.lattice.attempt import LatticeChoice, place_lattice
from jaxrisk.methods.lattice.fixed import beside_automatic, value_on_step, value_statically
from jaxrisk.methods.lattice.placement.limits import check_size, starting_size, static_size
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.settings import SMALLEST, Lattice
from jaxrisk.methods.lattice.totals.through import through_terms
from jaxrisk.methods.routes import UNREFINED_SIZE, check_for_lattice, has_copula, value_otherwise
from jaxrisk.methods.simulation.sampled import is_simulated, value_by_runs
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.staging import is_staging
from jaxrisk.runtime.tiers import task


class Solution(NamedTuple):
    """`size` is the number of lattice points that gave the estimate."""

    estimate: Estimate
    size: int


@task("valuing")
def solve(model: Model, question: Question, rtol: float, lattice: Lattice | None) -> Solution:
    """Answer a question about a model, to `rtol` if that can be done."""
    model, question = lifted(pack(model), question)
    check_size(model, question, lattice.size if lattice else SMALLEST)
    if is_simulated(model):
        return Solution(_by_runs(model, question, rtol, lattice), 0)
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
        lattice = lattice or Lattice(static_size(model, question, rtol))
        return Solution(value_statically(model, question, rtol, lattice), lattice.size)
    if question._batch_shape and isinstance(question, PointQuestion):
        return Solution(*refine_several(model, question, rtol))
    best = refine(model, question, rtol)
    return Solution(best.estimate, best.choice.resolution.size)


def _by_runs(model: Model, question: Question, rtol: float, lattice: Lattice | None) -> Estimate:
    def value(tabulated: Model, run_rtol: float) -> Estimate:
        return solve(tabulated, question, run_rtol, lattice).estimate

    return value_by_runs(model, question, rtol, value, is_concrete(model, question))


def _against_automatic(model: Model, question: Question, rtol: float, lattice: Lattice) -> Estimate:
    if isinstance(question, DirectQuestion):
        raise ValueError("This measure is exact without a lattice. Leave `lattice` out.")
    estimate = value_on_step(model, question, rtol, lattice)
    return beside_automatic(estimate, solve(*frozen((model, question)), rtol, None).estimate)


def is_concrete(*inputs: Any) -> bool:
    """Whether the values are known, as they still are under `grad` alone."""
    return not is_staging() and not (is_traced(inputs) and is_traced(stop_gradient(inputs)))


def is_one_lattice(model: Model, question: Question) -> bool:
    """Whether a single lattice gives the answer, with no other table or quadrature before it."""
    if not isinstance(question, PointQuestion) or model._is_finite or model._floor() is not None:
        return False
    return not any(has(model) for has in (is_simulated, has_copula, check_count, needs_tabulating))


def first_choice(model: Model, question: Question, rtol: float, size: int) -> LatticeChoice | None:
    """How refinement begins, if that is on one money lattice, which has `size` points.

    For derivatives it may have twice as many.
    """
    if not (is_one_lattice(model, question) and is_concrete(model, question)):
        return None
    if size / starting_size(model, question, rtol) not in ((1, 2) if is_traced(model) else (1,)):
        return None
    model, question = frozen((pack(model), question))
    placement = place_lattice(model, question, rtol, size)
    exact = placement.discrete or np.isfinite(np.asarray(placement.erlang_rate))
    return None if exact else next(first_choices(model, question, rtol, placement))
