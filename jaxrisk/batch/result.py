"""The result of `value_batch`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrisk.batch.layout import Layout, Shape
from jaxrisk.batch.scenarios import Columns, FrameIndex
from jaxrisk.core.errors import import_optional
from jaxrisk.risk.results.display import html_table, number, text_table
from jaxrisk.risk.results.result import Table

_ROWS_SHOWN = 10


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """`allocate`'s fields as NumPy arrays, with the scenarios on the first axis.

    A large result in a folder reads each field from there when it is first used. `device` says
    what ran, such as "4 x cpu". `method` names the method that suits the first scenario; it is
    empty if that one is invalid, or if the folder does not record it.
    """

    _read: Callable[[list[str]], Columns]
    _layout: Layout
    _title: str
    device: str
    _index: FrameIndex | None = None
    method: str = ""

    def _field(self, columns: list[str], *shape: int) -> np.ndarray:
        stacked = np.stack(list(self._read(columns).values()), axis=1)
        return stacked.reshape(len(stacked), *self._layout.cases, *shape)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names, in the order of `by_line`."""
        return self._layout.names

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """Each result's position among the scenarios. An unfinished folder has gaps."""
        return self._read(["row"])["row"]

    @functools.cached_property
    def total(self) -> np.ndarray:
        """Each scenario's capital. NaN for an invalid one."""
        return self._field(self._layout.field("total"))

    @functools.cached_property
    def by_line(self) -> np.ndarray:
        """Each line's part of the total, on the last axis."""
        return self._field(self._layout.by_line(), len(self.names))

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """`by_line / total`, or 0 where the total is 0."""
        total = self.total[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(total == 0, 0.0, self.by_line / total)

    @functools.cached_property
    def error(self) -> np.ndarray:
        """The estimated largest relative error of each total and its parts."""
        return self._field(self._layout.field("error"))

    @functools.cached_property
    def ok(self) -> np.ndarray:
        """Whether each scenario was valid, and its `error` within `rtol`."""
        return self._field(self._layout.field("ok"))

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        """Why each scenario is not ok. Empty for one that is."""
        return tuple(self._read(["note"])["note"])

    @property
    def note(self) -> str:
        """How many scenarios are not ok, and why the first is not. Empty if all are."""
        noted = [place for place, note in enumerate(self.notes) if note]
        if not noted:
            return ""
        first = f"Row {self.rows[noted[0]]}: {self.notes[noted[0]]}"
        return f"{len(noted):,} of {len(self):,} scenarios are not ok. {first}"

    @functools.cached_property
    def gradients(self) -> dict[str, np.ndarray]:
        """The total's derivative in each column of numbers. Empty unless they were asked for."""
        shapes: dict[str, Shape] = self._layout.gradients
        return {name: self._field(self._layout.gradient(name), *shapes[name]) for name in shapes}

    def split(self, capital: ArrayLike) -> np.ndarray:
        """Share out capital that was set elsewhere, in each scenario's proportions."""
        return np.asarray(capital, float)[..., None] * self.shares

    def to_pandas(self) -> Any:
        """A row for each scenario: its inputs, and then its results."""
        pandas = import_optional("pandas", "tables")
        index, names = self._index or (pandas.Index(self.rows, name="row"), ())
        skipped = {"row", *self._layout.input_columns(names)}
        columns = [name for name in self._layout.columns() if name not in skipped]
        return pandas.DataFrame(self._read(columns), index=index)

    def _table(self) -> Table:
        shape = (len(self), len(self._layout.field("total")))
        total, error, ok = (x.reshape(shape) for x in (self.total, self.error, self.ok))
        rows = [
            [str(row), *map(number, total[i]), f"{error[i].max():.1e}", str(ok[i].all())]
            for i, row in enumerate(self.rows[:_ROWS_SHOWN])
        ]
        header = ["row", *self._layout.field("total"), "error", "ok"]
        rows += [["..."] * len(header)] * (len(self) > _ROWS_SHOWN)
        footer = (
            f"{ok.all(axis=1).sum():,} of {len(self):,} scenarios are ok. Ran on {self.device}."
        )
        return self._title, header, rows, footer

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def reader_of(columns: Columns) -> Callable[[list[str]], Columns]:
    return functools.partial(_pick, columns)


def _pick(columns: Columns, names: list[str]) -> Columns:
    return {name: columns[name] for name in names}


def joined(chunks: list[Columns]) -> Columns:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def list_devices(by_chunk: dict[int, str]) -> str:
    return "; ".join(sorted(set(by_chunk.values())))
