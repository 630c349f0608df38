"""A unit's years as a table that two normal scores look up.

The copula's score picks a row, by the rank of the gross. The other picks a year of that row, by
the rank of what is left after treaties. So the table keeps the spread of the net about the gross,
and what is looked up rises with both scores, which Sobol points integrate well.
"""

import abc
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module
from jaxrisk.methods.company.derivatives import slope_of
from jaxrisk.methods.company.steps import Amounts
from jaxrisk.methods.company.sums import Years
from jaxrisk.numerics.replicates import Net, uniforms
from jaxrisk.runtime.program import program

# Rows and columns are even in their scores, from the highest down. The end ones are open.
_TOP_ROW, _ROW_SPAN, _TOP_COLUMN, _COLUMN_SPAN, _COLUMNS = 8.5, 12.5, 3.0, 5.5, 64
# The years that show the density of the gross, and its mean move, around each of them.
_NEIGHBOURS = 64
SOBOL_DIMENSIONS = 24


class TableSizes(NamedTuple):
    """Each fineness doubles the years in a block, the claims drawn one by one and the tables."""

    fineness: int

    years = property(lambda self: 8192 << self.fineness)
    largest = property(lambda self: 16 << self.fineness)
    cells = property(lambda self: 4096 << self.fineness)
    rows = property(lambda self: 384 << self.fineness)

    @property
    def row_error(self) -> float:
        """A score is known only to its row, which weakens the dependence by at most this."""
        return (_ROW_SPAN / self.rows) ** 2 / 4


class Points(NamedTuple):
    """A block's uniform variables, `[dimension, year]`, of which `used` serve these years."""

    used: Array
    block: Array

    @property
    def key(self) -> Array:
        return jax.random.key((self.used[0, 0] * 2**30).astype(np.uint32))

    def take(self, count: int) -> Array:
        """Dimensions past those of the net matter little, and are plain random numbers."""
        if count <= len(self.used):
            return self.used[:count]
        shape = count - len(self.used), self.used.shape[1]
        return jnp.vstack([self.used, jax.random.uniform(self.key, shape, minval=1e-16)])

    def shuffled(self, number: int) -> "Points":
        """The same points in another order, which is independent of this one."""
        key = jax.random.fold_in(self.key, number)
        return self._replace(used=jax.random.permutation(key, self.used, axis=1))


@program
def points_of(net: Net) -> Points:
    return Points(block := uniforms(*net), block)


class DrawnUnit(Module):
    """A line, or a group that is joined to others as one, with its own treaties."""

    @abc.abstractmethod
    def years(self, points: Points, pushed: Array | None) -> Years:
        """The `pushed` years lean into the tail. All do if it is None."""

    @abc.abstractmethod
    def tails(self) -> Array:
        """For each line: a bound under its tail index, the index if certain, and its decay rate."""

    @abc.abstractmethod
    def error(self) -> Array:
        """The relative error of its tables, and the width of any steps that it blurs."""


class UnitTable(NamedTuple):
    """A year for each row and column, with the `scores` of `Years`.

    `shifts` are zero too, and have the derivative of each year's normal score.
    """

    amounts: Amounts
    scores: Array | None
    shifts: Array | None

    def look_up(self, row_scores: Array, column_scores: Array) -> "UnitTable":
        rows = self.amounts.parts.shape[-1] // _COLUMNS
        row = _cell(row_scores, _TOP_ROW, _ROW_SPAN, rows)
        slots = row * _COLUMNS + _cell(column_scores, _TOP_COLUMN, _COLUMN_SPAN, _COLUMNS)
        return jax.tree.map(
            lambda x: x.at[..., slots].get(mode="promise_in_bounds", wrap_negative_indices=False),
            self,
        )


def _cell(scores: Array, top: float, span: float, count: int) -> Array:
    return jnp.clip((top - scores) * (count / span), 0, count - 1).astype(np.int32)


