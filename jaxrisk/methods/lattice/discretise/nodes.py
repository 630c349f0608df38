"""Quadrature nodes of a claim size, on panels that never straddle a lattice cell.

The panels are the cells, cut again at knots graded to the claim's own scale. So a claim far
narrower than a cell, or singular at zero, is integrated as well as a broad one.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.piece import Piece
from jaxrisk.runtime.hints import computed_once

# Lattices of fewer cells than this serve tolerances from 1e-7 up, for which three nodes will do.
_FEW_CELLS = 4096
# Below this share of a cell or of a typical claim, mass is as good as at zero.
_FINEST = 1e-7
_MIN_ATOM_CAPACITY = 1024


class Grid(NamedTuple):
    """Cells `[j, j + 1) * step`. Claims above `end` are dropped; `end <= cells * step`."""

    step: Any
    end: Any
    cells: int
    knots: int

    @property
    def atom_capacity(self) -> int:
        return max(self.cells, _MIN_ATOM_CAPACITY)


class Panels(NamedTuple):
    """Points in units of the step, with their masses, in shape `(points a panel, panels)`.

    `cell` is each panel's cell, or None where panel j lies in cell j.
    """

    position: Array
    mass: Array
    cell: Array | None
    atomic: bool = False


def _point_panels(x: Array, mass: Array, grid: Grid, atomic: bool) -> Panels:
    inside = (x > 0) & (x <= grid.end)
    position = jnp.where(inside, x, 0.0) / grid.step
    cell = jnp.minimum(stop_gradient(position).astype(int), grid.cells - 1)
    return Panels(position[None], jnp.where(inside, mass, 0.0)[None], cell, atomic)


def _graded(piece: Piece, low: Any, high: Any, finest: Any, count: int) -> Array:
    """Rising knots in `[low, high]`, in geometric progression from the piece's anchor."""
    ends = [piece.direction * (x - piece.anchor) for x in (low, high)][:: piece.direction]
    start = jnp.maximum(jnp.maximum(piece.near, ends[0]), finest)
    stop = jnp.minimum(jnp.maximum(piece.far, 2 * start), ends[1])
    growth = jnp.log(jnp.maximum(stop / start, 1.0))
    distance = start * jnp.exp(growth * np.linspace(0, 1, count)[:: piece.direction])
    return stop_gradient(piece.anchor + piece.direction * distance)


def _integrate(
    piece: Piece, left: Array, right: Array, unit: Any, nodes: int = 4
) -> tuple[Array, Array]:
    """Gauss-Legendre points and masses on panels, cut to the piece's support, in `unit`s."""
    roots, shares = (x[:, None] / 2 for x in np.polynomial.legendre.leggauss(nodes))
    bounded = jnp.isfinite(piece.high)
    low = piece.low / unit
    high = jnp.where(bounded, jnp.where(bounded, piece.high, 0.0) / unit, jnp.inf)
    live = (right > low) & (left < high) & (right > left) & (high > low)
    left, right = jnp.where(left <= low, low, left), jnp.where(right >= high, high, right)
    # Empty panels are moved to a harmless point, so that no NaN reaches a gradient.
    harmless = stop_gradient(low + jnp.clip((high - low) / 2, 0, piece.typical / unit))
    position = jnp.where(live, left + (right - left) * (roots + 0.5), harmless)
    log_density = jnp.where(live, piece.log_density(position * unit), -jnp.inf)
    weights = jnp.where(live, right - left, 0.0) * unit * shares
    return position, computed_once(jnp.exp(log_density) * weights)


def _piece_panels(piece: Piece, grid: Grid) -> list[Panels]:
    if piece.log_density is None and piece.lump is not None:
        return [_point_panels(*piece.lump, grid, atomic=False)]
    piece = piece.restricted(0.0, grid.end)
    finest = _FINEST * jnp.minimum(grid.step, piece.typical) if piece.lump is None else 0.0
    knots = _graded(piece, piece.low, piece.high, finest, grid.knots) / grid.step
    knots = computed_once(stop_gradient(jnp.where(knots > 0, jnp.minimum(knots, grid.cells), 0)))
    if piece.breaks is not None:
        knots = jnp.sort(jnp.append(knots, jnp.clip(piece.breaks / grid.step, 0, grid.cells)))
    home = jnp.minimum(knots.astype(int), grid.cells - 1)
    edges = jnp.arange(grid.cells, dtype=float)
    first_knot = (edges + 1).at[home].min(knots, indices_are_sorted=True)
    next_edge = jnp.minimum(jnp.append(knots[1:], jnp.inf), home + 1.0)
    cells, left, right = grid.cells, jnp.append(edges, knots), jnp.append(first_knot, next_edge)
    position, mass = _integrate(piece, left, right, grid.step, 3 if cells < _FEW_CELLS else 4)
    # The reverse of a split is one copy, where that of two slices is two paddings and a sum.
    on_cells, on_knots = zip(*(jnp.split(x, [cells], 1) for x in (position, mass)), strict=True)
    panels = [Panels(on_cells[0], on_cells[1], None), Panels(on_knots[0], on_knots[1], home)]
    if piece.lump is not None:
        position, mass = map(jnp.atleast_1d, piece.lump)
        panels.append(_point_panels(position, mass, grid, atomic=False))
    return panels


