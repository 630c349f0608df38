"""Transforms on the money lattice, at three resolutions from one FFT."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.methods.lattice.discretise.masses import Masses, claim_masses, map_orders
from jaxrisk.methods.lattice.discretise.nodes import Grid, Panels, cell_sums
from jaxrisk.methods.lattice.transform.columns import Columns
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# Row i holds the cubic Lagrange weight of point i - 1, as a polynomial in t.
CUBIC = np.array([[0, -2, 3, -1], [6, -3, -6, 3], [0, 6, 3, -3], [0, -1, 0, 1]]) / 6
# After its frequencies, each block holds the transform at z = 1: of the whole law, of the law
# less its dropped claims, halfway between them and off the real axis, and of the atom at zero.
POINT_COLUMNS = 4
HALFWAY = 0.5 + 0.5j
_POINTS = np.array([[1, 1, 1, 0], [1, 0, 1 - HALFWAY, 0], [0, 0, 0, 1]])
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


def z_less_one(points: Any, frequency: Any, tilt: Any) -> Array:
    """`z - 1` at `z = exp(-(tilt + 2 pi i frequency) / points)`."""
    xp = frequency.__array_namespace__()
    half = np.pi * frequency / points
    turn = -2 * xp.sin(half) ** 2 - 1j * xp.sin(2 * half)
    return computed_once(jnp.expm1(-tilt / points) * (turn + 1) + turn)


def frequencies(size: int) -> Any:
    """In NumPy where tables of sines compile faster than the sine itself."""
    return (np if size <= 1 << 15 else jnp).arange(size // 2 + 1)


def lattice_transform(shares: Array, size: int, tilt: Any, extra_mean: Any = 0.0) -> Array:
    """`sum(p_j (z^j - 1))`, where `shares[i, cell]` is mass at the point `cell + i - 1`.

    Small claims live on the points -1 to 2, which bypass the FFT and so keep all their digits.
    """
    spare = size + 1 - shares.shape[1]
    masses = sum(jnp.pad(row, (i, spare - i)) for i, row in enumerate(jnp.unstack(shares)))
    near, rest = jnp.split(computed_once(masses), [4])
    step = z_less_one(size, frequencies(size), tilt)
    back = z_less_one(size, -frequencies(size), -tilt)
    decay = jnp.exp(jnp.minimum(-tilt / size * jnp.arange(3, size), 600.0))
    close = near[0] * back + (near[2] + extra_mean + near[3] * (step + 2)) * step
    return jnp.fft.rfft(jnp.pad(rest * decay, (3, 0))) - rest.sum() + close


def _coarsen(transform: Array, tilt: Any) -> Array:
    """The transform after spreading each odd point over four even ones with cubic weights."""
    size = 2 * (len(transform) - 1)
    kept = frequencies(size // 2)
    low, mirrored = transform[: len(kept)], jnp.conj(transform[::-1][: len(kept)])
    cosh_less_one = -z_less_one(size, kept, tilt) * z_less_one(size, -kept, -tilt) / 2
    return low + computed_once(cosh_less_one**2 * (cosh_less_one + 3) / 4) * (mirrored - low)


@program(static_argnums=1)
def _at_three_levels(shares: Array, size: int, tilt: Any, missed: Any) -> list[Array]:
    fine = computed_once(lattice_transform(shares, size, tilt))
    half = _coarsen(fine, tilt)
    # Only the finest gets back the mean that quadrature missed, so that a miss shows as error.
    restored = missed * z_less_one(size, frequencies(size), tilt)
    return [fine + restored, half, _coarsen(half, tilt)]


class MoneyColumns(Columns):
    """Blocks of `z = exp(-(tilt + 2 pi i k) / size)`, for the lattice `j * step`.

    The "full" blocks hold the claim at three resolutions, and the coarsest again for each check of
    the model's quadrature. With `atoms`, "atomic" blocks hold its atoms alone in the same way, and
    "rounded" blocks hold them at their nearest points. Without `coarse` there is only the first.
    """

    pools = True

    step: Array
    end: Array
    tilt: Array
    points: int = eqx.field(static=True)
    checks: int = eqx.field(static=True)
    atoms: bool = eqx.field(static=True)
    depth: int = eqx.field(static=True, default=1)
    coarse: bool = eqx.field(static=True, default=True)

    @property
    def fineness(self) -> int:
        return self.points * self.depth

    @property
    def size(self) -> int:
        return self.points

    @property
    def blocks(self) -> tuple[Block, ...]:
        return _blocks(self.checks, self.atoms) if self.coarse else (Block("full", 0),)

    @property
    def count(self) -> int:
        return sum(block.width(self.points) for block in self.blocks)

    def check_index(self) -> np.ndarray:
        return np.concatenate([np.full(b.width(self.points), b.check) for b in self.blocks])

    def grid(self, scale: Any) -> Grid:
        cells, knots = covered_cells(self.points), max(48, self.points // 8)
        return Grid(self.step / scale, self.end / scale, cells, knots)

    def of_claim(self, claim: Any, order: int, scale: Any) -> list[Array]:
        orders = claim_masses(claim, self.grid(scale), order)
        if order == 0:
            return [self.evaluate(orders[0], scale)]
        return map_orders(lambda masses: self.evaluate(masses, scale), orders)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        below, beyond, zero = masses.below, masses.beyond, masses.at_zero
        full = self._levels(masses.panels, masses.missed * scale / self.step)
        ends = below * _POINTS[0] + beyond * _POINTS[1] + zero * _POINTS[2]
        parts = [part for level in full for part in (level + below, ends)]
        parts += parts[-2:] * self.checks
        if self.atoms:
            atoms = [panel for panel in masses.panels if panel.atomic]
            parts += self._atom_blocks(atoms, zero + masses.atomic)
        columns = jnp.concatenate(parts)
        return columns if isinstance(scale, float) and scale == 1 else columns * scale**masses.order

    def _levels(self, panels: list[Panels], missed: Any) -> list[Array]:
        shares = cell_sums(panels, covered_cells(self.points), CUBIC)
        return _at_three_levels(shares, self.points, self.tilt, missed)[: len(self.blocks)]

    def _atom_blocks(self, atoms: list[Panels], mass: Any) -> list[Array]:
        def block(transform: Array, total: Any) -> Array:
            return jnp.pad(transform, (0, POINT_COLUMNS)) + total

        position = jnp.concatenate([jnp.zeros(1), *(p.position[0] for p in atoms)])
        weights = jnp.concatenate([jnp.zeros(1), *(p.mass[0] for p in atoms)])
        nearest = jnp.round(stop_gradient(position))

        def rounded(sign: Any) -> Array:
            extra = weights * jnp.expm1(sign * RESIDUAL_TILT * (position - nearest))
            masses = jnp.zeros(self.points - 1).at[nearest.astype(int)].add(weights + extra)
            shares = jnp.pad(masses[None], ((1, 0), (0, 0)))
            return block(lattice_transform(shares, self.points, self.tilt), mass + extra.sum())

        blocks = [block(level, mass) for level in self._levels(atoms, 0.0)]
        return [*blocks, jax.vmap(rounded)(np.array([0.0, 1.0, -1.0])).ravel()]


@functools.cache
def _blocks(checks: int, atoms: bool) -> tuple[Block, ...]:
    blocks = [Block("full", level) for level in range(3)]
    blocks += [Block("full", 2, check) for check in range(1, checks + 1)]
    if atoms:
        blocks += [Block("atomic", level) for level in range(3)]
        blocks += [Block(kind, 0) for kind in ("rounded", "raised", "lowered")]
    return tuple(blocks)
