"""A model's law on one money lattice, in several versions whose spread measures the error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.lattice.atoms import Atoms, locate_atoms
from jaxrisk.lattice.invert import Inverse, invert, row_signs, untilt
from jaxrisk.lattice.moments import Rows, moment_factors
from jaxrisk.lattice.money_law import MoneyLaw
from jaxrisk.lattice.region import Region
from jaxrisk.lattice.schemes import SchemeColumns
from jaxrisk.lattice.spectrum import Block, MoneyColumns, covered_cells
from jaxrisk.lattice.survey import check_count

# Cells kept past the region, so that the coarsest version's stencil sees no dropped claim.
_MARGIN = 24


class Plan(NamedTuple):
    """Everything about a lattice that is fixed at compile time."""

    size: int
    layout: Rows
    atoms: bool = False
    scheme: str = "cubic"


class Table(NamedTuple):
    """Versions of a law, stacked: fine, half, quarter, fine plus noise, then the model's checks.

    `smooth` reads everything as continuous. `parted` holds the atoms apart, if the plan does.
    """

    smooth: MoneyLaw
    parted: MoneyLaw | None

    def choose(self, parted: Any) -> MoneyLaw:
        """The parted law if `parted` holds, and else the smooth one, in the same shape."""
        if self.parted is None or self.parted.atoms is None:
            return self.smooth
        atoms = self.parted.atoms
        atoms = atoms._replace(tails=atoms.tails * parted, present=atoms.present & parted)
        tails = jnp.where(parted, self.parted.tails, self.smooth.tails)
        return eqx.tree_at(lambda law: (law.tails, law.atoms), self.parted, (tails, atoms))


def _align(region: Region, size: int, unit: Any) -> tuple[Array, Array]:
    """The step as `unit / parts`, so that whole multiples of the unit come out exactly."""
    wanted = region.span / size
    divides = (unit >= wanted * (1 - 1e-9)) & (unit < 2 * region.span)
    parts = jnp.where(divides, jnp.floor(unit / wanted + 1e-9), 1.0)
    return jnp.where(divides, unit, wanted), parts


def _invert_blocks(
    log: Array, factors: Array, columns: MoneyColumns, tilt: Array, shift: Array
) -> dict[Block, Inverse]:
    size, blocks = columns.size, columns.blocks
    starts = np.cumsum([0] + [block.width(size) for block in blocks])
    mean, zero = jnp.real(factors[1, starts[1] - 4]), jnp.real(log[starts[1] - 1])
    claims = stop_gradient(jnp.minimum(-zero, mean / columns.step))
    found = {}
    for level in range(3):
        group = [i for i, block in enumerate(blocks) if block.level == level]
        spans = [slice(starts[i], starts[i + 1]) for i in group]
        inverses = jax.vmap(invert, (0, 0, None, None, None))(
            jnp.stack([log[span] for span in spans]),
            jnp.stack([factors[:, span] for span in spans]),
            tilt,
            shift / 2**level,
            claims,
        )
        for row, i in enumerate(group):
            found[blocks[i]] = jax.tree.map(lambda x, row=row: x[row], inverses)
    return found


def tabulate(model: Model, region: Region, unit: Any, plan: Plan, probe: Any = None) -> Table:
    """The law over a region. The step divides `unit` where that is at least one step."""
    size, layout = plan.size, plan.layout
    unit, parts = _align(region, size, unit)
    step = unit / parts
    tilt = jnp.where(region.tilt < 0, region.tilt * step * size / region.span, region.tilt)
    shift = jnp.floor(region.low / step / 4) * 4
    origin = shift / parts * unit
    end = jnp.minimum(region.width + _MARGIN * step, covered_cells(size) * step)
    checks = check_count(model)
    columns = MoneyColumns(step, end, tilt, size, checks, plan.atoms)
    seen = columns if plan.scheme == "cubic" else SchemeColumns(columns, plan.scheme)
    found = _invert_blocks(*moment_factors(model, seen, layout, probe), columns, tilt, shift)

    fine = found[Block("full", 0)]
    points = (shift + np.arange(size)) / parts * unit
    growth = untilt(size, tilt)
    wrapped = jnp.exp(jnp.minimum(region.wrap_log - region.wrap_rate * points, 0.0))
    wrapped = wrapped * fine.own_noise[:, None] / fine.own_noise[0]
    own, shared = fine.own_noise[:, None] * growth + wrapped, fine.shared_noise[:, None] * growth
    relative = jnp.where(tilt > 0, jnp.exp(-jnp.abs(tilt)), 0.0) + 1e-14
    noise = row_signs(len(own), layout) * (own + relative * jnp.abs(fine.tails)) + shared
    own, shared, noise = stop_gradient((own, shared, noise))

    versions = [Block("full", level) for level in (0, 1, 2, 0)]
    versions += [Block("full", 2, check) for check in range(1, checks + 1)]

    def stacked(tails: list[Array], atoms: Atoms | None) -> MoneyLaw:
        tails[3] = tails[3] + noise * (1 if atoms is None else tails[3][0] != 0)
        count = len(versions)
        return MoneyLaw(
            jnp.stack([jnp.pad(tail, ((0, 0), (0, size - tail.shape[1]))) for tail in tails]),
            jnp.full(count, origin),
            step * np.array([2.0**block.level for block in versions]),
            jnp.stack([found[block].whole for block in versions]),
            jnp.stack([found[block].positive for block in versions]),
            jnp.full(count, origin + end - 4 * step),
            atoms,
            layout,
        )

    smooth = stacked([found[block].tails for block in versions], None)
    if not plan.atoms:
        return Table(smooth, None)
    floor = 8 * (own[0] + shared[0])
    rounded, raised, lowered = (
        jnp.concatenate([found[block].whole[:, None], found[block].tails], axis=1)
        for block in (Block(kind, 0) for kind in ("rounded", "raised", "lowered"))
    )
    rounded = _cleaned(rounded, jnp.append(0.0, floor))
    atom_noise = stop_gradient(floor / 4 + relative * jnp.abs(rounded[0, 1:]))
    atoms = locate_atoms(rounded, raised[0], lowered[0], atom_noise, points, step, smooth.reach[0])
    rest = [
        _cleaned(found[b].tails - found[Block("atomic", b.level)].tails, floor[:: 2**b.level])
        for b in versions
    ]
    return Table(smooth, stacked(rest, atoms))


def _cleaned(tails: Array, floor: Array) -> Array:
    """Zero where the probability is only round-off, so that a bounded law really ends."""
    return tails - stop_gradient(jnp.where(jnp.abs(tails[0]) < floor, tails, 0.0))
