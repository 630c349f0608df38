"""A table of named columns, whose cells become numbers or dates only when that is unambiguous."""

import functools
import numbers
import re
from collections.abc import Sequence
from typing import Any, NoReturn, TypedDict

import numpy as np

from jaxrisk.files.dates import date_of_number, read_date
from jaxrisk.files.disk import FilePath, as_path, read_bytes
from jaxrisk.files.grid import Row, Unreadable, letters, may_be_number
from jaxrisk.files.layout import split_header
from jaxrisk.files.merged import spread_merged
from jaxrisk.files.numerals import PLAIN, NumberReading, is_missing, marks_shown, read_number
from jaxrisk.files.sources import MAX_TABLE_BYTES, read_grid
from jaxrisk.files.spelling import folded, suggestion

_SAMPLE_CELLS = 2000
_BOTH_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


class TableOptions(TypedDict, total=False):
    """What settles a file that can be read in more than one way. See docs/tables.md."""

    sheet: str | int | None
    header: int | None
    rows: int | None
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    blank: float | None


def _check_options(options: TableOptions) -> None:
    for name in options.keys() - TableOptions.__annotations__.keys():
        raise ValueError(
            f"there is no option {name!r}. {suggestion(name, TableOptions.__annotations__)}"
        )
    if (mark := options.get("decimal")) not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {mark!r:.20}.")
    for name, least in (("header", 0), ("rows", 1)):
        value = options.get(name)
        if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
            raise ValueError(
                f"{name} must be a whole number, {least} or more, but is {value!r:.20}."
            )


