"""Tables of losses: which columns are lines, and how long they took to collect."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from jaxrisk.files.censoring import Censoring, read_censoring, term_columns
from jaxrisk.files.column_names import DATE, TOTAL, words
from jaxrisk.files.columns import (
    adds_up,
    check_names,
    drop_total_row,
    named_columns,
    naming,
    note_unused,
    refuse_subtotals,
)
from jaxrisk.files.dates import years_covered
from jaxrisk.files.disk import FilePath
from jaxrisk.files.line_columns import line_columns, refuse_doubtful
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import Table, TableOptions

_YEAR = re.compile(r"(?:.*_)?(?:year|année|año|anno|rok)|.*(?:jahr|jaar)")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LossTable:
    """Losses with a row for each event, ready for `fit_mixed_gamma(amounts, censored=censored)`.

    `amounts` has a column for each line. `censored` has one for each line with amounts that are
    only lower bounds. `notes` says what was left out or assumed.
    """

    amounts: dict[str, np.ndarray]
    censored: dict[str, np.ndarray]
    notes: tuple[str, ...]
    _path: FilePath
    _table: Table

    @property
    def rows(self) -> int:
        return len(self._table.row_numbers)

    @property
    def dated(self) -> bool:
        """Whether the table has a column of dates or of years."""
        return bool(_date_columns(self._table))

    def years(self, date: str | None = None, *, date_order: str | None = None) -> float:
        """The years in which the losses were collected, from their column of dates or of years.

        `date` names the column if there are several. `date_order` is "dmy", "mdy" or "ymd", for
        dates that read both ways.
        """
        if date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', but is {date_order!r}.")
        table = self._table
        with naming(self._path):
            place = _date_column(table) if date is None else table.find(date)
            if table.kinds[place] == "number":
                values = table.numbers(place)
                if np.all((values >= 1800) & (values <= 2200) & (values % 1 == 0)):
                    return float(np.ptp(values) + 1)
            return years_covered(table.dates(place, date_order))

    def __repr__(self) -> str:
        return "\n".join([f"{self.rows:,} losses in {listed(self.amounts)}", *self.notes])


def read_losses(
    path: FilePath,
    columns: str | Sequence[str] | None = None,
    *,
    censored: Mapping[str, str] | None = None,
    limits: Mapping[str, str | float] | None = None,
    **options: Unpack[TableOptions],
) -> LossTable:
    """A CSV, TSV, xlsx or Parquet table with a row for each event and a column for each line.

    Without `columns`, the lines are the columns of numbers other than identifiers, codes,
    counts, dates, limits and a total of the rest, judged by name and by value.
    `censored` maps a line to its column of flags, and `limits` to its
    column of limits or to one number; columns named so are found without them, and `{}` ignores
    those. Where the file is ambiguous, a `ValueError` names the cell and the option to give.
    """
    with naming(path):
        table = Table(path, options)
        given = Censoring(censored, limits)
        terms = term_columns(table, given)
        places = line_columns(table, terms) if columns is None else named_columns(table, columns)
        check_names(table, places)
        drop_total_row(table, places)
        refuse_subtotals(table, places)
        amounts = {place: _amounts(table, place, columns is not None) for place in places}
        if columns is None:
            refuse_doubtful(table, amounts)
            amounts = _without_total(table, amounts)
        flags, used = read_censoring(table, amounts, given)
        note_unused(table, {*amounts, *used})

    def by_name(values: dict[int, Any]) -> dict[str, Any]:
        return {table.names[place]: value for place, value in values.items()}

    return LossTable(by_name(amounts), by_name(flags), tuple(table.notes), path, table)


def _amounts(table: Table, place: int, chosen: bool) -> np.ndarray:
    try:
        table.refuse_merged(place)
        values = table.numbers(place)
        for bad, problem in ((values < 0, "negative"), (np.isinf(values), "infinite")):
            if bad.any():
                table.refuse(int(bad.argmax()), place, f"but a loss cannot be {problem}.")
    except ValueError as error:
        if chosen or "`columns=" in str(error) or len(table.names) == 1:
            raise
        advice = "If the column is not losses, name those that are with `columns=...`."
        raise ValueError(f"{error} {advice}") from None
    return values


def _without_total(table: Table, amounts: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Leave out a column that adds up the others, since fitting it would count each loss twice."""
    named = [place for place in amounts if TOTAL.fullmatch(words(table.names[place]))]
    unnamed = [max(amounts, key=lambda place: amounts[place].sum())] if len(amounts) > 2 else []
    for place in named + unnamed if len(amounts) > 1 else ():
        others = {other: values for other, values in amounts.items() if other != place}
        if adds_up(np.array(list(others.values())), amounts[place]):
            table.notes.append(f"{table.names[place]!r} is the sum of the lines, so is not a line.")
            return others
    if 0 < len(named) < len(amounts):
        rest = sum(values for place, values in amounts.items() if place != named[0])
        row = int(np.argmax(abs(amounts[named[0]] - rest)))
        table.refuse(
            row,
            named[0],
            f"but the other amounts in its row add up to {np.take(rest, row):.12g}. "
            "Name the lines with `columns=...`.",
        )
    return amounts


def _date_columns(table: Table) -> list[int]:
    names = [words(name) for name in table.names]
    filled = [place for place, kind in enumerate(table.kinds) if kind != "empty"]
    return (
        [place for place in filled if table.kinds[place] == "date"]
        or [place for place in filled if DATE.fullmatch(names[place])]
        or [place for place in filled if _YEAR.fullmatch(names[place])]
    )


def _date_column(table: Table) -> int:
    if not (places := _date_columns(table)):
        raise ValueError("it has no column of dates or years.")
    if len(places) > 1:
        dated = [table.names[place] for place in places]
        raise ValueError(f'{listed(dated)} all hold dates. Choose one, as in `date="{dated[0]}"`.')
    return places[0]
