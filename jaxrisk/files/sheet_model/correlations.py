"""The sheet of correlations: the lines' names above the columns and before the rows."""

from collections.abc import Iterable

import numpy as np

from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS
from jaxrisk.files.grid import CellGrid, Refusal
from jaxrisk.files.sheet_model.cells import Cell, filled
from jaxrisk.files.spelling import folded, suggestion

# Two triangles that a spreadsheet calculated may differ by round-off.
_SAME = 1e-9


def _positions(cells: Iterable[Cell], names: list[str]) -> list[int]:
    """The line that each cell names."""
    places, found = {folded(name): place for place, name in enumerate(names)}, list[int]()
    for cell in cells:
        if (place := places.get(folded(cell.text()))) is None:
            cell.refuse(f"no line is named {cell.text()!r:.60}. {suggestion(cell.text(), names)}")
        if place in found:
            cell.refuse(f"{cell.text()!r:.60} is listed twice.")
        found.append(place)
    return found


def _cells(sheet: str, grid: CellGrid, names: list[str]) -> dict[tuple[int, int], Cell]:
    """By the positions of their two lines."""
    rows = [[Cell(sheet, row.number, *x) for x in enumerate(row.cells)] for row in filled(grid)]
    keys = set(map(folded, names))
    counts = [sum(folded(cell.text()) in keys for cell in row) for row in rows]
    if not any(counts):
        raise Refusal(f"the sheet {sheet!r} names none of the lines. Empty it if there are none.")
    header, *body = rows[counts.index(max(counts)) :]
    side = min((cell.place for row in body for cell in row if not cell.is_blank), default=0)
    above = [cell for cell in header[side + 1 :] if not cell.is_blank]
    body = [row for row in body if not all(cell.is_blank for cell in row[side + 1 :])]
    for cell in (cell for row in body for cell in row[side + 1 :]):
        if header[cell.place].is_blank and not cell.is_blank:
            cell.refuse("its column names no line.")
    columns = list(zip(_positions(above, names), above, strict=True))
    return {
        (first, second): row[top.place]
        for first, row in zip(_positions((row[side] for row in body), names), body, strict=True)
        for second, top in columns
    }


def _value(cell: Cell, on_diagonal: bool) -> float:
    if not -1 <= (value := cell.number()) <= 1:
        hint = f" For a percentage, write {value:g}%." * (abs(value) <= 100)
        cell.refuse(f"a correlation is from -1 to 1, but this is {value:g}.{hint}")
    if on_diagonal and abs(value - 1) > _SAME:
        cell.refuse(f"a line's correlation with itself is 1, but this is {value:g}.")
    return value


def read_matrix(sheet: str, grid: CellGrid, names: list[str]) -> np.ndarray:
    """In the order of `names`. One triangle is enough, but no pair may be left out."""
    if len(names) > MAX_FACTORS:
        raise Refusal(f"{len(names):,} lines pass the limit of {MAX_FACTORS:,} for a matrix.")
    cells, matrix = _cells(sheet, grid, names), np.eye(len(names))
    for i, j in zip(*(side.tolist() for side in np.tril_indices(len(names))), strict=True):
        both = [cells[pair] for pair in dict.fromkeys([(i, j), (j, i)]) if pair in cells]
        values = [_value(cell, i == j) for cell in both if not cell.is_blank]
        if len(values) == 2 and abs(values[0] - values[1]) > _SAME:
            both[0].refuse(f"it is {values[0]:g}, but {both[1].address} is {values[1]:g}.")
        if i != j and not values:
            raise Refusal(
                f"{both[0].address if both else sheet}: the correlation of {names[i]!r:.60} and "
                f"{names[j]!r:.60} is missing. Write 0 if they are independent."
            )
        if i != j:
            matrix[i, j] = matrix[j, i] = values[0]
    return matrix
