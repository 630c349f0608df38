"""What the loss and scenario readers share: choosing columns, and keeping totals out."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.files.column_names import TOTAL
from jaxrisk.files.disk import FilePath
from jaxrisk.files.numerals import read_number
from jaxrisk.files.spelling import folded, listed
from jaxrisk.files.table import DataTable

# Fewer rows than this may add up to the next by chance.
_ROWS_FOR_A_SUM = 4


@contextlib.contextmanager
def naming(path: FilePath) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def named_columns(
    table: DataTable, columns: str | Sequence[str], option: str = "columns"
) -> list[int]:
    places = [table.find(name) for name in ([columns] if isinstance(columns, str) else columns)]
    if not places or len(set(places)) < len(places):
        raise ValueError(
            f"{option} must name one or more different columns, but is {columns!r:.80}."
        )
    return places


def check_names(table: DataTable, places: Sequence[int]) -> None:
    """Refuse repeated names, and warn of names whose letters depend on a guessed code page."""
    names = [table.names[table.find(table.names[place])] for place in places]
    if table.guessed_encoding and (doubtful := [name for name in names if not name.isascii()]):
        warnings.warn(
            f"The file is not UTF-8, and was read as Western European: {listed(doubtful)}. "
            'If that is misspelt, name the code page, as in `encoding="cp1250"`.',
            UnicodeWarning,
            stacklevel=4,
        )


def adds_up(parts: np.ndarray, total: np.ndarray, rtol: float = 1e-4) -> bool:
    """Whether `total` is the sum over the first axis, but for each amount's rounding."""
    if not (np.isfinite(parts).all() and np.isfinite(total).all()):
        return False
    every = np.append(parts, total)
    digits = next((d for d in range(7) if np.allclose(every, every.round(d), 0, 1e-9)), 7)
    rounding = np.minimum(len(parts) ** 0.5 * 10.0**-digits, 0.01 * abs(total))
    return bool(np.all(abs(parts.sum(axis=0) - total) <= rtol * abs(total) + rounding))


def _total_label(table: DataTable, row: int) -> int | None:
    """The column in which a row calls itself a total."""
    for place, column in enumerate(table.columns):
        if isinstance(cell := column[row], str) and TOTAL.fullmatch(folded(cell[:80])):
            return place
    return None


def drop_total_row(table: DataTable, places: Sequence[int]) -> None:
    """Leave out a last row that adds up the others, and refuse one that only may."""
    last = len(table.row_numbers) - 1
    if table.options.get("rows") or last < 1:
        return
    label = _total_label(table, last)
    summed = [place for place in places if read_number(table.columns[place][last])]
    sums = bool(summed) and all(_ends_in_sum(table, place) for place in summed)
    bare = label is not None and folded(table.columns[label][last]).rstrip(":") in ("total", "sum")
    if label is not None and sums:
        table.notes.append(f"Skipped row {table.row_numbers[last]}, which is the total.")
        table.drop_last_row()
    elif bare or (sums and last >= _ROWS_FOR_A_SUM):
        table.refuse(
            last,
            summed[0] if label is None else label,
            "so this last row may be a total of the others. "
            f"Give `rows={last}` to leave it out, or `rows={last + 1}` to keep it.",
        )


def _ends_in_sum(table: DataTable, place: int) -> bool:
    values = table.numbers(place, blank=0.0)
    return adds_up(values[:-1], values[-1], 1e-9) and (values[-1] != 0 or not values.any())


def refuse_subtotals(table: DataTable, places: Sequence[int]) -> None:
    """Refuse a row that calls itself a total and is the sum of the rows just above it."""
    for label, column in enumerate(table.columns):
        texts = {cell for cell in set(column) if isinstance(cell, str) and cell[:1].isalpha()}
        totals = {cell for cell in texts if TOTAL.fullmatch(folded(cell[:80]))}
        if not totals or label in places:
            continue
        amounts = sum(table.numbers(place, blank=0.0) for place in places)
        rows = [row for row, cell in enumerate(column) if cell in totals]
        for start, row in zip([0, *(row + 1 for row in rows)], rows[:100], strict=False):
            parts = amounts[start:row] if row else amounts[1:]  # pyright: ignore[reportIndexIssue]
            if len(parts) > 1 and adds_up(parts, amounts[row], 1e-9):  # pyright: ignore
                table.refuse(row, label, "and its row adds up others. Remove the rows of totals.")
