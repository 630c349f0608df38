"""The table of scenarios: checked once, and never copied whole."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

Columns = dict[str, np.ndarray]
# Parquet holds dates in days, and times in a few units only.
_STORED_UNITS = dict.fromkeys("YMWD", "D") | dict.fromkeys("hms", "s") | {"ms": "ms", "us": "us"}


class FrameIndex(NamedTuple):
    """A data frame's index, and the labels that hold its levels."""

    values: Any
    names: tuple[str, ...]


class Scenarios(NamedTuple):
    """`numbers` go to `build`. `labels` (text, dates, a frame's index) are only carried along."""

    numbers: Columns
    labels: Columns
    length: int
    frame_index: FrameIndex | None

    def chunks(self, size: int) -> Iterator[slice]:
        return (slice(at, min(at + size, self.length)) for at in range(0, self.length, size))

    def floats(self, rows: Any) -> Columns:
        return {name: np.array(values[rows], np.float64) for name, values in self.numbers.items()}

    def shown(self, rows: slice) -> Columns:
        """The inputs as they appear beside the results."""
        labels = {name: _as_label(values[rows]) for name, values in self.labels.items()}
        return labels | self.floats(rows)


def take(columns: Columns, rows: Any) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def row_count(columns: Columns) -> int:
    return len(next(iter(columns.values())))


def _as_label(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return values.astype(f"M8[{_STORED_UNITS.get(np.datetime_data(values.dtype)[0], 'ns')}]")
    if values.dtype.kind in "biuf":
        return values.astype(float if values.dtype.kind == "f" else values.dtype.newbyteorder("="))
    texts = ["" if _is_blank(value) else str(value) for value in values.tolist()]
    return np.array(texts, object)


def _is_blank(value: Any) -> bool:
    # pandas is optional, so its missing values are known by name.
    missing = type(value).__name__ in ("NoneType", "NAType", "NaTType")
    return missing or (isinstance(value, float) and np.isnan(value))


def _as_numbers(name: str, values: np.ndarray) -> np.ndarray | None:
    """None for a column of text or dates. A blank cell among numbers is NaN."""
    if values.dtype.kind == "c":
        raise ValueError(f"The scenario column {name!r} holds complex numbers.")
    if values.dtype.kind != "O":
        return values if values.dtype.kind in "biuf" else None
    if any(isinstance(value, str | bytes) for value in values.flat):
        return None
    try:
        cells = [np.nan if _is_blank(value) else value for value in values.tolist()]
        return np.array(cells, np.float64)
    except (TypeError, ValueError):
        return None


def _named_columns(table: Any) -> list[tuple[Any, Any]]:
    if isinstance(table, Mapping):
        return list(table.items())
    names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    if names is None:
        names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None:
        raise ValueError(
            "scenarios must be a dict of arrays or a data frame, with a row for each scenario, "
            f"but is a {type(table).__name__}. For a file, use rk.read_scenarios(path)."
        )
    if repeated := [name for name in names if list(names).count(name) > 1]:
        raise ValueError(f"Two scenario columns are named {repeated[0]!r}.")
    return [(name, table[name]) for name in names]


def _as_column(name: Any, column: Any) -> np.ndarray:
    if not isinstance(name, str):
        raise ValueError(f"Scenario columns must be named by strings, but one is named {name!r}.")
    if isinstance(column, np.ma.MaskedArray):
        blank = {"M": np.datetime64("NaT"), "U": ""}.get(column.dtype.kind)
        column, blank = (column.astype(float), np.nan) if blank is None else (column, blank)
        column = np.ma.filled(column, blank)
    try:
        values = np.asarray(column)
    except ValueError:
        raise ValueError(f"The rows of the scenario column {name!r} differ in length.") from None
    if values.ndim == 0:
        raise ValueError(
            f"The scenario column {name!r} is one value, not one for each scenario. "
            "Put a constant in `build`."
        )
    return values


def _index_labels(index: Any, taken: Columns) -> Columns:
    if type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1):
        return {}
    labels = {}
    for level, given in enumerate(index.names):
        name = "index" if given is None else str(given)
        while name in taken or name in labels:
            name += "_"
        labels[name] = np.asarray(index.get_level_values(level))
    return labels


def as_scenarios(table: Any) -> Scenarios:
    columns = {name: _as_column(name, column) for name, column in _named_columns(table)}
    lengths: dict[int, str] = {}
    for name, values in columns.items():
        lengths.setdefault(len(values), name)
    if len(lengths) > 1:
        listed = ", ".join(f"{name!r} has {length:,}" for length, name in lengths.items())
        raise ValueError(f"The scenario columns differ in length: {listed}.")
    if not any(lengths):
        raise ValueError("There are no scenarios: the table is empty.")
    read = {name: _as_numbers(name, values) for name, values in columns.items()}
    numbers = {name: values for name, values in read.items() if values is not None}
    if not numbers:
        raise ValueError(f"No scenario column holds only numbers. They are {list(columns)}.")
    index = table.index if hasattr(getattr(table, "index", None), "get_level_values") else None
    labels = {} if index is None else _index_labels(index, columns)
    frame_index = None if index is None else FrameIndex(index, tuple(labels))
    labels |= {name: values for name, values in columns.items() if name not in numbers}
    return Scenarios(numbers, labels, row_count(columns), frame_index)
