"""One claim's law as a table, from the largest claim down, with every part that a year adds up."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.layer import Franchise
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.methods.company.arrays import rows_at
from jaxrisk.methods.company.derivatives import log_slope_of
from jaxrisk.methods.company.steps import Amounts, Steps, through
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.runtime.program import program

# A claim that a share s of all claims pass has the hazard -log(1 - s). Cells are even in the eighth
# root of hazard / (1 + hazard), from s = 1e-22 to s = 1 - 4e-18.
_FIRST_PLACE, _LAST_PLACE = 1e-22 ** (1 / 8), (40 / 41) ** (1 / 8)
# The spread of the smaller claims is tabulated at so many places, as it changes slowly.
_KNOTS = 512
# A part whose own variance is a smaller share of its mean square than this is fixed by the others.
_FIXED = 1e-10
_MOST_ATOMS = 1 << 15


def place_of(hazard: Array) -> Array:
    """From 0 to 1 down the table."""
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(hazard / (1 + hazard))))
    return jnp.clip((root - _FIRST_PLACE) / (_LAST_PLACE - _FIRST_PLACE), 0.0, 1 - 1e-12)


def _hazards(places: np.ndarray) -> np.ndarray:
    share = (_FIRST_PLACE + places * (_LAST_PLACE - _FIRST_PLACE)) ** 8
    return share / (1 - share)


def as_columns(amounts: Amounts) -> Array:
    """`[outcome, column]`."""
    return jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(amounts)]).T


def from_columns(columns: Array, like: Amounts) -> Amounts:
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([x.shape[0] * x.shape[1] for x in leaves])
    pieces = zip(jnp.split(columns.T, ends[:-1]), leaves, strict=True)
    return structure.unflatten([x.reshape(*own.shape[:2], len(columns)) for x, own in pieces])


def _totals(amounts: Amounts) -> Array:
    """Each part over all lines, `[part, outcome]`."""
    return jnp.concatenate([x.sum(axis=1) for x in jax.tree.leaves(amounts)])


class ClaimTable(NamedTuple):
    """ClaimCells of these `masses`, with mean `columns[cell]` that fall by `falls` across each.

    A list of outcomes has no falls, and is searched by the chances `above` its cells' feet.
    `like` has the shape of the columns as `Amounts`. `error` is the table's own.
    """

    like: Amounts
    columns: Array
    masses: Array
    falls: Array | None
    above: Array | None
    error: Array

    def locate(self, hazard: Array) -> tuple[Array, Array]:
        """The cell, and how far down it."""
        if self.above is None:
            place = place_of(hazard) * len(self.masses)
            return place.astype(np.int32), place - jnp.floor(place)
        share, masses = -jnp.expm1(-hazard), stop_gradient(self.masses)
        cell = jnp.minimum(jnp.searchsorted(self.above, share), len(masses) - 1)
        return cell, jnp.clip(1 - (self.above[cell] - share) / (masses[cell] + 1e-300), 0.0, 1.0)

    def claim(self, cell: Array, down: Array) -> Array:
        if self.falls is None:
            return rows_at(self.columns, cell)
        return rows_at(self.columns, cell) + (0.5 - down)[:, None] * rows_at(self.falls, cell)

    def least_gap(self) -> Array:
        """Between neighbouring amounts that can happen, or 0 if there is only one."""
        gaps = (
            jnp.abs(jnp.diff(self.columns[:, 0])) * (self.masses[1:] > 0) * (self.masses[:-1] > 0)
        )
        return finite_or(jnp.where(gaps > 0, gaps, jnp.inf).min(initial=jnp.inf))

    def score(self, cell: Array) -> Array:
        """Zero, with the derivative of the log of the cell's chance."""
        return jnp.zeros(cell.shape) if self.above is None else log_slope_of(self.masses)[cell]


def _shape_of(amounts: Amounts) -> Amounts:
    return jax.tree.map(lambda x: jnp.zeros((*x.shape[:2], 0)), amounts)


class ClaimCells(NamedTuple):
    """A claim size as straight pieces, each of which has its cell's exact mean."""

    tops: Array
    feet: Array
    masses: Array
    error: Array


def _may_jump(claim: Severity) -> bool:
    """Whether its quantiles may. Those of a law with a density do not, under continuous terms."""
    parts = (x for x in claim._walk() if not isinstance(x, ContinuousSeverity | Piecewise))
    return any(parts) or any(isinstance(x, Franchise) for x in claim._walk())