class DataTable:
    """Columns are addressed by position.

    `notes` says what was skipped or assumed, and `doubts` are those notes that may change a result.
    `labels` are the columns that hold a data frame's index. A reader records each column that it
    reads with `use`, and adds to `cautions` what deserves a warning; `account` puts that in words.
    """

    def __init__(self, path: FilePath, options: TableOptions, data: bytes | None = None) -> None:
        _check_options(options)
        data = read_bytes(as_path(path), MAX_TABLE_BYTES) if data is None else data
        grid = read_grid(
            data, options.get("sheet"), options.get("delimiter"), options.get("encoding")
        )
        self.options, self.notes, self.labels = options, list[str](), grid.labels
        self._delimiter, self._is_sheet = grid.delimiter, not grid.has_names
        self.guessed_encoding = grid.guessed_encoding
        header, body = split_header(grid, options.get("header"), self.notes)
        self.uses, self.cautions = dict[int, str](), list[str]()
        self._percentages, end = grid.percentages, body[-1].number if body else 0
        around = (row for row in grid.rows if not header.number <= row.number <= end)
        self.skipped_text = [" ".join(map(str, row.cells)).strip()[:300] for row in around]
        body = body[: options.get("rows")]
        if not body:
            raise ValueError("there are no rows below the header.")
        self.row_numbers = [row.number for row in body]
        width = max(len(row.cells) for row in (header, *body))
        header, *body = (
            Row(row.number, row.cells + [""] * (width - len(row.cells))) for row in (header, *body)
        )
        self._copies = spread_merged(grid.rows, [header, *body], grid.merged)
        self.names = [" ".join(str(cell).split()) for cell in header.cells]
        self.columns: list[Sequence[Any]] = list(zip(*(row.cells for row in body), strict=True))
        self._check_width()
        self.doubts = [*grid.doubts, *_skipped_rows(self.row_numbers)]
        self.notes += self.doubts
        if self.kinds == ["text"] and self._delimiter:
            self.refuse(0, 0, 'not a number. Name what splits it, as in `delimiter="space"`.')

    def _check_width(self) -> None:
        """A cell past the last name usually means that a separator inside a number split it."""
        named = max((place for place, name in enumerate(self.names) if name), default=-1)
        for column in range(named + 1, len(self.names)):
            for row, cell in enumerate(self.columns[column]):
                if cell != "" and (self._delimiter or read_number(cell)):
                    self.refuse(
                        row,
                        column,
                        "but its column has no name. Name the column, or put quotes around "
                        "cells that hold the delimiter.",
                    )

    def refuse(self, row: int, column: int, problem: str) -> NoReturn:
        number, name, cell = self.row_numbers[row], self.names[column], self.columns[column][row]
        cell = cell.item() if isinstance(cell, np.generic) else cell
        where = f"row {number}" + f", column {name!r:.80}" * bool(name)
        where = f"cell {letters(column)}{number} ({where})" if self._is_sheet else where
        if isinstance(cell, Unreadable):
            raise ValueError(f"{where} is {cell.problem}")
        raise ValueError(f"{where} is {'blank' if cell == '' else f'{cell!r:.60}'}, {problem}")

    def find(self, name: str) -> int:
        """The column of that name, in any letter case."""
        name = str(name)
        places = [i for i, own in enumerate(self.names) if own == name] or [
            i for i, own in enumerate(self.names) if folded(own) == folded(name)
        ]
        if not places:
            choices = filter(None, self.names)
            raise ValueError(f"there is no column {name!r:.80}. {suggestion(name, choices)}")
        if len(places) > 1:
            first, second = map(letters, places[:2])
            raise ValueError(
                f"columns {first} and {second} are both named {name!r:.80}. Rename one."
            )
        return places[0]

    def use(self, purpose: str, *places: int) -> None:
        for place in places:
            self.uses[place] = (
                f"{self.uses[place]} and {purpose}" if place in self.uses else purpose
            )

    def is_in_per_cent(self, column: int) -> bool:
        """Whether the cells have per cent signs of their own, which `numbers` allows for."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray) or not any("%" in str(cell) for cell in set(cells)):
            return column in self._percentages
        for row, cell in enumerate(cells):
            if "%" not in str(cell) and re.search("[1-9]", str(cell)):
                self.refuse(row, column, "but other cells have a per cent sign. Write all alike.")
        return True

    def keep_rows(self, rows: Sequence[int]) -> None:
        self.row_numbers = [self.row_numbers[row] for row in rows]
        self.columns = [[column[row] for row in rows] for column in self.columns]

    def drop_last_row(self) -> None:
        self.row_numbers = self.row_numbers[:-1]
        self.columns = [column[:-1] for column in self.columns]

    @functools.cached_property
    def kinds(self) -> list[str]:
        """Each column's "number", "date", "text", "empty" or "unreadable"."""
        return [_kind(column) for column in self.columns]

    def texts(self, column: int) -> list[str]:
        """A column of labels. A blank cell is ""."""
        for row, cell in enumerate(self.columns[column]):
            if isinstance(cell, Unreadable):
                self.refuse(row, column, cell.problem)
        return [str(cell) for cell in self.columns[column]]

    def refuse_merged(self, column: int) -> None:
        """For amounts that add up. A value merged over rows is otherwise read in each of them."""
        for row, number in enumerate(self.row_numbers if self._copies else ()):
            if (number, column) in self._copies:
                self.refuse(
                    row,
                    column,
                    "but is merged with the cell above, so it may be one amount or several. "
                    "Unmerge it.",
                )

    def numbers(self, column: int, blank: float | None = None) -> np.ndarray:
        """A column as floats. `blank`, or else the option of that name, fills empty cells."""
        cells = self.columns[column]
        if self._is_plain(cells):
            return np.array(cells, dtype=float)
        # True equals 1, so it would share that number's reading.
        readings = {x: read_number(x) for x in {x for x in cells if not isinstance(x, bool)}}
        mark, currency = self._mark(column, readings), ""
        blank = self.options.get("blank") if blank is None else blank
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            if not isinstance(cell, bool) and (reading := readings[cell]) is not None:
                currency = currency or reading.currency
                if reading.currency not in ("", currency):
                    self.refuse(row, column, f"but cells above it are in {currency}. Convert it.")
                values[row] = self._value(row, column, reading, mark)
            elif not is_missing(cell):
                self.refuse(row, column, _not_a_number(cell))
            elif blank is None or str(cell).startswith("#"):
                advice = (
                    "or give `blank=0` to read such cells as 0"
                    if blank is None
                    else "or its formula"
                )
                self.refuse(row, column, f"but needs a number. Mend the cell, {advice}.")
            else:
                values[row] = blank
        return values

    def _is_plain(self, cells: Sequence[Any]) -> bool:
        """Whether `float` reads every cell rightly, which is many times quicker."""
        types = set(map(type, cells))
        if types <= {int, float}:
            return all(cell == cell for cell in cells)
        if (
            types != {str}
            or self.options.get("decimal") == ","
            or not all(map(PLAIN.fullmatch, cells))
        ):
            return False
        pointed = [cell for cell in cells if "." in cell]
        return not pointed or not all(map(_BOTH_WAYS.fullmatch, pointed))

    def _mark(self, column: int, readings: dict[Any, NumberReading | None]) -> str | None:
        """The decimal mark: as given, or as the column shows, or as the whole table does."""
        if mark := self.options.get("decimal"):
            return mark
        if len(shown := marks_shown(readings.values())) > 1:
            cells = (readings.get(cell) for cell in self.columns[column])
            return next(iter(next(filter(None, (marks_shown([each]) for each in cells)))))
        shown = shown or self._marks_of_table
        if not shown and self._delimiter == "," and not any("," in str(cell) for cell in readings):
            return "."
        return next(iter(shown)) if len(shown) == 1 else None

    @functools.cached_property
    def _marks_of_table(self) -> set[str]:
        numeric = (c for c, kind in zip(self.columns, self.kinds, strict=True) if kind == "number")
        return marks_shown(read_number(cell) for c in numeric for cell in set(c[:_SAMPLE_CELLS]))

    def _value(self, row: int, column: int, reading: NumberReading, mark: str | None) -> float:
        values = reading.values
        if mark is None and len(set(values.values())) > 1:
            self.refuse(
                row,
                column,
                f"which may be {values['.']:.12g} or {values[',']:.12g}. "
                'Give the decimal mark: `decimal="."` or `decimal=","`.',
            )
        if mark is not None and mark not in values:
            self.refuse(row, column, f"but the decimal mark here is {mark!r}. Write all alike.")
        return values[mark] if mark else next(iter(values.values()))

    def dates(self, column: int, order: str | None) -> np.ndarray:
        cells = self.columns[column]
        readings = {cell: read_date(cell) or _numbered_date(cell) for cell in set(cells)}
        orders = {order} if order else {"dmy", "mdy", "ymd"}
        for row, cell in enumerate(cells):
            if not (orders := orders & readings[cell].keys()):
                problem = "in the order of the others" if readings[cell] else "such as 2024-03-31"
                self.refuse(row, column, f"not a date {problem}.")
        for row, cell in enumerate(cells if len(orders) > 1 else ()):
            if len(days := {str(readings[cell][each]) for each in orders}) > 1:
                choices = " or ".join(f'`date_order="{each}"`' for each in sorted(orders))
                self.refuse(
                    row, column, f"which may be {' or '.join(sorted(days))}. Give {choices}."
                )
        chosen = min(orders)
        return np.array([readings[cell][chosen] for cell in cells], dtype="datetime64[D]")


