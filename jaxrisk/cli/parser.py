"""The command line's arguments and help."""

import argparse
import importlib
import math
from typing import Any, NoReturn

from jaxrisk.cli.console import BAD_INPUT
from jaxrisk.files.table import TableOptions

_ABOUT = "Capital, its allocation and its sensitivities for books of dependent risks."
_ENDING = """\
start here:
  jaxrisk demo                  value a ten-line book
  jaxrisk demo --write .        write its model file and scenarios, to edit
  jaxrisk COMMAND --help        a command's options and examples

exit codes:
  0 done   2 a mistake in the input   3 a result was given, but is not ok"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}\nSee `{self.prog} --help`.\n")


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)


def _command(commands: Any, name: str, usage: str, summary: str, *examples: str) -> Any:
    return commands.add_parser(
        name,
        help=summary,
        usage=f"jaxrisk {name} {usage}[options]",
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="\n".join(["examples:", *(f"  jaxrisk {name} {x}".rstrip() for x in examples)]),
    )


def _method(parser: Any) -> None:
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
        help="Euler (default), Covariance, Haircut, Proportional or Compositional",
    )
    add("--rtol", type=_positive, default=1e-6, help="the relative error allowed (default 1e-6)")


def _results(parser: Any, report: bool = False) -> Any:
    add = parser.add_argument_group("output").add_argument
    add(
        "-f",
        "--format",
        choices=("table", "json", "csv"),
        type=str.lower,
        help="by default a table, or as --output's name ends",
    )
    add("-o", "--output", metavar="FILE", help="write the result here instead of printing it")
    if report:
        add("--stand-alone", action="store_true", help="add each line's capital on its own")
        add(
            "--report",
            metavar="FILE.html",
            help="also write a web page with plots, sensitivities and accuracy checks",
        )
        add("--title", metavar="TEXT", help="the report's heading")
    return add


def _table(parser: Any, columns: str) -> None:
    add = parser.add_argument_group(
        "reading the table", "Needed only when a message asks."
    ).add_argument
    add("--columns", nargs="+", action="extend", metavar="NAME", help=columns)
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or number")
    add("--header", type=int, metavar="ROW", help="the row of column names, from 1; 0 for none")
    add("--rows", type=_count, metavar="N", help="read only the first N rows of data")
    add("--delimiter", metavar="MARK", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a code page, such as cp1250")
    add("--blank", type=float, metavar="X", help="read blank cells as X")


def table_options(options: argparse.Namespace) -> Any:
    return {name: getattr(options, name) for name in TableOptions.__annotations__}


def _running(parser: Any) -> None:
    add = parser.add_argument_group("running").add_argument
    add("-q", "--quiet", action="store_true", help="no notes or progress; warnings remain")
    add("--progress", action="store_true", help="show progress even when not on a terminal")
    add(
        "--cache",
        metavar="FOLDER",
        help="keep compiled code here (default: $JAXRISK_CACHE, or your user cache folder)",
    )
    add("--no-cache", action="store_true", help="neither read nor keep compiled code")


def _allocate(commands: Any) -> None:
    parser = _command(
        commands,
        "allocate",
        "MODEL ",
        "a model's capital, and each line's part of it",
        "book.toml --report book.html",
        "book.toml --measure VaR --level 0.99,0.995 --output capital.csv",
    )
    parser.add_argument("model", metavar="MODEL", help="a TOML model file")
    _method(parser)
    _results(parser, report=True)


def _sensitivities(commands: Any) -> None:
    parser = _command(
        commands,
        "sensitivities",
        "MODEL ",
        "how the capital moves with each parameter",
        "book.toml --top 10",
    )
    parser.add_argument("model", metavar="MODEL", help="a TOML model file")
    _method(parser)
    add = _results(parser)
    add("--top", type=_count, metavar="N", help="only the N largest elasticities (JSON has all)")
    add("--by-line", action="store_true", help="add the derivative of each line's capital")


def _batch(commands: Any) -> None:
    parser = _command(
        commands,
        "batch",
        "MODEL SCENARIOS ",
        "capital for each row of a scenario table",
        "book.toml scenarios.csv --output results.csv",
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a TOML model file")
    add(
        "scenarios",
        metavar="SCENARIOS",
        help="a CSV, TSV, xlsx or Parquet table, whose columns are named as "
        "`jaxrisk sensitivities` names the parameters",
    )
    _method(parser)
    add = _results(parser)
    add("--gradients", action="store_true", help="add the total's derivative in each column")
    add("--checkpoint", metavar="FOLDER", help="keep finished rows here, and resume from them")
    _table(parser, "the only columns that set parameters; the rest are copied to the result")


def _fit(commands: Any) -> None:
    parser = _command(
        commands,
        "fit",
        "LOSSES ",
        "fit a table of losses, and write a model file for allocate",
        "fires.csv --output fires.toml --report fit.html",
        "claims.xlsx --columns loss expense --limits loss=limit --claims-per-year 300",
    )
    parser.add_argument(
        "losses",
        metavar="LOSSES",
        help="a CSV, TSV, xlsx or Parquet table, with a row for each event and "
        "a column for each line",
    )
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="the model file (default: the table's name with .toml, in this folder)",
    )
    add("--force", action="store_true", help="replace the model file if it exists")
    add("-f", "--format", choices=("table", "json", "csv"), type=str.lower, help="of the summary")
    add("--report", metavar="FILE.html", help="also write a web page of diagnostics")
    _annual_count(
        parser.add_argument_group(
            "the annual count", "By default it is Poisson, with its mean from the table's dates."
        )
    )
    add = parser.add_argument_group("the claim sizes").add_argument
    add(
        "--family",
        choices=("gamma", "erlang"),
        default="gamma",
        type=str.lower,
        help="of the mixture (default gamma)",
    )
    add("--components", type=_count, metavar="N", help="how many (default: chosen by BIC)")
    add("--max-components", type=_count, default=30, metavar="N", help="for BIC (default 30)")
    add("--seed", type=int, default=0, metavar="N", help="fixes the starting point (default 0)")
    add(
        "--censored",
        action="append",
        metavar="LINE=COLUMN",
        help="flags for amounts that are only lower bounds",
    )
    add(
        "--limits",
        action="append",
        metavar="LINE=COLUMN",
        help="a column of limits, or one number; amounts on it are censored",
    )
    add("--uncensored", action="store_true", help="ignore columns named limit or censored")
    _table(parser, "the lines (default: the amounts, but not their total)")


def _annual_count(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--claims-per-year", type=_positive, metavar="N", help="its mean")
    add("--years", type=_positive, metavar="T", help="how many years the table covers")
    add("--per-event", action="store_true", help="no count: model one event")
    add("--date", metavar="COLUMN", help="the column of dates or years, if there are several")
    add = group.add_argument
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates that read both ways")
    add(
        "--mixing-cv",
        type=_positive,
        metavar="CV",
        help="make it negative binomial, with this cv of its mean",
    )


def _demo(commands: Any) -> None:
    parser = _command(
        commands,
        "demo",
        "",
        "value a ten-line book, or write its files to start from",
        "",
        "--report demo.html",
        "--write .",
    )
    add = parser.add_argument
    add(
        "--write",
        nargs="?",
        const=".",
        metavar="FOLDER",
        help="write book.toml and scenarios.csv there, and value nothing",
    )
    add("--force", action="store_true", help="replace those files if they exist")
    _method(parser)
    _results(parser, report=True)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxrisk", description=_ABOUT, epilog=_ENDING)
    version = importlib.import_module("jaxrisk").__version__
    parser.add_argument("--version", action="version", version=f"jaxrisk {version}")
    commands = parser.add_subparsers(
        dest="command", title="commands", metavar="COMMAND", prog="jaxrisk"
    )
    for add_command in (_demo, _allocate, _sensitivities, _batch, _fit):
        add_command(commands)
    for command in commands.choices.values():
        _running(command)
    return parser
