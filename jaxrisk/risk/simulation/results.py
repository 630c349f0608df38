"""Simulated years, and their events."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import numpy as np

from jaxrisk.core.errors import import_optional
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table

if TYPE_CHECKING:
    import pandas

_SIDES = ("gross", "ceded", "net")
_EVENTS_SHOWN = 10


class _Rows(Result):
    """A result whose arrays all have a row for each entry of `year`, which never falls."""

    year: np.ndarray

    def _arrays(self) -> list[str]:
        names = (field.name for field in dataclasses.fields(self))
        return [name for name in names if isinstance(getattr(self, name), np.ndarray)]

    def _between(self, first: int, stop: int) -> Self:
        rows = slice(*np.searchsorted(self.year, [first, stop]))
        return dataclasses.replace(self, **{x: getattr(self, x)[rows] for x in self._arrays()})

    def _then(self, later: Sequence[Self]) -> Self:
        parts = {name: [getattr(x, name) for x in (self, *later)] for name in self._arrays()}
        return dataclasses.replace(self, **{name: np.concatenate(x) for name, x in parts.items()})


class SimulatedEvents(_Rows):
    """The events of simulated years: a row for each event and each line that it hits.

    A year's rows for a line add up to that line's amounts in the `Simulation`, less any fixed
    shift. Events have no dates, so annual terms fall on them in proportion to their parts of the
    layer's yearly sum.

    Attributes:
        year: The event's year, as in `Simulation.year`.
        event: Its number within the year, from 0. Rows of one event share it.
        line: The name of the line.
        gross: The loss.
        ceded: What the treaties pay of it.
        net: What is left.
    """

    event: np.ndarray
    line: np.ndarray
    gross: np.ndarray
    ceded: np.ndarray
    net: np.ndarray

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns by name: `year`, `event`, `line`, `gross`, `ceded` and `net`."""
        return {name: getattr(self, name) for name in self._arrays()}

    def to_pandas(self) -> "pandas.DataFrame":
        """The columns of `to_dict`, as a data frame."""
        return import_optional("pandas", "tables").DataFrame(self.to_dict())

    def _table(self) -> Table:
        columns = self.to_dict()
        first = zip(*(column[:_EVENTS_SHOWN] for column in columns.values()), strict=True)
        rows = [[*map(str, row[:3]), *map(number, row[3:])] for row in first]
        return "Simulated events", list(columns), rows, f"{len(self.year):,} rows in all."


class Simulation(_Rows):
    """Equally likely years, in which `gross = ceded + net` for every year and line.

    Amounts are NumPy arrays. A model without treaties cedes nothing.

    Attributes:
        year: Each row's number, from 0. It runs on from one block of years to the next.
        names: The lines, which are the columns of `gross`, `ceded` and `net`.
        gross: The losses before the cover, with a row for each year.
        ceded: What its treaties pay. Lines share a recovery in proportion to their parts of the
            layer's yearly sum; under a stop loss, that is in proportion to their losses.
        net: What is left, before any premium.
        treaties: The treaties' names, which are the columns of `ceded_by_treaty`.
        ceded_by_treaty: What each treaty pays in each year.
        result: Each year's whole cost: the net loss, plus premiums, less commissions.
        events: The `SimulatedEvents` if they were asked for, and otherwise None.
    """

    gross: np.ndarray
    ceded: np.ndarray
    net: np.ndarray
    ceded_by_treaty: np.ndarray
    result: np.ndarray
    events: SimulatedEvents | None
    names: tuple[str, ...] = eqx.field(static=True)
    treaties: tuple[str, ...] = eqx.field(static=True)

    def _between(self, first: int, stop: int) -> Self:
        events = None if self.events is None else self.events._between(first, stop)
        return dataclasses.replace(super()._between(first, stop), events=events)

    def _then(self, later: Sequence[Self]) -> Self:
        others = [block.events for block in later if block.events is not None]
        events = None if self.events is None else self.events._then(others)
        return dataclasses.replace(super()._then(later), events=events)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The columns by name, with an entry for each year.

        Returns:
            `year`; `gross.LINE` for each line, and their sum `gross`; the same for `ceded` and
            `net`; `treaty.NAME` for each treaty; and `result`. Without treaties: `year`, each line,
            and `total`, where the lines are `gross.LINE` only if one has either of those names.
        """
        columns = {"year": self.year}
        if not self.treaties:
            prefix = "gross." if {"year", "total"} & set(self.names) else ""
            columns |= {prefix + x: own for x, own in zip(self.names, self.gross.T, strict=True)}
            return columns | {"total": self.gross.sum(axis=1)}
        for side in _SIDES:
            amounts = getattr(self, side)
            columns |= {f"{side}.{x}": own for x, own in zip(self.names, amounts.T, strict=True)}
            columns[side] = amounts.sum(axis=1)
        paid = zip(self.treaties, self.ceded_by_treaty.T, strict=True)
        return columns | {f"treaty.{x}": own for x, own in paid} | {"result": self.result}

    def to_pandas(self) -> "pandas.DataFrame":
        """The columns of `to_dict`, as a data frame."""
        return import_optional("pandas", "tables").DataFrame(self.to_dict())

    def _table(self) -> Table:
        sides = _SIDES if self.treaties else _SIDES[:1]
        means = np.column_stack([getattr(self, side).mean(axis=0) for side in sides])
        named = [*zip(self.names, means, strict=True), ("total", means.sum(axis=0))]
        rows = [[name, *map(number, row)] for name, row in named]
        return f"Means of {len(self.year):,} simulated years", ["line", *sides], rows, ""
