"""The base of models that are one draw from a table's rows."""

import abc
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.model import Margins, Model, Outcomes, default_names
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Condition, as_float_array, is_traced, on_host, replace
from jaxrisk.distributions.sizes.discrete import Discrete

# Half a gigabyte, of which a valuation holds several copies.
MAX_VALUES = 1 << 26


def columns_of(owner: str, table: Any, names: Any) -> tuple[Array, tuple[str, ...]]:
    """A matrix and its columns' names, from an array, a data frame or a dict of columns."""
    if isinstance(table, Mapping):
        columns = [as_float_array(column) for column in table.values()]
        if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
            shapes = {name: column.shape for name, column in zip(table, columns, strict=True)}
            raise ValueError(
                f"{owner}: the columns must be of one length, but are {shapes!r:.200}."
            )
        names = list(table) if names is None else names
        table = (jnp if is_traced(columns) else np).stack(columns, axis=1)
    elif names is None and all(isinstance(name, str) for name in getattr(table, "columns", [0])):
        names = table.columns
    if np.prod(getattr(table, "shape", ())) > MAX_VALUES:
        raise ValueError(
            f"{owner}: a table of shape {table.shape} passes the limit of {MAX_VALUES:,} amounts."
        )
    matrix = as_float_array(table)
    if np.ndim(matrix) == 1:
        matrix = as_float_array(on_host(matrix)[:, None])
    if names is None:
        return matrix, default_names(matrix.shape[-1] if np.ndim(matrix) else 0)
    return matrix, (names,) if isinstance(names, str) else tuple(map(str, names))


def check_columns(owner: str, matrix: Any, names: tuple[str, ...], row: str) -> None:
    shape = np.shape(matrix)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"{owner}: losses needs a row for each {row} and a column for each line, but has "
            f"shape {shape}."
        )
    if not len(names) == len(set(names)) == shape[1]:
        raise ValueError(
            f"{owner}: the {shape[1]} lines need as many different names, but got {names!r:.200}."
        )


class OutcomeTable(Model):
    """The lines' losses are one of finitely many outcomes, drawn in proportion to its weight."""

    losses: eqx.AbstractVar[Any]
    weights: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def _amounts(self) -> Array:
        """A row for each outcome."""

    def _conditions(self) -> Iterator[Condition]:
        if self.weights is not None:
            yield Condition(on_host(self.weights).sum() > 0, lambda: "the weights are all zero.")

    @property
    def _line_count(self) -> int:
        return self.losses.shape[1]

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if self.names == default_names(self._line_count) else self.names

    def _outcomes(self) -> Outcomes:
        amounts = self._amounts()
        return Outcomes(amounts, jnp.ones(len(amounts)) if self.weights is None else self.weights)

    @property
    def _is_finite(self) -> bool:
        return True

    def _total(self) -> Discrete:
        amounts, weights = self._outcomes()
        return assemble(Discrete, amounts.sum(axis=1), weights / weights.sum())

    def _claim_sizes(self) -> Iterator[Any]:
        yield self._total()

    def _transform_less_one(self, basis: Basis) -> Array:
        if self._line_count == 1:
            return basis.transform(self._total())
        return basis.tabled(self._total(), self._amounts().T)

    def _log_transform(self, basis: Basis) -> Array:
        return log1p(self._transform_less_one(basis))

    def _margins(self) -> list[Margins]:
        def build(line: Any) -> Model:
            losses = self.losses if is_traced(line) else on_host(self.losses)
            return replace(
                self, losses=as_float_array(losses[:, line][:, None]), names=default_names(1)
            )

        return [Margins(np.arange(self._line_count), build)]

    def _sample(self, key: Array, n: int) -> Array:
        amounts, weights = self._outcomes()
        return amounts[jax.random.choice(key, len(amounts), (n,), p=weights / weights.sum())]
