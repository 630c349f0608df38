"""Valuations on a lattice whose size is fixed: under `jit` and `vmap`, or by the user."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.estimate import INVALID, LATTICE, UNREACHED, Estimate
from jaxrisk.engine.question import DirectQuestion, Question
from jaxrisk.methods.lattice.attempt import LatticeChoice, attempt, fixed_choice, place_lattice
from jaxrisk.methods.lattice.placement.limits import check_size, layout_for
from jaxrisk.methods.lattice.placement.spacing import may_have_atoms
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.lattice.settings import Lattice, Preset
from jaxrisk.runtime.hints import in_any_member
from jaxrisk.runtime.program import program


def value_statically(model: Model, question: Question, rtol: float, lattice: Lattice) -> Estimate:
    """A valuation that works on traced values. Unless preset, the graph decides on the atoms."""
    check_size(model, question, lattice.size)
    preset = lattice if isinstance(lattice, Preset) else None
    placement = (preset and preset.placement) or place_lattice(model, question, rtol, lattice.size)

    def run(atoms: bool) -> Estimate:
        resolution = Resolution(lattice.size, layout_for(model, question), atoms)
        return attempt(model, question, rtol, LatticeChoice(placement, resolution))

    if preset is not None:
        return run(preset.atoms)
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
    return _from_origin(attempt(model, question, rtol, choice), lattice.origin)


@program
def _from_origin(estimate: Estimate, origin: Any) -> Estimate:
    before = (estimate.at > 0) & (estimate.at < origin * (1 - 1e-12))
    spoilt = jnp.where(before, jnp.nan, 1.0)
    estimate = estimate._replace(
        total=estimate.total * spoilt, parts=estimate.parts * spoilt[:, None]
    )
    return estimate.plus(UNREACHED, jnp.where(before, jnp.inf, 0.0))


@program
def beside_automatic(estimate: Estimate, automatic: Estimate) -> Estimate:
    """A valuation on the user's points, whose error is its distance from the automatic one."""
    errors = jnp.where(np.arange(INVALID + 1) >= UNREACHED, estimate.errors, automatic.errors)
    gap = jnp.where(jnp.isnan(estimate.total), 0.0, estimate.distance(automatic))
    return estimate._replace(errors=errors).plus(LATTICE, gap)
