"""The command line's commands and their help."""

import argparse
from typing import Any, NoReturn

from jaxrisk.cli.arguments import (
    add_method,
    add_model,
    add_results,
    add_running,
    add_table,
    count,
    positive,
)
from jaxrisk.cli.console import BAD_INPUT
from jaxrisk.core.version import VERSION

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


def _command(commands: Any, name: str, usage: str, summary: str, *examples: str) -> Any:
    return commands.add_parser(
        name,
        help=summary,
        usage=f"jaxrisk {name} {usage}[options]",
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="\n".join(["examples:", *(f"  jaxrisk {name} {x}".rstrip() for x in examples)]),
    )


def _allocate(commands: Any) -> None:
    parser = _command(
        commands,
        "allocate",
        "MODEL ",
        "a model's capital, and each line's part of it",
        "book.toml --report book.html",
        "book.toml --measure VaR --level 0.99,0.995 --output capital.csv",
    )
    add_model(parser)
    add_method(parser)
    add_results(parser, report=True)


def _sensitivities(commands: Any) -> None:
    parser = _command(
        commands,
        "sensitivities",
        "MODEL ",
        "how the capital moves with each parameter",
        "book.toml --top 10",
    )
    add_model(parser)
    add_method(parser)
    add = add_results(parser)
    add("--top", type=count, metavar="N", help="only the N largest elasticities (JSON has all)")
    add("--by-line", action="store_true", help="add the derivative of each line's capital")


def _batch(commands: Any) -> None:
    parser = _command(
        commands,
        "batch",
        "MODEL SCENARIOS ",
        "capital for each row of a scenario table",
        "book.toml scenarios.csv --output results.csv",
    )
    add_model(parser)
    parser.add_argument(
        "scenarios",
        metavar="SCENARIOS",
        help="a CSV, TSV, xlsx or Parquet table, whose columns are named as "
        "`jaxrisk sensitivities` names the parameters",
    )
    add_method(parser)
    add = add_results(parser)
    add("--gradients", action="store_true", help="add the total's derivative in each column")
    add("--checkpoint", metavar="FOLDER", help="keep finished rows here, and resume from them")
    add_table(parser, "the only columns that set parameters; the rest are copied to the result")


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
    add("--components", type=count, metavar="N", help="how many (default: chosen by BIC)")
    add("--max-components", type=count, default=30, metavar="N", help="for BIC (default 30)")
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
    add_table(parser, "the lines (default: the amounts, but not their total)")


def _annual_count(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--claims-per-year", type=positive, metavar="N", help="its mean")
    add("--years", type=positive, metavar="T", help="how many years the table covers")
    add("--per-event", action="store_true", help="no count: model one event")
    add("--date", metavar="COLUMN", help="the column of dates or years, if there are several")
    add = group.add_argument
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates that read both ways")
    add(
        "--mixing-cv",
        type=positive,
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
    add_method(parser)
    add_results(parser, report=True)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxrisk", description=_ABOUT, epilog=_ENDING)
    parser.add_argument("--version", action="version", version=f"jaxrisk {VERSION}")
    commands = parser.add_subparsers(
        dest="command", title="commands", metavar="COMMAND", prog="jaxrisk"
    )
    for add_command in (_demo, _allocate, _sensitivities, _batch, _fit):
        add_command(commands)
    for command in commands.choices.values():
        add_running(command)
    return parser
