"""A total's law on a run of lattices, read as a claim size."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import Condition, replace
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.sizes.held_as_table import HeldAsTable
from jaxrisk.methods.lattice.read.money_law import (
    CENTRED,
    RINGING,
    SIDES,
    STENCIL,
    one_sided,
    stencil_weights,
)
from jaxrisk.numerics.roots import bisect, implicit_root

# Atoms' amounts are recovered from a lattice, to about this relative accuracy.
_ON_ATOM = 1e-11
# Below this, one less the survival function is only noise.
_LEAST_CDF = 1e-13
# A corner is read from one side only if no other lies within this many cells.
_CLEARANCE = 16


class TabulatedTotal(HeldAsTable):
    """Rising windows, in each of which `tails[r]` gives `E[S^r; S > x]` less the listed atoms.

    `wholes[r]` is `E[S^r; S > 0]` as each window sees it, without any infinite part. `marks` holds
    the lowest amount covered, the median and the highest. `corners` are the amounts of the largest
    atoms, where the density jumps. Any rows of `tails` past the third are those of a group's lines,
    which take `shares` of each atom.
    """

    highs: Array
    origins: Array
    steps: Array
    tails: Array
    wholes: Array
    amounts: Array
    masses: Array
    shares: Array
    corners: Array
    marks: Array
    index: Array

    @property
    def _one_number(self) -> Array:
        return self.index

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(~jnp.isnan(self.index), lambda: "a parameter of its model is invalid.")

    def _window(self, x: Array) -> Array:
        at = stop_gradient(jnp.minimum(x, self.marks[2]))
        return jnp.minimum(jnp.sum(at[..., None] > self.highs, axis=-1), len(self.highs) - 1)

    def _nearest_corner(self, x: Array) -> tuple[Array, Array]:
        """The corner nearest to x, and its distance from the next."""
        corners, x = stop_gradient((self.corners, x))
        gaps = jnp.abs(corners - corners[:, None]) + np.diag(np.full(len(corners), np.inf))
        nearest = jnp.abs(x[..., None] - corners).argmin(axis=-1)
        return corners[nearest], gaps.min(axis=1)[nearest]

    def _read(
        self, power: int, x: Array, slope: bool = False, window: Array | np.ndarray | None = None
    ) -> Array:
        size, window = self.tails.shape[2], self._window(x) if window is None else window
        at, step = jnp.clip(x, self.marks[0], self.marks[2]), self.steps[window]
        place = jnp.maximum((at - self.origins[window]) / step - 0.5, 0.0)
        cell, side = jnp.floor(stop_gradient(place)), None
        if len(self.corners):
            corner, room = self._nearest_corner(at)
            point, right = (corner - self.origins[window]) / step, at * (1 + _ON_ATOM) >= corner
            lone = (room > _CLEARANCE * step) & (point > _CLEARANCE)
            side, cell = one_sided(place, cell, jnp.round(point), lone, right)
        cell = jnp.clip(stop_gradient(cell), -STENCIL[0], size - 1 - STENCIL[-1])
        index, t = (
            (window * size + cell.astype(int))[..., None] + STENCIL,
            (place - cell)[..., None],
        )
        if side is None:
            weights = stencil_weights(CENTRED, t, slope)
        else:
            ways = [stencil_weights(matrix, t, slope) for matrix in SIDES]
            weights = jnp.select([side[..., None] == way for way in range(len(ways))], ways)
        value = jnp.sum(self.tails[power].ravel()[index] * weights, axis=-1)
        return value / step if slope else value

    def _above(self, power: int, x: Array) -> Array:
        value = self._read(power, x)
        if len(self.amounts):
            jumps = jax.lax.cumsum(self.masses * self.amounts**power, reverse=True)
            first = jnp.searchsorted(self.amounts, stop_gradient(x) * (1 + _ON_ATOM), side="right")
            value += jnp.append(jumps, 0.0)[first]
        return jnp.where(x <= 0, self.wholes[power, 0], jnp.where(jnp.isinf(x), 0.0, value))

    def _corner_seams(self) -> tuple[Array, Array]:
        """Where the reading changes sides around each corner, and the mass that it skips there."""
        corners, window = self.corners[:, None], self._window(self.corners)[:, None]
        origin, step = self.origins[window], self.steps[window]
        point = jnp.round((corners - origin) / step) + np.array([-1, 1]) * (RINGING + 1)
        seams = jnp.append(stop_gradient(origin + point * step), corners)
        seams = jnp.clip(seams, self.marks[0], self.marks[2])
        before, after = self._read(0, seams * np.array([[1 - 2 * _ON_ATOM], [1 + 1e-13]]))
        return seams, before - after

    def _seams(self) -> tuple[Array, Array]:
        """Where each window starts, and the mass that the one before disagrees with it about."""
        windows = np.arange(len(self.highs))
        starts = jnp.minimum(jnp.append(self.marks[0], self.highs[:-1]), self.marks[2])
        before, after = self._read(
            0, starts, window=np.array([np.maximum(windows - 1, 0), windows])
        )
        before = before.at[0].set(self.wholes[0, 0] - self.masses.sum())
        return starts, jnp.where(jnp.isfinite(self.highs), before - after, 0.0)

    def _pieces(self) -> tuple[Piece, ...]:
        """Lumps make the mass exact, since an error in it would not shrink in a sum of claims."""
        near, typical, far = stop_gradient(self.marks)
        low = jnp.minimum(jnp.min(self.origins), near * (1 - 1e-9))
        breaks, _ = lump = self._seams()
        if len(self.corners):
            seams, skipped = self._corner_seams()
            lump = jnp.append(lump[0], seams * (1 - 1e-9)), jnp.append(lump[1], skipped)
            breaks = jnp.append(breaks, seams)

        def log_density(x: Array) -> Array:
            return jnp.log(jnp.maximum(-self._read(0, x, slope=True), 1e-150))

        spread = (near - low, typical - low, far - low)
        return (Piece(log_density, near, far, *spread, low, lump=lump, breaks=breaks),)

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        return (self.amounts, self.masses) if len(self.amounts) else None

    def _sf(self, x: Array) -> Array:
        value, positive = self._above(0, x), self.wholes[0, 0]
        value = jnp.where(value > positive, positive, jnp.where(value < 0, 0.0, value))
        return jnp.where(x < 0, 1.0, value)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        above = self._sf(x)
        return jnp.where((x > 0) & (1 - above < _LEAST_CDF), _LEAST_CDF, 1 - above), above

    def _invert(self, p: Array, q: Array) -> Array:
        law, tail = stop_gradient((self, q))
        ends = (end + 0 * tail for end in jnp.log(law.marks[::2]))
        root = jnp.exp(bisect(lambda y: law._sf(jnp.exp(y)) > tail, *ends))
        slope = law._read(0, root, slope=True)
        found = implicit_root(lambda x: self._sf(x) - q, root, slope, 1e-6 * root)
        if len(self.amounts):
            atom = self.amounts[jnp.searchsorted(law.amounts, root * (1 - _ON_ATOM))]
            found = jnp.where(jnp.abs(atom - root) < 2 * _ON_ATOM * root, atom, found)
        positive = law.wholes[0, 0]
        return jnp.where((tail >= positive) & (positive < 1 - _LEAST_CDF), 0.0, found)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        above, infinite = self._above(_power(order), x), self.index <= order
        below = self.wholes[_power(order)][self._window(x)] - above
        return (
            jnp.where(infinite & (x == jnp.inf), jnp.inf, below),
            jnp.where(infinite & (x < jnp.inf), jnp.inf, jnp.where(above < 0, 0.0, above)),
        )

    def parts(self, x: Array) -> Array:
        """Each line's mean where the total is x, with shape `(lines, points)`."""
        slopes = jax.vmap(lambda rows: replace(self, tails=rows[None])._read(0, x, slope=True))
        shares = jnp.maximum(-slopes(self.tails[3:]), 1e-100)
        if len(self.amounts):
            atom = jnp.searchsorted(*stop_gradient((self.amounts, x * (1 - _ON_ATOM))))
            on_atom = (jnp.abs(self.amounts[atom] - x) <= _ON_ATOM * x) & (self.masses[atom] > 0)
            shares = jnp.where(on_atom, self.shares[atom].T, shares)
        return x * shares / shares.sum(axis=0)

    def _typical(self) -> Array:
        return self.marks[1]

    def _tail_index(self) -> Array:
        return self.index


def _power(order: float) -> int:
    if order not in (0, 1, 2):
        raise ValueError(f"A tabulated total has moments of order 1 and 2 only, not {order}.")
    return int(order)
