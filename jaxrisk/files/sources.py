"""Telling the kinds of table file apart, and splitting a text file into cells."""

import collections
import csv
import io
import itertools
import re
import zipfile
from collections.abc import Callable
from typing import Any, TypeVar
from xml.etree import ElementTree

from jaxrisk.core.errors import import_optional
from jaxrisk.files.disk import decode, marked_encoding
from jaxrisk.files.grid import SAMPLE_ROWS, CellGrid, Refusal, check_size, filled_rows
from jaxrisk.files.numerals import read_number
from jaxrisk.files.parquet import read_parquet
from jaxrisk.files.workbook import read_workbook

Read = TypeVar("Read")
MAX_TABLE_BYTES = 128 << 20
_MAX_UNPACKED_BYTES = 4 * MAX_TABLE_BYTES
_DELIMITERS = "\t;|,"
# Stands for no delimiter, since text that holds it is refused.
_ONE_COLUMN = "\0"


def read_grid(data: bytes, sheet: Any, delimiter: str | None, encoding: str | None) -> CellGrid:
    """The kind of file is read from its first bytes, since its name may be wrong."""
    if data.startswith(b"PK\x03\x04"):
        return _guarded("an xlsx workbook", _workbook, data, sheet)
    if data.startswith(b"PAR1") and b"\0" in data:
        return _guarded("a Parquet file", _parquet, data)
    _refuse_old_workbook(data)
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


def _refuse_old_workbook(data: bytes) -> None:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls workbook, or has a password. Save it as xlsx or CSV.")


def sheet_titles(data: bytes) -> list[str]:
    """Of an xlsx workbook."""
    _refuse_old_workbook(data)
    return _guarded("an xlsx workbook", _titles, data)


def _titles(data: bytes) -> list[str]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()))
        name = next(x for x in archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", x))
        sheets = ElementTree.fromstring(archive.read(name)).iterfind("{*}sheets/{*}sheet")
        return [sheet.attrib["name"] for sheet in sheets]


def _guarded(kind: str, reader: Callable[..., Read], *arguments: object) -> Read:
    try:
        return reader(*arguments)
    except (Refusal, ImportError, MemoryError):
        raise
    except Exception as error:  # A damaged file fails in these libraries in any number of ways.
        raise ValueError(f"it cannot be read as {kind} ({error!s:.200}).") from None


def _check_unpacked(size: int) -> None:
    if size > _MAX_UNPACKED_BYTES:
        raise Refusal(f"unpacked, it passes the limit of {_MAX_UNPACKED_BYTES >> 20} MiB.")


def _records(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=strict)


def _text(text: str, delimiter: str | None) -> CellGrid:
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\n\r'):
        raise ValueError(f"delimiter must be one character or 'tab', but is {delimiter!r:.20}.")
    delimiter = delimiter or _find_delimiter(text[: 1 << 20])
    check_size(text.count(delimiter) + text.count("\n"))
    # Strict reading stops an unclosed quote from swallowing rows, but refuses padding after one.
    text = re.sub(rf'" ++(?=[{re.escape(delimiter)}\n]|\Z)', '"', text)
    reader = _records(text, delimiter, strict=True)
    try:
        return CellGrid(filled_rows(reader), delimiter)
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
        rows = filled_rows(itertools.islice(filter(any, records), SAMPLE_ROWS))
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


def _workbook(data: bytes, sheet: Any) -> CellGrid:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unpacked(sum(member.file_size for member in archive.infolist()))
    return read_workbook(data, sheet)


def _parquet(data: bytes) -> CellGrid:
    file = import_optional("pyarrow.parquet", "tables").ParquetFile(io.BytesIO(data))
    about = file.metadata
    check_size(about.num_rows * about.num_columns, about.num_columns)
    _check_unpacked(sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups)))
    return read_parquet(file)
