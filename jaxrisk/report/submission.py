"""A priced submission, as tables, a plot and a page."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.pricing.credibility import Ratings
from jaxrisk.pricing.experience import BurningCost
from jaxrisk.pricing.layer_results import LayerTable
from jaxrisk.report.canvas import BLUE, ORANGE, amounts_on, axes_or_new, plain, require
from jaxrisk.report.page import Section, render
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result

# More names than this would cover each other.
_MOST_NAMED = 16


def rate_on_line(table: LayerTable, *, ax: Any = None) -> Any:
    """Each layer's rate on line and loss on line against its attachment, on a log scale.

    Args:
        table: The result of `layer_table`. A line runs across each layer, from a dot at its foot.
        ax: The axes to draw on; a new figure if left out.

    Returns:
        The axes.
    """
    require(table, "rate_on_line", "rk.layer_table")
    low, rate, loss = (
        np.asarray(x) for x in (table.attachment, table.rate_on_line, table.loss_on_line)
    )
    if not (shown := (rate > 0) & (rate < np.inf)).any():
        raise ValueError("No layer has a limit and a premium, so there is nothing to draw.")
    ax, high = axes_or_new(ax), low + np.asarray(table.limit)
    for values, colour, label in ((loss, ORANGE, "loss on line"), (rate, BLUE, "rate on line")):
        ax.plot(low[shown], values[shown], "o", color=colour, label=label)
        ax.hlines(values[shown], low[shown], high[shown], color=colour, lw=1)
    place = {"xytext": (4, 4), "textcoords": "offset points", "fontsize": 8}
    for index in np.flatnonzero(shown)[:_MOST_NAMED]:
        ax.annotate(plain(table.names[index]), (low[index], rate[index]), **place)
    ax.set(
        xscale="log" if low[shown].min() > 0 else "linear",
        yscale="log",
        ylabel="share of the limit",
    )
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.3g}%")
    for axis in (ax.xaxis, ax.yaxis)[int(low[shown].min() <= 0) :]:
        axis.set_major_locator(type(axis.get_major_locator())(subs=(1, 2, 5)))
        axis.set_minor_formatter(lambda *_: "")
    amounts_on(ax.xaxis, "attachment")
    ax.legend(frameon=False)
    if not table.ok:
        ax.set_title("NOT ok", loc="left", color="red")
    return ax


def as_printed(result: Result) -> Sheet:
    title, header, rows, footer = result._table()
    labels, *cells = zip(*rows, strict=True)
    columns = [Column(name, x, str) for name, x in zip(header[1:], cells, strict=True)]
    return Sheet(title, [Column(header[0], labels), *columns], footer)


def as_numbers(key: str, labels: Sequence[object], columns: Mapping[str, Any]) -> Sheet:
    """With all their digits. A figure that does not apply is left empty."""
    values = {name: np.asarray(x).tolist() for name, x in columns.items()}
    figures = [
        Column(name, [None if x != x else x for x in own], number) for name, own in values.items()
    ]
    return Sheet("", [Column(key, list(map(str, labels))), *figures])


def submission_page(
    title: str,
    tables: Mapping[str, LayerTable],
    experience: BurningCost | None,
    ratings: Ratings | None,
    notes: Sequence[str],
) -> str:
    """`tables` are by their headings, and `notes` say how the files were read."""
    sections = []
    if ratings is not None:
        sections.append(section := Section("Experience against exposure"))
        section.add(
            "text",
            "The credibility is the weight of the burning cost in the blend, and the exposure "
            "figure has the rest. The premium is the technical one, scaled to the blend.",
        )
        section.table(as_printed(ratings))
    for heading, table in tables.items():
        sections.append(section := Section(heading))
        section.table(as_printed(table))
        if np.any(table.rate_on_line > 0):
            section.picture(
                "The premium and the expected loss of each layer, as shares of its limit.",
                lambda figure, table=table: rate_on_line(table, ax=figure.gca()),
            )
    if experience is not None:
        sections.append(section := Section("Burning cost"))
        section.table(as_printed(experience), shown=len(experience.years) + 3)
    if notes:
        sections.append(Section("How the files were read", [("text", note) for note in notes]))
    return render(title, {}, sections)
