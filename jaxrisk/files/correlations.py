"""Reading a correlation matrix from a table."""

import os
from typing import Any, Unpack

import numpy as np

from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS
from jaxrisk.dependence.copulas.named_matrix import CorrelationMatrix, as_matrix, labelled
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.numerals import read_number
from jaxrisk.files.spelling import folded
from jaxrisk.files.table import Table, TableOptions


def _label(cell: Any) -> str:
    """A spreadsheet holds the name 3 as the number 3.0."""
    return " ".join(str(cell).split()).removesuffix(".0")


def _open(path: FilePath, options: TableOptions) -> Table:
    """The names may be numbers, or absent, and then the search for a header finds none."""
    try:
        return Table(path, options)
    except ValueError as error:
        if options.get("header") is not None or "no row of column names" not in str(error):
            raise
    table = Table(path, {**options, "header": 0})
    # A first row of data starts on the diagonal, and any names that are numbers count up.
    first = [reading for cell, *_ in table.columns if (reading := read_number(cell))]
    starts = first and set(first[0].values.values()) & {1, 100}
    counts = len(first) > 1 and 2 in first[1].values.values() and 1 in first[0].values.values()
    header = {**options, "header": table.row_numbers[0]}
    return table if starts and not counts else Table(path, header)  # pyright: ignore[reportArgumentType]


def _names_of_rows(table: Table, places: list[int]) -> int | None:
    """Of the columns in front, the one that best matches the header, if any is not numbers."""
    header = {folded(_label(name)) for name in table.names}

    def matches(place: int) -> int:
        return len({folded(_label(cell)) for cell in table.columns[place]} & header - {""})

    spare = max(len(places) - len(table.row_numbers), 0)
    labels = [p for i, p in enumerate(places[:4]) if table.kinds[p] == "text" or i < spare]
    return max(labels, key=matches, default=None)


def _matrix(table: Table) -> CorrelationMatrix:
    if len(table.row_numbers) > MAX_FACTORS:
        raise ValueError(f"{len(table.row_numbers):,} rows pass the limit of {MAX_FACTORS:,}.")
    places = [p for p, name in enumerate(table.names) if name or table.kinds[p] != "empty"]
    rows = None
    if (labels := _names_of_rows(table, places)) is not None:
        rows = tuple(map(_label, table.texts(labels)))
        named = {folded(name) for name in rows}
        places = [p for p in places if p > labels]
        # A description may stand between the names and the numbers.
        while (
            places
            and table.kinds[places[0]] == "text"
            and folded(table.names[places[0]]) not in named
        ):
            places.pop(0)
    if not places:
        raise ValueError("it has no columns of correlations.")
    values = np.column_stack([table.numbers(p, table.options.get("blank", np.nan)) for p in places])
    columns = (
        None if table.options.get("header") == 0 else tuple(_label(table.names[p]) for p in places)
    )
    counting = [tuple(str(start + i) for i in range(len(values))) for start in (0, 1)]
    if rows and columns and (rows in counting) != (columns in counting):
        # One side numbers the lines that the other names.
        rows, columns = (None, columns) if rows in counting else (rows, None)
    return labelled(values, rows, columns)


def read_correlation(path: FilePath, **options: Unpack[TableOptions]) -> CorrelationMatrix:
    """A correlation matrix from a CSV, xlsx or Parquet file, as a NumPy array with `names`.

    The names stand above the columns, before the rows or both. One triangle is enough, and so are
    percentages. A copula checks the matrix, and `nearest_correlation` repairs it.
    """
    with naming(path):
        return _matrix(_open(path, options))


as_matrix.register(str | os.PathLike, read_correlation)
