"""Event loss tables: a Poisson number of events, each drawn from a table's rows."""

from typing import Any

import equinox as eqx
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.models.catastrophe.beta_losses import BetaEvents, BetaLosses
from jaxrisk.models.catastrophe.rows import OutcomeTable, check_columns, columns_of
from jaxrisk.models.catastrophe.secondary import amounts
from jaxrisk.models.compound import Compound


class EventLosses(OutcomeTable):
    """One event's losses: a row of `losses`, drawn in proportion to `weights`.

    `losses` has a column for each line, and may be an array, a data frame or a dict of columns.

    `names` are the lines', if the table has none of its own.
    """

    losses: Parameter = parameter(NONNEGATIVE, rank=2)
    weights: Parameter = parameter(NONNEGATIVE, rank=1)
    names: tuple[str, ...] = eqx.field(static=True, default=())  # pyright: ignore

    def __init__(self, losses: Any, weights: Any = None, *, names: Any = None) -> None:
        self.losses, self.names = columns_of("EventLosses", losses, names)  # pyright: ignore[reportIncompatibleMethodOverride]
        self.weights = weights

    def _check_shapes(self) -> None:
        check_columns("EventLosses", self.losses, self.names, "event")
        if self.weights is not None and self.weights.shape != (len(self.losses),):
            raise ValueError(
                f"EventLosses: there are {len(self.losses):,} events, but weights has shape "
                f"{self.weights.shape}. Give one weight for each event."
            )

    def _amounts(self) -> Array:
        return self.losses


def event_table(
    rates: Any, losses: Any, *, sds: Any = None, exposures: Any = None, names: Any = None
) -> Compound:
    """The yearly loss from independent Poisson events, each with its yearly rate and its loss.

    `losses` may have a column for each line, as in `YearTable`. With `sds` and `exposures`, each
    event's total is beta from 0 to its exposure, and `losses` are means.

    Args:
        rates: Each event's yearly rate.
        losses: Each event's loss, or a row of them by line.
        sds: The standard deviation of each event's total.
        exposures: The greatest possible total of each event.
        names: The lines' names.

    Returns:
        A Poisson number of events, each drawn in proportion to its rate.

    Example:
        >>> events = rk.event_table([0.5, 0.02], [4, 125])
        >>> round(float(rk.allocate(events, rk.Mean()).total), 2)
        4.5
    """
    table, names = columns_of("event_table", losses, names)
    check_columns("event_table", table, names, "event")
    means = amounts("losses", table)
    rates = amounts("rates", rates, means.shape[:1])
    if (sds is None) != (exposures is None):
        raise ValueError("event_table: a beta law needs both sds and exposures.")
    if not rates.sum() > 0:
        raise ValueError("event_table: no event has a rate above zero.")
    if len(names) > 1:
        size = (
            EventLosses(table, rates, names=names)
            if sds is None
            else BetaEvents(table, sds, exposures, rates, names=names)
        )
        return Compound(Poisson(rates.sum()), size)
    size: Model = (
        Discrete(means[:, 0], rates / rates.sum())
        if sds is None
        else BetaLosses(means[:, 0], sds, exposures, rates)
    )
    return Compound(Poisson(rates.sum()), size)
