"""Profit and return on capital by line, as tables."""

import math
from collections.abc import Callable

import numpy as np

from jaxrisk.pricing.returns import LineReturns, Returns
from jaxrisk.report.sheets import Column, Sheet, percent
from jaxrisk.report.style import Measured, measured
from jaxrisk.risk.results.display import number


def _rate(value: float) -> str:
    return f"{value:.1%}" if math.isfinite(value) else ""


def _columns(found: Returns, side: LineReturns, show: Callable[[float], str]) -> list[Column]:
    """Profit and capital are differences, and have the errors of the amounts behind them."""
    losses, error = measured(side.loss, found.error), float(found.error)
    profits = [
        Measured(x, loss.error) for x, loss in zip(side.profit.tolist(), losses, strict=True)
    ]
    capitals = [
        Measured(x, error * (abs(x) + abs(loss)))
        for x, loss in zip(side.capital.tolist(), losses, strict=True)
    ]
    rates = [x if math.isfinite(x) else None for x in side.return_on_capital.tolist()]
    return [
        Column("premium", side.premium.tolist(), show),
        *[Column("expenses", side.expenses.tolist(), show)] * bool(np.any(side.expenses.tolist())),
        Column("mean loss", losses, show),
        Column("profit", profits, show),
        Column("capital over the mean", capitals, show),
        Column("return", rates, percent if show is number else _rate),
    ]


def return_sheets(found: Returns, show: Callable[[float], str] = number) -> dict[str, Sheet]:
    """For the gross, and for the net if there is one."""
    lines = Column("line", [*found.names, "total"])
    return {
        name: Sheet(name.capitalize(), [lines, *_columns(found, side, show)])
        for name, side in found._sides().items()
    }


def returns_sheet(found: Returns) -> Sheet:
    """Both sides in one table."""
    sheets = return_sheets(found)
    columns = [x._replace(name=f"{k} {x.name}") for k in sheets for x in sheets[k].columns[1:]]
    return Sheet("", [sheets["gross"].columns[0], *columns])
