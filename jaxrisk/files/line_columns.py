"""Which columns of numbers are amounts of loss, and which are identifiers, codes or counts.

A column that is plainly something else is left out with a note. One that only may be is refused,
since both fitting it and dropping it could give a wrong capital.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.files.column_names import (
    MARKER,
    MEASUREMENT,
    MONEY,
    SUBJECT,
    is_identifier,
    says,
    words,
)
from jaxrisk.files.grid import SAMPLE_ROWS
from jaxrisk.files.numerals import read_number
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable

# With fewer rows a pattern may be chance, so it raises a doubt at most; under 3 it shows nothing.
_ROWS_FOR_A_PATTERN, _FEWEST_ROWS = 8, 3
# Counts, ages and class codes are mostly below this, and losses in whole units above it.
_SMALL = 100
# Losses never all lie within this share of each other. Years and serial numbers do.
_NARROW = 0.05
_MOST_CODES = 30
_LEADING_ZERO = re.compile(r"0\d+")


class _Column(NamedTuple):
    name: str
    values: np.ndarray
    sample: Sequence[object]

    @property
    def whole(self) -> bool:
        return bool(np.all(self.values % 1 == 0))

    @property
    def sizes(self) -> np.ndarray:
        """The values other than 0, which means no loss."""
        return abs(self.values[self.values != 0])

    @property
    def in_currency(self) -> bool:
        return any((reading := read_number(cell)) and reading.currency for cell in self.sample)

    @property
    def narrow(self) -> bool:
        return len(self.sizes) >= _FEWEST_ROWS and np.ptp(self.sizes) < _NARROW * self.sizes.min()

    @property
    def small(self) -> bool:
        return self.whole and len(self.sizes) > 0 and np.median(self.sizes) < _SMALL

    @property
    def repeats(self) -> bool:
        return 0 < len(np.unique(self.sizes)) <= min(len(self.sizes) / 3, _MOST_CODES)

    @property
    def has_tail(self) -> bool:
        """Whether the largest values thin out, as losses do. Identifiers stop at an edge."""
        distinct = np.unique(self.sizes)
        if len(distinct) < _ROWS_FOR_A_PATTERN:
            return False
        low, middle, high, top = np.quantile(distinct, [0.1, 0.5, 0.9, 1])
        if len(distinct) < 5 * _ROWS_FOR_A_PATTERN:
            return top - middle > 2 * (middle - distinct[0])
        # A second series of identifiers crowds at the top. So do losses under a round limit.
        crowded = (distinct[-5] > 0.98 * top and top % 100) or distinct[-3] > 0.9999 * top
        thins_out = top - high > (high - middle) / 2 or high - middle > 2 * (middle - low)
        return thins_out and not crowded

    @property
    def like_money(self) -> bool:
        return not self.whole or says(MONEY, self.name) or (self.has_tail and not self.small)


def line_columns(table: DataTable, terms: set[int]) -> list[int]:
    """The places of the columns that may be amounts. `terms` are those of limits and the like."""
    numeric = [place for place, kind in enumerate(table.kinds) if kind == "number"]
    for place in numeric:
        if not table.names[place] and place > 0:
            row = next(row for row, cell in enumerate(table.columns[place]) if cell != "")
            table.refuse(row, place, "but its column has no name. Name it, or give `columns=...`.")
    others = terms | table.labels
    others |= {place for place in numeric if MEASUREMENT.fullmatch(words(table.names[place]))}
    places = [i for i in numeric if i not in others and not is_identifier(table.names[i])]
    columns = {place: _column(table, place) for place in places}
    if len(list(filter(None, table.names))) > 1:
        for place in places:
            if reason := _plainly_not_amounts(columns[place]):
                table.notes.append(f"Left out {columns.pop(place).name!r:.80}, which {reason}.")
    if not columns:
        raise ValueError(
            f"none of the columns {listed(filter(None, table.names))} looks like amounts of loss. "
            "Name those that are with `columns=...`."
        )
    return list(columns)


def _column(table: DataTable, place: int) -> _Column:
    name, cells = table.names[place], table.columns[place]
    try:
        values = table.numbers(place, blank=np.nan)
    except ValueError:
        # An identifier need not be clean. Amounts are refused when they are read.
        readings = filter(None, map(read_number, cells))
        values = np.array([min(reading.values.values(), key=abs) for reading in readings])
    return _Column(name, values[np.isfinite(values)], cells[:SAMPLE_ROWS])


def _plainly_not_amounts(column: _Column) -> str | None:
    name, values = column.name, column.values
    if not len(values) or not column.whole or column.in_currency:
        return None
    if says(MARKER, name):
        return "is named as an identifier, a code or a count"
    if says(MONEY, name):
        return None
    if says(SUBJECT, name) and not column.like_money:
        return "is named as a label and holds whole numbers"
    if any(isinstance(cell, str) and _LEADING_ZERO.fullmatch(cell) for cell in column.sample):
        return "has leading zeros, as codes do"
    if len(values) < _ROWS_FOR_A_PATTERN:
        return None
    if np.all(np.diff(np.sort(values)) == 1):
        return "numbers the rows"
    if column.narrow and values.min() > _SMALL and np.any(values % 10):
        return "holds nearly equal whole numbers, as years and serial numbers do"
    return None


def _one_is_the_total(columns: list[_Column]) -> bool:
    if len(columns) < 3:
        return False
    *parts, total = sorted((column.values for column in columns), key=np.sum)
    # Exactly, or a small count would pass beside large amounts.
    return all(column.whole for column in columns) and np.array_equal(sum(parts), total)


def _doubt(column: _Column, beside_money: bool, all_repeat: bool) -> str | None:
    sizes, rows = column.sizes, len(column.values)
    if rows < _FEWEST_ROWS or not len(sizes) or column.in_currency:
        return None
    many, named = rows >= _ROWS_FOR_A_PATTERN, says(MONEY, column.name)
    if (
        column.narrow
        and not named
        and (many or (beside_money and sizes.min() > 10 * _SMALL))
        and len(sizes) == rows
    ):
        return "nearly equal numbers"
    if not column.whole:
        return None
    if many and column.small and beside_money and (column.repeats or not named):
        return "only small whole numbers"
    if named:
        return None
    if many and column.repeats and not all_repeat:
        return "a few whole numbers, repeated"
    if column.has_tail or not np.any(sizes % 10):
        return None
    if len(sizes) == rows and sizes.min() >= 1e4 and np.ptp(np.log10(sizes).astype(int)) == 0:
        return "whole numbers of one length"
    if beside_money and len(sizes) > 0.9 * rows and (many or np.median(sizes) >= 1e5):
        return "whole numbers that do not thin out as losses do"
    return None


def refuse_doubtful(table: DataTable, amounts: dict[int, np.ndarray]) -> None:
    """Refuse lines that the user did not choose, if one may be something else."""
    columns = [
        _Column(table.names[place], values, table.columns[place][:SAMPLE_ROWS])
        for place, values in amounts.items()
    ]
    if len(columns) < 2 or _one_is_the_total(columns):
        return
    # A column is judged beside the others: in a table of small whole numbers, those are the losses.
    money = [column.like_money and not column.small for column in columns]
    all_repeat = all(column.repeats for column in columns)
    doubts = {
        column.name: doubt
        for column, own in zip(columns, money, strict=True)
        if (doubt := _doubt(column, sum(money) > own, all_repeat))
    }
    if doubts:
        name, doubt = next(iter(doubts.items()))
        rest = [column.name for column in columns if column.name not in doubts]
        raise ValueError(
            f"the column {name!r:.80} holds {doubt}, so it may be an identifier, a code or a count"
            + f", and so may {listed(list(doubts)[1:])}" * (len(doubts) > 1)
            + ". Name the columns of losses with `columns=...`."
            + f" Those that look like losses are {listed(rest)}." * bool(rest)
        )
