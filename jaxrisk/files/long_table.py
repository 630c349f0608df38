"""Long text tables of plain numbers, as programs write them, read many times faster."""

import io
import re
from typing import Any

import numpy as np

from jaxrisk.files.disk import FilePath, as_path, read_bytes
from jaxrisk.files.grid import MAX_TABLE_CELLS, Refusal
from jaxrisk.files.numerals import PLAIN
from jaxrisk.files.sources import MAX_TABLE_BYTES
from jaxrisk.files.table import DataTable, TableOptions

MAX_PLAIN_CELLS = 4 * MAX_TABLE_CELLS
# A shorter table takes well under a second cell by cell.
_LONG = 5000
_HEAD = re.compile(rb"(?:[^\n]*\n){200}")
# Longer whole numbers are identifiers, and floats would merge some of them.
_EXACT = 2.0**53


class _LongTable(DataTable):
    """Its first rows are read as any table's are. They settle the header and the columns' kinds."""

    def extend(self, data: bytes) -> None:
        """Take in all the rows, or raise a `ValueError` if they are not like the first."""
        first, mark = self.row_numbers[0], self.options.get("decimal")
        count = data.rstrip().count(b"\n") + 2 - first
        points = self._delimiter == "," or mark == "." or self._marks_of_table == {"."}
        if self.doubts or mark == "," or not points or count * len(self.names) > MAX_PLAIN_CELLS:
            raise ValueError
        plain = [all(map(PLAIN.fullmatch, column)) for column in self.columns]
        columns = self._parse(data, first, plain)
        exact = [is_plain and abs(x).max() < _EXACT for is_plain, x in zip(plain, columns)]  # noqa: B905
        columns = columns if exact == plain else self._parse(data, first, exact)
        if len(columns[0]) != count or not any(exact):
            raise ValueError
        self.columns, self.row_numbers = columns, list(range(first, first + count))

    def _parse(self, data: bytes, first: int, plain: list[bool]) -> list[Any]:
        rows = np.loadtxt(
            io.TextIOWrapper(io.BytesIO(data), "utf-8-sig"),
            [(str(place), float if number else object) for place, number in enumerate(plain)],
            comments=None,
            delimiter=self._delimiter,
            skiprows=first - 1,
            quotechar='"',
        )
        columns = (rows[str(place)] for place in range(len(plain)))
        return [x.copy() if x.dtype == float else list(map(str.strip, x)) for x in columns]

    def numbers(self, column: int, blank: float | None = None) -> np.ndarray:
        cells = self.columns[column]
        return cells if isinstance(cells, np.ndarray) else super().numbers(column, blank)


def read_long_table(path: FilePath, options: TableOptions) -> DataTable:
    """A table, whose columns of plain numbers are arrays if it is long."""
    data = read_bytes(as_path(path), MAX_TABLE_BYTES)
    head, obstacle = _HEAD.match(data), ""
    whole = options.get("rows") is None and options.get("encoding") is None
    if head and whole and b"\0" not in head[0] and data.count(b"\n") > _LONG:
        try:
            (table := _LongTable(path, options, head[0])).extend(data)
        except ValueError as error:
            obstacle = str(error)
        else:
            return table
    try:
        return DataTable(path, options, data)
    except Refusal as refusal:
        plain = f" A CSV file of plain numbers may have {MAX_PLAIN_CELLS:,}."
        plain += f" This one is not plain: {obstacle:.200}" * bool(obstacle)
        raise Refusal(f"{refusal}{plain * ('cells' in str(refusal))}") from None
