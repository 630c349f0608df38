"""A fitted model beside the losses that it was fitted to."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrisk.files.losses import LossTable
from jaxrisk.fit.book.result import BookFit
from jaxrisk.fit.book.yearly import Yearly
from jaxrisk.fit.losses import read_losses
from jaxrisk.fit.ranking import LawFit
from jaxrisk.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    WIDTH,
    axes_or_new,
    new_figure,
    plain,
    require,
    short_amount,
)
from jaxrisk.report.fit_curves import Curves, of_law, of_mixture, of_part, seen_excess
from jaxrisk.runtime.tiers import task

MOST_LINES, ROW_HEIGHT = 8, 2.5
_POINTS = 150
_DOTS: dict[str, Any] = {"linestyle": "", "marker": ".", "markersize": 4}
_LEGEND: dict[str, Any] = {"frameon": False, "fontsize": 8, "handlelength": 1.4, "borderpad": 0}


@task("plotting")
def fit(
    result: Any, data: Any = None, *, censored: Any = None, limits: Any = None, figure: Any = None
) -> Any:
    """Log-survival, Q-Q and mean-excess plots for each of the first 8 lines.

    A mixture's fit needs its `data`: a `LossTable`, or with `censored` and `limits` what the fit
    was given. It also gets plots of BIC and convergence. Censored amounts enter by the
    Kaplan-Meier estimate. Returns the figure.
    """
    if isinstance(result, BookFit):
        every = itertools.chain.from_iterable(map(of_part, result._parts))
    elif isinstance(result, LawFit) and result._claims is not None:
        every = [of_law(result.family, result.model, result._claims)]
    else:
        require(result, "bic_table", "rk.fit_losses, rk.fit_severity or rk.fit_mixed_gamma")
        if isinstance(data, LossTable):
            data, censored = data.amounts, data.censored if censored is None else censored
        flags = censored or None if isinstance(censored, dict) else censored
        losses, names = read_losses(data, flags, limits), result.model.names
        if len(losses.names) != len(names):
            raise ValueError(f"The fit has {len(names)} lines, but data has {len(losses.names)}.")
        every = of_mixture(result.model, losses)
    shown, searched = list(itertools.islice(every, MOST_LINES)), hasattr(result, "bic_table")
    rows = len(shown) + searched
    figure = new_figure(WIDTH, ROW_HEIGHT * rows) if figure is None else figure
    grid = figure.subplots(rows, 3, squeeze=False)
    for curves, row in zip(shown, grid, strict=False):
        compare(curves, row)
    if searched:
        search(result, grid[-1][:2])
        grid[-1][2].remove()
    return figure


def _thinned(count: int) -> np.ndarray:
    """The largest losses matter most, so all of the last hundred are kept."""
    ranks = np.append(np.geomspace(1, count, 4 * _POINTS), np.linspace(1, count, _POINTS))
    return count - np.unique(ranks.round().astype(int)) if count else np.zeros(0, int)


def _logarithmic(ax: Any, across: tuple[float, float], up: tuple[float, float]) -> None:
    """Plain labels, since setting powers of ten as mathematics takes most of a plot's time."""
    from matplotlib.ticker import LogLocator, NullLocator

    ax.set(xscale="log", yscale="log", xlim=across, ylim=up)
    for axis, (low, high) in ((ax.xaxis, across), (ax.yaxis, up)):
        steps = (1,) if high > 100 * low else (1, 3) if high > 10 * low else (1, 2, 3, 5, 7)
        axis.set_major_locator(LogLocator(subs=steps, numticks=4))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(
            lambda x, _: f"{x / 1e3:g}k" if 1e3 <= x < 1e6 else short_amount(x)
        )


