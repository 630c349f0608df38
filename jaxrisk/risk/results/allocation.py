"""The result of `allocate`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.errors import import_optional
from jaxrisk.core.model import default_names
from jaxrisk.core.parameters import as_float_array, replace
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.question import SMALL_PART
from jaxrisk.models.line_names import Members, group_labels
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe, reason_for
from jaxrisk.runtime.program import program


@program
def shares_of(parts: Array, total: Array) -> Array:
    """`parts / total`, or 0 where the total is 0."""
    total = total[..., None]
    return jnp.where(total == 0, 0.0, parts / jnp.where(total == 0, 1.0, total))


@program(static_argnums=2)
def _summed(parts: Array, places: Array, count: int) -> tuple[Array, Array]:
    """The groups' sums, and how far parts that cancel magnify the relative error."""
    sums, sizes = (
        jnp.zeros((count, *parts.shape[:-1])).at[places].add(x.T).T for x in (parts, abs(parts))
    )
    gains = sizes / jnp.maximum(jnp.abs(sums), SMALL_PART * jnp.abs(sums.sum(-1, keepdims=True)))
    return sums, jnp.maximum(jnp.nan_to_num(gains, nan=1.0).max(axis=-1), 1.0)


class Fields(NamedTuple):
    """The arrays of an `Allocation`."""

    total: Array
    by_line: Array
    error: Array
    ok: Array
    errors: Array


@program(static_argnums=2)
def fields_of(estimate: Estimate, rtol: float, scalar: bool) -> Fields:
    error = estimate.error
    fields = Fields(estimate.total, estimate.parts, error, error <= rtol, estimate.errors)
    return Fields(*(field[0] for field in fields)) if scalar else fields


class Allocation(Result):
    """Capital and each line's part of it. A vector of levels adds a leading axis to every field.

    `error` is the estimated largest relative error of `total` and `by_line`; a line under a
    millionth of the total is judged against that millionth. `ok` says that the inputs were valid
    and `error <= rtol`. `method` names the method that gave it, such as "lattice" or "company".
    """

    total: Array
    by_line: Array
    error: Array
    ok: Array
    method: str = eqx.field(static=True)
    _errors: Array
    _method: tuple[Any, ...]
    _names: tuple[str, ...] | None = eqx.field(static=True)
    _rtol: float = eqx.field(static=True)
    _size: int = eqx.field(static=True)
    _remark: str = eqx.field(static=True)
    _members: Members = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names, in the order of `by_line`."""
        return self._names or default_names(self.by_line.shape[-1])

    @property
    def shares(self) -> Array:
        """`by_line / total`: 0 if the total is 0, and NaN for a line that is itself infinite."""
        return shares_of(self.by_line, self.total)

    @property
    def note(self) -> str:
        """Why the result is not `ok`, and how it was valued if that was unusual. Often empty."""
        reason = reason_for(self._errors, self._rtol)
        return " ".join(filter(None, [reason and f"{reason.capitalize()}.", self._remark]))

    def split(self, capital: ArrayLike) -> Array:
        """Share out capital that was set elsewhere, in these proportions."""
        return as_float_array(capital)[..., None] * self.shares

    def subtotals(self, groups: Any = None) -> "Allocation":
        """The same capital, with a part for each group of lines in place of each line.

        By default the groups are the members of the book, such as its business units. `groups` may
        instead be a dict of lists of lines, or a column with a label for each line.
        """
        labels = group_labels(self.names, self._members, groups)
        names = tuple(dict.fromkeys(labels))
        places = dict(zip(names, range(len(names)), strict=True))
        by_line, gain = _summed(self.by_line, np.array([places[x] for x in labels]), len(names))
        errors, error = self._errors * gain[..., None], self.error * gain
        changes = {"error": error, "ok": self.ok & (error <= self._rtol), "_errors": errors}
        return replace(self, by_line=by_line, _names=names, _members=None, **changes)

    def to_pandas(self) -> Any:
        """A row for each line; with vector parameters, for each of their entries and each line."""
        pandas = import_optional("pandas", "tables")
        index = pandas.Index(self.names, name="line")
        if self.by_line.ndim > 1:
            cases = self._cases()
            index = pandas.MultiIndex.from_product([cases[1], index], names=[cases[0], "line"])
        columns = {"capital": np.ravel(self.by_line), "share": np.ravel(self.shares)}
        return pandas.DataFrame(columns, index=index)

    def _cases(self) -> tuple[str, list[Any]]:
        count = np.size(self.total)
        for name, value, _, _ in self._method[0]._parameters():
            if np.shape(value) == (count,):
                return name, np.asarray(value).tolist()
        return "case", list(range(count))

    def _table(self) -> Table:
        footer = f"{accuracy(self.error, self.ok, self._rtol, self.method)} {self.note}".rstrip()
        title = " by ".join(map(describe, self._method))
        total, parts = np.asarray(self.total), np.asarray(self.by_line)
        if parts.ndim > 1:
            label, cases = self._cases()
            shown, parts = self.names[:12], parts.reshape(len(cases), -1)
            rows = [
                [f"{case:.12g}", number(whole), *map(number, row[: len(shown)])]
                for case, whole, row in zip(cases, total.ravel(), parts, strict=True)
            ]
            return title, [label, "total", *shown], rows, footer
        shares = np.asarray(self.shares)
        rows = [
            [name, number(part), f"{share:.2%}"]
            for name, part, share in zip(self.names, parts, shares, strict=True)
        ]
        rows.append(["total", number(float(total)), f"{shares.sum():.2%}"])
        return title, ["line", "capital", "share"], rows, footer
