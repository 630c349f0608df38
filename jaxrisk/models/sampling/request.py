"""What to add up over a year's claims, and the sums that come back."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array


class Cut(eqx.Module):
    """The layers that one stage of treaties cuts from each claim: `[layer, line]`, or `[line]`.

    A line has its first `depths` rows, and the rest have no width. Lines of one `pool` add their
    losses from an event, and those of pool -1 are covered claim by claim. A later stage sees `kept`
    of each claim, and `changes` more of its part in each layer.
    """

    low: Array
    width: Array
    changes: Array
    kept: Array
    depths: tuple[int, ...] = eqx.field(static=True)
    pools: tuple[int, ...] = eqx.field(static=True)

    @property
    def depth(self) -> int:
        return max(self.depths)

    @property
    def is_by_event(self) -> bool:
        return max(self.pools) >= 0

    def on(self, lines: np.ndarray) -> "Cut":
        """The cut of some lines, with pools numbered anew so that like cuts can be stacked."""
        depths, numbers = tuple(self.depths[k] for k in lines), {-1: -1}
        pools = tuple(numbers.setdefault(self.pools[k], len(numbers) - 1) for k in lines)
        low, width, changes = (
            x[: max(depths), lines] for x in (self.low, self.width, self.changes)
        )
        return Cut(low, width, changes, self.kept[lines], depths, pools)

    def inside(self, claims: Array) -> Array:
        """From `[event, line]` to `[event, layer, line]`. Lines share an event's part pro rata."""
        pools = np.array(self.pools)
        if np.bincount(pools[pools >= 0], minlength=1).max() < 2:
            return jnp.clip(claims[:, None] - self.low, 0.0, self.width)
        events = jnp.zeros((len(claims), pools.max() + 2)).at[:, pools].add(claims)
        losses = jnp.where(pools >= 0, events[:, pools], claims)
        shares = claims / jnp.where(losses > 0, losses, 1.0)
        return jnp.clip(losses[:, None] - self.low, 0.0, self.width) * shares[:, None]


class Tally(eqx.Module):
    """`sums[year, part, column]`. The parts are the losses, then each cut's layers.

    The first columns are the lines. Any others hold a listed event each, for one line, and those
    losses are then left out of the line's own column. `busiest` is the most events that a listed
    source had in a year, which is too many if it passes `Request.slots`.
    """

    sums: Array
    busiest: Array
    event_lines: tuple[int, ...] = eqx.field(static=True, default=())
    event_numbers: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def of_lines(cls, sums: Array) -> "Tally":
        return cls(sums, jnp.zeros((), int))

    @classmethod
    def of_events(cls, sums: Array, busiest: Array) -> "Tally":
        """From `sums[year, slot, part, line]`, where slot 0 has what is not listed."""
        years, slots, parts, lines = sums.shape
        numbers, places = np.divmod(np.arange((slots - 1) * lines), lines)
        columns = sums.swapaxes(1, 2).reshape(years, parts, slots * lines)
        return cls(columns, busiest, tuple(places.tolist()), tuple(numbers.tolist()))

    @property
    def line_count(self) -> int:
        return self.sums.shape[-1] - len(self.event_lines)

    @property
    def lines(self) -> np.ndarray:
        """Each column's line."""
        return np.append(np.arange(self.line_count), self.event_lines).astype(int)

    def by_line(self, columns: Array) -> Array:
        """Amounts with the columns on their last axis, added up for each line."""
        own, events = columns[..., : self.line_count], columns[..., self.line_count :]
        return own.at[..., np.array(self.event_lines)].add(events) if self.event_lines else own

    def with_sums(self, sums: Array) -> "Tally":
        return Tally(sums, self.busiest, self.event_lines, self.event_numbers)


class Request(eqx.Module):
    """The `cuts` of the stages above a model, innermost first, and whose events to list.

    Up to `slots` events a year are listed for each source that hits the lines in `listed`; with
    `tables_only`, for each that is a table. With `in_event`, a draw of the model is one event.
    """

    cuts: tuple[Cut, ...] = ()
    listed: frozenset[int] = eqx.field(static=True, default=frozenset())
    slots: int = eqx.field(static=True, default=0)
    tables_only: bool = eqx.field(static=True, default=False)
    in_event: bool = eqx.field(static=True, default=False)

    @property
    def part_count(self) -> int:
        return 1 + sum(cut.depth for cut in self.cuts)

    def on(self, lines: np.ndarray) -> Self:
        listed = frozenset(i for i, line in enumerate(lines.tolist()) if line in self.listed)
        return dataclasses.replace(self, cuts=tuple(x.on(lines) for x in self.cuts), listed=listed)

    def under(self, cut: Cut) -> Self:
        """The request for the model inside one more stage."""
        return dataclasses.replace(self, cuts=(cut, *self.cuts))

    def with_slots(self, slots: int) -> Self:
        return dataclasses.replace(self, slots=slots)

    def rows_of(self, own: Self) -> np.ndarray:
        """Where the parts of a request for some of the lines lie among the parts of this one."""
        starts = np.cumsum([1] + [cut.depth for cut in self.cuts])
        spans = (start + np.arange(cut.depth) for start, cut in zip(starts, own.cuts, strict=False))
        return np.concatenate([[0], *spans])

    def parts(self, claims: Array) -> Array:
        """From `[event, line]` to `[event, part, line]`."""
        return self.completed(claims[:, None], 0)

    def completed(self, parts: Array, done: int) -> Array:
        """The parts of events, given their losses and their parts in the first `done` cuts."""
        left, row = parts[:, 0], 1
        for index, cut in enumerate(self.cuts):
            if index >= done:
                parts = jnp.concatenate([parts, cut.inside(left)], axis=1)
            inside, row = parts[:, row : row + cut.depth], row + cut.depth
            left = cut.kept * left + jnp.sum(cut.changes * inside, axis=1)
        return parts

    def as_one_claim(self, found: Tally, lines: Array | np.ndarray) -> Tally:
        """The tally, with the yearly losses of the marked `lines` cut as single claims."""
        if self.part_count == 1:
            return found
        losses, columns = found.sums[:, :1], found.lines
        totals = found.by_line(losses)
        shares = losses / jnp.where(totals == 0, 1.0, totals)[..., columns]
        inside = self.parts(totals[:, 0])[:, 1:, columns] * shares
        inside = jnp.where(lines[columns], inside, found.sums[:, 1:])
        return found.with_sums(jnp.concatenate([losses, inside], axis=1))
