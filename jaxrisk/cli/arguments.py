"""The groups of options that several commands share."""

import argparse
import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxrisk.files.amounts import read_amount
from jaxrisk.files.kinds import VIEWS
from jaxrisk.files.table import TableOptions


def positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def amount(text: str) -> float:
    """A positive amount such as 5e7, 50m or 50,000,000."""
    try:
        value = read_amount(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def rate(text: str) -> float:
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a figure such as 0.03 or 3%") from None


def chance(text: str) -> float:
    if not 0 <= (value := rate(text)) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a chance such as 0.9 or 90%")
    return value


def count(text: str) -> int:
    with contextlib.suppress(ValueError):
        if (value := read_amount(text)) >= 1 and value.is_integer():
            return int(value)
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")


def add_command(
    commands: Any, name: str, run: str, usage: str, summary: str, *examples: str
) -> argparse.ArgumentParser:
    """`run` names its function as `module:function`, so that help need not import it."""
    parser = commands.add_parser(
        name,
        help=summary,
        usage=f"jaxrisk {name} {usage}[options]",
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="\n".join(["examples:", *(f"  jaxrisk {name} {x}".rstrip() for x in examples)]),
    )
    parser.set_defaults(run=run)
    return parser


def add_model(parser: Any, tables: bool = True, views: Sequence[str] = VIEWS) -> None:
    about = "a model file or workbook" + ", or a table of events or years" * tables
    parser.add_argument("model", metavar="MODEL", help=about)
    add_view(parser, views)


def add_view(parser: Any, views: Sequence[str] = VIEWS) -> None:
    parser.add_argument("--view", choices=views, help="of a model with treaties (default net)")


def add_method(parser: Any) -> None:
    add = parser.add_argument_group("the question").add_argument
    add(
        "-m",
        "--measure",
        default="TVaR",
        metavar="NAME",
        help="TVaR (default), VaR, CTE, TailVariance, or any other with its values, "
        'as in "Wang(0.5)" or "CTE(threshold=1e6)"',
    )
    add("-l", "--level", action="append", metavar="P", help="as 0.995 (default) or 99.5%%")
    add(
        "-r",
        "--rule",
        default="Euler",
        metavar="NAME",
        help="Euler (default), Covariance, Haircut, Proportional, Compositional or PercentileLayer",
    )
    add("--assets", type=amount, metavar="A", help="price a distortion with claims paid up to A")
    add_rtol(add)


def add_rtol(add: Callable[..., object]) -> None:
    add("--rtol", type=positive, help="the relative error allowed (default: what suits the method)")


def add_results(parser: Any, report: bool = False) -> Any:
    add = parser.add_argument_group("output").add_argument
    add(
        "-f",
        "--format",
        choices=("table", "json", "csv"),
        type=str.lower,
        help="by default a table, or as --output's name ends",
    )
    add("-o", "--output", metavar="FILE", help="write the result here: .xlsx, .csv, .json, .txt")
    if report:
        add("--stand-alone", action="store_true", help="add each line's capital on its own")
        add(
            "--report",
            metavar="FILE.html",
            help="also write a web page for a board or a validator",
        )
        add("--full", action="store_true", help="add stand-alone capital and checks to the report")
        add_presentation(add)
    return add


def add_presentation(add: Callable[..., object]) -> None:
    add("--title", metavar="TEXT", help="the report's heading")
    add("--currency", metavar="CODE", help="the report's currency, such as EUR")
    add("--scale", metavar="WORD", help="of the report's amounts: units, thousands or millions")


def add_table(parser: Any, columns: str) -> None:
    add = parser.add_argument_group(
        "reading the table", "Needed only when a message asks."
    ).add_argument
    add("--columns", nargs="+", action="extend", metavar="NAME", help=columns)
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or number")
    add("--header", type=int, metavar="ROW", help="the row of column names, from 1; 0 for none")
    add("--rows", type=count, metavar="N", help="read only the first N rows of data")
    add("--delimiter", metavar="MARK", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a code page, such as cp1250")
    add("--blank", type=float, metavar="X", help="read blank cells as X")


def table_options(options: argparse.Namespace) -> Any:
    return {name: getattr(options, name) for name in TableOptions.__annotations__}


def add_running(parser: Any) -> None:
    add = parser.add_argument_group("running").add_argument
    add("-q", "--quiet", action="store_true", help="no notes or progress; warnings remain")
    add("--progress", action="store_true", help="show progress even when not on a terminal")
    add(
        "--cache",
        metavar="FOLDER",
        help="keep compiled code here (default: $JAXRISK_CACHE, or your user cache folder)",
    )
    add("--no-cache", action="store_true", help="neither read nor keep compiled code")
