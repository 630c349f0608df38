"""Results as flat, named columns: the same in memory, in a data frame and on disk."""

import collections
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.batch.job import Job
from jaxrisk.batch.scenarios import Columns, Scenarios
from jaxrisk.batch.valuer import Outcome
from jaxrisk.engine.estimate import total_error

Shape = tuple[int, ...]


def _indexed(name: str, shape: Shape) -> list[str]:
    return [name + "".join(f"[{i}]" for i in index) for index in np.ndindex(*shape)]


class Layout(NamedTuple):
    """`cases` is the shape of the measure's parameters, and each column's is that of one row."""

    names: tuple[str, ...]
    cases: Shape
    inputs: dict[str, Shape]
    gradients: dict[str, Shape]

    @classmethod
    def of(cls, job: Job, scenarios: Scenarios) -> "Layout":
        inputs = {name: x.shape[1:] for name, x in scenarios.shown(slice(1)).items()}
        gradients = {name: inputs[name] for name in scenarios.numbers if job.gradients}
        layout = cls(job.build.outline().names, job.measure._batch_shape, inputs, gradients)
        name, count = collections.Counter(layout.columns()).most_common(1)[0]
        if count > 1:
            raise ValueError(f"Two columns of the result would be named {name!r}. Rename one.")
        return layout

    @classmethod
    def from_json(cls, table: dict[str, Any]) -> "Layout":
        shapes = ({k: tuple(v) for k, v in table[key].items()} for key in ("inputs", "gradients"))
        return cls(tuple(table["names"]), tuple(table["cases"]), *shapes)

    def field(self, name: str) -> list[str]:
        """The columns of `total`, `error` or `ok`."""
        return _indexed(name, self.cases)

    def by_line(self) -> list[str]:
        return [f"capital[{name}]{case}" for case in self.field("") for name in self.names]

    def gradient(self, name: str) -> list[str]:
        entries = _indexed(name, self.gradients[name])
        return [f"derivative[{entry}]{case}" for case in self.field("") for entry in entries]

    def _results(self) -> list[str]:
        slopes = [column for name in self.gradients for column in self.gradient(name)]
        checks = [*self.field("error"), *self.field("ok"), "note"]
        return [*self.field("total"), *self.by_line(), *slopes, *checks]

    def input_columns(self, names: Iterable[str]) -> list[str]:
        taken = {"row", *self._results()}
        columns = (column for name in names for column in _indexed(name, self.inputs[name]))
        return [f"input[{column}]" if column in taken else column for column in columns]

    def columns(self) -> list[str]:
        return ["row", *self.input_columns(self.inputs), *self._results()]

    def flatten(self, rows: slice, inputs: Columns, outcome: Outcome, rtol: float) -> Columns:
        values, error = outcome.values, total_error(outcome.values.errors)
        slopes = [values.gradients[name] for name in self.gradients]
        fields = [np.arange(rows.start, rows.stop), *(inputs[name] for name in self.inputs)]
        fields += [values.total, values.by_line, *slopes, error, error <= rtol, outcome.notes]
        flat = (column for field in fields for column in field.reshape(len(field), -1).T)
        return dict(zip(self.columns(), flat, strict=True))
