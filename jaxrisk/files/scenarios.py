"""Tables of scenarios."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np

from jaxrisk.files.columns import check_names, drop_total_row, named_columns, naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.table import Table, TableOptions


def read_scenarios(
    path: FilePath, columns: str | Sequence[str] | None = None, **options: Unpack[TableOptions]
) -> dict[str, np.ndarray]:
    """A CSV, TSV, xlsx or Parquet table with a row for each scenario, ready for `value_batch`.

    Returns each column of numbers by name, and leaves out text and dates. `columns` picks some,
    in any letter case, and the result then spells them as you did. Where the file is ambiguous,
    a `ValueError` names the cell and the option that settles it.
    """
    with naming(path):
        table = Table(path, options)
        if columns is None:
            places = [
                i for i, kind in enumerate(table.kinds) if kind == "number" and table.names[i]
            ]
            names = [table.names[place] for place in places]
        else:
            places = named_columns(table, columns)
            names = [columns] if isinstance(columns, str) else list(columns)
        return dict(zip(names, scenario_values(table, places), strict=True))


def scenario_values(table: Table, places: Sequence[int]) -> list[np.ndarray]:
    if not places:
        raise ValueError("it has no named column of numbers.")
    check_names(table, places)
    drop_total_row(table, places)
    return [table.numbers(place) for place in places]
