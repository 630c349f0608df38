"""`jaxrisk demo`."""

import argparse
import importlib.resources
from pathlib import Path

from jaxrisk.cli.console import OK, say, tell
from jaxrisk.cli.output import check_result_files, refuse_to_replace, save
from jaxrisk.cli.template import template_bytes
from jaxrisk.cli.valuing import value
from jaxrisk.files.disk import write_bytes
from jaxrisk.files.model_file import from_text

_BOOK, _SCENARIOS, _COMPANY, _TEMPLATE = (
    "book.toml",
    "scenarios.csv",
    "company.toml",
    "template.xlsx",
)


def _shipped(name: str) -> str:
    return (importlib.resources.files("jaxrisk.cli") / "demo_files" / name).read_text("utf-8")


def run_demo(options: argparse.Namespace) -> int:
    if options.write is not None:
        if options.report or options.output:
            raise ValueError("--write values nothing, so it takes no --report or --output.")
        return _write(options, Path(options.write).expanduser())
    check_result_files(options)
    if options.company:
        return value(options, from_text(_shipped(_COMPANY)), "Capital report: a sample company")
    return value(options, from_text(_shipped(_BOOK)), "Capital report: the ten-line book")


def _write(options: argparse.Namespace, folder: Path) -> int:
    names = [_COMPANY] if options.company else [_BOOK, _SCENARIOS]
    if folder.is_file() or folder.suffix in (".toml", ".csv", ".xlsx"):
        raise ValueError(
            f"--write takes a folder for {' and '.join(names)}, not the file {folder}."
        )
    paths, template = [folder / name for name in names], folder / _TEMPLATE
    workbook = _template_for(options, template)
    refuse_to_replace(options, *paths, *[template] * bool(workbook))
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        save(options, path, _shipped(path.name))
    hints = [f"allocate {paths[0]}"]
    if options.company:
        hints.append(f"simulate {paths[0]} --years 10000 --output years.csv")
    else:
        hints.append(f"batch {paths[0]} {paths[1]}")
    if workbook:
        write_bytes(template, workbook)
        tell(options, f"Wrote {template}.")
        hints.append(f"allocate {template} --report report.html --output capital.xlsx")
    tell(options, "Try:", *(f"  jaxrisk {hint}" for hint in hints))
    return OK


def _template_for(options: argparse.Namespace, path: Path) -> bytes | None:
    """None if it cannot be made, or if the book's files have already put one there."""
    if options.company and path.exists() and not options.force:
        return None
    try:
        return template_bytes()
    except ImportError as error:
        say(f"{path.name} was not written. {error}", "warning")
        return None
