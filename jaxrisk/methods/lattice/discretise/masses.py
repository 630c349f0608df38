"""A claim size, or `x^r` times it, as the lattice sees it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.methods.lattice.discretise.nodes import Grid, Panels, nodes_above, panels_below
from jaxrisk.runtime.hints import stack_rows
from jaxrisk.runtime.program import program


class Masses(NamedTuple):
    """Panels up to the grid's end, and exact totals.

    `below` and `beyond` are the mass up to the end and past it, and `at_zero` the mass at 0. For
    a probability law, `below` and `at_zero` are given less one. An infinite `beyond` is held as 0:
    `tail_index` says so. `missed` is the mean that the panels lack, which measures their error.
    """

    panels: list[Panels]
    below: Any
    beyond: Any
    at_zero: Any
    atomic: Any
    missed: Any
    tail_index: Any
    decay_rate: Any
    order: Any

    def amounts(self) -> tuple[Any, ...]:
        """What is in proportion to the law's mass, for a law of atoms alone."""
        return self.panels[0].mass, *self[1:6]


def pool(places: tuple[Any, ...], amounts: tuple[Array, ...], weights: Array) -> Masses:
    """The weighted sum of laws of atoms, from their stacked panels and `Masses.amounts`."""
    (position, _, cell), (mass, *totals) = places, amounts
    mass = (weights[:, None, None] * mass).reshape(1, -1)
    panels = [Panels(position.reshape(1, -1), mass, cell.ravel(), atomic=True)]
    below, beyond, at_zero, atomic, missed = (weights @ total for total in totals)
    return Masses(panels, below, beyond, at_zero, atomic, missed, jnp.inf, jnp.inf, 0)


def _finite(x: Any) -> Array:
    return jnp.where(jnp.isinf(x), 0.0, x)


def _times(panels: list[Panels], factors: list[Any]) -> list[Panels]:
    return [p._replace(mass=p.mass * factor) for p, factor in zip(panels, factors, strict=True)]


def _mass(panels: list[Panels]) -> Any:
    return sum((panel.mass.sum() for panel in panels), jnp.zeros(()))


@program(static_argnums=2)
def _exact_totals(claim: Any, end: Array, order: int) -> tuple[Any, ...]:
    """Every stage of a valuation needs these, so they are traced once for all."""
    parts = [claim._moments(r, end) for r in range(1, order + 1)]
    tail = claim._tail_index(), claim._decay_rate()
    lost, positive = claim._sf(jnp.stack([end, 0.0]))
    return lost, positive, parts, tail


def claim_masses(claim: Any, grid: Grid, order: int) -> list[Masses]:
    """The claim times `x^r`, for r from 0 to `order`. A grid of no cells gives totals alone."""
    panels = panels_below(claim, grid) if grid.cells else []
    end = jnp.asarray(grid.end, float)
    lost, positive, parts, (index, rate) = _exact_totals(claim, end, max(order, 1))
    amounts = [panel.position * grid.step for panel in panels]
    atomic, missed = jnp.zeros(()), 0.0
    if grid.cells:
        atomic = _mass([panel for panel in panels if panel.atomic])
        missed = parts[0][0] - _mass(_times(panels, amounts))
    elif not claim._pieces():
        atomic = positive
    elif (atoms := claim._atoms(grid.atom_capacity)) is not None:
        atomic = jnp.sum(jnp.where(atoms[0] > 0, atoms[1], 0.0))
    found = [Masses(panels, -lost, lost, -positive, atomic, missed, index, rate, 0)]
    for r, (below, beyond) in enumerate(parts[:order], 1):
        panels = _times(panels, amounts)
        atomic = _mass([panel for panel in panels if panel.atomic])
        found.append(Masses(panels, below, _finite(beyond), 0.0, atomic, 0.0, index, rate, r))
    return found


def map_orders(function: Callable[[Masses], Array], orders: list[Masses]) -> list[Array]:
    """`function` of each order, as one mapped computation."""
    first = orders[0]

    def varying(masses: Masses) -> Any:
        return [panel[:2] for panel in masses.panels], masses[1:6]

    def one(r: Array, own: Any) -> Array:
        pairs = zip(own[0], first.panels, strict=True)
        panels = [old._replace(position=new[0], mass=new[1]) for new, old in pairs]
        return function(Masses(panels, *own[1], first.tail_index, first.decay_rate, r))  # pyright: ignore

    floats = jax.tree.map(lambda x: jnp.asarray(x, float), list(map(varying, orders)))
    return list(jax.vmap(one)(jnp.arange(len(orders)), jax.tree.map(stack_rows, *floats)))


class WeightedClaim(NamedTuple):
    """A claim's nodes over its whole support, ready to be given any weight function."""

    points: Array
    is_atom: Any
    masses: Callable[[Array, int], Masses]


def weighted_claim(claim: Any, grid: Grid, order: int) -> WeightedClaim:
    """`masses(w, r)` is the claim times `w x^r`, for weights w at `points`."""
    exact = claim_masses(claim, grid, order)
    panels = exact[0].panels
    far, far_mass, far_atoms = nodes_above(claim, grid.end, 64 + grid.knots, grid.atom_capacity)
    last = jnp.maximum(jnp.max(jnp.where(far_mass > 0, far, 0.0)), grid.end)
    last = jnp.maximum(last, 1e-30 * claim._typical())
    near = [(panel.position * grid.step).ravel() for panel in panels]
    points = jnp.concatenate([*near, far, last[None], jnp.zeros(1)])
    marks = [np.full(x.shape, panel.atomic) for x, panel in zip(near, panels, strict=True)]
    is_atom = np.concatenate([*marks, far_atoms, [False, True]])

    def far_weights(r: int) -> Array:
        # The last point carries what lies past the nodes, and the rest are fitted to the total.
        rest = _finite(claim._moment_above(r, last)) if r else claim._sf(last)
        weights = far_mass * far**r
        wanted, found = exact[r].beyond - rest, weights.sum()
        fits = (wanted > 0) & (found > 1e-150)
        scale = jnp.where(fits, wanted / jnp.where(fits, found, 1.0), 0.0)
        return jnp.append(weights * scale, rest)

    tails = [far_weights(r) for r in range(order + 1)]

    def masses(weights: Array, r: int) -> Masses:
        factors, start = [], 0
        for panel in panels:
            factors.append(weights[start : start + panel.mass.size].reshape(panel.mass.shape))
            start += panel.mass.size
        weighted, tail = _times(exact[r].panels, factors), tails[r] * weights[start:-1]
        atomic = _mass([panel for panel in weighted if panel.atomic])
        if not grid.cells:
            atomic = jnp.sum(jnp.where(far_atoms, tail[:-1], 0.0))
        return exact[r]._replace(
            panels=weighted,
            below=_mass(weighted) if r else -tail.sum(),
            beyond=tail.sum(),
            at_zero=0.0 if r else weights[-1] * (1 + exact[0].at_zero) - 1,
            atomic=atomic,
        )

    return WeightedClaim(points, is_atom, masses)