def panels_below(claim: Any, grid: Grid) -> list[Panels]:
    """The claim's mass on `(0, grid.end]`."""
    panels = [panel for piece in claim._pieces() for panel in _piece_panels(piece, grid)]
    if (atoms := claim._atoms(grid.atom_capacity)) is not None:
        panels.append(_point_panels(atoms[0], atoms[1], grid, atomic=True))
    return panels


def nodes_above(claim: Any, end: Any, knots: int, capacity: int) -> tuple[Array, Array, Any]:
    """Points, masses and a mask of atoms for the claim above `end`, to 1e-17 of its mass."""
    parts = []
    for piece in claim._pieces():
        piece = piece.restricted(end, jnp.inf)
        if piece.log_density is None and piece.lump is not None:
            parts.append((*piece.lump, False))
            continue
        graded = _graded(piece, piece.low, piece.high, _FINEST * piece.typical, knots)
        last = stop_gradient(jnp.where(jnp.isfinite(piece.high), piece.high, graded[-1]))
        edges = jnp.concatenate([stop_gradient(jnp.atleast_1d(piece.low)), graded, last[None]])
        if piece.breaks is not None:
            edges = jnp.sort(jnp.append(edges, jnp.clip(piece.breaks, edges[0], edges[-1])))
        position, mass = _integrate(piece, edges[:-1], edges[1:], 1.0)
        parts.append((position.ravel(), mass.ravel(), False))
        if piece.lump is not None:
            parts.append((*map(jnp.atleast_1d, piece.lump), False))
    if (atoms := claim._atoms(capacity)) is not None:
        parts.append((atoms[0], jnp.where(atoms[0] > end, atoms[1], 0.0), True))
    points, masses, _ = zip(*parts, strict=True)
    marks = [np.full(x.shape, atomic) for x, _, atomic in parts]
    return jnp.concatenate(points), jnp.concatenate(masses), np.concatenate(marks)


def _add_rows(rows: Array) -> Array:
    """Written out, because XLA is slow at sums over short axes."""
    return functools.reduce(jnp.add, list(rows))


def _cubic(coefficients: Any, t: Array) -> Array:
    c0, c1, c2, c3 = coefficients
    return ((c3 * t + c2) * t + c1) * t + c0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _panel_sums(cubics: Any, t: Array, mass: Array) -> Array:
    return _add_rows(_cubic(np.transpose(cubics)[:, :, None], t[:, None]) * mass[:, None])


@_panel_sums.defjvp
def _panel_sums_jvp(cubics: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """One cubic at a time, so that the reverse pass keeps no array with a row for each."""
    (t, mass), (dt, dmass) = primals, tangents
    moved = mass * dt
    rows = [
        jnp.sum(_cubic(c, t) * dmass + ((3 * c[3] * t + 2 * c[2]) * t + c[1]) * moved, axis=0)
        for c in cubics
    ]
    return _panel_sums(cubics, t, mass), jnp.stack(rows)


def cell_sums(panels: list[Panels], cells: int, cubics: np.ndarray) -> Array:
    """`sum(mass * cubic(t))` in each cell, where t runs from 0 to 1 across it.

    Each row of `cubics` holds rising coefficients, and gives a row of the result.
    """
    total = jnp.zeros((len(cubics), cells))
    # Whole rows first, so that scattered panels add to them in place.
    for position, mass, cell, _ in sorted(panels, key=lambda panel: panel.cell is not None):
        t = position - (jnp.arange(cells) if cell is None else cell)
        sums = _panel_sums(tuple(map(tuple, cubics)), t, mass)
        total = total + sums if cell is None else total.at[:, cell].add(computed_once(sums))
    return total
