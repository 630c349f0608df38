"""Observed losses: reading a table, its censoring, and refusing the cells that cannot be losses."""

import decimal
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.model import default_names

MAX_FIT_LINES = 256
MAX_FIT_CELLS = 1 << 25
# An amount this near its limit, relatively, is on it.
_ON_LIMIT = 1e-9


class Losses(NamedTuple):
    """Amounts of shape `(rows, lines)`. A censored cell holds a lower bound of the true amount."""

    amounts: np.ndarray
    censored: np.ndarray
    names: tuple[str, ...]


def read_losses(data: Any, censored: Any = None, limits: Any = None) -> Losses:
    names, columns = _columns(data)
    _check_size(columns, names)
    amounts = np.stack([_numbers("data", *each) for each in zip(names, columns, strict=True)], 1)
    losses = Losses(amounts, np.zeros(amounts.shape, bool), names)
    _refuse(losses, "data", amounts, amounts < 0, "Losses cannot be negative.")
    _refuse(losses, "data", amounts, np.isinf(amounts), "Give the limit, and mark it censored.")
    mask = _flags(losses, censored, data) | _on_limits(losses, limits, data)
    _refuse(losses, "data", amounts, mask & (amounts == 0), "A zero cannot be censored.")
    for name, column, hidden in zip(names, amounts.T, mask.T, strict=True):
        if hidden.any() and not column[~hidden].any():
            raise ValueError(f"Every loss in column {name!r} is censored, so it cannot be fitted.")
    if not amounts.any():
        raise ValueError("Every amount in data is zero, so there is no loss to fit.")
    return losses._replace(censored=mask)


def _named(table: Any) -> list[tuple[str, Any]] | None:
    """The columns of a dict or a data frame, or None for anything else."""
    if isinstance(table, Mapping):
        return [(str(name), column) for name, column in table.items()]
    labels = getattr(table, "column_names" if hasattr(table, "schema") else "columns", None)
    labels = getattr(table, "columns", None) if labels is None else labels
    if labels is None:
        labels = getattr(getattr(table, "dtype", None), "names", None)
    return None if labels is None else [(str(name), table[name]) for name in labels]


def _cells(values: Any) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(object), np.nan)
    # NumPy would turn a list's numbers into text if one of its cells were text.
    return np.asarray(values, dtype=None if hasattr(values, "__array__") else object)


def _columns(data: Any) -> tuple[tuple[str, ...], list[np.ndarray]]:
    if (named := _named(data)) is not None:
        return tuple(name for name, _ in named), [_cells(column) for _, column in named]
    cells = _cells(data)
    if cells.ndim not in (1, 2):
        raise ValueError(
            "data must be a column of losses, an array with a row for each event and a column "
            f"for each line, a dict of columns or a data frame, but is {data!r:.80}."
        )
    if cells.ndim == 1:
        name = getattr(data, "name", None)
        return ((str(name),) if name else default_names(1)), [cells]
    _check_width(cells.shape[1])
    return default_names(cells.shape[1]), list(cells.T)


def _check_width(lines: int) -> None:
    if lines > MAX_FIT_LINES:
        raise ValueError(
            f"data has {lines:,} columns, which passes the limit of {MAX_FIT_LINES} lines. "
            "If the events run along the columns, transpose it."
        )


def _check_size(columns: list[np.ndarray], names: tuple[str, ...]) -> None:
    _check_width(len(columns))
    for name, column in zip(names, columns, strict=True):
        if names.count(name) > 1:
            raise ValueError(f"Two columns of data are named {name!r}. Give each its own name.")
        if column.ndim != 1 or column.shape != columns[0].shape:
            raise ValueError(
                f"The columns of data must be flat and equally long, but {name!r} has shape "
                f"{column.shape} and {names[0]!r} has shape {columns[0].shape}."
            )
    rows = len(columns[0]) if columns else 0
    if rows < 2:
        raise ValueError(f"A fit needs at least 2 rows, but data has {rows}.")
    if rows * len(columns) > MAX_FIT_CELLS:
        raise ValueError(
            f"{rows:,} rows of {len(columns)} lines pass the limit of {MAX_FIT_CELLS:,} cells."
        )


