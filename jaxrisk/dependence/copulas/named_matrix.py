"""Correlation matrices as people keep them: with names, as one triangle, or as percentages."""

import difflib
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.core.errors import import_optional
from jaxrisk.core.parameters import SUM_TOLERANCE
from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS

Names = tuple[str, ...] | None
_MOST_LISTED = 8


class CorrelationMatrix(np.ndarray):
    """A NumPy array with the lines' `names`, or None, and a `note` on how it was made.

    Copies and arithmetic keep the names. Indexing drops them, as it may change the order.
    """

    names: Names = None
    note: str = ""

    @classmethod
    def of(cls, values: Any, names: Names, note: str = "") -> "CorrelationMatrix":
        matrix = np.array(values).view(cls)
        matrix.names, matrix.note = names, note
        return matrix

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        plain = np.asarray(array)
        return self.of(plain, self.names) if self.names and plain.shape == self.shape else plain[()]

    def __reduce__(self) -> Any:
        return self.of, (np.asarray(self), self.names, self.note)

    def __copy__(self) -> Any:
        return self.of(self, self.names, self.note)

    def __deepcopy__(self, memo: Any) -> Any:
        return self.__copy__()

    def copy(self, order: Any = "C") -> Any:
        return self.__copy__()

    def __repr__(self) -> str:
        names = f"Lines: {', '.join(self.names)}" if self.names else ""
        return "\n".join(filter(None, [names, repr(np.asarray(self)), self.note]))

    __str__ = __repr__

    def to_pandas(self) -> Any:
        pandas = import_optional("pandas", "tables")
        return pandas.DataFrame(np.asarray(self), index=self.names, columns=self.names)


def _key(name: str) -> str:
    return "_".join(name.casefold().replace("-", " ").replace("_", " ").split())


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:_MOST_LISTED])


def _places(wanted: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Letter case and spacing count only where they tell two names apart."""
    exact = {name: place for place, name in enumerate(among)}
    keys = [_key(name) for name in among]
    loose = {key: place for place, key in enumerate(keys) if keys.count(key) == 1}
    return [exact.get(name, loose.get(_key(name))) for name in wanted]


def _number(cell: Any) -> float:
    text = cell.strip() if isinstance(cell, str) else cell
    if cell is None or str(text) in ("", "-", "<NA>"):
        return np.nan
    try:
        return float(text[:-1]) / 100 if str(text).endswith("%") else float(text)
    except (TypeError, ValueError):
        raise ValueError(f"a correlation must be a number, but one is {cell!r:.60}.") from None


def _floats(rows: Any) -> np.ndarray:
    if len(rows) > MAX_FACTORS:
        raise ValueError(
            f"{len(rows):,} lines pass the limit of {MAX_FACTORS:,} for a matrix. Give loadings on "
            f"a few factors."
        )
    if getattr(rows, "dtype", np.dtype(object)).kind in "fiu":
        return np.array(rows, float)
    lengths, count = [len(row) for row in rows], len(rows)
    upper = lengths == list(range(count, 0, -1))
    if len(set(lengths)) > 1 and not upper and lengths != list(range(1, count + 1)):
        raise ValueError(
            f"the rows have {lengths!r:.60} entries. A triangle needs its diagonal, and a square "
            f"rows of one length."
        )
    values = np.full((count, max(lengths)), np.nan)
    for place, row in enumerate(rows):
        values[place, place * upper :][: len(row)] = [_number(cell) for cell in row]
    return values


def _label(names: Names, *places: Any) -> str:
    return f"[{', '.join(repr(names[i]) if names else str(i) for i in places)}]"


def completed(values: np.ndarray, names: Names) -> CorrelationMatrix:
    """Percentages as shares, and blanks filled from the other triangle and with ones."""
    if values.ndim != 2 or values.shape[0] != values.shape[1]:
        raise ValueError(
            f"correlation must be one number or a square matrix, but has shape {values.shape}."
        )
    diagonal, notes = values.diagonal(), []
    given, largest = diagonal[~np.isnan(diagonal)], np.abs(np.nan_to_num(values)).max()
    if np.all(abs(given - 100) <= 100 * SUM_TOLERANCE) and (given.size or 1 < largest <= 100):
        values = values / 100
        notes.append("Read as percentages.")
    values = np.where(np.eye(len(values), dtype=bool) & np.isnan(values), 1.0, values)
    lower = np.tri(len(values), k=-1, dtype=bool)
    # One zero is as likely a slip as a triangle.
    for side in (lower, lower.T) if len(values) > 2 else ():
        # Zeros fill an unused triangle. Tiny entries opposite are a step of a finite difference.
        if not np.nan_to_num(values[side]).any() and (abs(values.T[side]) > SUM_TOLERANCE).any():
            values = np.where(side, np.nan, values)
    if np.isnan(values).any():
        values = np.where(np.isnan(values), values.T, values)
        notes.append("Blanks were filled from the other triangle.")
    if np.isnan(values).any():
        raise ValueError(
            f"correlation{_label(names, *np.argwhere(np.isnan(values))[0])} is blank or NaN in "
            f"both triangles. Write 0 if the two lines are independent."
        )
    return CorrelationMatrix.of(values, names, " ".join(notes))


def labelled(values: np.ndarray, rows: Names, columns: Names) -> CorrelationMatrix:
    """The rows are put in the columns' order. A triangle may lack a row and a column."""
    for names in filter(None, (rows, columns)):
        if len(set(names)) < len(names):
            repeated = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"two lines of the matrix are named {repeated!r:.60}. Rename one.")
    if not (rows and columns):
        return completed(values, rows or columns)
    places = _places(rows, columns)
    unknown = [name for name, place in zip(rows, places, strict=True) if place is None]
    lacks_diagonal = places == [*range(1, len(columns)), None] and np.isnan(values[0, 1:]).all()
    if lacks_diagonal and len(rows) > 1:
        columns, places[-1] = (*columns, rows[-1]), len(columns)
    elif unknown or len(set(places)) < len(places):
        raise ValueError(
            f"the matrix has rows named {_listed(unknown or rows)} that do not match its columns, "
            f"which are {_listed(columns)}. Name them alike."
        )
    square = np.full((len(columns),) * 2, np.nan)
    square[np.array(places), : values.shape[1]] = values
    return completed(square, columns)


