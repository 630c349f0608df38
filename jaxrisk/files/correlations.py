"""Reading a correlation matrix from a table."""

import os
import re
from typing import Any, Unpack

import numpy as np

from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS
from jaxrisk.dependence.copulas.named_matrix import CorrelationMatrix, as_matrix, labelled
from jaxrisk.files.account import account, warn_of_cautions
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.numerals import read_number
from jaxrisk.files.spelling import folded
from jaxrisk.files.table import DataTable, TableOptions

_SEARCHED_ROWS = 20
_RANKS = re.compile(r"kendall|spearman|\btau\b|\brank\b", re.IGNORECASE)


def _label(cell: Any) -> str:
    """A spreadsheet holds the name 3 as the number 3.0."""
    return " ".join(str(cell).split()).removesuffix(".0")


def _open(path: FilePath, options: TableOptions) -> DataTable:
    """The names may be numbers, or absent, and then the search for a header finds none."""
    try:
        return DataTable(path, options)
    except ValueError as error:
        if options.get("header") is not None or "name" not in str(error):
            raise
        failure = error
    table = DataTable(path, {**options, "header": 0})
    count = len(table.row_numbers)
    rows = [
        [x for column in table.columns if (x := _number(column[row])) is not None]
        for row in range(min(count, _SEARCHED_ROWS))
    ]
    for at, names in enumerate(rows):
        # Names do not repeat, and there is one for each row below. Data would have one more.
        if 1 < len(set(names)) == len(names) == count - at - 1:
            return DataTable(path, {**options, "header": table.row_numbers[at]})
    if "no row of column names" not in str(failure):
        raise failure
    # A first row of data starts on the diagonal, and any names that are numbers count up.
    is_data = rows[0][:1] in ([1], [100]) and rows[0][1:2] != [2]
    return table if is_data else DataTable(path, {**options, "header": table.row_numbers[0]})


def _number(cell: object) -> float | None:
    reading = read_number(cell)
    return min(reading.values.values(), key=abs) if reading else None


def _names_of_rows(table: DataTable, places: list[int]) -> int | None:
    """Of the columns of text, and spare ones in front, the one that best matches the header."""
    header = {folded(_label(name)) for name in table.names}

    def matches(place: int) -> int:
        return len({folded(_label(cell)) for cell in table.columns[place]} & header - {""})

    texts = [place for place in places if table.kinds[place] == "text"]
    spare = max(len(places) - len(table.row_numbers), 0)
    # Text behind the numbers is a remark, unless it repeats the header.
    behind = [p for p in texts if p > max(set(places) - set(texts), default=p)]
    front = places[: min(max(spare - len(behind), 0), 4)]
    labels = [p for p in places if p in (*front, *texts, *table.labels)]
    return max((p for p in labels if p not in behind or matches(p)), key=matches, default=None)


def _matrix(table: DataTable) -> CorrelationMatrix:
    if len(table.row_numbers) > MAX_FACTORS:
        raise ValueError(f"{len(table.row_numbers):,} rows pass the limit of {MAX_FACTORS:,}.")
    places = [p for p, name in enumerate(table.names) if name or table.kinds[p] != "empty"]
    rows = None
    if (labels := _names_of_rows(table, places)) is not None:
        table.use("names", labels)
        rows = tuple(map(_label, table.texts(labels)))
        # Numbers in front of the names count the rows. A data frame's index is stored last.
        after = [p for p in places if p > labels and table.kinds[p] != "text"]
        places = [p for p in places if p > labels or (p < labels and not after)]
    named = {folded(name) for name in rows or ()}
    places = [p for p in places if table.kinds[p] != "text" or folded(table.names[p]) in named]
    if not places:
        raise ValueError("it has no columns of correlations.")
    table.use("correlations", *places)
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

    Args:
        path: The file.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        The matrix, whose `note` says how the file was read.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "matrix.csv"
        >>> _ = path.write_text(",fire,motor\\nfire,100%\\nmotor,25%,100%")
        >>> matrix = rk.read_correlation(path)
        >>> matrix.names, matrix.tolist()
        (('fire', 'motor'), [[1.0, 0.25], [0.25, 1.0]])
    """
    with naming(path):
        matrix = _matrix(table := _open(path, options))
    corner = [table.names[place] for place, use in table.uses.items() if use == "names"]
    if text := next(filter(_RANKS.search, [*table.skipped_text, *corner]), None):
        table.cautions.append(
            f"The text {text!r:.100} speaks of rank correlations, which are not a copula's own. "
            "Pass such a matrix to the copula's `from_spearman` or `from_kendall`."
        )
    warn_of_cautions(table, path)
    sentences = account(table, path, f"the correlations of {len(matrix):,} lines")
    matrix.note = " ".join(filter(None, [*sentences, matrix.note, *table.cautions]))
    return matrix


as_matrix.register(str | os.PathLike, read_correlation)