@functools.cache
def _edges(top: float, span: float, count: int) -> np.ndarray:
    """The chance above each edge of the cells."""
    return np.r_[0.0, scipy.special.ndtr(span * np.arange(1, count) / count - top), 1.0]


def _falling(values: Array, groups: Array | int = 0) -> Array:
    """The order by group, and then from the largest value down, with ties as they stand.

    XLA sorts one array of whole numbers several times faster than it sorts anything else.
    """
    bits = jax.lax.bitcast_convert_type(-stop_gradient(values).astype(np.float32), np.int32)
    rank = jnp.where(bits < 0, ~bits, bits.astype(np.int64) + (1 << 31)).astype(np.int64)
    rank = jnp.where(bits < 0, (1 << 31) - 1 - (bits & 0x7FFFFFFF), rank)
    keys = (jnp.asarray(groups, np.int64) * (1 << 32) + rank) * (1 << 18) + np.arange(len(values))
    return (jax.lax.sort(keys, is_stable=False) & ((1 << 18) - 1)).astype(np.int32)


def _score_shifts(gross: Array, weights: Array, levels: Array, scores: Array) -> Array:
    """A year's rank moves as the weight above it does, and as it outruns its neighbours."""
    moves, gross, held = (
        x.reshape(-1, _NEIGHBOURS) for x in (slope_of(gross), *stop_gradient((gross, weights)))
    )
    mass, width = held.sum(axis=1, keepdims=True), gross[:, :1] - gross[:, -1:]
    density = mass / jnp.where(width > 1e-6 * jnp.abs(gross[:, :1]) + 1e-100, width, jnp.inf)
    outruns = moves - jnp.sum(held * moves, axis=1, keepdims=True) / (mass + 1e-300)
    heights = jnp.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
    return ((density * outruns).ravel() - slope_of(levels)) / heights


@program(static_argnums=(2, 3, 4))
def tabulate(years: Years, offset: Array, rows: int, marked: bool, slopes: bool) -> UnitTable:
    """Rows follow the first of the held amounts if it is `marked`, and otherwise the losses."""
    parts, held = years.amounts
    gross, held = (held[0], held[1:]) if marked else (parts, held)
    gross, left = gross[0].sum(axis=0), parts[min(len(parts) - 1, 1) :].sum(axis=(0, 1))
    weights = (1 + years.scores) / years.odds
    by_gross = _falling(gross)
    weights = weights[by_gross] / weights.sum()
    levels = jnp.cumsum(weights) - weights / 2
    scores = -jax.scipy.special.ndtri(jnp.clip(stop_gradient(levels), 1e-18, 1 - 1e-9))
    order = _falling(left[by_gross], _cell(scores, _TOP_ROW, _ROW_SPAN, rows))

    # Each slot takes the year at a random level within it, so the table is unbiased.
    row_edges, edges = (
        _edges(_TOP_ROW, _ROW_SPAN, rows),
        _edges(_TOP_COLUMN, _COLUMN_SPAN, _COLUMNS),
    )
    offsets = (offset.ravel()[-1] + np.arange(rows)[:, None] * (np.sqrt(5) - 1) / 2) % 1
    slots = row_edges[:-1, None] + np.diff(row_edges)[:, None] * (
        edges[:-1] + np.diff(edges) * offsets
    )
    found = jnp.searchsorted(jnp.cumsum(stop_gradient(weights)[order]), slots.ravel())
    ranks = order[jnp.minimum(found, len(order) - 1)]
    amounts = jax.tree.map(lambda x: x[..., by_gross[ranks]], Amounts(parts, held))
    if not slopes:
        return UnitTable(amounts, None, None)
    own = slope_of(weights) / (stop_gradient(weights) + 1e-300)
    shifts = _score_shifts(gross[by_gross], weights, levels, scores)[ranks] if marked else None
    return UnitTable(amounts, own[ranks], shifts)
