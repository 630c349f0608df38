"""Merged cells, whose value a workbook stores only in the first."""

import bisect
from collections.abc import Sequence

from jaxrisk.files.grid import CellBlock, Row, Unreadable, check_size

_ACROSS = Unreadable(
    "merged with the cell to its left, so the value may be for each column or for them together. "
    "Unmerge it."
)


def spread_merged(
    rows: Sequence[Row], table: Sequence[Row], merged: Sequence[CellBlock]
) -> set[tuple[int, int]]:
    """Copy each block's value down the rows of `table`, a header and its body of one width.

    `rows` are all the sheet's rows. Returns the row number and place of each copy in the body.
    """
    by_number = {row.number: row.cells for row in rows} if merged else {}
    numbers, width = [row.number for row in table], len(table[0].cells)
    copies, seen = set(), 0
    for block in merged:
        top, left = block.rows[0], block.places[0]
        first = by_number.get(top, [])
        if left >= len(first) or (value := first[left]) == "":
            continue
        start, stop = (bisect.bisect_left(numbers, end) for end in (top, block.rows.stop))
        others = range(left + 1, min(block.places.stop, width))
        check_size(seen := seen + (stop - start) * (1 + len(others)))
        for at in range(start, stop) if left < width else ():
            cells = table[at].cells
            cells[left] = value
            if at > start:
                copies.add((numbers[at], left))
            # A name may be centred over columns that have no names, and so no values, of their own.
            for place in others:
                if at and table[0].cells[place] != "":
                    cells[place] = _ACROSS
    return copies
