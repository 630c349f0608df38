"""Tables of losses: which columns are lines, and how long they took to collect."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from jaxrisk.files.account import account, warn_of_cautions
from jaxrisk.files.censoring import Censoring, read_censoring, term_columns
from jaxrisk.files.claim_rows import remark_on_claims, whole_claims
from jaxrisk.files.column_names import TOTAL, words
from jaxrisk.files.columns import (
    adds_up,
    check_names,
    drop_total_row,
    named_columns,
    naming,
    refuse_subtotals,
)
from jaxrisk.files.date_columns import date_columns
from jaxrisk.files.disk import FilePath
from jaxrisk.files.line_columns import line_columns, refuse_doubtful
from jaxrisk.files.listing import likely_labels, rows_by_line
from jaxrisk.files.periods import read_period
from jaxrisk.files.selection import Selection, Where, numbered
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable, TableOptions
from jaxrisk.files.units import money_factors, note_stated_unit
from jaxrisk.files.views import refuse_views
from jaxrisk.fit.book.period import Period
from jaxrisk.fit.losses import Losses
from jaxrisk.fit.result import FitWarning

ALL_LINES = "all lines"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LossTable:
    """Losses, ready for `fit_losses`.

    `amounts` has a column for each line: of every event, or in a listing of the line's own claims.
    `censored` has one for each line with amounts that are only lower bounds. `notes` says what
    was left out or assumed, `description` how the file was read, and `cautions` what was warned of.
    """

    amounts: dict[str, np.ndarray]
    censored: dict[str, np.ndarray]
    notes: tuple[str, ...]
    _path: FilePath
    _table: DataTable
    _listed: dict[str, np.ndarray] | None = None

    @property
    def rows(self) -> int:
        """The number of events, or of a listing's claims."""
        return len(self._table.row_numbers)

    @property
    def cautions(self) -> tuple[str, ...]:
        """What may make a fit to the table wrong. Each was also a `ReadingWarning`."""
        return tuple(self._table.cautions)

    @property
    def description(self) -> str:
        """A paragraph on how the file was read, which names every column."""
        what = "claims" if self._listed or len(self.amounts) == 1 else "events"
        return " ".join(account(self._table, self._path, f"{self.rows:,} {what}"))

    @property
    def dated(self) -> bool:
        """Whether the table has a column of dates or of years."""
        return bool(date_columns(self._table))

    def years(self, date: str | None = None, *, date_order: str | None = None) -> float:
        """The years in which the losses were collected, from their column of dates or of years.

        `date` names the column if there are several. `date_order` is "dmy", "mdy" or "ymd", for
        dates that read both ways.
        """
        return self._period(date, date_order).length

    def counts(
        self, date: str | None = None, *, date_order: str | None = None
    ) -> dict[str, dict[int, int]]:
        """For each line, the number of its amounts above 0 in each calendar year."""
        period, found = self._period(date, date_order), {}
        if np.any(period.covers != 1):
            warnings.warn(
                f"The dates cover only part of {period.years[0]} or {period.years[-1]}, so those "
                "counts are low. fit_losses allows for that.",
                FitWarning,
                stacklevel=2,
            )
        for name, amounts in self.amounts.items():
            rows = self._listed[name] if self._listed else np.arange(self.rows)
            counts = period.counts(rows[amounts > 0]).astype(int)
            found[name] = dict(zip(period.years.tolist(), counts.tolist(), strict=True))
        return found

    def _period(self, date: str | None, date_order: str | None) -> Period:
        with naming(self._path):
            return read_period(self._table, date, date_order)

    def _parts(self) -> dict[str, tuple[Losses, np.ndarray]]:
        """The groups of lines that are fitted together, each with its rows of the table."""

        def part(*names: str) -> Losses:
            amounts = np.column_stack([self.amounts[name] for name in names])
            flags = [self.censored.get(name, np.zeros(len(amounts), bool)) for name in names]
            return Losses(amounts, np.column_stack(flags), names)

        if self._listed:
            return {name: (part(name), rows) for name, rows in self._listed.items()}
        name = ALL_LINES if len(self.amounts) > 1 else next(iter(self.amounts))
        return {name: (part(*self.amounts), np.arange(self.rows))}

    def __repr__(self) -> str:
        return "\n".join(
            [f"{self.rows:,} losses in {listed(self.amounts)}", self.description, *self.cautions]
        )