def _skipped_rows(numbers: Sequence[int]) -> list[str]:
    if not (gaps := numbers[-1] - numbers[0] + 1 - len(numbers)):
        return []
    first = next(due for due, number in enumerate(numbers, numbers[0]) if due != number)
    return [f"Skipped {gaps:,} blank or repeated rows among the data, the first being row {first}."]


def _numbered_date(cell: Any) -> dict[str, Any]:
    reading = read_number(cell)
    date = reading and date_of_number(min(reading.values.values()))
    return dict.fromkeys(("dmy", "mdy", "ymd"), date) if date else {}


def _not_a_number(cell: Any) -> str:
    if read_date(cell):
        return "a date where a number belongs. A spreadsheet may have converted it."
    return "not a number. Mend the cell, or choose other columns with `columns=...`."


def _kind(column: Sequence[Any]) -> str:
    present = [cell for cell in column if cell != ""]
    sample = [cell for cell in present[:: len(present) // 200 + 1] if not is_missing(cell)]
    sample = sample or [cell for cell in present if not is_missing(cell)][:200]
    if not sample:
        return "empty"
    if all(type(cell) is Unreadable for cell in sample):
        return "unreadable"
    # A few numbers make a column numeric, so that its other cells are refused and not skipped.
    if 5 * sum(map(may_be_number, sample)) >= len(sample):
        return "number"
    return "date" if 2 * sum(bool(read_date(cell)) for cell in sample) >= len(sample) else "text"