def _texts(labels: Any) -> Names:
    """Whole numbers in their usual order are positions, and not names."""
    labels = list(labels)
    return None if labels == list(range(len(labels))) else tuple(map(str, labels))


def _from_frame(frame: Any) -> CorrelationMatrix:
    rows, columns = _texts(frame.index), _texts(frame.columns)
    if rows is None and frame.shape[1] == frame.shape[0] + 1:
        rows, frame = _texts(frame.iloc[:, 0]), frame.iloc[:, 1:]
        columns = (
            tuple(map(str, frame.columns)) if rows and isinstance(frame.columns[0], str) else None
        )
    return labelled(_floats(frame.to_numpy()), rows, columns)


def _from_pairs(given: Mapping[Any, Any]) -> CorrelationMatrix:
    """From `{(a, b): x}` or `{a: {b: x}}`."""
    pairs = {}
    for key, value in given.items():
        if isinstance(value, Mapping):
            pairs |= {(str(key), str(other)): x for other, x in value.items()}
        elif isinstance(key, tuple) and len(key) == 2:
            pairs[str(key[0]), str(key[1])] = value
        else:
            raise ValueError(
                f"a dict of correlations is {{a: {{b: 0.5}}}} or {{(a, b): 0.5}}, but has the "
                f"entry {key!r:.40}: {value!r:.40}."
            )
    names = tuple(dict.fromkeys(name for pair in pairs for name in pair))
    if not names:
        raise ValueError("the dict of correlations is empty.")
    # A range has the length to check, and takes no memory.
    rows = range(len(names)) if len(names) > MAX_FACTORS else None
    return completed(_floats(rows or [[pairs.get((a, b)) for b in names] for a in names]), names)


@functools.singledispatch
def as_matrix(given: Any) -> CorrelationMatrix:
    """Any of the forms above as a full matrix. The reader of files registers itself for paths."""
    if hasattr(given, "columns") and hasattr(given, "iloc"):
        return _from_frame(given)
    if isinstance(given, Mapping):
        return _from_pairs(given)
    try:
        values = _floats(given)
    except TypeError:
        raise ValueError(
            f"correlation must be one number or a square matrix, but is {given!r:.80}."
        ) from None
    return completed(values, given.names if isinstance(given, CorrelationMatrix) else None)


def order_for(lines: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Each line's place among a matrix's names, of which some may be left over."""
    places = _places(lines, names)
    if len(lines) == len(names) and places.count(None) == len(lines):
        warnings.warn(
            f"None of the matrix's names ({_listed(names)}) is that of a line ({_listed(lines)}), "
            f"so they were matched in order. Name them alike, or pass the numbers alone.",
            stacklevel=5,
        )
        return np.arange(len(lines))
    for line, place in zip(lines, places, strict=True):
        if place is None or places.count(place) > 1:
            close = difflib.get_close_matches(line, names, 1)
            hint = f"Is it {close[0]!r:.60}?" if close else f"It has {_listed(names)}."
            raise ValueError(f"The correlation matrix has no row for the line {line!r:.60}. {hint}")
    return np.array(places)
