"""The cells of a file, before any is understood."""

import dataclasses
import datetime
import decimal
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxrisk.files.numerals import read_number

MAX_TABLE_CELLS = 10_000_000
MAX_TABLE_COLUMNS = 16_384
SAMPLE_ROWS = 200
_PADDING = " \t\n\xa0\u200b\u202f\ufeff"


class Refusal(ValueError):
    """A message that is already fit for the user."""


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """A cell that is not blank but has no one value. It is an error only where it is needed."""

    problem: str


class Uncomputed(Unreadable):
    """A formula that was saved without its value."""


class Row(NamedTuple):
    """A row and its number in the file, from 1. A blank cell is ""."""

    number: int
    cells: list[Any]


class CellBlock(NamedTuple):
    """A rectangle of cells: the numbers of its rows, and the places of its columns."""

    rows: range
    places: range


class CellGrid(NamedTuple):
    """`labels` are the places of a data frame's index. `doubts` are sentences for the user.

    `percentages` are the places of a workbook's columns that show 0.02 as 2%.
    """

    rows: list[Row]
    delimiter: str = ""
    has_names: bool = False
    guessed_encoding: bool = False
    merged: Sequence[CellBlock] = ()
    labels: frozenset[int] = frozenset()
    doubts: Sequence[str] = ()
    percentages: frozenset[int] = frozenset()


def letters(place: int) -> str:
    return (letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)


def may_be_number(cell: Any) -> bool:
    return isinstance(cell, Uncomputed) or read_number(cell) is not None


def check_size(cells: int, columns: int = 0) -> None:
    if columns > MAX_TABLE_COLUMNS:
        raise Refusal(f"it passes the limit of {MAX_TABLE_COLUMNS:,} columns.")
    if cells > MAX_TABLE_CELLS:
        raise Refusal(f"it passes the limit of {MAX_TABLE_CELLS:,} cells.")


def as_cell(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip(_PADDING)
    if isinstance(value, decimal.Decimal):
        return float(value)
    if value is None:
        return ""
    return value if isinstance(value, int | float | datetime.date | Unreadable) else str(value)


def filled_rows(records: Iterable[Iterable[Any]]) -> list[Row]:
    rows, width, seen = [], 0, 0
    for number, record in enumerate(records, 1):
        cells = [as_cell(value) for value in record]
        seen += len(cells) or 1
        if cells.count("") < len(cells):
            rows.append(Row(number, cells))
            width = max(width, len(cells))
        check_size(max(seen, len(rows) * width), width)
    return rows
