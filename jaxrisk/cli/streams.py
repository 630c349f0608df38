"""Long tables, written a block of rows at a time as CSV or Parquet."""

import codecs
import contextlib
import csv
import io
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxrisk.cli.output import csv_cell, emit
from jaxrisk.core.errors import import_optional
from jaxrisk.files.disk import replacing

SUFFIXES = (".csv", ".parquet")
# Text takes many times the memory of its numbers, so it is made about this many cells at a time.
_CELLS_AT_ONCE = 1 << 17

Columns = Mapping[str, np.ndarray]
Write = Callable[[Columns], None]


def _quoted(text: str) -> str:
    csv.writer(buffer := io.StringIO(), lineterminator="").writerow([csv_cell(text, False)])
    return buffer.getvalue()


def _texts(values: np.ndarray) -> Iterator[str]:
    """A number has every digit, so that it reads back exactly."""
    if values.dtype.kind in "fiu":
        return map(repr, values.tolist())
    cells = values.tolist()
    return map({text: _quoted(text) for text in set(cells)}.__getitem__, cells)


def _csv_writer(put: Callable[[str, bool], object]) -> Write:
    """`put` takes text, and whether that starts the file."""
    started = False

    def write(columns: Columns) -> None:
        nonlocal started
        if not started:
            put(",".join(map(_quoted, columns)) + "\n", started := True)
        step = max(1, _CELLS_AT_ONCE // len(columns))
        for top in range(0, len(next(iter(columns.values()))), step):
            rows = zip(*(_texts(x[top : top + step]) for x in columns.values()), strict=True)
            put("\n".join(map(",".join, rows)) + "\n", False)

    return write


@contextlib.contextmanager
def _parquet_writer(file: BinaryIO) -> Iterator[Write]:
    arrow = import_optional("pyarrow", "tables")
    parquet, writers = import_optional("pyarrow.parquet", "tables"), []

    def write(columns: Columns) -> None:
        # A block without rows would not tell that a column is text.
        kinds = {name: None if x.dtype.kind in "fiu" else "string" for name, x in columns.items()}
        table = arrow.table({name: arrow.array(x, kinds[name]) for name, x in columns.items()})
        if not writers:
            texts = [name for name, kind in kinds.items() if kind]
            writers.append(parquet.ParquetWriter(file, table.schema, use_dictionary=texts))
        writers[0].write_table(table)

    try:
        yield write
    finally:
        for writer in writers:
            writer.close()


@contextlib.contextmanager
def streamed(path: str | None, names: str = "") -> Iterator[Write]:
    """A function that adds rows to a file, or prints them. A failure leaves an earlier file whole.

    Excel reads CSV as UTF-8 only if it is marked, as it is when the headings or `names` need that.
    """
    if path is None:
        yield _csv_writer(emit)
        return
    with replacing(path) as file:
        if Path(path).suffix.lower() == ".parquet":
            with _parquet_writer(file) as write:
                yield write
            return

        def put(text: str, is_start: bool) -> None:
            file.write(codecs.BOM_UTF8 * (is_start and not (text + names).isascii()))
            file.write(text.encode())

        yield _csv_writer(put)
