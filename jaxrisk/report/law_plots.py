"""Plots of the total's law, and of two lines' joint law."""

from typing import Any

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.report.canvas import (
    BLUE,
    ORANGE,
    RED,
    amounts_on,
    axes_or_new,
    ink,
    largest_lines,
    legend,
    plain,
    require,
    short_amount,
)
from jaxrisk.report.sketch import read, shape_of, survival_at
from jaxrisk.report.style import OTHER_LINES, current_style, line_colours
from jaxrisk.risk.aggregate import aggregate
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.measures.tail import CTE
from jaxrisk.runtime.tiers import task

# A picture shows about three digits.
PLOT_RTOL = 1e-4
_POINTS = 320
_THRESHOLDS = 32
# A density that holds less than this beside the atoms is their round-off, or their far tail.
_LEAST_SHOWN = 0.01
_CONTOURS = (0.99, 0.95, 0.9, 0.75, 0.5, 0.25)


def plot_rtol(model: Model) -> float:
    return max(PLOT_RTOL, tolerance_for(model, None))


def _law(source: Any) -> Any:
    if isinstance(source, Model):
        return aggregate(source, rtol=plot_rtol(source))
    require(source, "stop_loss", "rk.aggregate, or a model")
    return source


def _check_level(level: float) -> None:
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level must be one number between 0 and 1, but is {level!r}.")


def _frame(
    law: Any, level: float, ax: Any, beyond: float, known: tuple[float, float] | None = None
) -> tuple[Any, np.ndarray]:
    """Axes with VaR and TVaR marked, and amounts that span them. A report has those `known`."""
    _check_level(level)
    low, var, far = read(law.quantile, [min(1e-4, level / 2), level, 1 - (1 - level) * beyond])
    var, tvar = known or (var, var + read(law.stop_loss, [var])[0] / (1 - level))
    # A heavy tail's far quantile would squeeze the body into a corner.
    shown = tvar if tvar <= 2 * max(var, far) else var
    high = max(shown + 0.1 * (shown - low), min(far, low + 3 * (shown - low)) or far)
    low, high = 0.0 if low < 0.15 * high else low, high or 1.0
    if high <= low:
        low, high = 0.0, 1.25 * high
    ax = axes_or_new(ax)
    for name, value, hue, style in (("VaR", var, ORANGE, "--"), ("TVaR", tvar, RED, "-")):
        text = short_amount(value) if np.isfinite(value) else "infinite"
        if report_style := current_style():
            text = report_style.figure(value)
        label = f"{name} at {100 * level:.10g}%: {text}"
        ax.axvline(min(value, 2 * high), color=ink(hue), linestyle=style, lw=1.2, label=label)
    ax.set_xlim(low - 0.01 * (high - low), high)
    amounts_on(ax.xaxis, "total loss")
    return ax, np.linspace(low, high, _POINTS)


@task("plotting")
def density(source: Any, level: float = 0.995, *, ax: Any = None) -> Any:
    """The density of a model's total, with VaR and TVaR marked.

    Atoms are drawn as stems, against an axis of probability.

    Args:
        source: A model, or the result of `rk.aggregate`.
        level: The level of the VaR and the TVaR.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    return draw_density(_law(source), level, ax)


def draw_density(law: Any, level: float, ax: Any, known: tuple[float, float] | None = None) -> Any:
    ax, amounts = _frame(law, level, ax, 0.2, known)
    amounts, heights, atoms, masses = shape_of(law, amounts)
    smooth = np.nansum(heights) * (amounts[1] - amounts[0]) > _LEAST_SHOWN or not len(atoms)
    if smooth:
        heights = np.where(np.isfinite(heights), heights, np.nan)
        ax.plot(amounts, heights, color=ink(BLUE))
        ax.fill_between(amounts, heights, color=ink(BLUE), alpha=0.15, lw=0)
        ax.set(ylabel="density", ylim=(0, 1.08 * np.nanmax(heights[1:]) or 1))
        if current_style():
            ax.set_yticks([])
    if len(atoms):
        stems = ax.twinx() if smooth else ax
        stems.vlines(atoms, 0, masses, color="0.25" if smooth else ink(BLUE))
        stems.plot(atoms, masses, "o", color="0.25" if smooth else ink(BLUE), markersize=3)
        stems.set(ylabel="probability of an exact amount", ylim=(0, 1.08 * masses.max()))
        stems.spines["top"].set_visible(False)
    _marks_legend(ax)
    return ax


def _marks_legend(ax: Any) -> None:
    columns = 2 if current_style() is None else 1
    place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    ax.legend(ncols=columns, frameon=False, **place)


@task("plotting")
def survival(source: Any, level: float = 0.995, *, ax: Any = None) -> Any:
    """`P(S > s)` on a log scale, with VaR and TVaR marked.

    Args:
        source: A model, or the result of `rk.aggregate`.
        level: The level of the VaR and the TVaR.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    law = _law(source)
    ax, amounts = _frame(law, level, ax, 0.02)
    chances = survival_at(law, amounts)
    floor = (1 - level) / 100
    ax.plot(amounts, np.maximum(chances, floor / 10), color=BLUE)
    ax.set(yscale="log", ylim=(floor, 1.3), ylabel="probability of a larger loss")
    # Setting powers of ten as mathematics would take most of the plot's time.
    ax.yaxis.set_major_formatter(lambda chance, _: f"1 in {short_amount(1 / (chance or 1))}")
    ax.yaxis.set_minor_formatter(lambda *_: "")
    ax.grid(axis="y", alpha=0.3)
    _marks_legend(ax)
    return ax