def _numbers(argument: str, name: str, cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind not in "fiub":
        for row, cell in enumerate(cells):
            if not isinstance(cell, numbers.Real | decimal.Decimal | np.bool_):
                raise ValueError(
                    f"{argument}: row {row} of column {name!r} is {cell!r:.60}, not a number. "
                    "Convert or fill the cell, or leave out a column that holds no amounts."
                )
    values = cells.astype(float)
    if (blank := np.flatnonzero(np.isnan(values))).size:
        raise ValueError(
            f"{argument}: row {blank[0]} of column {name!r} is NaN ({blank.size:,} in that "
            "column). No row is dropped for you: fill the cell, or remove its row."
        )
    return values


def _refuse(losses: Losses, argument: str, values: np.ndarray, bad: np.ndarray, why: str) -> None:
    if bad.any():
        row, line = np.argwhere(bad)[0]
        raise ValueError(
            f"{argument}: row {row} of column {losses.names[line]!r} is {values[row, line]:.12g} "
            f"({bad.sum():,} such in all). {why}"
        )


def _like_amounts(losses: Losses, argument: str, given: Any, data: Any, fill: float) -> np.ndarray:
    """A value for every cell, from an array or from some columns by name."""
    rows, lines = losses.amounts.shape
    _check_index(argument, given, data)
    if (named := _named(given)) is None:
        cells = _cells(given)
        cells = cells[:, None] if lines == 1 and cells.shape == (rows,) else cells
        per_line = [(), (lines,)] if argument != "censored" else []
        if cells.shape not in [(rows, lines), *per_line]:
            raise ValueError(
                f"{argument} has shape {cells.shape}, but data has {(rows, lines)}. Name the "
                f"column that it belongs to, as in {argument}={{{losses.names[0]!r}: ...}}."
            )
        if cells.ndim == 1 and hasattr(given, "to_dict"):
            return _like_amounts(losses, argument, given.to_dict(), data, fill)
        named = list(zip(losses.names, np.broadcast_to(cells, (rows, lines)).T, strict=True))
    values = np.full((rows, lines), fill)
    for name, column in named:
        if name not in losses.names:
            raise ValueError(f"{argument} names {name!r}, but the columns are {losses.names}.")
        _check_index(argument, column, data)
        if (cells := _cells(column)).shape not in [(), (rows,)]:
            raise ValueError(f"{argument}[{name!r}] has shape {cells.shape}, not {(rows,)}.")
        values[:, losses.names.index(name)] = _numbers(argument, name, np.atleast_1d(cells))
    return values


def per_row(losses: Losses, argument: str, given: Any, data: Any) -> np.ndarray:
    """A number for each row of a single line, from one for all or one for each."""
    return _like_amounts(losses, argument, given, data, 0.0)[:, 0]


def column_of_numbers(argument: str, given: Any) -> np.ndarray:
    cells = _cells(list(given.values()) if isinstance(given, Mapping) else given)
    if cells.ndim != 1 or not 0 < cells.size <= MAX_FIT_CELLS:
        raise ValueError(f"{argument} must be a list of numbers, but is {given!r:.80}.")
    return _numbers(argument, argument, cells)


def _check_index(argument: str, given: Any, data: Any) -> None:
    ours, theirs = getattr(given, "index", None), getattr(data, "index", None)
    if not (hasattr(ours, "equals") and hasattr(theirs, "equals")):
        return
    if len(given) == len(data) and not given.index.equals(theirs):
        raise ValueError(f"{argument} and data have different row labels. Align them first.")


def _flags(losses: Losses, censored: Any, data: Any) -> np.ndarray:
    if censored is None:
        return losses.censored
    flags = _like_amounts(losses, "censored", censored, data, 0.0)
    why = "It must be True or False. Amounts belong in limits=."
    _refuse(losses, "censored", flags, (flags != 0) & (flags != 1), why)
    return flags == 1


def _on_limits(losses: Losses, limits: Any, data: Any) -> np.ndarray:
    if limits is None:
        return losses.censored
    caps = _like_amounts(losses, "limits", limits, data, np.inf)
    _refuse(losses, "limits", caps, caps <= 0, "A limit must be positive; write inf for none.")
    why = "It is above its limit. Correct the limit, or cap the amount."
    _refuse(losses, "data", losses.amounts, losses.amounts > caps * (1 + _ON_LIMIT), why)
    return losses.amounts >= caps * (1 - _ON_LIMIT)
