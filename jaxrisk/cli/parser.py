"""The command line's commands and their help."""

import argparse
from typing import Any, NoReturn

from jaxrisk.cli.arguments import (
    add_command,
    add_method,
    add_model,
    add_presentation,
    add_results,
    add_rtol,
    add_running,
    add_table,
    add_view,
    chance,
    count,
    positive,
)
from jaxrisk.cli.console import BAD_INPUT
from jaxrisk.cli.fit_arguments import add_fitting
from jaxrisk.cli.price import add_price
from jaxrisk.cli.tables import add_catastrophe_table
from jaxrisk.core.version import VERSION
from jaxrisk.files.kinds import VIEWS

_ABOUT = "Capital, its allocation and its sensitivities for books of dependent risks."
_ENDING = """\
start here:
  jaxrisk demo                  value a ten-line book
  jaxrisk demo --write .        write its model file, and a template workbook, to edit
  jaxrisk COMMAND --help        a command's options and examples

exit codes:
  0 done   2 a mistake in the input   3 a result was given, but is not ok"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}\nSee `{self.prog} --help`.\n")


def _allocate(commands: Any) -> None:
    parser = add_command(
        commands,
        "allocate",
        "valuing:run_allocate",
        "MODEL ",
        "a model's capital, and each line's part of it",
        "book.toml --report book.html",
        "template.xlsx --view all --output capital.xlsx",
        "book.toml --measure VaR --level 0.99,0.995 --output capital.csv",
        "periods.csv --years 10000 --report periods.html",
    )
    add_model(parser, views=(*VIEWS, "all"))
    add_method(parser)
    add_results(parser, report=True)(
        "--interval",
        type=chance,
        default=0.9,
        metavar="P",
        help="for a fitted model, the confidence of its interval (default 0.9; 0 for none)",
    )
    add_catastrophe_table(parser)


def _return_periods(commands: Any) -> None:
    parser = add_command(
        commands,
        "return-periods",
        "periods:run_return_periods",
        "MODEL ",
        "occurrence and aggregate losses by return period",
        "events.csv --periods 100 250",
    )
    add_model(parser, views=(*VIEWS, "all"))
    add = parser.add_argument_group("the question").add_argument
    add("--by-line", action="store_true", help="add each line's part of the year's total")
    add("--periods", type=positive, nargs="+", metavar="YEARS", help="(default: 2 to 1000)")
    add_rtol(add)
    add_results(parser)
    add_catastrophe_table(parser)


def _sensitivities(commands: Any) -> None:
    parser = add_command(
        commands,
        "sensitivities",
        "valuing:run_sensitivities",
        "MODEL ",
        "how the capital moves with each parameter",
        "book.toml --top 10",
    )
    add_model(parser)
    add_method(parser)
    add = add_results(parser)
    add("--top", type=count, metavar="N", help="only the N largest elasticities (JSON has all)")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--by-line", action="store_true", help="add the derivative of each line's capital")
    add("--drivers", action="store_true", help="gather them by line: frequency, size and tail")
    add_catastrophe_table(parser)


def _batch(commands: Any) -> None:
    parser = add_command(
        commands,
        "batch",
        "batch:run_batch",
        "MODEL SCENARIOS ",
        "capital for each row of a scenario table",
        "book.toml scenarios.csv --output results.csv",
    )
    add_model(parser, tables=False)
    parser.add_argument(
        "scenarios",
        metavar="SCENARIOS",
        help="a CSV, TSV, xlsx or Parquet table, whose columns are named as "
        "the model file or `jaxrisk sensitivities` names the parameters",
    )
    add_method(parser)
    add = add_results(parser)
    add("--gradients", action="store_true", help="add the total's derivative in each column")
    add("--checkpoint", metavar="FOLDER", help="keep finished rows here, and resume from them")
    add_table(parser, "the only columns that set parameters; the rest are copied to the result")


def _compare(commands: Any) -> None:
    parser = add_command(
        commands,
        "compare",
        "compare:run_compare",
        "OLD NEW ",
        "explain the change in capital between two models, with a waterfall",
        "last_year.xlsx this_year.xlsx --report change.html",
    )
    parser.add_argument("old", metavar="OLD", help="a model file or workbook")
    parser.add_argument("new", metavar="NEW", help="another; lines and treaties may come and go")
    add_view(parser)
    add_method(parser)
    add = add_results(parser)
    add("--report", metavar="FILE.html", help="also write a web page with the waterfall")
    add_presentation(add)


def _simulate(commands: Any) -> None:
    parser = add_command(
        commands,
        "simulate",
        "simulate:run_simulate",
        "MODEL ",
        "export simulated years and events, gross, ceded and net",
        "template.xlsx --years 1m --output years.parquet",
        "template.xlsx --output years.csv --events storms.csv --event-lines Storm",
    )
    parser.add_argument("model", metavar="MODEL", help="a model file or workbook")
    add = parser.add_argument_group("the years").add_argument
    add(
        "--years",
        dest="simulated_years",
        type=count,
        default=10_000,
        metavar="N",
        help="how many, such as 100k or 1m (default 10k)",
    )
    add("--seed", type=int, default=0, help="the same seed gives the same years (default 0)")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="a .csv or .parquet file, instead of printing CSV")
    add("--events", metavar="FILE", help="another, for the events of event and year loss tables")
    add(
        "--event-lines",
        nargs="+",
        action="extend",
        metavar="LINE",
        help="list these lines' events or claims instead",
    )


def _fit(commands: Any) -> None:
    parser = add_command(
        commands,
        "fit",
        "fitting:run_fit",
        "LOSSES ",
        "fit a table of losses, and write a model file for allocate",
        "fires.csv --output fires.toml --report fit.html",
        "claims.csv --amount Paid --line Class --inflation 0.03 --cap 5e7",
        "claims.xlsx --columns loss expense --limits loss=limit --claims-per-year 300",
    )
    parser.add_argument(
        "losses",
        metavar="LOSSES",
        help="a CSV, TSV, xlsx or Parquet table, with a row for each event and "
        "a column for each line, or a row for each claim",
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
    add_fitting(parser)
    add_table(parser, "the lines (default: the amounts, but not their total)")


def _demo(commands: Any) -> None:
    parser = add_command(
        commands,
        "demo",
        "demo:run_demo",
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
        help="write a model file, scenarios and a template workbook there, and value nothing",
    )
    add(
        "--company",
        action="store_true",
        help="a whole insurer: correlated classes, towers, a catastrophe cover and reserves",
    )
    add("--force", action="store_true", help="replace those files if they exist")
    add_method(parser)
    add_results(parser, report=True)


def _check(commands: Any) -> None:
    parser = add_command(
        commands,
        "check",
        "checking.command:run_check",
        "",
        "value reference models on a device, and compare them with known answers",
        "",
        "--device cuda",
        "--device cuda:1 --only batch copula",
    )
    add = parser.add_argument
    add("--device", metavar="NAME", help="cpu, cuda, or one such as cuda:1 (default: JAX's)")
    add("--only", nargs="+", metavar="WORD", help="only the models with one of these in their name")
    add_results(parser)


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxrisk", description=_ABOUT, epilog=_ENDING)
    parser.add_argument("--version", action="version", version=f"jaxrisk {VERSION}")
    # Commands add what they read to these, for the record of the run.
    parser.set_defaults(models={}, files=[], typed="")
    commands = parser.add_subparsers(
        dest="command", title="commands", metavar="COMMAND", prog="jaxrisk"
    )
    for add in (
        _demo,
        _allocate,
        _return_periods,
        _sensitivities,
        _compare,
        _simulate,
        _batch,
        _fit,
        add_price,
        _check,
    ):
        add(commands)
    for command in commands.choices.values():
        add_running(command)
    return parser
