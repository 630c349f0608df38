"""The columns of a loss table that say which amounts are only lower bounds."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.files.column_names import TERM, words
from jaxrisk.files.numerals import read_number
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable

_FLAGS = re.compile(r"(?:(.*)_)?(?:censored|capped)(?:_(.*))?")
_LIMITS = re.compile(r"(?:(.*)_)?(?:l[ií]mite?s?|limiet|plafond|massimale|deckungssumme)(?:_(.*))?")
_YES = frozenset(["true", "t", "yes", "y", "x", "wahr", "ja", "vrai", "oui", "sand"])
_NO = frozenset(["false", "f", "no", "n", "", "falsch", "nein", "faux", "non", "falsk", "nej"])


class Censoring(NamedTuple):
    """The user's choices. None asks for the columns to be found by their names."""

    censored: Mapping[str, str] | None
    limits: Mapping[str, str | float] | None


def _named_like(table: DataTable, pattern: re.Pattern[str]) -> list[int]:
    return [place for place, name in enumerate(table.names) if pattern.fullmatch(words(name))]


def term_columns(table: DataTable, given: Censoring) -> set[int]:
    """The columns that describe the policy and not the loss."""
    places = {i for pattern in (_FLAGS, _LIMITS, TERM) for i in _named_like(table, pattern)}
    for option, chosen in given._asdict().items():
        if chosen is not None and not isinstance(chosen, Mapping):
            raise ValueError(f"{option} must map a line to a column, but is {chosen!r:.80}.")
        places |= {table.find(name) for name in (chosen or {}).values() if isinstance(name, str)}
    return places


def read_censoring(
    table: DataTable, amounts: dict[int, np.ndarray], given: Censoring
) -> tuple[dict[int, np.ndarray], set[int]]:
    """Each censored line's flags, and the columns that were read for them."""
    if given.censored is None and given.limits is None:
        flag_columns, limit_sources = _find(table, amounts)
    else:
        flag_columns, limit_sources = (_chosen(table, amounts, each or {}) for each in given)
    flags = {line: _flags(table, table.find(name)) for line, name in flag_columns.items()}
    for line, source in limit_sources.items():
        limits = _limits(table, source)
        on_limit = np.isclose(amounts[line], limits, rtol=1e-9, atol=0)
        if (above := (amounts[line] > limits) & ~on_limit).any():
            row = int(above.argmax())
            table.refuse(row, line, f"above its limit of {limits[row]:.12g}. Mend either.")
        flags[line] = flags.get(line, on_limit)
    for line, mask in flags.items():
        if (zero := mask & (amounts[line] == 0)).any():
            table.refuse(int(zero.argmax()), line, "but is marked as censored.")
        source = flag_columns.get(line, limit_sources.get(line))
        table.notes.append(f"{mask.sum():,} of {table.names[line]!r} are censored, by {source!r}.")
    sources = [*flag_columns.values(), *limit_sources.values()]
    used = {table.find(name) for name in sources if isinstance(name, str)}
    return {line: mask for line, mask in flags.items() if mask.any()}, used


def _chosen(table: DataTable, amounts: dict[int, Any], chosen: Mapping[str, Any]) -> dict[int, Any]:
    for line in chosen:
        if table.find(line) not in amounts:
            lines = listed(table.names[place] for place in amounts)
            raise ValueError(f"{line!r} is given a limit or flags, but the lines are {lines}.")
    return {table.find(line): source for line, source in chosen.items()}


def _find(
    table: DataTable, amounts: dict[int, np.ndarray]
) -> tuple[dict[int, Any], dict[int, Any]]:
    """Give each column of flags or limits to the line that it names, or that meets the limits."""
    flags, limits = (
        [i for i in _named_like(table, p) if i not in amounts] for p in (_FLAGS, _LIMITS)
    )
    found: tuple[dict[int, Any], dict[int, Any]] = ({}, {})
    for places, pattern, owners in zip((flags, limits), (_FLAGS, _LIMITS), found, strict=True):
        for place in places:
            owner = _named_owner(table, place, pattern)
            lines = _owners(table, amounts, place, flags, limits) if owner is None else [owner]
            owners.update({line: table.names[place] for line in lines if line in amounts})
    return found


def _named_owner(table: DataTable, place: int, pattern: re.Pattern[str]) -> int | None:
    match = pattern.fullmatch(words(table.names[place]))
    parts = match.groups() if match else ()
    return next((i for i, name in enumerate(table.names) if name and words(name) in parts), None)


def _owners(
    table: DataTable,
    amounts: dict[int, np.ndarray],
    place: int,
    flags: list[int],
    limits: list[int],
) -> list[int]:
    # Columns that were not chosen count too, or their censoring would fall on another line.
    numeric = [i for i, kind in enumerate(table.kinds) if kind == "number" and table.names[i]]
    rivals = [i for i in numeric if i not in term_columns(table, Censoring(None, None))]
    if place in flags and not _flags(table, place).any():
        return []
    if (limits and len(flags) <= 1) or place in limits:
        caps = _limits(table, table.names[place if place in limits else limits[0]])
        met = {i: np.isclose(_values(table, amounts, i), caps, rtol=1e-9, atol=0) for i in rivals}
        if len(flags) == 1 and (marked := _flags(table, flags[0])).any():
            lines = [i for i in rivals if met[i][marked].all()]
        elif not (lines := [i for i in rivals if met[i].any()]):
            return []
        if len(lines) == 1:
            return lines
    if place in flags and len(amounts) == 1 and len(limits) != 1:
        return list(amounts)
    option, line = "censored" if place in flags else "limits", table.names[min(amounts)]
    raise ValueError(
        f"it is not clear which line the column {table.names[place]!r} belongs to. "
        f'Say so, as in `{option}={{"{line}": "{table.names[place]}"}}`, or give `{option}={{}}`.'
    )


def _values(table: DataTable, amounts: dict[int, np.ndarray], place: int) -> Any:
    try:
        return amounts[place] if place in amounts else table.numbers(place, blank=0.0)
    except ValueError:  # A column that was not chosen need not be clean.
        return np.nan


def _limits(table: DataTable, source: str | float) -> np.ndarray:
    if not isinstance(source, str):
        if not source > 0:
            raise ValueError(f"a limit must be positive, but is {source!r}.")
        return np.full(len(table.row_numbers), float(source))
    values = table.numbers(table.find(source), blank=np.inf)
    # Data sets write "no limit" as a blank, as 0 or as a code such as -99.
    return np.where(values > 0, values, np.inf)


def _flags(table: DataTable, place: int) -> np.ndarray:
    cells = table.columns[place]
    meanings = {cell: _flag(cell) for cell in set(cells)}
    for row, cell in enumerate(cells):
        if meanings[cell] is None:
            table.refuse(row, place, "but must be 1 or 0, true or false, or yes or no.")
    return np.array([meanings[cell] for cell in cells], dtype=bool)


def _flag(cell: Any) -> bool | None:
    if reading := read_number(cell):
        return {0.0: False, 1.0: True}.get(min(reading.values.values()))
    text = str(cell).casefold()
    return text in _YES if text in _YES | _NO else None
