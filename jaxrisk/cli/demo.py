"""`jaxrisk demo`."""

import argparse
import importlib.resources
from pathlib import Path

from jaxrisk.cli.console import OK, tell
from jaxrisk.cli.output import check_result_files, refuse_to_replace, save
from jaxrisk.cli.valuing import value
from jaxrisk.files.model_file import from_text

_FILES = ("book.toml", "scenarios.csv")


def _shipped(name: str) -> str:
    return (importlib.resources.files("jaxrisk.cli") / "demo_files" / name).read_text("utf-8")


def run_demo(options: argparse.Namespace) -> int:
    if options.write is not None:
        if options.report or options.output:
            raise ValueError("--write values nothing, so it takes no --report or --output.")
        return _write(options, Path(options.write).expanduser())
    check_result_files(options)
    return value(options, from_text(_shipped(_FILES[0])), "Capital report: the ten-line book")


def _write(options: argparse.Namespace, folder: Path) -> int:
    if folder.is_file() or folder.suffix in (".toml", ".csv"):
        raise ValueError(
            f"--write takes a folder for {' and '.join(_FILES)}, not the file {folder}."
        )
    book, scenarios = paths = [folder / name for name in _FILES]
    refuse_to_replace(options, *paths)
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        save(options, path, _shipped(path.name))
    tell(options, "Try:", f"  jaxrisk allocate {book}", f"  jaxrisk batch {book} {scenarios}")
    return OK
