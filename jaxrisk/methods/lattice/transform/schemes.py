"""The textbook ways to put a claim on a lattice, for comparison with published results."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid, Panels
from jaxrisk.methods.lattice.transform.columns import Columns
from jaxrisk.methods.lattice.transform.money import MoneyColumns

SCHEMES = ("cubic", "rounding", "lower", "upper", "mean-preserving")
# An atom this close to a point, in steps, is on it.
_ON_POINT = 1e-9


def _moved(position: Array, mass: Array, scheme: str) -> tuple[Array, Array]:
    if scheme == "mean-preserving":
        left = jnp.floor(stop_gradient(position))
        share = position - left
        return jnp.append(left, left + 1), jnp.append(mass * (1 - share), mass * share)
    offset = {"rounding": 0.5 - _ON_POINT, "lower": _ON_POINT, "upper": 1 - _ON_POINT}[scheme]
    return jnp.floor(stop_gradient(position) + offset), mass


class SchemeColumns(Columns):
    """Money columns for claims first moved to lattice points, where the lattice is exact."""

    inner: MoneyColumns
    scheme: str = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def count(self) -> int:
        return self.inner.count

    def check_index(self) -> np.ndarray:
        return self.inner.check_index()

    def grid(self, scale: Any) -> Grid:
        # Half cells, because rounding changes its answer in the middle of a cell.
        step, end, cells, knots = self.inner.grid(scale)
        return Grid(step / 2, end, 2 * cells, max(knots, 512))

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        step, _, cells, _ = self.inner.grid(scale)
        position = jnp.concatenate([panel.position.ravel() for panel in masses.panels]) / 2
        mass = jnp.concatenate([panel.mass.ravel() for panel in masses.panels])
        mass = mass / jnp.where(position > 0, position * step, 1.0) ** masses.order
        points, mass = _moved(position, mass, self.scheme)
        # Mass too small for any node to find goes where the smallest claims go.
        if masses.order == 0 and self.scheme == "upper":
            points, mass = (
                jnp.append(points, 1.0),
                jnp.append(mass, masses.below - masses.at_zero - mass.sum()),
            )
        mass = jnp.where(points > 0, mass, 0.0) * (points * step) ** masses.order
        cell = jnp.minimum(points.astype(int), cells - 1)
        below = mass.sum() if masses.order else masses.below
        moved = masses._replace(
            panels=[Panels(points[None], mass[None], cell, atomic=True)],
            below=below,
            at_zero=below - mass.sum(),
            atomic=mass.sum(),
            missed=0.0,
        )
        return self.inner.evaluate(moved, scale)
