"""Tables of scenarios."""

import warnings
from collections.abc import Sequence
from typing import Unpack

import numpy as np

from jaxrisk.files.columns import check_names, drop_total_row, named_columns, naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.grid import letters
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable, TableOptions


def read_scenarios(
    path: FilePath, columns: str | Sequence[str] | None = None, **options: Unpack[TableOptions]
) -> dict[str, np.ndarray]:
    """A CSV, TSV, xlsx or Parquet table with a row for each scenario, ready for `value_batch`.

    Text, dates and a data frame's index are left out. Any other column or row that is left out
    gets a warning. Where the file is ambiguous, a `ValueError` names the cell and the option that
    settles it.

    Args:
        path: The file.
        columns: The ones to read, in any letter case. The result spells them as you did.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        Each column of numbers, by its name. A unit in a name stays there, and changes no number.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "stresses.csv"
        >>> _ = path.write_text("name,count.rate\\nbase,3\\nhigh,4.5\\n")
        >>> rk.read_scenarios(path)["count.rate"].tolist()
        [3.0, 4.5]
    """
    with naming(path):
        table = DataTable(path, options)
        if columns is None:
            places = _columns_of_numbers(table)
            names = [table.names[place] for place in places]
        else:
            places = named_columns(table, columns)
            names = [columns] if isinstance(columns, str) else list(columns)
        values = scenario_values(table, places)
    for doubt in table.doubts:
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return dict(zip(names, values, strict=True))


def _columns_of_numbers(table: DataTable) -> list[int]:
    places, lost = [], []
    for place, (name, kind) in enumerate(zip(table.names, table.kinds, strict=True)):
        if place in table.labels:
            continue
        if name and kind == "number":
            places.append(place)
        elif kind in ("empty", "unreadable") if name else kind == "number" and place > 0:
            lost.append(name or letters(place))
    if lost:
        table.doubts.append(
            f"Left out {listed(lost)}: a column needs a name, and one number in each row."
        )
    return places


def scenario_values(table: DataTable, places: Sequence[int]) -> list[np.ndarray]:
    if not places:
        raise ValueError("it has no named column of numbers.")
    check_names(table, places)
    drop_total_row(table, places)
    return [table.numbers(place) for place in places]
