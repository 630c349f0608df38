"""The efficient frontier, as a plot."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.report.canvas import BLUE, RED, amounts_on, axes_or_new, require
from jaxrisk.risk.studies.frontier import Frontier

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def frontier(result: Frontier, *, ax: "Axes | None" = None) -> "Axes":
    """Expected profit against capital. With no income, the cost of reinsurance against capital.

    Args:
        result: What `efficient_frontier` gave. Points that are not `ok` are crossed out.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    require(result, "points", "rk.efficient_frontier")
    axes, good = axes_or_new(ax), np.array([bool(point.ok) for point in result.points])
    by_cost = (result.profit < 0).all() and result.cost.any()
    capital, height = result.capital, result.cost if by_cost else result.profit
    axes.plot(capital[good], height[good], "o-", color=BLUE)
    if not good.all():
        axes.plot(capital[~good], height[~good], "x", color=RED, label="NOT ok")
        axes.legend(frameon=False)
    amounts_on(axes.xaxis, "capital")
    axes.locator_params(axis="x", nbins=6)
    amounts_on(axes.yaxis, "expected cost of reinsurance" if by_cost else "expected profit")
    return axes
