"""Candidate reinsurance programmes, as a plot and as a section of the report."""

from typing import Any

import numpy as np

from jaxrisk.report.canvas import BLUE, GREY, amounts_on, axes_or_new, plain, require
from jaxrisk.report.page import Section
from jaxrisk.report.sheets import Column, Sheet, percent, verdict
from jaxrisk.risk.results.display import number

# More names than this would cover each other.
_MOST_NAMED = 24


def programmes(result: Any, *, ax: Any = None) -> Any:
    """Expected cost against capital saved, from `compare_programmes`, with the efficient line."""
    require(result, "cost_of_capital", "rk.compare_programmes")
    saved, cost, best = (np.asarray(x) for x in (result.saved, result.cost, result.efficient))
    if not (shown := np.isfinite(saved) & np.isfinite(cost)).any():
        raise ValueError("No programme has a finite cost and saving, so there is nothing to draw.")
    ax, best = axes_or_new(ax), best & shown
    order = np.flatnonzero(best)[np.argsort(saved[best])]
    ax.plot(saved[order], cost[order], "o-", color=BLUE, label="efficient")
    if (beaten := shown & ~best).any():
        ax.plot(saved[beaten], cost[beaten], "o", color=GREY, label="beaten by another")
    ax.plot(0, 0, "+", color="0.2", markersize=9, label="no reinsurance")
    for index in np.flatnonzero(shown if shown.sum() <= _MOST_NAMED else best)[:_MOST_NAMED]:
        place = {"xytext": (-5, 5), "textcoords": "offset points", "ha": "right", "fontsize": 8}
        ax.annotate(plain(result.names[index]), (saved[index], cost[index]), **place)
    ax.margins(0.1)
    amounts_on(ax.xaxis, "capital saved")
    amounts_on(ax.yaxis, "expected cost")
    ax.legend(frameon=False)
    if not result.ok:
        ax.set_title("NOT ok", loc="left", color="red")
    return ax


def fill_section(section: Section, result: Any) -> None:
    def column(title: str, gross: float, figures: Any, show: Any = number) -> Column:
        values = np.append(gross, figures).tolist()
        return Column(title, [None if np.isnan(x) else x for x in values], show)

    columns = [
        Column("programme", ["gross", *result.names]),
        column("premiums less commissions", 0.0, result.premium),
        column("expected recoveries", 0.0, result.recoveries),
        column("expected cost", 0.0, result.cost),
        column("capital", float(result.gross_capital), result.capital),
        column("capital saved", 0.0, result.saved),
        column("cost of capital", np.nan, result.cost_of_capital, percent),
        Column("efficient", ["", *("yes" if best else "no" for best in result.efficient)]),
    ]
    section.add(
        "text",
        "The expected cost is the premiums less the commissions and the recoveries. The capital "
        "is that of the net loss and the premiums together, and includes their mean.",
    )
    section.table(Sheet(result._table()[0], columns, verdict(result)))
    section.picture(
        "What each programme costs, against the capital that it saves.",
        lambda figure: programmes(result, ax=figure.gca()),
    )
