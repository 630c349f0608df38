"""Event and year loss tables, given in place of a model file."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxrisk.cli.arguments import add_table, count, table_options
from jaxrisk.cli.console import tell, with_flags
from jaxrisk.core.model import Model, with_remark
from jaxrisk.files.account import account, warn_of_cautions
from jaxrisk.files.catastrophe.either import either_of
from jaxrisk.files.catastrophe.records import Records
from jaxrisk.files.catastrophe.roles import ROLES
from jaxrisk.files.columns import naming
from jaxrisk.files.long_table import read_long_table
from jaxrisk.files.table import TableOptions

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_OWN = ("kind", "years", "line", "sample", "no_secondary", "misfits", "roles", "where", "columns")
_OWN += ("combine",)
_FIT = "If it lists claims that happened, `jaxrisk fit` makes a model from them."


def _sample(text: str) -> int | str:
    try:
        return text if text == "all" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not all, or a sample's number") from None


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name and equals and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not two names with = between them")
    return name, value


def add_row_choices(add: Callable[..., object]) -> None:
    add("--where", type=_pair, action="append", metavar="COLUMN=VALUE", help="keep these rows")
    add("--combine", action="append", metavar="COLUMN", help="add the rows that differ only here")


def chosen_rows(options: argparse.Namespace) -> dict[str, list[str]]:
    """A column that is given twice keeps the rows of both values."""
    where: dict[str, list[str]] = {}
    for column, value in options.where or ():
        where.setdefault(column, []).append(value)
    return where


def add_catastrophe_table(parser: Any) -> None:
    add = parser.add_argument_group("when MODEL is an event or year loss table").add_argument
    add("--years", type=count, metavar="N", help="the years simulated, with the loss-free ones")
    add("--line", metavar="COLUMN", help="the column that says each row's line")
    add("--sample", type=_sample, metavar="N", help="of Oasis's: -1 (default), a number, or all")
    add("--no-secondary", action="store_true", help="take each event at its mean loss")
    add("--misfits", choices=("refuse", "cap", "drop"), help="events that fit no beta law")
    add_row_choices(add)
    add(
        "--roles",
        type=_pair,
        action="append",
        metavar="ROLE=COLUMN",
        help=f"a column with an unusual name: {', '.join(ROLES)}",
    )
    add("--kind", choices=("events", "years"), help="if the columns do not tell")
    add_table(parser, "the columns of losses")


def read_table_model(options: argparse.Namespace, is_model: bool = False) -> Model | None:
    """None if the command's model is a model file, as a workbook is with `is_model`."""
    path, own = options.model, hasattr(options, "kind")
    if is_model or not (Path(path).suffix.lower() in _SUFFIXES or getattr(options, "kind", None)):
        names = (*_OWN, *TableOptions.__annotations__) * own
        values = {name.replace("_", "-"): getattr(options, name) for name in names}
        if given := [flag for flag, x in values.items() if x is not None and x is not False]:
            raise ValueError(f"--{given[0]} is for a table, but {path} is read as a model file.")
        return None
    if not own:
        raise ValueError(
            f'{path} is a table, not a model file. One with type = "read_events" or "read_years" '
            f"and its path can stand for it. {_FIT}"
        )
    with naming(path):
        table = read_long_table(path, table_options(options))
        roles, where = dict(options.roles or ()), chosen_rows(options)
        records = Records(table, options.columns, options.line, roles, where, options.combine)
        choices = options.years, options.sample, not options.no_secondary
        try:
            model, what = either_of(records, options.kind, *choices, options.misfits or "refuse")
        except ValueError as error:
            if records.roles.every("rate", "weight") or options.kind or options.years:
                raise
            raise ValueError(f"{error} {_FIT}") from None
    paragraph = with_flags(" ".join(account(table, path, what)))
    # A table of results prints the model's note, and other forms need the paragraph said apart.
    if getattr(options, "format", None) == "csv" or getattr(options, "output", None):
        tell(options, paragraph)
    warn_of_cautions(table, path)
    return with_remark(model, " ".join([paragraph, *map(with_flags, table.cautions)]))
