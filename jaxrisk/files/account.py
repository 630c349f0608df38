"""How a file was read. Every column is used, or is named to the user."""

import warnings
from collections.abc import Iterable
from pathlib import Path

from jaxrisk.files.disk import FilePath
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable


class ReadingWarning(UserWarning):
    """A file was read, but something in it may make the result wrong. The message says what."""


def unused_columns(table: DataTable) -> list[int]:
    """The named columns that hold something, and that the reader has not used."""
    places = enumerate(zip(table.names, table.kinds, strict=True))
    return [p for p, (name, kind) in places if name and kind != "empty" and p not in table.uses]


def names_of(table: DataTable, places: Iterable[int]) -> str:
    return listed(table.names[place] for place in places)


def account(table: DataTable, path: FilePath, what: str) -> list[str]:
    """The sentences of a paragraph: what the table was read as, and from which columns."""
    purposes: dict[str, list[int]] = {}
    for place, purpose in table.uses.items():
        purposes.setdefault(purpose, []).append(place)
    uses = "; ".join(f"{use} from {names_of(table, places)}" for use, places in purposes.items())
    unused = unused_columns(table)
    return [
        f"{Path(path).name} was read as {what}" + f": {uses}" * bool(uses) + ".",
        *table.notes,
        *[f"Not used: {names_of(table, unused)}."] * bool(unused),
    ]


def warn_of_cautions(table: DataTable, path: FilePath) -> None:
    """To be called by a public reader itself, so that the warning points at its caller."""
    for caution in table.cautions:
        warnings.warn(f"{path}: {caution}", ReadingWarning, stacklevel=3)
