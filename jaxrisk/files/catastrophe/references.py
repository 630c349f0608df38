"""Tables that a model file names by their path, in place of holding their numbers."""

import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxrisk.files.catastrophe.events import read_events
from jaxrisk.files.catastrophe.years import read_years
from jaxrisk.files.table import TableOptions

READERS = {reader.__name__: reader for reader in (read_events, read_years)}
MAX_TABLES = 256


def reader_arguments(reader: Any) -> dict[str, inspect.Parameter]:
    named = inspect.signature(reader).parameters.items()
    return {name: each for name, each in named if each.kind is not each.VAR_KEYWORD} | {
        name: inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
        for name in TableOptions.__annotations__
    }


def _references(node: Any) -> Iterator[dict[str, Any]]:
    if isinstance(node, dict) and isinstance(node.get("type"), str) and node["type"] in READERS:
        yield from [node] * isinstance(node.get("path"), str)
    else:
        for item in node.values() if isinstance(node, dict) else node:
            if isinstance(item, dict | list):
                yield from _references(item)


def locate_tables(document: dict[str, Any], folder: Path) -> list[Path]:
    """Make the tables' paths start from the model file's folder, and return them."""
    if len(references := list(_references(document))) > MAX_TABLES:
        raise ValueError(f"it names {len(references):,} tables, past the limit of {MAX_TABLES}.")
    for reference in references:
        if not (path := folder / Path(reference["path"]).expanduser()).is_file():
            raise ValueError(
                f"there is no table {str(path)!r:.300}. Paths start from the model file's folder."
            )
        reference["path"] = str(path)
    return [Path(reference["path"]) for reference in references]
