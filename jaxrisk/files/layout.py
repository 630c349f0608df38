"""Finding the header and the data among a file's titles, notes and totals."""

import re
from typing import Any

from jaxrisk.files.dates import read_date
from jaxrisk.files.grid import CellGrid, Row, Uncomputed, letters, may_be_number
from jaxrisk.files.numerals import is_missing, read_number

_SEARCHED_ROWS = 100
_SAMPLE_ROWS = 30


def filled(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row.cells) if cell != ""}


def _numbers(row: Row) -> set[int]:
    return {place for place, cell in enumerate(row.cells) if may_be_number(cell)}


def _is_data(cell: Any) -> bool:
    """A number, a date, a blank's marker, or a mistyped number such as 12x."""
    if cell == "":
        return False
    if not isinstance(cell, str) or read_number(cell) or read_date(cell):
        return True
    return is_missing(cell) or re.fullmatch(r"[-+<>~]? ?\d[\d., ]*\S?\d*", cell) is not None


def _is_names(row: Row) -> bool:
    # NA may be North America, so a blank's marker counts only if the row has nothing else.
    cells = [cell for cell in row.cells if not is_missing(cell)]
    return bool(cells) and not any(map(_is_data, cells)) and not _is_comment(row)


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and first.startswith(("# ", "```")) and not _numbers(row)


def _covers(names: Row, below: list[Row]) -> bool:
    """Whether a row names the columns that usually hold numbers, but for an index in front."""
    found = [_numbers(row) for row in below]
    usual = {p for p in set().union(*found) if 2 * sum(p in each for each in found) >= len(found)}
    return bool(usual) and usual - {0} <= filled(names) and bool(usual & filled(names))


def _find_header(rows: list[Row]) -> int:
    closest = None
    for at, row in enumerate(rows[: min(_SEARCHED_ROWS, len(rows) - 1)]):
        if not _is_names(row) or _is_names(rows[at + 1]):
            continue
        below = [each for each in rows[at + 1 : at + 1 + _SAMPLE_ROWS] if _numbers(each)]
        later = next((each for each in rows[at + 1 : at + 8] if _is_names(each)), None)
        # In a block of details above the table, a row of names follows that is no narrower.
        if later and later.cells != row.cells and len(filled(later)) > len(filled(row)):
            continue
        if _covers(row, below):
            _check_above(rows[:at], row, below)
            return at
        closest = at if closest is None else closest
    if closest is not None and not any(map(_numbers, rows[:closest])):
        return closest
    if not any(map(_numbers, rows[:_SEARCHED_ROWS])):
        raise ValueError(
            "it has no rows of numbers. If its columns are split by something other than commas, "
            'semicolons or tabs, name it, as in `delimiter="space"`.'
        )
    raise ValueError(
        f"no row of column names was found; row {rows[0].number} holds {rows[0].cells[0]!r:.40}. "
        f"Give the names' row, as in `header={rows[0].number}`, or `header=0` if there is none."
    )


def _check_above(above: list[Row], header: Row, below: list[Row]) -> None:
    """Refuse if what would be skipped as a title may be the header, or may be data."""
    like_data = [row for row in above if _numbers(row) and _numbers(row) == _numbers(below[0])]
    two_rows = (
        above
        and above[-1].number == header.number - 1
        and len(filled(header)) > 1
        and filled(above[-1]) >= filled(header)
        and _is_names(above[-1])
    )
    if two_rows or any(
        filled(row) == filled(below[0]) and _is_data(row.cells[0]) for row in like_data
    ):
        raise ValueError(
            f"row {header.number} looks like the column names, but row {above[-1].number} is as "
            f"wide. If row {header.number} holds the names, give `header={header.number}`. "
            "Otherwise remove it."
        )


def _refuse_uncomputed(rows: list[Row]) -> None:
    for row in rows:
        for place, cell in enumerate(row.cells):
            if isinstance(cell, Uncomputed):
                raise ValueError(f"cell {letters(place)}{row.number} is {cell.problem}") from None


def split_header(grid: CellGrid, header: int | None, notes: list[str]) -> tuple[Row, list[Row]]:
    """The row of column names, and the rows below it."""
    rows = grid.rows
    if not rows:
        raise ValueError("the table is empty.")
    if grid.has_names:
        return rows[0], rows[1:]
    if header == 0:
        width = max(max(filled(row)) for row in rows) + 1
        return Row(0, [f"column_{place + 1}" for place in range(width)]), rows
    if header is None:
        try:
            at = _find_header(rows)
        except ValueError:
            _refuse_uncomputed(rows[:_SEARCHED_ROWS])  # It may stand where a name belongs.
            raise
    elif (at := next((i for i, row in enumerate(rows) if row.number == header), None)) is None:
        raise ValueError(f"row {header} is empty, so it cannot be the header. Rows count from 1.")
    _refuse_uncomputed([rows[at]])
    if at:
        notes.append(f"Skipped what stands above the header in row {rows[at].number}.")
    # Files joined end to end repeat their header.
    body = [row for row in rows[at + 1 :] if row.cells != rows[at].cells and not _is_comment(row)]
    return rows[at], _without_footnotes(body, notes)


def _without_footnotes(body: list[Row], notes: list[str]) -> list[Row]:
    """Drop closing lines of text, unless they may be rows whose numbers are missing."""
    end = len(body)
    while end and len(filled(body[end - 1])) == 1 and _is_names(body[end - 1]):
        end -= 1
    if end in (0, len(body)):
        return body
    note, last = body[end], body[end - 1]
    place = min(filled(note))
    under_values = place < len(last.cells) and _is_data(last.cells[place])
    sentence = len(note.cells[place].split()) > 2 or ":" in note.cells[place]
    if note.number > last.number + 1 or (under_values and sentence):
        notes.append(f"Skipped the text below the table, from row {note.number}.")
        return body[:end]
    return body
