"""The results of valuing treaties."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.errors import import_optional
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe


def as_table(title: str, key: str, labels: Any, columns: dict[str, Any], result: Any) -> Table:
    values = np.transpose([np.ravel(column) for column in columns.values()])
    rows = [[str(label), *map(number, row)] for label, row in zip(labels, values, strict=True)]
    return title, [key, *columns], rows, accuracy(result.error, result.ok)


def as_frame(key: str, labels: Any, columns: dict[str, Any]) -> Any:
    pandas = import_optional("pandas", "tables")
    flat = {name: np.ravel(column) for name, column in columns.items()}
    return pandas.DataFrame(flat, index=pandas.Index(labels, name=key))


class TreatyMeans(Result):
    """Mean losses a year. `error` is the largest of their relative errors."""

    gross: Array
    ceded: Array
    net: Array
    error: Array
    ok: Array

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        return "view", ["gross", "ceded", "net"], {"mean": [self.gross, self.ceded, self.net]}

    def to_pandas(self) -> Any:
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table("Mean losses", *self._columns(), self)


class TreatyPremium(Result):
    """`base` is paid at the start. With the reinstatement premiums it is worth `total`.

    A list or a dict of treaties gives an entry for each, in the order of `names`.
    """

    base: Array
    total: Array
    error: Array
    ok: Array
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def reinstatement(self) -> Array:
        """What the reinstatement premiums are worth."""
        return jnp.where(jnp.isinf(self.base), 0.0, self.total - self.base)

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        columns = {"base": self.base, "reinstatement": self.reinstatement, "total": self.total}
        return "treaty", self.names, columns

    def to_pandas(self) -> Any:
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table("Premiums", *self._columns(), self)


class CapitalSaved(Result):
    """Two allocations and their difference. `error` is the larger of their relative errors."""

    gross: Allocation
    net: Allocation

    @property
    def total(self) -> Array:
        return self.gross.total - self.net.total

    @property
    def names(self) -> tuple[str, ...]:
        return self.gross.names

    @property
    def by_line(self) -> Array:
        """The fall in each line's part. A line without a treaty may see its part rise."""
        if not self._has_lines:
            raise ValueError(
                "A stop loss joins several lines into one, so the saving has no part for each. "
                "See `gross.by_line` and `net.by_line`."
            )
        return self.gross.by_line - self.net.by_line

    @property
    def error(self) -> Array:
        return jnp.maximum(self.gross.error, self.net.error)

    @property
    def ok(self) -> Array:
        # Infinite capital on both sides leaves no difference to give.
        return self.gross.ok & self.net.ok & ~jnp.isnan(self.total)

    @property
    def _has_lines(self) -> bool:
        return self.gross.by_line.shape == self.net.by_line.shape

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        sides = {"gross": self.gross, "net": self.net, "saved": self}
        if np.ndim(self.total):
            return *self.gross._cases(), {name: side.total for name, side in sides.items()}
        if not self._has_lines:
            return "line", ["total"], {name: side.total for name, side in sides.items()}
        columns = {name: np.append(side.by_line, side.total) for name, side in sides.items()}
        return "line", [*self.names, "total"], columns

    def to_pandas(self) -> Any:
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table(" by ".join(map(describe, self.gross._method)), *self._columns(), self)