def read_losses(
    path: FilePath,
    columns: str | Sequence[str] | None = None,
    *,
    amount: str | None = None,
    line: str | None = None,
    censored: Mapping[str, str] | str | None = None,
    limits: Mapping[str, str | float] | str | float | None = None,
    where: Where | None = None,
    combine: str | Sequence[str] | None = None,
    **options: Unpack[TableOptions],
) -> LossTable:
    """A CSV, TSV, xlsx or Parquet table with a row for each event and a column for each line; or
    a listing, with a row for each claim, its size in the column `amount` and its line in `line`.

    Where the file is ambiguous, a `ValueError` names the cell and the option to give. What may
    make a fit wrong is a `ReadingWarning`.

    Args:
        path: The file.
        columns: The lines. By default they are the columns of numbers other than identifiers,
            codes, counts, dates, limits and a total of the rest, judged by name and by value.
        amount: A listing's column of claim sizes.
        line: A listing's column of lines.
        censored: For each column of amounts, its column of flags; beside `amount`, that column
            alone. One named so is found without this, and `{}` ignores it.
        limits: Likewise a column of limits, or one number.
        where: For each of some columns, the value or list of values whose rows are kept.
        combine: Columns that split a claim into parts or payments, which are added.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        The losses, for `fit_losses`. Printed, they say how the file was read.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "claims.csv"
        >>> _ = path.write_text("Year,Class,Paid\\n2022,fire,120.5\\n2023,fire,80\\n2023,motor,9")
        >>> losses = rk.read_losses(path, amount="Paid", line="Class")
        >>> losses.amounts["fire"].tolist(), losses.years()
        ([120.5, 80.0], 2.0)
    """
    with naming(path):
        if amount is not None and columns is not None:
            raise ValueError("give `amount=...` or `columns=...`, but not both.")
        table, chosen = DataTable(path, options), columns if amount is None else [amount]
        given = Censoring(*(_of_amount(amount, each) for each in (censored, limits)))
        labels = None if line is None else table.find(line)
        selection = Selection(table, where, combine)
        try:
            amounts = _read_amounts(selection, chosen, term_columns(table, given), labels)
        except ValueError as error:
            if chosen is not None or not (line or likely_labels(table)):
                raise
            advice = "For a row for each claim, give `amount=...` and `line=...`."
            raise ValueError(f"{error} {advice}") from None
        flags, used = read_censoring(table, amounts, given)
        table.use("censoring", *sorted(used))
        factors = money_factors(table, list(amounts), chosen is not None)
        amounts = {p: amounts[p] * factor for p, factor in zip(amounts, factors, strict=True)}
        rows = None if labels is None else rows_by_line(table, labels)
        notes, read = list(table.notes), {*amounts, *used, labels}
        if others := [name for p, name in enumerate(table.names) if name and p not in read]:
            notes.append(f"Not read as amounts: {listed(others)}.")
        if not rows and len(amounts) == 1 and (likely := likely_labels(table)):
            table.notes.append(f"If lines are named in one of {listed(likely)}, give `line=...`.")
            notes.append(table.notes[-1])
        if len(dates := date_columns(table)) == 1:
            table.use("dates", *dates)
        remark_on_claims(table)
        note_stated_unit(table)
    warn_of_cautions(table, path)

    def by_name(values: dict[int, np.ndarray]) -> dict[str, np.ndarray]:
        if rows:
            return {name: x[own] for x in values.values() for name, own in rows.items()}
        return {table.names[place]: value for place, value in values.items()}

    marked = {name: marks for name, marks in by_name(flags).items() if marks.any()}
    return LossTable(by_name(amounts), marked, tuple(notes), path, table, rows)


