"""The tables that `return_periods` gives."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrisk.core.errors import import_optional
from jaxrisk.core.parameters import as_float_array
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import FINE_RTOL, Result, Table, accuracy

if TYPE_CHECKING:
    import pandas

COLUMNS = ("occurrence", "occurrence_tvar", "aggregate", "aggregate_tvar")


class ReturnPeriods(Result):
    """For each of `periods`, the VaR and the TVaR at the level `1 - 1 / period`.

    Attributes:
        periods: The return periods, in years.
        occurrence: The VaR of the year's largest event. It is NaN if the model has no events.
        occurrence_tvar: That event's TVaR.
        aggregate: The VaR of the year's total.
        aggregate_tvar: The total's TVaR.
        error: The largest estimated relative error of these figures.
        ok: Whether `error` is within `rtol`.
        note: Why it is not `ok`, and what was taken as an event.
        aggregate_by_line: With `by_line=True`, each line's Euler part of `aggregate`, with a row
            for each period. Otherwise None.
        aggregate_tvar_by_line: The same for `aggregate_tvar`.
        names: The lines of those two.
        method: The method that valued the year's total.
        rtol: The relative error that was allowed.
    """

    periods: Array
    occurrence: Array
    occurrence_tvar: Array
    aggregate: Array
    aggregate_tvar: Array
    error: Array
    ok: Array
    note: str = eqx.field(static=True)
    aggregate_by_line: Array | None = None
    aggregate_tvar_by_line: Array | None = None
    names: tuple[str, ...] = eqx.field(static=True, default=())
    method: str = eqx.field(static=True, default="")
    rtol: float = eqx.field(static=True, default=FINE_RTOL)

    def _columns(self) -> dict[str, np.ndarray]:
        """Those that the model has."""
        names = COLUMNS[2 * bool(np.isnan(self.occurrence).all()) :]
        return {name: np.asarray(getattr(self, name)) for name in names}

    def _line_columns(self) -> dict[str, np.ndarray]:
        return {
            f"{kind}[{name}]": parts
            for kind in COLUMNS[2:]
            if (table := getattr(self, f"{kind}_by_line")) is not None
            for name, parts in zip(self.names, np.asarray(table).T, strict=True)
        }

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each period, with any lines' columns after the total's."""
        columns = {name: np.asarray(getattr(self, name)) for name in COLUMNS}
        return _frame(self.periods, columns | self._line_columns())

    def _table(self) -> Table:
        return _as_table({"": self}, self._columns() | self._line_columns())


class ReinsuredPeriods(Result):
    """A cover's losses by return period, each side ranked by its own worst years.

    So the ceded and the net do not add up to the gross.

    Attributes:
        gross: The `ReturnPeriods` of the cover's `gross`.
        ceded: Those of its `ceded`.
        net: Those of its `net`.
    """

    gross: ReturnPeriods
    ceded: ReturnPeriods
    net: ReturnPeriods

    def _sides(self) -> dict[str, ReturnPeriods]:
        return {"gross": self.gross, "ceded": self.ceded, "net": self.net}

    @property
    def periods(self) -> Array:
        """The return periods, in years."""
        return self.gross.periods

    @property
    def error(self) -> Array:
        """The largest of the three sides' errors."""
        return as_float_array(np.max([side.error for side in self._sides().values()]))

    @property
    def ok(self) -> Array:
        """Whether all three are `ok`."""
        return jax.device_put(np.all([side.ok for side in self._sides().values()]))

    @property
    def note(self) -> str:
        """The three sides' notes."""
        return joined_notes(self._sides())

    @property
    def method(self) -> str:
        """The methods that valued the three sides."""
        return " and ".join(dict.fromkeys(side.method for side in self._sides().values()))

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each period. The columns have two levels: the side, and then the figure."""
        frames = {name: side.to_pandas() for name, side in self._sides().items()}
        return import_optional("pandas", "tables").concat(frames, axis=1)

    def _table(self) -> Table:
        return _as_table(self._sides(), side_columns(self._sides(), COLUMNS[2:]))


def side_columns(
    sides: Mapping[str, ReturnPeriods], kinds: Sequence[str] = COLUMNS
) -> dict[str, np.ndarray]:
    """Each kind of figure, for each side that has it."""
    return {
        f"{name} {kind}".strip(): side._columns()[kind]
        for kind in kinds
        for name, side in sides.items()
        if kind in side._columns()
    }


def joined_notes(sides: Mapping[str, ReturnPeriods]) -> str:
    notes: dict[str, list[str]] = {}
    for name, side in sides.items():
        notes.setdefault(side.note, []).append(name)
    return " ".join(
        note if len(names) == len(sides) else f"{' and '.join(names).capitalize()}: {note}"
        for note, names in notes.items()
        if note
    )


def footer_of(sides: Mapping[str, ReturnPeriods]) -> str:
    worst = max(sides.values(), key=lambda side: (not side.ok, float(side.error)))
    verdict = accuracy(worst.error, worst.ok, worst.rtol, worst.method)
    return f"{verdict} {joined_notes(sides)}".rstrip()


def _frame(periods: Array, columns: Mapping[str, np.ndarray]) -> "pandas.DataFrame":
    pandas = import_optional("pandas", "tables")
    return pandas.DataFrame(columns, pandas.Index(np.asarray(periods), name="period"))


def _as_table(sides: Mapping[str, ReturnPeriods], columns: dict[str, np.ndarray]) -> Table:
    periods = np.asarray(next(iter(sides.values())).periods)
    rows = [
        [f"{period:,.10g}", *map(number, amounts)]
        for period, *amounts in zip(periods, *columns.values(), strict=True)
    ]
    header = ["years", *(name.replace("_tvar", " TVaR") for name in columns)]
    return "Losses by return period", header, rows, footer_of(sides)
