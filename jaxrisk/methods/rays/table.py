"""Every unit's amount as a function of the copula's variable, with the right mean in each cell."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module, assemble
from jaxrisk.core.parameters import replace
from jaxrisk.methods.rays.axis import Axis, Edges
from jaxrisk.methods.rays.profile import UnitColumns
from jaxrisk.runtime.program import program

# The coarse table also ends at this normal score, which tests what lies past the fine one.
_COARSE_REACH = 7.0
# A cell that rises by less than this share of its amount is flat, but for round-off.
_FLAT = 1e-9
_OFF_EDGE = 1e-6


class Units(NamedTuple):
    """How many lines each unit has, whether it is discrete, and its place in the copula."""

    lines: tuple[int, ...]
    discrete: tuple[bool, ...]
    places: tuple[int, ...]


class QuantileTable(Module):
    """In cell j a unit rises between two of its `amounts`, on a ramp that is half up at `centres`.

    A discrete unit steps there instead. Its lines take `shares` of it. Of the `cells`, a unit uses
    those up to its entry of `tops`, and stands still beyond. `above` and `chances` are the lines'
    means and the probability above each edge.
    """

    axis: Axis
    cells: Array
    tops: Array
    amounts: Array
    centres: Array
    shares: Array | None
    above: Array
    chances: Array
    units: Units = eqx.field(static=True)

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.units.lines)), self.units.lines)

    def look_up(self, variables: Array) -> tuple[Array, Array, Any]:
        """The units' amounts and cells, and a weight of 1 that has the derivative of any steps."""
        lead = (slice(None), *(None,) * (variables.ndim - 1))
        tops, free = self.tops[lead], self.axis.place(variables) * self.cells
        place = jnp.clip(free, 0.0, tops)
        cell = jnp.minimum(jnp.floor(stop_gradient(place)), tops - 1)
        index = cell.astype(np.int32)
        left, right = read_rows(self.amounts, index), read_rows(self.amounts, index + 1)
        centre = read_rows(self.centres, index)
        past = place - cell - centre
        rise = jnp.clip(0.5 + past / (2 * jnp.minimum(centre, 1 - centre)), 0.0, 1.0)
        if not any(self.units.discrete):
            return left + rise * (right - left), index, 1.0
        steps, held = np.array(self.units.discrete)[lead], stop_gradient(centre)
        # Moving a step moves probability across it, which no amount's derivative shows.
        moved = (past - stop_gradient(past)) / jnp.where(past < 0, -held, 1 - held)
        weight = 1 + jnp.where(steps & (right > left) & (free == place), moved, 0.0).sum(axis=0)
        ramps = left + rise * (right - left)
        return jnp.where(steps, jnp.where(past < 0, left, right), ramps), index, weight

    def total(self, variables: Array) -> Array:
        return self.look_up(variables)[0].sum(axis=0)

    def lines(self, amounts: Array, index: Array) -> Array:
        if self.shares is None:
            return amounts
        return amounts[self.owners] * read_rows(self.shares, index[self.owners])

    def capped(self, amount: Array) -> tuple["QuantileTable", Array]:
        """The table with no unit far above what alone passes `amount`, and the means cut off.

        Those are known exactly, so a heavy tail adds nothing to the variance of the rest.
        """
        cap = amount - jnp.minimum(self.amounts[:, 0], 0.0).sum()
        first = jnp.sum(stop_gradient(self.amounts) <= cap, axis=1)
        tops = jnp.clip(first, 1, self.tops).astype(np.int32)
        kept = self.lines(read_rows(self.amounts, tops), tops - 1) * self.chances[tops[self.owners]]
        excess = jnp.nan_to_num(read_rows(self.above, tops[self.owners])) - kept
        cut = (first <= self.tops)[self.owners]
        return replace(self, tops=tops.astype(float)), jnp.where(cut, excess, 0.0)


