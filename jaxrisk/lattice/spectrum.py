"""Transforms on the money lattice, at three resolutions from one FFT."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1
from jaxrisk.lattice.columns import Columns
from jaxrisk.lattice.measure import Measure
from jaxrisk.lattice.nodes import Grid, Panels, cell_moments

# Row i holds the cubic Lagrange weight of point i - 1, as a polynomial in t.
_CUBIC = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6
# After its frequencies, each block holds the transform at z = 1: of the whole law, of the law
# less its dropped claims, halfway between them and off the real axis, and of the atom at zero.
POINT_COLUMNS = 4
HALFWAY = 0.5 + 0.5j
# Atoms are weighted by exp(+-RESIDUAL_TILT * r), where r is the distance that rounding moved them.
RESIDUAL_TILT = 0.25


class Block(NamedTuple):
    """A run of columns for a lattice `2^level` times coarser than the finest."""

    kind: str
    level: int
    check: int = 0

    def width(self, size: int) -> int:
        return (size >> self.level) // 2 + 1 + POINT_COLUMNS


def covered_cells(size: int) -> int:
    """The top of a tilted lattice is never read, so claims are not spread over it."""
    return size * 7 // 8


def log_points(size: int, tilt: Any, level: int = 0) -> Array:
    """`log z` at the frequencies of a real FFT."""
    points = size >> level
    return -(tilt + 2j * np.pi * np.arange(points // 2 + 1)) / points


def cubic_masses(moments: Array, size: int) -> tuple[Array, Array]:
    """Masses at points -1, 1 and 2, and at all points from 3 on, from each cell's moments."""
    cells = moments.shape[1]
    masses = sum(
        jnp.pad(
            sum(c * m for c, m in zip(row, moments, strict=True) if c), (i, size + 1 - cells - i)
        )
        for i, row in enumerate(_CUBIC)
    )
    masses = jnp.asarray(masses)
    return masses[np.array([0, 2, 3])], jnp.where(np.arange(size) > 2, masses[1:], 0.0)


def lattice_transform(near: Array, rest: Array, tilt: Any) -> Array:
    """`sum(p_j (z^j - 1))`. Small claims live on the `near` points, which keep all their digits."""
    size = rest.shape[0]
    step = expm1(log_points(size, tilt))
    decay = jnp.exp(jnp.minimum(-tilt / size * np.arange(size), 600.0))
    close = near[0] * (-step / (1 + step)) + near[1] * step + near[2] * (step * (step + 2))
    return jnp.fft.rfft(rest * decay) - rest.sum() + close


def _coarsen(transform: Array, log_z: Array) -> Array:
    """The transform after spreading each odd point over four even ones with cubic weights."""
    half = transform.shape[0] // 2 + 1
    low, mirrored = transform[:half], jnp.conj(transform[::-1][:half])
    step = expm1(log_z)[:half]
    cosh_less_one = step * step / (2 * (1 + step))
    return low + cosh_less_one**2 * (cosh_less_one + 3) / 4 * (mirrored - low)


class MoneyColumns(Columns):
    """Blocks of `z = exp(-(tilt + 2 pi i k) / size)`, for the lattice `j * step`.

    The "full" blocks hold the claim at three resolutions, and the coarsest again for each check of
    the model's quadrature. With `atoms`, "atomic" blocks hold its atoms alone in the same way, and
    "rounded" blocks hold them at their nearest points.
    """

    step: Array
    end: Array
    tilt: Array
    points: int = eqx.field(static=True)
    checks: int = eqx.field(static=True)
    atoms: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.points

    @property
    def blocks(self) -> tuple[Block, ...]:
        return _blocks(self.checks, self.atoms)

    @property
    def count(self) -> int:
        return sum(block.width(self.points) for block in self.blocks)

    def check_index(self) -> np.ndarray:
        return np.concatenate([np.full(b.width(self.points), b.check) for b in self.blocks])

    def grid(self, scale: Any) -> Grid:
        cells, knots = covered_cells(self.points), max(48, self.points // 8)
        return Grid(self.step / scale, self.end / scale, cells, knots)

    def evaluate(self, measure: Measure, scale: Any) -> Array:
        below, beyond, zero = measure.below, measure.beyond, measure.at_zero
        full = self._levels(measure.panels, measure.missed * scale / self.step)
        ends = jnp.array([below + beyond, below, below + (1 - HALFWAY) * beyond, zero], complex)
        parts = [jnp.concatenate([level + below, ends]) for level in full]
        parts += parts[-1:] * self.checks
        if self.atoms:
            atoms = [panel for panel in measure.panels if panel.atomic]
            parts += self._atom_blocks(atoms, zero + measure.atomic)
        return jnp.concatenate(parts) * scale**measure.order

    def _levels(self, panels: list[Panels], missed: Any) -> list[Array]:
        moments = cell_moments(panels, covered_cells(self.points))
        fine = lattice_transform(*cubic_masses(moments, self.points), self.tilt)
        half = _coarsen(fine, log_points(self.points, self.tilt))
        quarter = _coarsen(half, log_points(self.points, self.tilt, 1))
        # Only the finest gets back the mean that quadrature missed, so that a miss shows as error.
        return [fine + missed * expm1(log_points(self.points, self.tilt)), half, quarter]

    def _atom_blocks(self, atoms: list[Panels], mass: Any) -> list[Array]:
        def block(transform: Array, total: Any) -> Array:
            return jnp.concatenate([transform + total, jnp.full(POINT_COLUMNS, total, complex)])

        blocks = [block(level, mass) for level in self._levels(atoms, 0.0)]
        position = jnp.concatenate([jnp.zeros(1), *(p.position[0] for p in atoms)])
        weights = jnp.concatenate([jnp.zeros(1), *(p.mass[0] for p in atoms)])
        nearest = jnp.round(stop_gradient(position))
        for sign in (0, 1, -1):
            extra = weights * jnp.expm1(sign * RESIDUAL_TILT * (position - nearest))
            masses = jnp.zeros(self.points).at[nearest.astype(int)].add(weights + extra)
            near = jnp.append(0.0, masses[1:3])
            rest = jnp.where(np.arange(self.points) > 2, masses, 0.0)
            blocks.append(block(lattice_transform(near, rest, self.tilt), mass + extra.sum()))
        return blocks


@functools.cache
def _blocks(checks: int, atoms: bool) -> tuple[Block, ...]:
    blocks = [Block("full", level) for level in range(3)]
    blocks += [Block("full", 2, check) for check in range(1, checks + 1)]
    if atoms:
        blocks += [Block("atomic", level) for level in range(3)]
        blocks += [Block(kind, 0) for kind in ("rounded", "raised", "lowered")]
    return tuple(blocks)
