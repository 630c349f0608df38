"""Results as a table, JSON or CSV, and where they may be written."""

import argparse
import codecs
import contextlib
import csv
import io
import json
import math
import os
import re
import stat
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrisk.cli.console import say, tell
from jaxrisk.core.errors import import_optional
from jaxrisk.files.disk import as_path, check_writable, write_bytes, write_text
from jaxrisk.report.page import has_gaps
from jaxrisk.report.record import inputs_of, record_sheet
from jaxrisk.report.sheets import Sheet, as_text, printable
from jaxrisk.report.workbook import as_workbook

_FORMATS = {".json": "json", ".csv": "csv"}
_NEVER_WRITTEN = (".xls", ".parquet", ".toml", ".tsv", ".html")
# Where a spreadsheet may start a formula: at a cell's start, or after a semicolon if it splits
# there, once it has dropped spaces and quotes. An apostrophe in that place keeps the cell text.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')
_SIGNED_NUMBER = re.compile(r"[-+](?:\d+(?:[.,' ]\d+)*\.?|[.,]\d+)(?:[eE][-+]?\d+)?%?", re.ASCII)


def _same_file(left: Path, right: Path) -> bool:
    if left.exists() and right.exists():
        return left.is_file() and os.path.samefile(left, right)
    return left.resolve() == right.resolve()


def check_destinations(outputs: Iterable[Any], inputs: Iterable[Any] = ()) -> None:
    """Refuse, before any work, a result that would replace an input or could not be kept."""
    taken = [(as_path(path), "an input") for path in inputs]
    for path in (as_path(path) for path in outputs if path is not None):
        for other, role in taken:
            if _same_file(path, other):
                raise ValueError(f"{path} is {role} of this command. Write to another file.")
        check_writable(path)
        taken.append((path, "already an output"))


def check_result_files(options: argparse.Namespace, *inputs: Any) -> None:
    report = getattr(options, "report", None)
    check_destinations([options.output, report], inputs)
    if options.output and (suffix := Path(options.output).suffix.lower()) in _NEVER_WRITTEN:
        hint = " For a web page, use --report." * (suffix == ".html")
        raise ValueError(f"--output writes .xlsx, .csv, .json or plain text, not {suffix}.{hint}")
    if writes_workbook(options):
        import_optional("openpyxl", "tables")
        if options.format:
            raise ValueError(f"{options.output} is a workbook, so leave out --format.")
    check_report_name(report)


def writes_workbook(options: argparse.Namespace) -> bool:
    return Path(options.output or "").suffix.lower() == ".xlsx"


def check_report_name(report: str | None) -> None:
    if report and Path(report).suffix.lower() not in (".html", ".htm", ""):
        raise ValueError(f"--report writes a web page, so {report} should end in .html.")


def refuse_to_replace(options: argparse.Namespace, *paths: Path) -> None:
    """Model files and scenario tables get edited by hand, so they are never replaced unasked."""
    for path in paths:
        if path.is_file() and not options.force:
            raise ValueError(f"{path} exists. Choose another name, or give --force to replace it.")


def as_table(sheet: Sheet) -> str:
    return as_text(sheet) + "\n"


def csv_cell(value: Any, may_be_number: bool) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    text = printable(value)
    return text if may_be_number and _SIGNED_NUMBER.fullmatch(text) else _FORMULA.sub("'", text)


def as_csv(sheet: Sheet) -> str:
    rows: list[Any] = [[column.name for column in sheet.columns]]
    rows += zip(*(column.values for column in sheet.columns), strict=True)
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    for first, *rest in rows:
        # Split at semicolons, a leading "-5" would run on into the cells up to the first of them.
        is_split = any(isinstance(cell, str) and ";" in cell for cell in rest)
        writer.writerow([csv_cell(first, not is_split), *(csv_cell(x, True) for x in rest)])
    return text.getvalue()


def _json_ready(value: Any) -> Any:
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    return value


def as_json(document: dict[str, Any]) -> str:
    return json.dumps(_json_ready(document), indent=2, allow_nan=False) + "\n"


def run_record(options: argparse.Namespace) -> dict[str, object]:
    """The command as it was typed, and the fingerprints of what it read."""
    named = (getattr(options, "scenarios", None), *options.files)
    return {"command": options.typed, **inputs_of(options.models, filter(None, named))}


def _save_workbook(options: argparse.Namespace, sheets: dict[str, Sheet], about: Any) -> None:
    data = as_workbook(sheets | {"About": record_sheet(about | run_record(options))})
    try:
        write_bytes(options.output, data)
    except OSError:
        say(f"{options.output} could not be written, so CSV goes to standard output.", "warning")
        emit(as_csv(next(iter(sheets.values()))))
        raise
    tell(options, f"Wrote {options.output}.")


def deliver(
    options: argparse.Namespace,
    table: Sheet,
    flat: Sheet,
    document: dict[str, Any],
    more: Mapping[str, Sheet] | None = None,
) -> None:
    """Print or save a result. `table` is for people, `flat` for CSV and `document` for JSON.

    A workbook has `flat`, then the `more` sheets by name, then a record of the run.
    """
    if writes_workbook(options):
        about = {"result": table.title, "view": document.get("view"), "note": table.footer}
        _save_workbook(options, {"Result": flat, **(more or {})}, about)
        return
    form = options.format or _FORMATS.get(Path(options.output or "").suffix.lower(), "table")
    text = (
        as_json(document) if form == "json" else as_csv(flat) if form == "csv" else as_table(table)
    )
    if options.output:
        # Excel reads a CSV file as UTF-8 only if it is marked.
        save(
            options,
            options.output,
            text,
            "utf-8-sig" if form == "csv" and not text.isascii() else "utf-8",
        )
    else:
        emit(text, marked=form == "csv")


def _starts_a_file(stream: Any) -> bool:
    with contextlib.suppress(OSError):
        about = os.fstat(stream.fileno())
        return stat.S_ISREG(about.st_mode) and about.st_size == 0
    return False


def emit(text: str, marked: bool = False) -> None:
    """Print a result. A pipe or a file gets UTF-8, since a code page would lose letters.

    `marked` text that starts a file, on a system of another encoding, gets a byte order mark.
    """
    stream = sys.stdout
    if text.isascii() or stream.isatty() or not isinstance(stream, io.TextIOWrapper):
        stream.write(text)
    else:
        stream.flush()
        is_foreign = codecs.lookup(stream.encoding).name != "utf-8"
        encoding = "utf-8-sig" if marked and is_foreign and _starts_a_file(stream) else "utf-8"
        stream.buffer.write(text.replace("\n", os.linesep).encode(encoding, "backslashreplace"))
    stream.flush()


def save(options: argparse.Namespace, path: Any, text: str, encoding: str = "utf-8") -> None:
    """Write a file, or print its text so that the work is not lost."""
    try:
        write_text(path, text, encoding)
    except OSError:
        say(f"{path} could not be written, so its text goes to standard output.", "warning")
        emit(text)
        raise
    tell(options, f"Wrote {path}.")


def save_page(options: argparse.Namespace, page: str) -> None:
    save(options, options.report, page)
    if has_gaps(page):
        say("Parts of the report could not be computed. It says why in their place.", "warning")
