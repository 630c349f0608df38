"""The basis of the joint lattice, on which each line's claims move along one axis."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.mixing import fold_blocks
from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid, cell_sums, nodes_above, panels_below
from jaxrisk.methods.lattice.transform.columns import Columns, LatticeBasis
from jaxrisk.methods.lattice.transform.money import CUBIC, covered_cells, lattice_transform


class Axes(NamedTuple):
    """Axis a has the points `(shift[a] + j) * step[a]`, and drops claims above `end[a]`.

    It is `exact` if its lines never fall between points.
    """

    shift: Array
    step: Array
    end: Array
    exact: Array
    tilt: Array


class _AxisColumns(Columns):
    """Every frequency of a complex FFT, then the whole law and its atom at zero."""

    step: Array
    end: Array
    tilt: Array
    points: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.points

    @property
    def count(self) -> int:
        return self.points + 2

    def grid(self, scale: Any) -> Grid:
        return Grid(self.step, self.end, covered_cells(self.points), max(96, self.points // 4))

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        shares = cell_sums(masses.panels, covered_cells(self.points), CUBIC)
        half = lattice_transform(shares, self.points, self.tilt, masses.missed / self.step)
        ends = jnp.array([masses.below + masses.beyond, masses.at_zero], complex)
        return jnp.concatenate([half + masses.below, jnp.conj(half[-2:0:-1]) + masses.below, ends])


def _last_axis(columns: Array) -> Array:
    """The last axis needs only half its frequencies, since the law is real."""
    points = columns.shape[-1] - 2
    return jnp.concatenate([columns[..., : points // 2 + 1], columns[..., points:]], axis=-1)


class JointBasis(Basis):
    """`tags[k, a]` is 1 if line k lies on axis a, whose amounts are weighted by `exp(e[a] x)`."""

    tags: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    axes: Axes
    e: Array
    check: Array
    points: int = eqx.field(static=True)
    order: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.points

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.points + 2,) * (len(self.e) - 1) + (self.points // 2 + 3,)

    @property
    def column_count(self) -> int:
        return int(np.prod(self.shape))

    def check_index(self) -> np.ndarray:
        return np.zeros(1, int)

    def pick(self, versions: Array) -> Array:
        own = jnp.asarray(versions)[..., jnp.where(self.check < versions.shape[-1], self.check, 0)]
        return jnp.broadcast_to(own[..., None], (*own.shape, self.column_count))

    def _along_axis(self) -> LatticeBasis:
        axis, (_, step, end, _, tilt) = self.tags[0].argmax(), self.axes
        columns = _AxisColumns(step[axis], end[axis], tilt, self.points)
        return LatticeBasis(self.e[axis].reshape(1, 1), columns, self.order)

    def _spread(self, columns: Array) -> Array:
        count = len(self.e)
        rows = [columns] * (count - 1) + [_last_axis(columns)]
        terms = (
            (self.tags[0, a] * row).reshape(-1, *(1,) * (count - 1 - a))
            for a, row in enumerate(rows)
        )
        return functools.reduce(jnp.add, terms).ravel()

    def transform(self, claim: Any) -> Array:
        return self._spread(self._along_axis().transform(claim))

    def reweighted(self, claim: Any) -> tuple[Array, Array, Callable[[Array], Array]]:
        points, is_atom, transform = self._along_axis().reweighted(claim)
        return points, is_atom, lambda weights: self._spread(transform(weights))

    def shared(self, claim: Any, loadings: Array) -> Array:
        return self.split(claim, lambda x: loadings[:, None] * x)

    def split(self, claim: Any, parts: Callable[[Array], Array]) -> Array:
        coarse = nodes_above(claim, 0.0, 64, 1)[0]
        seen = self.tags.T @ parts(jnp.where(coarse > 0, coarse, claim._typical()))
        within = ((seen > 0) & (seen <= self.axes.end[:, None])).any(axis=0)
        end = stop_gradient(1.3 * jnp.where(within, coarse, 1e-9 * claim._typical()).max())
        points, masses = self._nodes(claim, end)
        return self._of_points(parts(points), masses)

    def tabled(self, total: Any, amounts: Array) -> Array:
        return self._of_points(amounts, total.probs)

    def reweighted_split(self, claim: Any) -> tuple[Array, Callable[[Array, Array], Array]]:
        points, masses = self._nodes(claim, self.axes.end.sum())
        return points, lambda weights, shares: self._of_points(shares * points, masses * weights)

    def _nodes(self, claim: Any, end: Array) -> tuple[Array, Array]:
        grid = Grid(end / self.points, end, self.points, 64)
        near, (far, far_mass, _) = (
            panels_below(claim, grid),
            nodes_above(claim, end, 96, grid.atom_capacity),
        )
        points = jnp.concatenate([*((p.position * grid.step).ravel() for p in near), far])
        masses = jnp.concatenate([*(p.mass.ravel() for p in near), far_mass])
        return jnp.where(points > 0, points, claim._typical()), jnp.where(points > 0, masses, 0.0)

    def _of_points(self, amounts: Array, masses: Array) -> Array:
        """The transform, less one, of masses at which line k has `amounts[k]`."""
        axes, count = self.axes, len(self.e)
        log_z = -(axes.tilt + 2j * np.pi * np.arange(self.points)) / self.points
        stencil = jnp.exp(np.arange(-1, 3)[:, None] * log_z)

        def on_axis(x: Array, step: Array, end: Array, e: Array) -> Array:
            place = jnp.where(x <= end, x / step, 0.0)
            cell = jnp.floor(stop_gradient(place))
            weights = jnp.stack([(place - cell) ** power for power in range(4)], axis=1) @ CUBIC.T
            waves = (x <= end)[:, None] * jnp.exp(cell[:, None] * log_z) * (weights @ stencil)
            growth = 1 + e * x * (1 + e * x / 2)
            return growth[:, None] * jnp.column_stack([waves, jnp.ones_like(x), x == 0])

        def add(total: Array, x: Array, mass: Array) -> Array:
            *first, last = jax.vmap(on_axis)(x.T, axes.step, axes.end, self.e)
            outer = mass[:, None].astype(complex)
            for factor in first:
                outer = (outer[:, :, None] * factor[:, None]).reshape(len(mass), -1)
            return total + (outer.T @ _last_axis(last)).ravel() - mass.sum()

        block = max(8, (1 << 21) // self.points ** max(count - 1, 1))
        start = jnp.zeros(self.column_count, complex)
        return fold_blocks(add, start, amounts.T @ self.tags, masses, block)
