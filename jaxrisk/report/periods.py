"""Losses by return period, as tables and as a plot."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.report.canvas import BLUE, INK, ORANGE, amounts_on, axes_or_new, require
from jaxrisk.report.law_plots import plot_rtol
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.report.style import measured
from jaxrisk.risk.periods import return_periods as periods
from jaxrisk.risk.periods.results import (
    COLUMNS,
    ReinsuredPeriods,
    ReturnPeriods,
    footer_of,
)
from jaxrisk.risk.results.display import number
from jaxrisk.runtime.tiers import task

# In a report, hues belong to lines, so the sides differ by shade and by marker.
_SIDES = {"gross": ("#8a96a0", "s"), "ceded": ("#8a96a0", "x"), "result": (INK, "^")}
_NET = (INK, "o")


def period_sheet(
    sides: Mapping[str, ReturnPeriods],
    kinds: Sequence[str] = COLUMNS,
    show: Callable[[float], str] = number,
) -> Sheet:
    """Each kind of figure for each side that has it, and then any lines' parts."""
    columns = [
        Column(f"{name} {kind}".strip(), measured(side._columns()[kind], side.error), show)
        for kind in kinds
        for name, side in sides.items()
        if kind in side._columns()
    ]
    columns += [
        Column(f"{name} {key}".strip(), parts.tolist(), show)
        for name, side in sides.items()
        for key, parts in side._line_columns().items()
    ]
    tables = list(sides.values())
    years = Column("years", np.asarray(tables[0].periods).tolist(), "{:,.10g}".format)
    return Sheet("Losses by return period", [years, *columns], footer_of(sides))


@task("plotting")
def return_periods(source: Any, *, ax: Any = None) -> Any:
    """The aggregate and occurrence losses against the return period, with their TVaRs dashed.

    For a cover it shows the gross, ceded and net aggregate losses.

    Args:
        source: The result of `rk.return_periods`, or a model or a `Reinsured` to value.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if isinstance(source, Model | Reinsured):
        rtol = plot_rtol(source.net if isinstance(source, Reinsured) else source)
        source = periods.return_periods(source, rtol=rtol)
    if isinstance(source, ReinsuredPeriods):
        return draw_sides(source._sides(), ax)
    require(source, "occurrence", "rk.return_periods, or a model")
    ax, order = axes_or_new(ax), np.argsort(source.periods)
    years = np.asarray(source.periods)[order]
    for name, amounts in reversed(source._columns().items()):
        kind, _, tail = name.partition("_")
        style = {"linestyle": "--", "lw": 1} if tail else {"marker": "o", "markersize": 3.5}
        if np.isfinite(amounts).any():
            colour, label = BLUE if kind == "aggregate" else ORANGE, kind + " TVaR" * bool(tail)
            ax.plot(years, amounts[order], color=colour, label=label, **style)
    return _finished(ax, [source])


def draw_sides(sides: Mapping[str, ReturnPeriods], ax: Any) -> Any:
    """The year's total on each side. A lone side has its TVaR too."""
    ax = axes_or_new(ax)
    for name, side in sides.items():
        order = np.argsort(side.periods)
        years = np.asarray(side.periods)[order]
        colour, marker = _SIDES.get(name.partition(",")[0], _NET)
        style = {"color": colour, "linestyle": ":" if name.startswith("ceded") else "-"}
        amounts = np.asarray(side.aggregate)[order]
        ax.plot(years, amounts, marker=marker, markersize=3.5, label=name or "VaR", **style)
        if len(sides) == 1 and np.isfinite(side.aggregate_tvar).any():
            ax.plot(years, np.asarray(side.aggregate_tvar)[order], "--", c=colour, label="TVaR")
    return _finished(ax, list(sides.values()))


def _finished(ax: Any, tables: Sequence[ReturnPeriods]) -> Any:
    ax.set(xscale="log", xlabel="return period in years")
    ax.set_ylim(bottom=min(0.0, *(float(np.nanmin(table.aggregate)) for table in tables)))
    ax.xaxis.set_major_locator(type(ax.xaxis.get_major_locator())(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.xaxis.set_minor_formatter(lambda *_: "")
    amounts_on(ax.yaxis, "loss")
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    if not all(table.ok for table in tables):
        ax.set_title("NOT ok", loc="left", color="red")
    return ax
