"""Claim sizes from scipy.stats."""

import warnings
from typing import Any

import numpy as np

from jaxrisk.core.parameters import as_float_array
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.mixture import Mixture
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto
from jaxrisk.distributions.sizes.tabulate import (
    MAX_CORNERS,
    MAX_PANELS,
    Axis,
    Table,
    tabulate,
    tail_behaviour,
)
from jaxrisk.distributions.sizes.tabulated import ScipyLaw

MAX_SCIPY_ATOMS = 1 << 20
_POWER_TAIL_ATOMS = 1 << 16
_TOLERANCE = 1e-7
_LEVELS = np.array([1e-4, 1e-3, 0.01, *np.linspace(0.05, 0.95, 19), 0.99, 0.999, 0.9999])


def from_scipy(frozen: Any) -> Severity:
    """A claim size from a frozen scipy.stats law, such as `scipy.stats.fisk(3, scale=1000)`.

    The law is tabulated once, and the table is checked against scipy's cdf to 1e-7. There are no
    gradients in scipy's parameters. The tail index is read from the density's far tail.
    """
    from scipy import stats

    kinds = stats.rv_continuous | stats.rv_discrete
    if isinstance(frozen, kinds) and not frozen.numargs:
        frozen = frozen()
    if not isinstance(getattr(frozen, "dist", None), kinds):
        raise ValueError(
            "from_scipy needs a frozen scipy.stats law, with its parameters given, such as "
            f"scipy.stats.fisk(3, scale=1000), but got {frozen!r:.80}."
        )
    low, high = frozen.support()
    if np.ndim(low) or np.isnan(low):
        raise ValueError(f"{_label(frozen)} needs one valid number for each of its parameters.")
    if low < 0:
        raise ValueError(
            f"{_label(frozen)} reaches down to {low:g}, but a claim is never negative. "
            "Move it with loc=, or truncate it."
        )
    # The far tails are probed on purpose, and what overflows there is left out.
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if isinstance(frozen.dist, stats.rv_discrete):
            return _discrete(frozen, float(low), float(high))
        return _continuous(Axis(frozen, float(low), float(high)))


def _label(frozen: Any) -> str:
    return f"from_scipy: {frozen.dist.name}"


def _continuous(axis: Axis) -> ScipyLaw:
    points = axis.law.ppf(_LEVELS)
    problem = f"its density is too rough for {MAX_PANELS} panels"
    # Some of scipy's densities are noise in the far tail, so shallower tables are tried too.
    for depth in (250.0, 90.0, 30.0):
        if (table := tabulate(axis, depth)) is None:
            continue
        if len(table.corners) > MAX_CORNERS:
            problem = f"its density has more than {MAX_CORNERS} jumps or kinks"
            continue
        law = _law(axis, table)
        error = np.max(np.abs(np.asarray(law.cdf(points)) - axis.law.cdf(points)))
        if error <= _TOLERANCE:
            return law
        problem = f"its cdf and the integral of its density differ by {error:.1g}"
    raise ValueError(
        f"{_label(axis.law)} cannot be tabulated: {problem}. Use a built-in family, a Mixture, "
        "or Empirical on a sample."
    )


def _law(axis: Axis, table: Table) -> ScipyLaw:
    edges, series, slopes, corners = table
    bounded, (index, decay) = axis.high < np.inf, tail_behaviour(axis)
    if abs(slopes[1] + index) < 1e-4:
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
        as_float_array(_arguments(axis.law)),
        name=str(axis.law.dist.name),
        from_zero=axis.low == 0,
        lower_corners=int(np.sum(corners < 0)) if bounded else None,
    )


def _arguments(frozen: Any) -> list[float]:
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    return [given[name] for name in names]


def _discrete(frozen: Any, low: float, high: float) -> Severity:
    if hasattr(frozen.dist, "xk"):
        return Discrete(frozen.dist.xk - frozen.dist.xk.min() + low, frozen.dist.pk)
    index = _power_of_tail(frozen, low) if high == np.inf else np.inf
    if index < np.inf:
        return _with_power_tail(frozen, low, index)
    centre, reach = float(frozen.median()), 64
    while reach <= MAX_SCIPY_ATOMS:
        values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1)
        probs = frozen.pmf(values)
        ends = probs[[0, -1]][values[[0, -1]] != [low, high]]
        if np.all(ends < 1e-60) and abs(probs.sum() - 1) <= _TOLERANCE:
            kept = probs >= 1e-60
            if kept.sum() <= MAX_SCIPY_ATOMS:
                return Discrete(values[kept], probs[kept])
        reach *= 2
    raise ValueError(
        f"{_label(frozen)} does not fit in {MAX_SCIPY_ATOMS:,} values. "
        "Use a built-in count or a continuous law."
    )


def _power_of_tail(frozen: Any, low: float) -> float:
    """The tail index, or inf. Probes stay near enough for differences of log gammas to hold."""
    logs = frozen.logpmf(low + 2.0 ** np.arange(20, 24))
    powers = -np.diff(logs) / np.log(2) - 1
    if not np.all(np.isfinite(powers)) or abs(powers[2] - powers[0]) > 1e-3 * abs(powers[2]):
        return np.inf
    return float(np.round(2 * powers[2] - powers[1], 6))


def _with_power_tail(frozen: Any, low: float, index: float) -> Severity:
    """The first values exactly, and a generalised Pareto law with the same density past them."""
    values = low + np.arange(_POWER_TAIL_ATOMS)
    probs = frozen.pmf(values)
    logs = frozen.logpmf(values[-1] + np.array([-1023.0, 0.0, 1.0, 1024.0]))
    scale = 1023.5 / np.tanh((logs[0] - logs[3]) / (2 * index + 2)) / index
    mass = scale * np.exp(logs[1:3].mean())
    if not (abs(probs.sum() + mass - 1) <= _TOLERANCE and index > 0):
        raise ValueError(
            f"{_label(frozen)} is not yet a power law after {_POWER_TAIL_ATOMS:,} values. "
            "Use a continuous law."
        )
    tail = GeneralizedPareto(1 / index, scale, values[-1] + 0.5)
    return Mixture((Discrete(values, probs / probs.sum()), tail), [1 - mass, mass])
