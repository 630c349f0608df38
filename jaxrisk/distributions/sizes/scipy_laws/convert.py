"""Claim sizes from scipy.stats."""

import warnings
from typing import Any

import numpy as np

from jaxrisk.core.parameters import as_float_array
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.scipy_laws.discrete import from_discrete
from jaxrisk.distributions.sizes.scipy_laws.given import as_given
from jaxrisk.distributions.sizes.scipy_laws.tabulate import (
    MAX_CORNERS,
    MAX_PANELS,
    DensityTable,
    LawOnLogScale,
    tabulate,
)
from jaxrisk.distributions.sizes.scipy_laws.tabulated import ScipyLaw
from jaxrisk.distributions.sizes.scipy_laws.tail import tail_behaviour
from jaxrisk.runtime.tiers import task

_TOLERANCE = 1e-7
_MOMENT_TOLERANCE = {1: 1e-7, 2: 1e-6}
# A table whose last slope is this near the tail index goes on at that index.
_SAME_POWER = 1e-4
_LEVELS = np.array([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999])
# How far the log density falls within the table, and whether it is taken to be noisy.
_ATTEMPTS = ((250.0, False), (90.0, False), (30.0, False), (250.0, True), (30.0, True))


@task("tabulating a SciPy law")
def from_scipy(frozen: Any) -> Severity:
    """A claim size from a scipy.stats law.

    The law is tabulated once, and the table is checked against scipy's cdf to 1e-7. There are no
    gradients in scipy's parameters. The tail index is read from the density's far tail.

    Args:
        frozen: A frozen law such as `scipy.stats.fisk(3, scale=1000)`, or a random variable such as
            `scipy.stats.Uniform(a=1, b=2)`. It may be discrete, but never negative.

    Returns:
        A claim size that works wherever a built-in one does.

    Example:
        >>> from scipy import stats
        >>> print(f"{rk.from_scipy(stats.binom(10, 0.3)).mean():.2f}")
        3.00
    """
    # The far tails are probed on purpose, and what overflows there is left out.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        law = as_given(frozen)
        return (
            from_discrete(law)
            if law.discrete
            else _continuous(LawOnLogScale(law, law.low, law.high))
        )


def _continuous(axis: LawOnLogScale) -> ScipyLaw:
    points = axis.law.quantile(_LEVELS)
    wanted, tail = axis.law.cdf(points), tail_behaviour(axis)
    problem = f"its density is too rough for {MAX_PANELS} panels"
    for depth, noisy in _ATTEMPTS:
        if (table := tabulate(axis, depth, noisy)) is None:
            continue
        if len(table.corners) > MAX_CORNERS:
            problem = f"its density has more than {MAX_CORNERS} jumps or kinks"
            continue
        law = _law(axis, table, *tail)
        if not (error := np.max(np.abs(np.asarray(law.cdf(points)) - wanted))) <= _TOLERANCE:
            problem = f"its cdf and the integral of its density differ by {error:.1g}"
        elif not all(_holds_moment(axis, table, tail[0], order) for order in _MOMENT_TOLERANCE):
            problem = "its mean or variance rests on amounts at which its density is not known"
        else:
            return law
    raise axis.law.refusal(
        f"cannot be tabulated: {problem}. Use a built-in family, a Mixture, or Empirical on a "
        "sample."
    )


def _holds_moment(axis: LawOnLogScale, table: DensityTable, index: float, order: int) -> bool:
    """Past the table the tail is a power law. Where that is a guess, it must not matter."""
    power, edges = -table.slopes[1], table.edges
    if axis.high < np.inf or max(index, power) <= order:
        return True
    gap = abs(power - index)
    if min(index, power) <= order:
        return gap < _SAME_POWER
    parts = table.series[:, 0] + order * (edges[1:] + edges[:-1]) / 2 + np.log(np.diff(edges))
    past = axis.log_density(edges[-1]) + order * edges[-1] - np.log(power - order)
    doubt = gap if gap < _SAME_POWER else min(1.0, gap / (power - order))
    return doubt * np.exp(past - np.logaddexp.reduce([*parts, past])) <= _MOMENT_TOLERANCE[order]


def _law(axis: LawOnLogScale, table: DensityTable, index: float, decay: float) -> ScipyLaw:
    edges, series, slopes, corners = table
    bounded = axis.high < np.inf
    if abs(slopes[1] + index) < _SAME_POWER:
        slopes = np.array([slopes[0], -index])
    masses = np.exp(series[:, 0]) * np.diff(edges)
    median = edges[1:][np.searchsorted(np.cumsum(masses), masses.sum() / 2)]
    kept = np.flatnonzero(masses > 1e-20)
    # Mass that is off the table decays at the end's slope.
    first = edges[kept[0]] - (41 / abs(slopes[0]) if kept[0] == 0 else 0)
    last = edges[kept[-1] + 1] + (41 / abs(slopes[1]) if kept[-1] == len(masses) - 1 else 0)
    unit = axis.high - axis.low if bounded else 1.0
    z = np.array([first, median, last, -last, -first])
    spread = unit / (1 + np.exp(-z)) if bounded else np.exp(np.clip(z, -600, 600))
    # Tables are padded to a power of two, so that similar laws share compiled code.
    padding = max(256, 1 << (len(series) - 1).bit_length()) - len(series)
    edges, series = np.pad(edges, (0, padding), "edge"), np.pad(series, ((0, padding), (0, 0)))
    arrays = [axis.low, axis.high], unit, edges, series, slopes, axis.to_x(corners), spread
    ends, unit, edges, series, slopes, places, spread = map(as_float_array, arrays)
    return ScipyLaw(
        *(ends, unit, edges, series, slopes, places, spread, as_float_array([index, decay])),
        as_float_array(axis.law.arguments),
        name=axis.law.name,
        from_zero=axis.low == 0,
        lower_corners=int(np.sum(corners < 0)) if bounded else None,
    )