def _of_amount(amount: str | None, given: Any) -> Any:
    return {amount: given} if amount and isinstance(given, str | int | float) else given


def _read_amounts(
    selection: Selection, columns: str | Sequence[str] | None, terms: set[int], line: int | None
) -> dict[int, np.ndarray]:
    """Each claim's amounts. The table is left with a row for each claim."""
    table, chosen = selection.table, columns is not None
    others = terms | {*selection.filters, *selection.combined, *([] if line is None else [line])}
    places = line_columns(table, others) if columns is None else named_columns(table, columns)
    check_names(table, places)
    drop_total_row(table, places)
    refuse_subtotals(table, places)
    selection.keep_chosen()
    selection.drop_the_rest()
    # Of a claim's payments, some may be recoveries.
    amounts = {place: _amounts(table, place, chosen, bool(selection.combined)) for place in places}
    if not chosen:
        refuse_doubtful(table, amounts)
        amounts = _without_total(table, amounts)
    if line is not None and (len(amounts) > 1 or line in amounts):
        found = listed(table.names[place] for place in amounts)
        raise ValueError(
            f"a listing has one column of amounts beside its lines, but this has {found}. "
            "Name it with `amount=...`."
        )
    if not chosen:
        matrix = np.column_stack(list(amounts.values()))
        refuse_views(table, list(amounts), matrix, lambda: _groupings(selection))
    table.use("amounts", *amounts)
    table.use("lines", *([] if line is None else [line]))
    claims = whole_claims(selection, list(amounts), line)
    return _added(table, amounts, claims) if selection.combined else amounts


def _groupings(selection: Selection) -> dict[str, np.ndarray]:
    """Each row's year, and its label in each column that has few."""
    table, found = selection.table, {}
    for name in likely_labels(table):
        found[name] = selection.labels(table.names.index(name), True).codes
    for place in date_columns(table):
        with contextlib.suppress(ValueError):
            found[table.names[place]] = read_period(table, table.names[place], None).places
    return found


def _added(
    table: DataTable, amounts: dict[int, np.ndarray], claims: np.ndarray
) -> dict[int, np.ndarray]:
    table.keep_rows(numbered(claims)[0].tolist())
    sums = {place: np.bincount(claims, values) for place, values in amounts.items()}
    for place, values in sums.items():
        # A payment and its reversal may not cancel to the last bit.
        values[abs(values) < 1e-12 * np.bincount(claims, abs(amounts[place]))] = 0
        if (negative := values < 0).any():
            problem = f"and its claim adds up to {values[negative][0]:.12g}, which is negative."
            table.refuse(int(negative.argmax()), place, problem)
    return sums


def _amounts(table: DataTable, place: int, chosen: bool, signed: bool) -> np.ndarray:
    try:
        table.refuse_merged(place)
        values = table.numbers(place)
        for bad, problem in (
            ((values < 0) & (not signed), "negative"),
            (np.isinf(values), "infinite"),
        ):
            if bad.any():
                table.refuse(int(bad.argmax()), place, f"but a loss cannot be {problem}.")
    except ValueError as error:
        if chosen or "`columns=" in str(error) or len(table.names) == 1:
            raise
        advice = "If the column is not losses, name those that are with `columns=...`."
        raise ValueError(f"{error} {advice}") from None
    return values


def _without_total(table: DataTable, amounts: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Leave out a column that adds up the others, since fitting it would count each loss twice."""
    named = [place for place in amounts if TOTAL.fullmatch(words(table.names[place]))]
    unnamed = [max(amounts, key=lambda place: amounts[place].sum())] if len(amounts) > 2 else []
    for place in named + unnamed if len(amounts) > 1 else ():
        others = {other: values for other, values in amounts.items() if other != place}
        if adds_up(np.array(list(others.values())), amounts[place]):
            table.use("a check of the total", place)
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
