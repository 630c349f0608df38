"""Answering a question from one lattice."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import ATOMS, ROUND_OFF, Estimate, better, estimate_error
from jaxrisk.engine.law import Law
from jaxrisk.engine.question import LOWER_FLOOR, Answer, PointQuestion
from jaxrisk.methods.lattice.placement.limits import MANY_LINES
from jaxrisk.methods.lattice.placement.placement import Placement
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.placement.spacing import AtomSpacing
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.read.money_law import FORGIVEN
from jaxrisk.methods.lattice.read.table import Resolution, Table, tabulate
from jaxrisk.runtime.program import program
from jaxrisk.runtime.staging import is_staging

# Above this many values, lines' moments come from a reverse pass instead of a row for each line.
_DENSE_VALUES = 1 << 21


def is_wide(model: Model, question: Any, size: int) -> bool:
    lines = model._line_count
    return question.is_linear and lines > MANY_LINES and lines * size > _DENSE_VALUES


def by_reverse_pass(answers_for: Any, lines: int) -> Any:
    """Answers for every line, from `answers_for(probe)`, which is linear in the probe."""

    def probed(probe: Array) -> tuple[Array, Any]:
        answers, rest = answers_for(probe)
        return answers.parts[..., 0], (answers, rest)

    parts, (answers, rest) = jax.jacrev(probed, has_aux=True)(jnp.zeros(lines))
    return answers._replace(parts=parts), rest


def read_law(question: PointQuestion, laws: Law) -> Answer:
    return laws.each_version(lambda law: question.each(lambda one: one.read(law)))


def _read_table(question: PointQuestion, table: Table, spacing: Any) -> tuple[Answer, Any]:
    """With atoms, both readings on a new first axis, and how far each is in doubt."""
    if table.parted is None or table.parted.atoms is None:
        return read_law(question, table.smooth), None
    answers = jax.vmap(lambda parted: read_law(question, table.choose(parted)))(
        jnp.array([True, False])
    )
    atoms = table.parted.atoms
    fine, parted = table.smooth.version(0), table.parted.version(0)

    def doubt(one: PointQuestion, at: Array) -> Array:
        rarity = jnp.maximum(jnp.abs(fine.above(at).probability), atoms.rows_at(at)[0])
        blurred = jnp.where(at > 0, atoms.doubt(at, rarity + 1e-300), 0.0)
        return blurred + one.atom_error(parted, atoms.noise_at(at))

    def forgiven(at: Array) -> Array:
        """Round-off that the noisy version leaves out, so that a level can lie on a jump."""
        above = jnp.abs(parted.above(at).probability)
        noise = jnp.minimum(atoms.noise_at(at) / 2, FORGIVEN * above)
        rarity = jnp.minimum(above, jnp.maximum(1 - above, LOWER_FLOOR))
        return jnp.where(at > 0, noise / (rarity + 1e-300), 0.0)

    stair = spacing.hidden_stair(fine.step)

    def smoothing(one: PointQuestion, at: Array) -> Array:
        chance = jnp.abs(fine.above(at).probability) + 1e-13
        split = jnp.where(one.jumps_at_atoms & (at > 0), atoms.spike(at) / chance, 0.0)
        # The versions ring around an atom, and can then agree by chance.
        ringing = atoms.sharp_spike(at) / (jnp.abs(fine.density_rows(at)[0]) + 1e-300)
        return (
            one.stair_error(fine, at, jnp.maximum(stair, jnp.minimum(ringing, fine.step))) + split
        )

    at, stairs = answers.at[0, 0], question.each(smoothing, answers.at[1, 0])
    doubts = question.each(doubt, at), jax.vmap(forgiven)(at), stairs
    return answers, jax.lax.stop_gradient(doubts)


def _estimate(
    question: PointQuestion, answers: Answer, doubts: Any, placement: Placement, rtol: Any
) -> Estimate:
    if doubts is None:
        assert isinstance(placement.extent, Region)
        ignored = jnp.where(
            placement.atoms_matter, placement.summary.atomic / placement.extent.rarity, 0.0
        )
        return estimate_error(question, answers, placement.summary).plus(ATOMS, ignored)
    both = jax.vmap(lambda reading: estimate_error(question, reading, placement.summary))(answers)
    parted, smooth = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    blurred, forgiven, stairs = doubts
    parted = parted.plus(ATOMS, blurred).plus(ROUND_OFF, forgiven)
    return better(parted, smooth.plus(ATOMS, stairs), rtol)


@program
def _estimate_from_table(
    question: PointQuestion, table: Table, placement: Placement, spacing: Any, rtol: Any
) -> Estimate:
    return _estimate(question, *_read_table(question, table, spacing), placement, rtol)


@program(static_argnums=5)
def _wide(
    model: Model,
    question: PointQuestion,
    placement: Placement,
    spacing: Any,
    rtol: Any,
    resolution: Resolution,
) -> Estimate:
    def answers_for(probe: Array) -> tuple[Answer, Any]:
        region = placement.extent
        assert isinstance(region, Region)
        table = tabulate(model, region, spacing.unit if spacing else 0.0, resolution, probe)
        return _read_table(question, table, spacing)

    answers, doubts = by_reverse_pass(answers_for, model._line_count)
    return _estimate(question, answers, doubts, placement, rtol)


def value_at_point(
    model: Model,
    question: PointQuestion,
    placement: Placement,
    spacing: AtomSpacing | None,
    rtol: Any,
    resolution: Resolution,
) -> Estimate:
    """The table and its reading compile apart, so that a new measure reuses the first."""
    if is_wide(model, question, resolution.size):
        return _wide(model, question, placement, spacing, rtol, resolution)
    plain = not (resolution.atoms or check_count(model)) and resolution.scheme == "cubic"
    value = _with_lean_derivative if plain and is_staging() else _from_table
    return value(resolution, (model, question), (placement, spacing, rtol))


def _from_table(resolution: Resolution, inputs: Any, fixed: Any) -> Estimate:
    (model, question), (placement, spacing, rtol) = inputs, fixed
    table = tabulate(model, placement.extent, spacing.unit if spacing else 0.0, resolution)
    return _estimate_from_table(question, table, placement, spacing, rtol)


_with_lean_derivative = jax.custom_jvp(_from_table, nondiff_argnums=(0,))


@functools.partial(_with_lean_derivative.defjvp, symbolic_zeros=True)
def _lean_derivative(resolution: Resolution, primals: Any, tangents: Any) -> tuple[Estimate, Any]:
    """The versions that measure the error are half of the work, and have no part in a slope."""
    (leaves, structure), directions = jax.tree.flatten(primals[0]), jax.tree.leaves(tangents[0])
    moved = [place for place, way in enumerate(directions) if not isinstance(way, SymbolicZero)]

    def finest(*changed: Any) -> Estimate:
        given = dict(enumerate(leaves)) | dict(zip(moved, changed, strict=True))
        inputs = structure.unflatten(given.values())
        return _from_table(resolution._replace(coarse=False), inputs, primals[1])

    point, direction = ([values[place] for place in moved] for values in (leaves, directions))
    return _with_lean_derivative(resolution, *primals), jax.jvp(finest, point, direction)[1]


@program
def estimate_from_law(question: PointQuestion, laws: Law, placement: Placement) -> Estimate:
    return estimate_error(question, read_law(question, laws), placement.summary)
