"""A fitted model beside the losses that it was fitted to."""

from typing import Any

import numpy as np

from jaxrisk.files.losses import LossTable
from jaxrisk.fit.losses import read_losses
from jaxrisk.models.mixed_gamma.model import MixedGamma
from jaxrisk.report.canvas import BLUE, GREY, ORANGE, axes_or_new, new_figure, plain, require

_MOST_LINES = 8
_POINTS = 300


def fit_size(lines: int) -> tuple[float, float]:
    return 7.5, 2.5 * (min(lines, _MOST_LINES) + 1)


def fit(
    result: Any, data: Any, *, censored: Any = None, limits: Any = None, figure: Any = None
) -> Any:
    """Survival curves and a Q-Q plot for each of the first 8 lines, then BIC and convergence.

    `data` is a `LossTable`, or with `censored` and `limits` is what the fit was given. Censored
    amounts enter by the Kaplan-Meier estimate. Returns the figure.
    """
    require(result, "bic_table", "rk.fit_mixed_gamma or rk.fit_mixed_erlang")
    if isinstance(data, LossTable):
        data, censored = data.amounts, data.censored if censored is None else censored
    losses = read_losses(data, censored or None if isinstance(censored, dict) else censored, limits)
    names = result.model.names
    if len(losses.names) != len(names):
        raise ValueError(f"The fit has {len(names)} lines, but data has {len(losses.names)}.")
    order = (
        [losses.names.index(n) for n in names]
        if set(names) == set(losses.names)
        else range(len(names))
    )
    figure = new_figure(*fit_size(len(names))) if figure is None else figure
    grid = figure.subplots(min(len(names), _MOST_LINES) + 1, 2, squeeze=False)
    for line, (column, pair) in enumerate(zip(order, grid[:-1], strict=False)):
        amounts, hidden = losses.amounts[:, column], losses.censored[:, column]
        left, right = map(axes_or_new, pair)
        left.set_title(plain(losses.names[column]), loc="left", fontweight="bold", fontsize=10)
        if amounts.any():
            _compare(result.model, line, amounts, hidden, left, right)
        else:
            left.text(0.5, 0.5, "every amount is 0", ha="center")
    _search(result, *map(axes_or_new, grid[-1]))
    return figure


def _fitted_survival(model: Any, line: int, amounts: np.ndarray) -> np.ndarray:
    from scipy.special import gammaincc

    if not isinstance(model, MixedGamma):
        return np.asarray(model.sf(amounts))
    weights = np.asarray(model.weights)
    if model.zero is not None:
        weights = weights * (1 - np.broadcast_to(model.zero, model.shapes.shape)[:, line])
    scaled = amounts[:, None] / np.asarray(model.scales)[line]
    return gammaincc(np.asarray(model.shapes)[:, line], scaled) @ weights


def _compare(
    model: Any, line: int, amounts: np.ndarray, hidden: np.ndarray, left: Any, right: Any
) -> None:
    from scipy import stats

    curve = stats.ecdf(stats.CensoredData.right_censored(amounts, hidden)).sf
    after = curve.probabilities
    before = np.append(1.0, after[:-1])
    steps = np.flatnonzero((curve.quantiles > 0) & (before > after))
    # The largest losses matter most, so thinning keeps all of the last few hundred.
    ranks = np.append(np.geomspace(1, len(steps), 5 * _POINTS), np.linspace(1, len(steps), _POINTS))
    steps = steps[-np.unique(ranks.round().astype(int))]
    seen, chances = curve.quantiles[steps], (before + after)[steps] / 2
    grid = np.geomspace(seen.min() / 100, seen.max() * 100, 8 * _POINTS)
    fitted = _fitted_survival(model, line, grid)
    left.loglog(seen, chances, ".", color=GREY, markersize=4, label="data")
    left.loglog(grid, fitted, color=BLUE, label="fitted")
    left.set(xlim=(seen.min(), seen.max() * 2), ylim=(chances.min() / 3, 1.5))
    left.set(xlabel="loss", ylabel="probability of a larger loss")
    left.legend(frameon=False, loc="lower left")
    expected = np.exp(np.interp(-chances, -fitted, np.log(grid)))
    right.loglog(expected, seen, ".", color=BLUE, markersize=4)
    right.plot(*[[seen.min(), seen.max()]] * 2, color=ORANGE, lw=1)
    right.set(xlabel="fitted quantile", ylabel="observed quantile")


def _search(result: Any, left: Any, right: Any) -> None:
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
