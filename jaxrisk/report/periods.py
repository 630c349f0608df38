"""Losses by return period, as a table and as a plot."""

from typing import Any

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.report.canvas import BLUE, ORANGE, amounts_on, axes_or_new, require
from jaxrisk.report.law_plots import PLOT_RTOL
from jaxrisk.report.sheets import Column, Sheet, verdict
from jaxrisk.risk.periods import return_periods as periods
from jaxrisk.risk.results.display import number
from jaxrisk.runtime.tiers import task


def period_sheet(table: periods.ReturnPeriods) -> Sheet:
    columns = [Column(name, x.tolist(), number) for name, x in table._columns().items()]
    years = Column("years", np.asarray(table.periods).tolist(), "{:,.10g}".format)
    return Sheet("Losses by return period", [years, *columns], verdict(table))


@task("plotting")
def return_periods(source: Any, *, ax: Any = None) -> Any:
    """The aggregate and occurrence losses against the return period, with their TVaRs dashed.

    `source` is the result of `rk.return_periods`, or a model.
    """
    table = periods.return_periods(source, rtol=PLOT_RTOL) if isinstance(source, Model) else source
    require(table, "occurrence", "rk.return_periods, or a model")
    ax, order = axes_or_new(ax), np.argsort(table.periods)
    years = np.asarray(table.periods)[order]
    for name, amounts in reversed(table._columns().items()):
        kind, _, tail = name.partition("_")
        style = {"linestyle": "--", "lw": 1} if tail else {"marker": "o", "markersize": 3.5}
        if np.isfinite(amounts).any():
            colour, label = BLUE if kind == "aggregate" else ORANGE, kind + " TVaR" * bool(tail)
            ax.plot(years, amounts[order], color=colour, label=label, **style)
    ax.set(xscale="log", xlabel="return period in years")
    ax.set_ylim(bottom=min(0.0, float(np.nanmin(table.aggregate))))
    ax.xaxis.set_major_locator(type(ax.xaxis.get_major_locator())(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.xaxis.set_minor_formatter(lambda *_: "")
    amounts_on(ax.yaxis, "loss")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    if not table.ok:
        ax.set_title("NOT ok", loc="left", color="red")
    return ax
