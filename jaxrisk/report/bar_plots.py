"""Plots of capital by line and of its sensitivities."""

from typing import Any

import numpy as np

from jaxrisk.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    amounts_on,
    axes_or_new,
    bars_height,
    largest_lines,
    plain,
    require,
    short_amount,
)
from jaxrisk.report.sheets import by_influence

_LEVELS = ("measure.level", "rule.level")


def _name_rows(ax: Any, names: list[str], result: Any) -> None:
    ax.set_yticks(range(len(names)), [plain(name) for name in names])
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    if not np.all(result.ok):
        ax.set_title("NOT ok", loc="left", color="red")


def _require_one_level(result: Any) -> None:
    if np.ndim(result.total):
        raise ValueError("This plot takes a result at one level, not at a vector of them.")


def allocation(result: Any, *, top: int = 20, ax: Any = None) -> Any:
    """A bar for each line's capital, beside its stand-alone capital if that is known.

    Args:
        result: The result of `rk.allocate` or `rk.diversification`, at one level.
        top: How many of the largest lines to draw. The rest are summed.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    require(result, "by_line", "rk.allocate or rk.diversification")
    _require_one_level(result)
    series = {"allocated": result.by_line}
    if hasattr(result, "stand_alone"):
        series["stand-alone"] = result.stand_alone
    names, tables = largest_lines(result.names, top, *series.values())
    ax = axes_or_new(ax, bars_height(len(names)))
    thickness = 0.8 / len(series)
    for index, (label, values) in enumerate(zip(series, tables, strict=True)):
        places = np.arange(len(names)) - 0.4 + thickness * (index + 0.5)
        lengths = np.where(np.isfinite(values), values, 0)
        bars = ax.barh(places, lengths, thickness, color=(BLUE, GREY)[index], label=label)
        ax.bar_label(bars, [short_amount(value, 3) for value in values], padding=3, fontsize=8)
    ax.margins(x=0.1)
    amounts_on(ax.xaxis, "capital")
    _name_rows(ax, names, result)
    return ax


def tornado(result: Any, *, top: int = 15, ax: Any = None) -> Any:
    """The largest elasticities, as the first-order effect of 1% less and 1% more.

    Args:
        result: The result of `rk.sensitivities`.
        top: How many parameters to draw.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    require(result, "elasticity", "rk.sensitivities")
    _require_one_level(result)
    if top < 1:
        raise ValueError(f"top must be 1 or more, but is {top}.")
    # 1% more of a level such as 0.995 is no level at all.
    slopes = np.where(np.isin(result.parameters, _LEVELS), np.nan, result.elasticity)
    order = [place for place in by_influence(result) if np.isfinite(slopes[place])][:top]
    if not order:
        raise ValueError("No parameter has a finite elasticity, so there is nothing to draw.")
    ax = axes_or_new(ax, bars_height(len(order)))
    for sign, colour, label in (
        (-1, ORANGE, "parameter \u00d7 0.99"),
        (1, BLUE, "parameter \u00d7 1.01"),
    ):
        ax.barh(range(len(order)), sign * slopes[order], 0.7, color=colour, label=label)
    ax.axvline(0, color="0.2", lw=0.8)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:+.4g}%" if value else "0")
    ax.set_xlabel("change in capital, to first order")
    ax.grid(axis="x", alpha=0.3)
    ax.set_axisbelow(True)
    _name_rows(ax, [result.parameters[place] for place in order], result)
    return ax