@program(static_argnums=1)
def quantile_cells(claim: Severity, count: int) -> ClaimCells:
    hazards = _hazards(np.linspace(0, 1, count + 1))
    below, above = np.exp(-hazards), -np.expm1(-hazards)
    masses = np.where(above[1:] < 0.5, np.diff(above), -np.diff(below))
    x = claim._invert(jnp.asarray(below), jnp.asarray(above))
    if not _may_jump(claim):
        return ClaimCells(x[:-1], x[1:], jnp.asarray(masses), jnp.zeros(()))
    # An atom at the edge is counted as far as it lies above the level.
    beyond = claim._moment_above(1, x)
    means = jnp.diff(finite_or(beyond) + x * (above - claim._sf(x))) / masses
    top, foot = x[:-1], x[1:]
    # Only the mean shows where in its cell a jump lies. Elsewhere round-off may be all it adds.
    slack = 1e-7 * (top - foot)
    usable = jnp.isfinite(beyond[1:]) & (means > foot + slack) & (means < top - slack)
    usable &= (top - foot) * masses > 1e-11 * finite_or(beyond[1:])
    middle = jnp.where(usable, means, (top + foot) / 2)
    half = jnp.minimum(top - middle, middle - foot)
    blurred = jnp.sum(masses * ((top - foot) ** 2 - (2 * half) ** 2))
    error = stop_gradient(blurred / (masses @ middle**2 + 1e-300)) / 4
    return ClaimCells(middle + half, middle - half, jnp.asarray(masses), error)


@program
def table_of_cells(cells: ClaimCells, steps: Steps) -> ClaimTable:
    ends = through(steps, Amounts.of(jnp.concatenate([cells.tops, cells.feet])[None]))
    tops, feet = jnp.split(as_columns(ends), 2)
    return ClaimTable(
        _shape_of(ends), (tops + feet) / 2, cells.masses, tops - feet, None, cells.error
    )


@program
def listed_atoms(claim: Severity) -> tuple[Array, Array]:
    """A discrete claim size's amounts, as one line, and their chances."""
    amounts, masses = claim._atoms(_MOST_ATOMS) or (jnp.zeros(1), jnp.zeros(1))
    masses = jnp.append(jnp.where(amounts > 0, masses, 0.0), claim._cdf(jnp.zeros(())))
    return jnp.append(amounts, 0.0)[None], masses * jnp.where(masses.sum() > 1 - 1e-6, 1, jnp.nan)


@program
def table_of_outcomes(amounts: Amounts, weights: Array) -> ClaimTable:
    """A claim that reaches a seldom used layer counts as large, whatever its size."""
    masses = weights / weights.sum()
    totals, held = stop_gradient((jnp.abs(_totals(amounts)), masses))
    order = jnp.argsort(-(1 / jnp.sqrt(totals**2 @ held + 1e-300)) @ totals)
    columns, above = as_columns(amounts)[order], jnp.cumsum(held[order])
    return ClaimTable(_shape_of(amounts), columns, masses[order], None, above, jnp.zeros(()))


class SmallerClaims(NamedTuple):
    """The law of a claim that is known to lie below a place in the table.

    `sums[cell]` are the chance and the columns' partial means below the cell. At each knot,
    `loadings[column, factor]` give the columns' spread, and the first factor has this `skewness`.
    """

    sums: Array
    loadings: Array
    skewness: Array


def _below(values: Array) -> Array:
    """Sums from each row on."""
    return jax.lax.cumsum(values, reverse=True)


def _loadings(covariances: Array, weights: np.ndarray, squares: Array) -> Array:
    """Gram and Schmidt's factors of the totals, which are `weights @ columns`."""
    found: list[Array] = []
    for part, own in enumerate(weights):
        left = covariances[part] - sum((x @ own)[:, None] * x for x in found)
        varies = (variance := left @ own) > _FIXED * squares[part] + 1e-200
        found.append(left * (varies / jnp.sqrt(jnp.where(varies, variance, 1.0)))[:, None])
    return jnp.stack(found, axis=-1)


@program
def smaller_claims(table: ClaimTable) -> SmallerClaims:
    columns, masses = table.columns, table.masses[:, None]
    widths = [x.shape[1] for x in jax.tree.leaves(table.like) for _ in range(len(x))]
    weights = 1.0 * (np.repeat(np.arange(len(widths)), widths) == np.arange(len(widths))[:, None])
    totals, sums = weights @ columns.T, _below(jnp.hstack([masses, masses * columns]))
    knots, _ = table.locate(jnp.asarray(_hazards((np.arange(_KNOTS) + 0.5) / _KNOTS)))
    chances = sums[knots, :1] + 1e-100
    means = sums[knots, 1:] / chances
    products = jax.lax.map(lambda x: _below(masses * x[:, None] * columns)[knots], totals) / chances
    covariances = products - (weights @ means.T)[..., None] * means
    squares = jnp.einsum("pkc,pc->pk", products, weights)
    loadings = _loadings(covariances, weights, squares)
    mean, spread = means @ weights[0], loadings[..., 0] @ weights[0]
    cube = _below(masses[:, 0] * totals[0] ** 3)[knots] / chances[:, 0]
    varies = spread > 1e-3 * jnp.abs(mean) + 1e-50
    skewness = (cube - 3 * mean * squares[0] + 2 * mean**3) / jnp.where(
        varies, spread, jnp.inf
    ) ** 3
    return SmallerClaims(jnp.pad(sums[1:], ((0, 1), (0, 0))), loadings, stop_gradient(skewness))


def knot_of(hazard: Array) -> Array:
    return (place_of(hazard) * _KNOTS).astype(np.int32)
