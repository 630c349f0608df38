"""Tables as an xlsx workbook, with numbers as numbers and text as text."""

import io
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.core.errors import import_optional
from jaxrisk.files.grid import letters
from jaxrisk.report.sheets import Column, Sheet, percent, printable, rough

if TYPE_CHECKING:
    from openpyxl import Workbook

# Excel's own limits. Rows past them go on to another sheet.
_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = (1 << 20) - 1, 1 << 14, 32_767
_WIDEST, _ROWS_MEASURED = 70, 200
_HEADING_FILL = "DDE7EF"


def _number_format(column: Column, value: float) -> str:
    if column.show in (percent, rough):
        return "0.00%" if column.show is percent else "0.0E+00"
    return "#,##0" if 1e4 <= abs(value) < 1e15 else "General"


def _as_held(value: object) -> object:
    """A spreadsheet has no NaN or infinity, and a blank would add up as 0."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, list):
        return str(value)
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, float):
        return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return printable(value)[:_LONGEST_TEXT] or None if isinstance(value, str) else value


def _width(column: Column) -> float:
    held = map(_as_held, column.values[:_ROWS_MEASURED])
    longest = max((len(x) if isinstance(x, str) else 12 for x in held if x is not None), default=0)
    return min(max(longest, len(column.name), 8) + 2, _WIDEST)


def _write(book: "Workbook", title: str, sheet: Sheet) -> None:
    styles = import_optional("openpyxl.styles", "tables")
    new_cell = import_optional("openpyxl.cell", "tables").WriteOnlyCell
    page = book.create_sheet(title)
    page.freeze_panes = "B2"
    for place, column in enumerate(sheet.columns):
        page.column_dimensions[letters(place)].width = _width(column)

    def cell(given: object, column: Column, **style: object) -> object:
        made = new_cell(page, value := _as_held(given))
        if isinstance(value, str):
            made.data_type = "s"  # openpyxl would take "=1+1" for a formula.
            style |= {"quotePrefix": True} if value[0] in "=+-@" else {}
        elif isinstance(value, int | float) and not isinstance(value, bool):
            style["number_format"] = _number_format(column, value)
        for name, setting in style.items():
            setattr(made, name, setting)
        return made

    bold, fill = styles.Font(bold=True), styles.PatternFill("solid", fgColor=_HEADING_FILL)
    sides = (styles.Alignment("left" if c.is_text else "right") for c in sheet.columns)
    page.append(
        [
            cell(column.name, column, font=bold, fill=fill, alignment=side)
            for column, side in zip(sheet.columns, sides, strict=True)
        ]
    )
    for row in zip(*(column.values for column in sheet.columns), strict=True):
        page.append(list(map(cell, row, sheet.columns)))


def _pages(name: str, sheet: Sheet) -> Iterator[tuple[str, Sheet]]:
    rows = range(0, len(sheet.columns[0].values) or 1, _MOST_ROWS)
    starts = itertools.product(rows, range(0, len(sheet.columns), _MOST_COLUMNS))
    for number, (top, left) in enumerate(starts, 1):
        part = sheet._replace(columns=sheet.columns[left : left + _MOST_COLUMNS])
        yield name + f" {number}" * (number > 1), part.part(slice(top, top + _MOST_ROWS))


def as_workbook(sheets: Mapping[str, Sheet]) -> bytes:
    """Each table on a sheet of that name, with its headings in the first row."""
    book = import_optional("openpyxl", "tables").Workbook(write_only=True)
    for name, sheet in sheets.items():
        for title, part in _pages(name, sheet):
            _write(book, title, part)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()
