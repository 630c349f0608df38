"""The cells of an xlsx workbook.

openpyxl streams the values. It then shows neither merged cells nor which blanks are formulas, so
a second pass over the sheet's XML finds those.
"""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple
from xml.etree import ElementTree

from jaxrisk.core.errors import import_optional
from jaxrisk.files.grid import (
    SAMPLE_ROWS,
    CellBlock,
    CellGrid,
    Refusal,
    Uncomputed,
    check_size,
    filled_rows,
    may_be_number,
)
from jaxrisk.files.spelling import listed, suggestion

_UNCOMPUTED = Uncomputed(
    "a formula that was saved without its value. Open the workbook in a spreadsheet program, "
    "recalculate it and save it."
)
_STALE = "The workbook is not recalculated automatically, so its formulas' values may be old."
_ALL_ROWS = 1 << 20


class _Marks(NamedTuple):
    """`uncomputed` has, by row, the places of formulas without values."""

    uncomputed: dict[int, list[int]]
    merged: list[CellBlock]
    has_formulas: bool


def read_workbook(data: bytes, wanted: Any) -> CellGrid:
    openpyxl = import_optional("openpyxl", "tables")
    settings = _calculation_settings(data)
    # Libraries that cannot calculate write 0 for each formula, and ask the reader to calculate.
    zero_is_unknown = settings.get("fullCalcOnLoad") in ("1", "true")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        try:
            sheet = _pick_sheet(book.worksheets, wanted)
            marks = _marks(sheet, zero_is_unknown, _ALL_ROWS)
            rows = filled_rows(_values(sheet, marks))
            percentages = _percentages(sheet)
        finally:
            book.close()
    skipped = settings.get("calcMode") == "manual" and settings.get("calcOnSave") in ("0", "false")
    stale = marks.has_formulas and (skipped or settings.get("calcCompleted") in ("0", "false"))
    return CellGrid(rows, merged=marks.merged, doubts=[_STALE] * stale, percentages=percentages)


def _percentages(sheet: Any) -> frozenset[int]:
    """A sign in quotes or after a backslash is only text, and does not scale what is shown."""
    return frozenset(
        place
        for row in itertools.islice(sheet.iter_rows(), SAMPLE_ROWS)
        for place, cell in enumerate(row)
        if isinstance(cell.value, int | float)
        and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format)
    )


def _calculation_settings(data: bytes) -> dict[str, str]:
    """As the file has them, since openpyxl fills in defaults of its own."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for name in archive.namelist():
            if re.fullmatch(r"xl/workbook\d*\.xml", name):
                found = ElementTree.fromstring(archive.read(name)).find("{*}calcPr")
                return {} if found is None else found.attrib
    return {}


def _block(reference: str) -> CellBlock:
    boundaries = import_optional("openpyxl.utils", "tables").range_boundaries
    left, top, right, bottom = boundaries(reference)
    return CellBlock(range(top or 1, (bottom or _ALL_ROWS) + 1), range((left or 1) - 1, right or 1))


def _marks(sheet: Any, zero_is_unknown: bool, last_row: int) -> _Marks:
    uncomputed: dict[int, list[int]] = {}
    merged, has_formulas, number, seen = [], False, 0, 0
    with sheet._get_source() as source:
        for _, element in ElementTree.iterparse(source):
            if element.tag.endswith("}mergeCell"):
                merged.append(_block(element.attrib["ref"]))
            elif element.tag.endswith("}row"):
                if (number := int(float(element.get("r", number + 1)))) > last_row:
                    break
                check_size(seen := seen + (len(element) or 1))
                prefix = element.tag.removesuffix("row")
                if next(element.iter(prefix + "f"), None) is not None:
                    has_formulas = True
                    for block in _uncomputed(element, number, prefix, zero_is_unknown):
                        check_size(seen := seen + len(block.rows) * len(block.places) - 1)
                        for row in block.rows:
                            uncomputed.setdefault(row, []).extend(block.places)
                element.clear()
    return _Marks(uncomputed, merged, has_formulas)


def _uncomputed(row: Any, number: int, prefix: str, zero_is_unknown: bool) -> Iterator[CellBlock]:
    place = -1
    for cell in row:
        place = _block(cell.get("r")).places[0] if cell.get("r") else place + 1
        formula, value = cell.find(prefix + "f"), cell.findtext(prefix + "v")
        if formula is None or cell.get("t") == "inlineStr":
            continue
        # A formula may rightly give empty text.
        absent = value is None or (not value and cell.get("t") != "str")
        if absent or (zero_is_unknown and value == "0"):
            spills = formula.get("t") in ("array", "dataTable") and formula.get("ref")
            own = CellBlock(range(number, number + 1), range(place, place + 1))
            yield _block(formula.get("ref")) if spills else own


def _values(sheet: Any, marks: _Marks) -> Iterator[Any]:
    sheet.reset_dimensions()  # Some writers record a size that is too small.
    records, last = sheet.iter_rows(values_only=True), max(marks.uncomputed, default=0)
    for number, (record, _) in enumerate(itertools.zip_longest(records, range(last)), 1):
        cells: list[Any] = list(record or ())
        for place in marks.uncomputed.get(number, ()):
            cells += [None] * (place + 1 - len(cells))
            cells[place] = _UNCOMPUTED
        yield cells


def _pick_sheet(sheets: list[Any], wanted: Any) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        names = [title.casefold() for title in titles] + [str(i + 1) for i in range(len(sheets))]
        if (name := str(wanted).casefold()) not in names:
            raise Refusal(f"there is no sheet {wanted!r:.80}. {suggestion(str(wanted), titles)}")
        return sheets[names.index(name) % len(sheets)]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if len(filled) > 1:
        raise Refusal(
            f"the sheets {listed(sheet.title for sheet in filled)} all hold numbers. "
            f'Choose one, as in `sheet="{filled[0].title}"`.'
        )
    return (filled or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    records = _values(sheet, _marks(sheet, False, SAMPLE_ROWS))
    rows = filled_rows(itertools.islice(records, SAMPLE_ROWS))
    return any(may_be_number(cell) for row in rows for cell in row.cells)
