"""A model's law on one money lattice, in several versions whose spread measures the error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.placement.region import MARGIN, Region
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.read.atoms import Atoms, locate_atoms
from jaxrisk.methods.lattice.read.invert import invert, row_signs, untilt
from jaxrisk.methods.lattice.read.money_law import FORGIVEN, MoneyLaw
from jaxrisk.methods.lattice.transform.moments import moment_factors
from jaxrisk.methods.lattice.transform.money import Block, MoneyColumns, covered_cells
from jaxrisk.methods.lattice.transform.schemes import SchemeColumns
from jaxrisk.runtime.program import program

NOISE_VERSION = 3


class Resolution(NamedTuple):
    """Everything about a lattice that is fixed at compile time.

    A model that `_deepens` makes its quadrature as fine as on `depth` times the points. Without
    `coarse`, the table holds the finest version alone, and says nothing of its error.
    """

    size: int
    layout: Rows
    atoms: bool = False
    scheme: str = "cubic"
    depth: int = 1
    coarse: bool = True


class Table(NamedTuple):
    """Versions of a law, stacked: fine, half, quarter, fine plus noise, then the model's checks.

    `smooth` reads everything as continuous. `parted` holds the atoms apart, if asked to.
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
    # The coarser versions should fall on the atoms too.
    return jnp.where(divides, unit, wanted), jnp.where(parts >= 16, parts - parts % 4, parts)


class _Spectrum(NamedTuple):
    """The transform and its factors, on the points `(shift + j) / parts * unit`."""

    log: Array
    factors: Array
    columns: MoneyColumns
    shift: Array
    parts: Array
    unit: Array


@program(static_argnums=3)
def _transform(
    model: Model, region: Region, unit: Any, resolution: Resolution, probe: Any
) -> _Spectrum:
    size = resolution.size
    unit, parts = _align(region, size, unit)
    step = unit / parts
    tilt = jnp.where(region.tilt < 0, region.tilt * step * size / region.span, region.tilt)
    end = jnp.minimum(region.width + MARGIN * step, covered_cells(size) * step)
    checks, coarse = check_count(model), resolution.coarse
    columns = MoneyColumns(
        step, end, tilt, size, checks * coarse, resolution.atoms, resolution.depth, coarse
    )
    seen = columns if resolution.scheme == "cubic" else SchemeColumns(columns, resolution.scheme)
    shift = jnp.floor(region.low / step / 4) * 4
    return _Spectrum(
        *moment_factors(model, seen, resolution.layout, probe), columns, shift, parts, unit
    )


def tabulate(
    model: Model, region: Region, unit: Any, resolution: Resolution, probe: Any = None
) -> Table:
    """The law over a region. The step divides `unit` where that is at least one step."""
    # The halves compile apart, so that a new model reuses the second.
    return _table(_transform(model, region, unit, resolution, probe), region, resolution.layout)


@program(static_argnums=2)
def _table(spectrum: _Spectrum, region: Region, layout: Rows) -> Table:
    log, factors, columns, shift, parts, unit = spectrum
    size, step, tilt, blocks = columns.size, columns.step, columns.tilt, columns.blocks
    found = invert(
        log, factors, [size >> block.level for block in blocks], tilt, shift, step, region.local
    )
    tails = dict(zip(blocks, found.tails, strict=True))
    points = (shift + jnp.arange(size)) / parts * unit
    growth = untilt(size, tilt)
    wrapped = jnp.exp(jnp.minimum(region.wrap_log - region.wrap_rate * points, 0.0))
    own = found.own_noise[:, None] * growth + found.row_sizes[:, None] * wrapped * (tilt < 0)
    shared = found.shared_noise[:, None] * growth
    relative = jnp.minimum(jnp.exp(-jnp.abs(tilt)), wrapped / (jnp.abs(found.tails[0][0]) + 1e-300))
    relative = stop_gradient(jnp.where(tilt > 0, relative, 0.0) + 1e-14)
    noise = row_signs(len(own), layout) * (own + relative * jnp.abs(found.tails[0])) + shared
    # Part of the round-off changes from point to point, and a density magnifies that part.
    noise += (
        found.own_noise[:, None]
        * growth
        * ((jnp.arange(size) + np.arange(len(own))[:, None]) % 3 - 1)
        / 4
    )
    own, shared, noise = stop_gradient((own, shared, noise))

    versions = [Block("full", level) for level in ((0, 1, 2, 0) if columns.coarse else (0,))]
    versions += [Block("full", 2, check) for check in range(1, columns.checks + 1)]
    chosen = np.array([blocks.index(block) for block in versions])

    def stacked(rows: list[Array], atoms: Atoms | None, noisy: Any = True) -> MoneyLaw:
        if columns.coarse:
            rows[NOISE_VERSION] += noise * noisy
        return MoneyLaw(
            tails=jnp.stack([jnp.pad(tail, ((0, 0), (0, size - tail.shape[1]))) for tail in rows]),
            origin=jnp.full(len(versions), points[0]),
            step=step * np.array([2.0**block.level for block in versions]),
            whole=found.whole[chosen],
            positive=found.positive[chosen],
            reach=jnp.full(len(versions), points[0] + columns.end - 4 * step),
            atoms=atoms,
            layout=layout,
        )

    smooth = stacked([tails[block] for block in versions], None)
    if not columns.atoms:
        return Table(smooth, None)
    floor = 8 * (own[0] + shared[0])
    rounded, raised, lowered = (
        jnp.concatenate([found.whole[blocks.index(block), :, None], tails[block]], axis=1)
        for block in (Block(kind, 0) for kind in ("rounded", "raised", "lowered"))
    )
    rounded = _cleaned(rounded, jnp.append(0.0, floor))
    atom_noise = stop_gradient(floor / 4 + relative * jnp.abs(rounded[0, 1:]))
    atoms = locate_atoms(rounded, raised[0], lowered[0], atom_noise, points, step, smooth.reach[0])
    lost = found.lost[chosen, :, None]
    rest = [
        _cleaned(tails[b] - tails[Block("atomic", b.level)] - flat, floor[:: 2**b.level])
        for b, flat in zip(versions, lost, strict=True)
    ]
    jumps = rounded[0, 1:]
    noisy = (rest[0][0] != 0) | ((jumps != 0) & (4 * atom_noise > FORGIVEN * (jumps + lost[0, 0])))
    return Table(smooth, stacked(list(map(jnp.add, rest, lost)), atoms, noisy))


def _cleaned(tails: Array, floor: Array) -> Array:
    """Zero where the probability is only round-off, so that a bounded law really ends."""
    return tails - stop_gradient(jnp.where(jnp.abs(tails[0]) < floor, tails, 0.0))
