"""Catastrophe tables, percentile layers and limited assets, against sums over outcomes."""

import numpy as np
from numpy.random import Generator
from scipy import integrate, optimize, stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, relative_gap, spread

_POINTS = 4096


def _whole_events(random: Generator) -> tuple[rk.Model, np.ndarray, np.ndarray, float]:
    """A table in whole units, `P(S = s)`, each line's `E[X_k; S = s]`, and the unit."""
    losses = np.ceil(spread(random, 1, 40, 24)).reshape(12, 2) * (random.random((12, 2)) < 0.7)
    losses[:, 0] += losses.sum(axis=1) == 0
    rates, unit, totals = spread(random, 1e-3, 1, 12), spread(random, 1e-3, 1e7), losses.sum(axis=1)
    sizes, masses = totals.astype(int), np.zeros(100 + _POINTS)
    masses[100] = np.exp(-rates.sum())
    for s in range(1, _POINTS):  # Panjer's recursion, after a run of zeros.
        masses[100 + s] = (rates * totals) @ masses[100 + s - sizes] / s
    lines = (rates * losses.T) @ masses[100 + np.arange(_POINTS) - sizes[:, None]]
    return rk.event_table(rates, unit * losses), masses[100:], lines, unit


def _above(terms: np.ndarray) -> np.ndarray:
    return np.cumsum(terms[..., ::-1], axis=-1)[..., -2::-1]


def joined_events(random: Generator, rtol: float) -> Comparison:
    model, masses, lines, unit = _whole_events(random)
    tail, sf, amounts = spread(random, 1e-4, 0.05), _above(masses), np.arange(_POINTS)
    var, kind = int(np.argmax(sf <= tail)), random.integers(3)
    shares = _above(lines / np.maximum(amounts, 1))
    if kind == 0:
        parts = (_above(lines)[:, var] + (tail - sf[var]) * lines[:, var] / masses[var]) / tail
        method = (rk.TVaR(1 - tail),)
    elif kind == 1:
        parts = (shares[:, :var] / sf[:var]).sum(axis=1)
        method = rk.VaR(1 - tail), rk.PercentileLayer()
    else:
        power, assets = random.uniform(0.4, 1), var + random.uniform(0.1, 0.9)
        slopes = -np.diff(sf[: var + 1] ** power) / np.maximum(masses[1 : var + 1], 1e-300)
        parts = lines[:, 1 : var + 1] @ slopes + assets * sf[var] ** (power - 1) * shares[:, var]
        method = (rk.LimitedAssets(rk.ProportionalHazard(power), unit * assets),)
    return compare_capital(rk.allocate(model, *method, rtol=rtol), unit * parts.sum(), unit * parts)


def _betas(random: Generator) -> tuple[rk.Compound, np.ndarray, stats.rv_continuous]:
    a, b, tops = spread(random, 0.1, 30, 6), spread(random, 0.5, 300, 6), spread(random, 1, 1e4, 6)
    rates, laws = spread(random, 0.01, 1, 6), stats.beta(a, b, scale=tops)
    return rk.event_table(rates, laws.mean(), sds=laws.std(), exposures=tops), rates, laws


def one_uncertain_event(random: Generator, rtol: float) -> Comparison:
    model, rates, laws = _betas(random)
    tail, (a, b), tops = spread(random, 1e-4, 0.1), laws.args, laws.kwds["scale"]
    weights = rates / rates.sum()
    var = optimize.brentq(lambda x: weights @ laws.sf(x) - tail, 0, tops.max(), xtol=1e-300)
    total = weights @ (laws.mean() * stats.beta.sf(var, a + 1, b, scale=tops)) / tail
    return compare_capital(rk.allocate(model.severity, rk.TVaR(1 - tail), rtol=rtol), total)


def largest_uncertain_event(random: Generator, rtol: float) -> Comparison:
    model, rates, laws = _betas(random)
    tail, tops = spread(random, 1e-4, 0.05), laws.kwds["scale"]

    def sf(x: float) -> float:
        return -np.expm1(-rates @ laws.sf(x))

    var = optimize.brentq(lambda x: sf(x) - tail, 0, tops.max(), xtol=1e-300)
    points = [x for x in (*tops, *laws.mean(), *laws.isf(1e-6)) if var < x < tops.max()]
    area = integrate.quad(sf, var, tops.max(), points=points, epsabs=0, epsrel=1e-10, limit=200)[0]
    law = rk.largest_event(model, rtol=rtol)
    gap = relative_gap([law.quantile(1 - tail), law.tail_mean(1 - tail)], [var, var + area / tail])
    return Comparison(bool(law.ok), gap, float(law.error), f"the largest event at {tail:.2g}")


FAMILIES = {
    "events in several lines": Family(joined_events, 100),
    "an event under secondary uncertainty": Family(one_uncertain_event, 10, tightest=1e-7),
    "the largest event": Family(largest_uncertain_event, 10, tightest=1e-7),
}
