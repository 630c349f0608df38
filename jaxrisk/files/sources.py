"""The cells of a text file, a workbook or a Parquet file, before any is understood."""

import collections
import csv
import datetime
import decimal
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any, NamedTuple

from jaxrisk.core.errors import import_optional
from jaxrisk.files.disk import decode, marked_encoding
from jaxrisk.files.numerals import read_number
from jaxrisk.files.spelling import listed, suggestion

MAX_TABLE_BYTES = 128 << 20
MAX_TABLE_CELLS = 10_000_000
MAX_TABLE_COLUMNS = 16_384
_MAX_UNPACKED_BYTES = 4 * MAX_TABLE_BYTES
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200
# Stands for no delimiter, since text that holds it is refused.
_ONE_COLUMN = "\0"
_PADDING = " \t\n\xa0\u200b\u202f\ufeff"


class Row(NamedTuple):
    """A row that is not empty, and its number in the file, from 1. A blank cell is ""."""

    number: int
    cells: list[Any]


class Grid(NamedTuple):
    rows: list[Row]
    delimiter: str = ""
    has_names: bool = False
    guessed_encoding: bool = False


def read_grid(data: bytes, sheet: Any, delimiter: str | None, encoding: str | None) -> Grid:
    """The kind of file is read from its first bytes, since its name may be wrong."""
    if data.startswith(b"PK\x03\x04"):
        return _guarded("an xlsx workbook", _workbook, data, sheet)
    if data.startswith(b"PAR1") and b"\0" in data:
        return _guarded("a Parquet file", _parquet, data)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password. Save it as xlsx or CSV.")
    encoding = marked_encoding(data) or encoding
    guessed = encoding is None and not _is_utf8(data)
    advice = 'If the file is CSV or TSV, name its encoding, as in `encoding="cp1250"`.'
    text = decode(data, "cp1252" if guessed else encoding or "utf-8", advice)
    if "\0" in text or re.search(r"[\x01-\x08]", text[:1000]):
        raise ValueError("it is not a CSV, TSV, xlsx or Parquet file.")
    return _text(text, delimiter)._replace(guessed_encoding=guessed)


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _guarded(kind: str, reader: Any, *arguments: Any) -> Grid:
    try:
        return reader(*arguments)
    except (_Refusal, ImportError, MemoryError):
        raise
    except Exception as error:  # A damaged file fails in these libraries in any number of ways.
        raise ValueError(f"it cannot be read as {kind} ({error!s:.200}).") from None


class _Refusal(ValueError):
    """A message that is already fit for the user."""


def _check_size(cells: int, columns: int = 0, unpacked: int = 0) -> None:
    if columns > MAX_TABLE_COLUMNS:
        raise _Refusal(f"it passes the limit of {MAX_TABLE_COLUMNS:,} columns.")
    if cells > MAX_TABLE_CELLS:
        raise _Refusal(f"it passes the limit of {MAX_TABLE_CELLS:,} cells.")
    if unpacked > _MAX_UNPACKED_BYTES:
        raise _Refusal(f"unpacked, it passes the limit of {_MAX_UNPACKED_BYTES >> 20} MiB.")


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return value.strip(_PADDING)
    if isinstance(value, decimal.Decimal):
        return float(value)
    if value is None:
        return ""
    return value if isinstance(value, int | float | datetime.date) else str(value)


def _rows(records: Iterable[Iterable[Any]], start: int = 1) -> list[Row]:
    rows, width, seen = [], 0, 0
    for number, record in enumerate(records, start):
        cells = [_cell(value) for value in record]
        seen += len(cells) or 1
        if cells.count("") < len(cells):
            rows.append(Row(number, cells))
            width = max(width, len(cells))
        _check_size(max(seen, len(rows) * width), width)
    return rows