def compare(curves: Curves, row: Sequence[Any]) -> None:
    left, middle, right = map(axes_or_new, row)
    left.set_title(plain(curves.name), loc="left", fontweight="bold", fontsize=10)
    if not curves.claims.amounts.any():
        left.text(0.5, 0.5, "every amount is 0", ha="center")
        return
    points, before, after = curves.claims.survival()
    steps = np.flatnonzero((points > 0) & (before > after))
    steps = steps[_thinned(len(steps))]
    seen, chances = points[steps], (before + after)[steps] / 2
    # A few tiny claims would squeeze the tail into a corner.
    start = max(seen.min(), np.median(curves.claims.amounts[curves.claims.amounts > 0]) / 100)
    span = start / 1.2, 3 * curves.claims.amounts.max()
    near = slice(None, np.searchsorted(curves.grid, span[1]) + 1)
    left.plot(seen, chances, color=GREY, label="data", **_DOTS)
    left.plot(curves.grid[near], curves.fitted[near], color=BLUE, label="fitted")
    _logarithmic(left, span, (chances.min() / 10, 1.5))
    left.set(xlabel="loss", ylabel="chance of a larger loss")
    left.legend(loc="lower left", **_LEGEND)
    expected = np.exp(np.interp(-chances, -curves.fitted, np.log(curves.grid)))
    span = span[0], max(span[1], 1.5 * expected.max())
    middle.plot(expected, seen, color=BLUE, **_DOTS)
    middle.plot(span, span, color=ORANGE, lw=1)
    _logarithmic(middle, span, span)
    middle.set(xlabel="fitted quantile", ylabel="observed quantile")
    _mean_excess(curves, start, right)


def _mean_excess(curves: Curves, start: float, ax: Any) -> None:
    """The data's cannot pass the largest claim, so the fit's is also drawn with that cap."""
    points, excess = seen_excess(curves.claims)
    ax.set(xlabel="threshold", ylabel="mean excess")
    kept = np.flatnonzero(points >= start)
    if len(kept := kept[_thinned(len(kept))]) < 2:
        return
    levels = np.geomspace(points[kept].min(), points[kept].max(), _POINTS)
    chances, areas = np.maximum(curves.survival(levels), 1e-300), curves.area_above(levels)
    capped = (areas - curves.area_above(curves.claims.amounts.max())) / chances
    drawn = [excess[kept], capped[capped > 0]]
    ax.plot(points[kept], excess[kept], color=GREY, label="data", **_DOTS)
    if np.isfinite(curves.remainder):
        drawn.append(whole := (areas + curves.remainder) / chances)
        ax.plot(levels, whole, color=BLUE, label="fitted")
    ax.plot(levels, capped, "--", color=BLUE, lw=1, label="fitted, capped")
    heights = np.concatenate(drawn)
    heights = heights[heights > 0]
    _logarithmic(ax, (levels[0] / 1.2, levels[-1] * 1.2), (heights.min() / 1.5, heights.max() * 4))
    ax.legend(loc="upper left", **_LEGEND)


def search(result: Any, row: Sequence[Any]) -> None:
    left, right = map(axes_or_new, row)
    counts, _, _, scores = np.transpose(result.bic_table)
    left.plot(counts, scores, ".-", color=BLUE)
    left.plot(result.components, result.bic, "o", color=ORANGE, label="chosen")
    left.set(xlabel="components", ylabel="BIC")
    left.legend(frameon=False)
    right.plot(result.history, color=BLUE)
    right.set(xlabel="iteration", ylabel="log-likelihood")
    for ax in (left, right):
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        ax.ticklabel_format(axis="y", useOffset=False)


def yearly_counts(yearly: Yearly, ax: Any) -> None:
    ax = axes_or_new(ax)
    edges = np.append(yearly.years, yearly.years[-1] + 1) - 0.5
    ax.stairs(yearly.counts, edges, fill=True, color=GREY)
    ax.stairs(yearly.expected, edges, baseline=None, color=BLUE, lw=1.5)
    ax.set(ylabel="claims", xlim=edges[[0, -1]])
    ax.locator_params(integer=True, min_n_ticks=1)
    ax.ticklabel_format(useOffset=False)
