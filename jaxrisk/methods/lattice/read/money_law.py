"""Reading a law off the money lattice, to fourth order."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from numpy.polynomial import Polynomial

from jaxrisk.core.parameters import replace
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.read.atoms import Atoms
from jaxrisk.numerics.roots import bisect, find_root, implicit_root
from jaxrisk.runtime.program import program

STENCIL = np.arange(-2, 4)
# Tail sums ring over this many points on each side of a jump in the density.
RINGING = 4
# Round-off up to this share of a probability is ignored, so that a level can lie on a jump.
FORGIVEN = 1e-8


def _reading_matrix(nodes: np.ndarray) -> np.ndarray:
    """Maps tail sums at the stencil to the coefficients of `P + P'' / 24`.

    P interpolates them at `nodes`. The second term undoes the midpoint rule's error.
    """
    matrix = np.zeros((len(STENCIL), len(STENCIL)))
    for node in nodes:
        basis = Polynomial.fromroots(nodes[nodes != node])
        basis = basis / basis(node)
        matrix[node - STENCIL[0], : len(nodes)] = (basis + basis.deriv(2) / 24).coef
    return matrix


CENTRED = _reading_matrix(STENCIL)
SIDES = np.stack([CENTRED, _reading_matrix(STENCIL[:4]), _reading_matrix(STENCIL[2:])])


def one_sided(place: Array, cell: Array, point: Array, exists: Any, right: Any) -> Any:
    """Which of `SIDES` reads a place near a jump in the density at `point`, and from what cell."""
    beside = exists & (jnp.abs(place + 0.5 - point) < RINGING + 1)
    clear = point + jnp.where(right, RINGING - 1, -RINGING - 2)
    return jnp.where(beside, 1 + right.astype(int), 0), jnp.where(beside, clear, cell)


@program(static_argnums=2)
def stencil_weights(matrix: Any, t: Array, slope: bool = False) -> Array:
    total = jnp.zeros(len(STENCIL))
    for power in range(len(STENCIL) - 1, int(slope) - 1, -1):
        total = total * t + matrix[:, power] * (power if slope else 1)
    return total


class MoneyLaw(Law):
    """`tails[:, j]` are the rows summed over points above j, which is at `origin + j * step`.

    With `atoms`, the tails hold only the rest of the law.
    """

    tails: Array
    origin: Array
    step: Array
    whole: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    positive: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    reach: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    atoms: Atoms | None
    layout: Rows = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    @program
    def _stencil(self, x: Any) -> tuple[Array, Array, Any]:
        """The points to read for x, its place among them, and the matrix to read them with."""
        place = jnp.maximum((x - self.origin) / self.step - 0.5, 0.0)
        cell, matrix = jnp.floor(stop_gradient(jnp.nan_to_num(place))), CENTRED
        if self.atoms is not None:
            # The density jumps at an atom and rings around it, so it is read from one side.
            exists, amount = self.atoms.landmark_near(x)
            point = jnp.round((amount - self.origin) / self.step)
            side, cell = one_sided(place, cell, point, exists, x >= amount * (1 - 1e-13))
            matrix = jnp.asarray(SIDES)[side]
        cell = jnp.clip(stop_gradient(cell), -STENCIL[0], self.tails.shape[1] - 1 - STENCIL[-1])
        return cell.astype(int) + STENCIL, place - cell, matrix

    def _smooth(self, x: Any, slope: bool = False) -> Array:
        index, t, matrix = replace(self, tails=self.tails[:1])._stencil(x)
        return jnp.sum(self.tails[:, index] * stencil_weights(matrix, t, slope), axis=1)

    def _rows_above(self, x: Array) -> Array:
        return self._smooth(x) + (0.0 if self.atoms is None else self.atoms.rows_above(x))

    def density_rows(self, x: Array) -> Array:
        return -self._smooth(x, slope=True) / self.step

    def _atom_rows(self, x: Array) -> Array:
        return super()._atom_rows(x) if self.atoms is None else self.atoms.rows_at(x)

    def _quantile(self, tail: Array) -> Array:
        survival = replace(self, tails=self.tails[:1])
        found = survival._smooth_quantile(tail) if self.atoms is None else survival._search(tail)
        return found + jnp.where(found < self.reach, 0.0, jnp.nan)

    def _smooth_quantile(self, tail: Array) -> Array:
        tails = self.tails[0]
        points = jnp.arange(len(tails))
        # The last crossing, since the first few points ring around any mass near zero.
        readable = points < (self.reach - self.origin) / self.step
        cell = jnp.where(readable & (tails > tail), points, 0).max()
        cell = jnp.clip(cell, -STENCIL[0], len(tails) - 1 - STENCIL[-1])
        local = tails[cell + STENCIL]
        curve = jnp.sum(local[:, None] * CENTRED, axis=0)[::-1]
        start = jnp.nan_to_num((local[2] - tail) / (local[2] - local[3]))
        t = find_root(lambda t: 1 - jnp.polyval(curve, t, unroll=6) / tail, start, -2.5, 3.0)
        bracketed = (local[0] > tail) & (local[-1] <= tail)
        return self.origin + (cell + 0.5 + t) * self.step + jnp.where(bracketed, 0.0, jnp.nan)

    def _search(self, tail: Array) -> Array:
        assert self.atoms is not None
        frozen, atoms, target = stop_gradient((self, self.atoms, tail))
        atoms = atoms._replace(tails=atoms.tails[:1])

        def too_low(x: Array) -> Array:
            # A level within the noise of a jump's top is on that jump.
            survival = frozen._smooth(x)[0] + atoms.rows_above(x, exact=True)[0]
            forgiven = jnp.minimum(4 * atoms.noise_at(x), FORGIVEN * target)
            return survival > target + forgiven + 4e-16 * jnp.minimum(1, 1e6 * target)

        root = bisect(too_low, frozen.origin, frozen.reach)
        on_atom, amount = self.atoms.snap(root)
        jumps = self.atoms.rows_above(root)[0]
        between = implicit_root(
            lambda x: self._smooth(x)[0] + jumps - tail,
            root,
            frozen._smooth(root, slope=True)[0] / frozen.step,
            jnp.where(on_atom, 0.0, frozen.step),
        )
        return jnp.where(on_atom, amount, between) + jnp.where(too_low(root), jnp.nan, 0.0)