def _records(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _text(text: str, delimiter: str | None) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise ValueError(f"delimiter must be one character or 'tab', but is {delimiter!r:.20}.")
    delimiter = delimiter or _find_delimiter(text[: 1 << 20])
    _check_size(text.count(delimiter) + text.count("\n"))
    # Strict reading stops an unclosed quote from swallowing rows, but refuses padding after one.
    text = re.sub(rf'" ++(?=[{re.escape(delimiter)}\n]|\Z)', '"', text)
    reader = _records(text, delimiter, strict=True)
    try:
        return Grid(_rows(reader), delimiter)
    except csv.Error as error:
        raise ValueError(
            f"a quote is out of place on or before line {reader.line_num} ({error})."
        ) from None


def _find_delimiter(sample: str) -> str:
    scores = {mark: _score(sample, mark) for mark in _DELIMITERS if mark in sample}
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best and scores[best][0] else _ONE_COLUMN


def _score(sample: str, delimiter: str) -> tuple[bool, bool, float]:
    """Whether it splits a row of names, whether it splits most rows, and the share of numbers.

    A decimal comma splits every row of numbers, but never the names above them.
    """
    try:
        records = _records(sample, delimiter, strict=False)
        rows = _rows(itertools.islice(filter(any, records), _SAMPLE_ROWS))
    except csv.Error:
        return False, False, 0.0
    split = [row.cells for row in rows if len(row.cells) > 1]
    if not split:
        return False, False, 0.0
    numbers = [sum(read_number(cell) is not None for cell in row.cells[:50]) for row in rows]
    width = collections.Counter(map(len, split)).most_common(1)[0][0]
    start = next((i for i in range(1, len(rows)) if numbers[i] and not numbers[i - 1]), 0)
    above = [len(row.cells) for row in rows[:start]]
    # Under one name, commas belong to the numbers if every cell then reads as one.
    whole = [read_number(",".join(row.cells)) for row in rows[len(above) :]]
    one_name = (bool(above) and above[-1] == 1) or (not above and len(split) < len(rows))
    in_numbers = delimiter == "," and one_name and sum(map(bool, whole)) > 0.8 * len(whole)
    most = 2 * len(split) > len(rows) - len(above) and (len(split) > 1 or len(rows) == 1)
    share = sum(numbers) / sum(min(len(row.cells), 50) for row in rows)
    return most and not in_numbers, any(n >= width - 1 and n > 1 for n in above), share


def _workbook(data: bytes, sheet: Any) -> Grid:
    openpyxl = import_optional("openpyxl", "tables")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(0, unpacked=sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        try:
            return Grid(_rows(_values(_pick_sheet(book.worksheets, sheet))))
        finally:
            book.close()


def _values(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some writers record a size that is too small.
    return sheet.iter_rows(values_only=True)


def _pick_sheet(sheets: list[Any], wanted: Any) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        names = [title.casefold() for title in titles] + [str(i + 1) for i in range(len(sheets))]
        if (name := str(wanted).casefold()) not in names:
            raise _Refusal(f"there is no sheet {wanted!r:.80}. {suggestion(str(wanted), titles)}")
        return sheets[names.index(name) % len(sheets)]
    filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_numbers(sheet)]
    if len(filled) > 1:
        raise _Refusal(
            f"the sheets {listed(sheet.title for sheet in filled)} all hold numbers. "
            f'Choose one, as in `sheet="{filled[0].title}"`.'
        )
    return (filled or sheets)[0]


def _has_numbers(sheet: Any) -> bool:
    rows = _rows(itertools.islice(_values(sheet), _SAMPLE_ROWS))
    return any(read_number(cell) for row in rows for cell in row.cells)


def _parquet(data: bytes) -> Grid:
    file = import_optional("pyarrow.parquet", "tables").ParquetFile(io.BytesIO(data))
    about = file.metadata
    unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
    _check_size(about.num_rows * about.num_columns, about.num_columns, unpacked)
    # A nested column holds no amounts, and may hold any number of values in a row.
    flat = [field.name for field in file.schema_arrow if not field.type.num_fields]
    table = file.read(columns=[name for name in dict.fromkeys(flat) if "__index_level" not in name])
    names = table.column_names
    records = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return Grid([Row(0, [_cell(name) for name in names]), *_rows(records)], has_names=True)