@task("plotting")
def shares(model: Any, thresholds: Any = None, *, top: int = 9, ax: Any = None) -> Any:
    """Each line's share of `E[S | S > s]` against the threshold s (Jiang and Ren, 2022).

    Args:
        model: A model of several lines.
        thresholds: The values of s. By default, from the total's 1% to its 99.9% quantile.
        top: How many of the largest lines to draw. The rest are summed.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    if not isinstance(model, Model):
        raise ValueError(f"This plot takes a model, not a {type(model).__name__}.")
    if thresholds is None:
        thresholds = _usual_thresholds(_law(model))
    thresholds = np.sort(np.ravel(thresholds))
    capital = allocate(model, CTE(threshold=thresholds), rtol=max(10 * PLOT_RTOL, plot_rtol(model)))
    parts = np.where(np.asarray(capital.ok)[:, None], capital.shares, np.nan)
    if not np.isfinite(parts).any():
        raise ValueError(f"No threshold gives finite shares. {capital.note}".strip())
    names, (parts,) = largest_lines(capital.names, top, parts)
    ax = axes_or_new(ax)
    colours = line_colours(capital.names, np.nansum(np.abs(capital.shares), axis=0))
    ax.set_prop_cycle(color=[colours.get(name, OTHER_LINES) for name in names])
    legend(ax, ax.plot(thresholds, parts), names, loc="upper left", bbox_to_anchor=(1, 1))
    ax.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.4g}%")
    ax.set(ylabel="share of E[S | S > s]", ylim=(0, None))
    ax.grid(axis="y", alpha=0.3)
    amounts_on(ax.xaxis, "threshold s")
    return ax


def _usual_thresholds(law: Any) -> np.ndarray:
    low, high = read(law.quantile, [0.01, 0.999])
    # Stopping short keeps some probability above the last threshold of a bounded total.
    return np.linspace(low if low < high else 0.0, high, _THRESHOLDS, endpoint=False)


def contours(joint: Any, *, ax: Any = None) -> Any:
    """The smallest regions that hold 25% to 99% of two lines' joint law.

    Args:
        joint: The result of `rk.joint`, for two lines.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes.
    """
    require(joint, "probabilities", "rk.joint")
    masses = np.asarray(joint.probabilities)
    if masses.ndim != 2:
        raise ValueError(
            f"Contours need two lines, not {masses.ndim}. Choose them: rk.joint(model, [0, 1])."
        )
    x, y = (np.asarray(points) for points in joint.points)
    falling = np.sort(masses, axis=None)[::-1]
    held = np.cumsum(falling)
    heights = {falling[np.searchsorted(held, p)]: p for p in _CONTOURS if p < held[-1]}
    if not heights:
        raise ValueError("The lattice holds under a quarter of the law. Give rk.joint more range.")
    ax = axes_or_new(ax, 5.0)
    levels = sorted(heights)
    shades = [(BLUE, 0.08 + 0.12 * step) for step in range(len(levels))]
    ax.contourf(x, y, masses.T, [*levels, 2 * falling[0]], colors=shades)
    curves = ax.contour(x, y, masses.T, levels, colors=BLUE, linewidths=0.8)
    inside = masses >= levels[0]
    for limit, points, used in ((ax.set_xlim, x, inside.any(1)), (ax.set_ylim, y, inside.any(0))):
        low, high = points[used][[0, -1]]
        margin = 0.08 * (high - low) + points[1] - points[0]
        limit(max(points[0], low - margin), min(points[-1], high + margin))
    ax.clabel(curves, fmt={height: f"{p:.0%}" for height, p in heights.items()}, colors="0.15")
    amounts_on(ax.xaxis, plain(joint.names[0]))
    amounts_on(ax.yaxis, plain(joint.names[1]))
    return ax