def read_rows(rows: Array, index: Array) -> Array:
    """`rows[k, index[k]]`."""
    starts = np.arange(len(rows), dtype=np.int32) * np.int32(rows.shape[1])
    flat = index + starts.reshape(-1, *(1,) * (index.ndim - 1))
    return rows.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _centres(amounts: Array, means: Array, masses: Array, steps: Any) -> Array:
    left, rise = amounts[:, :-1], jnp.diff(amounts)
    known = (rise > _FLAT * jnp.abs(left)) & (rise > 1e-150) & jnp.isfinite(means)
    gained = (jnp.where(known, means, left) - left) / jnp.where(known, rise, 1.0)
    centre = jnp.clip(jnp.where(known, 1 - gained, 0.5), 0.0, 1.0)
    # The probability leans to one side of each cell.
    lean = jnp.asarray(jnp.gradient(jnp.log(stop_gradient(masses))))
    width = jnp.where(steps, 0.0, 2 * jnp.minimum(centre, 1 - centre))
    centre += lean * (centre * (1 - centre) / 2 - width**2 / 24)
    return jnp.clip(centre, _OFF_EDGE, 1 - _OFF_EDGE)


def _table(amounts: Array, above: Array, edges: Edges, units: Units, stride: int) -> QuantileTable:
    size, owners = amounts.shape[1], np.repeat(np.arange(len(units.lines)), units.lines)
    amounts, above, below, chances = (x[..., ::stride] for x in (amounts, above, *edges[1:]))
    masses = jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(chances)) + 1e-150
    known = jnp.isfinite(above[:, 1:])
    inside = jnp.where(known, -jnp.diff(jnp.nan_to_num(above)), 0.0)
    whole, shares = inside, None
    if len(owners) > len(amounts):
        members = (owners == np.arange(len(amounts))[:, None]).astype(float)
        whole, known = members @ inside, members @ ~known == 0
        # A cell in which round-off hides every line is shared equally.
        shares = jnp.maximum(inside, 0.0) + 1e-100
        shares = shares / (members @ shares)[owners]
    means = jnp.where(known, whole / masses, jnp.nan)
    centres = _centres(amounts, means, masses, np.array(units.discrete)[:, None])
    cells = top = jnp.asarray(len(masses), float)
    if stride > 1:
        top = jnp.floor(cells * stop_gradient(edges.axis.place(edges.axis.at_depth(_COARSE_REACH))))

    def padded(x: Any) -> Any:
        return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, size - x.shape[-1])], mode="edge")

    rows = jax.tree.map(padded, (amounts, centres, shares, above, chances))
    return assemble(QuantileTable, edges.axis, cells, jnp.full(len(amounts), top), *rows, units)


@program(static_argnums=2)
def tables_of(
    parts: list[UnitColumns], edges: Edges, units: Units
) -> tuple[QuantileTable, QuantileTable]:
    """The best table, and a stack of checks: a coarse table, then any of the units' own.

    The lines of `parts` come in the copula's order once their units are put in `units.places`.
    """
    count = max(2, *(len(part.amounts) for part in parts))

    def joined(rows: list[Array]) -> Array:
        spread = [x[np.where(np.arange(count) < len(x), np.arange(count), 0)] for x in rows]
        return jnp.concatenate(spread, axis=1)

    order = np.argsort(units.places)
    amounts = joined([part.amounts for part in parts])[:, order]
    above = joined([part.above for part in parts])[:, line_order(units)]
    units = Units(*(tuple(np.array(field)[order].tolist()) for field in units))
    full = jax.vmap(lambda x, means: _table(x, means, edges, units, 1))(amounts, above)
    coarse = _table(amounts[1], above[1], edges, units, 2)
    checks = jax.tree.map(lambda x, first: x[1:].at[0].set(first), full, coarse)
    return jax.tree.map(lambda x: x[0], full), checks


def line_order(units: Units) -> np.ndarray:
    return np.argsort(np.repeat(units.places, units.lines), kind="stable")
