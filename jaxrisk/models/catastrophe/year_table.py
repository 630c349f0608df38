"""Simulated years."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE, REAL, WHOLE
from jaxrisk.core.model import Lifted
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    on_host,
    parameter,
    replace,
)
from jaxrisk.distributions.sizes.discrete import least_below_zero
from jaxrisk.models.catastrophe.rows import OutcomeTable, check_columns, columns_of


class YearTable(OutcomeTable):
    """Simulated years: `losses` has a row for each year and a column for each line.

    It may be an array, a data frame or a dict of columns. The years are equally likely, or in
    proportion to `weights`. Include those without a loss. Alone, the table is valued exactly.

    With `year`, each row is instead one event, which falls in the year of weight
    `weights[year[row]]`. Treaties and `largest_event` then see the events.

    `names` are the lines', if the table has none of its own.
    """

    losses: Parameter = parameter(REAL, rank=2)
    weights: Parameter = parameter(NONNEGATIVE, rank=1)
    names: tuple[str, ...] = eqx.field(static=True, default=())  # pyright: ignore
    year: Parameter = parameter(WHOLE, rank=1, default=None)

    def __init__(
        self, losses: Any, weights: Any = None, *, names: Any = None, year: Any = None
    ) -> None:
        self.losses, self.names = columns_of("YearTable", losses, names)  # pyright: ignore[reportIncompatibleMethodOverride]
        self.weights, self.year = weights, year

    def _check_shapes(self) -> None:
        check_columns("YearTable", self.losses, self.names, "year")
        rows = len(self.losses)
        if self.year is None:
            if self.weights is not None and self.weights.shape != (rows,):
                raise ValueError(
                    f"YearTable: there are {rows:,} years, but weights has shape "
                    f"{self.weights.shape}. Give one weight for each year."
                )
        elif self.year.shape != (rows,):
            raise ValueError(
                f"YearTable: there are {rows:,} events, but year has shape {self.year.shape}."
            )
        elif self.weights is None or self.weights.ndim != 1:
            raise ValueError(
                "YearTable: events do not say how many years had no loss. Give weights, with an "
                "entry for every year, such as np.ones(years)."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self.year is not None:
            last, count = on_host(self.year).max(), len(self.weights)
            yield Condition(
                last < count,
                lambda: f"year counts from 0 and must be below {count}, but reaches {last:.0f}.",
            )

    def _floor(self) -> Any:
        return least_below_zero(self.losses)

    def _lifted(self) -> Lifted:
        amounts = on_host(self._amounts())
        floors = least_below_zero(amounts, axis=0)
        return Lifted(replace(self, losses=as_float_array(amounts - floors), year=None), floors)

    def _by_year(self, amounts: Array) -> Array:
        """The yearly sums of amounts that have a row for each row of `losses`."""
        if self.year is None:
            return amounts
        sums = jnp.zeros((len(self.weights), *amounts.shape[1:]))
        return sums.at[self.year.astype(int)].add(amounts)

    def _amounts(self) -> Array:
        return self._by_year(self.losses)
