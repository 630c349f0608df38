"""Tables of years, alone, together and under treaties, against plain sums over their rows."""

import numpy as np
from numpy.random import Generator

import jaxrisk as rk
from trust_cases.family import Comparison, Family, spread
from trust_cases.outcomes import Outcomes

_YEARS, _EVENTS = 300, 900


def _losses(random: Generator, rows: int, unit: float) -> np.ndarray:
    """Three heavy-tailed lines with many zeros. Half the tables are rounded, and so have ties."""
    losses = random.pareto(spread(random, 0.7, 4, 3), (rows, 3)) * spread(random, 0.3, 30, 3)
    losses *= random.random((rows, 3)) < random.uniform(0.1, 1.2, 3)
    return unit * (np.round(losses) if random.random() < 0.5 else losses)


def weighted_years(random: Generator, rtol: float) -> Comparison:
    """A third of the tables have gains as well as losses."""
    unit = spread(random, 1e-3, 1e8)
    losses, weights = _losses(random, _YEARS, unit), spread(random, 1e-6, 1, _YEARS)
    losses -= unit * random.integers(0, 9, 3) * (random.random() < 1 / 3)
    table = rk.YearTable(losses, weights)
    return Outcomes.of(losses, weights).compare(random, table, rtol, 1e-5)


def years_under_a_layer(random: Generator, rtol: float) -> Comparison:
    """A layer on each event with annual terms."""
    unit = spread(random, 1e-3, 1e8)
    events, year = _losses(random, _EVENTS, unit), np.sort(random.integers(_YEARS, size=_EVENTS))
    attachment, limit, deductible = unit * spread(random, 1, 40, 3)
    cap, share, totals = limit * random.uniform(1, 3), random.uniform(0.3, 1), events.sum(axis=1)
    inside = np.bincount(year, np.clip(totals - attachment, 0, limit), _YEARS)
    paid = share * np.clip(inside - deductible, 0, cap)
    treaty = rk.Treaty(
        attachment=attachment,
        limit=limit,
        aggregate_deductible=deductible,
        aggregate_limit=cap,
        share=share,
    )
    cover = rk.Reinsured(rk.YearTable(totals[:, None], np.ones(_YEARS), year=year), treaty)
    net = np.bincount(year, totals, _YEARS) - paid
    view, amounts = (cover.net, net) if random.random() < 0.7 else (cover.ceded, paid)
    return Outcomes.of(amounts[:, None], np.ones(_YEARS)).compare(random, view, rtol, 1e-3)


def two_tables(random: Generator, rtol: float) -> Comparison:
    """Independent tables in whole units, which are added on the lattice."""
    unit = spread(random, 1e-3, 1e8)
    first, second = (np.round(_losses(random, 60, 1.0)).clip(max=150)[:, :2] for _ in range(2))
    pairs = np.hstack([first.repeat(60, axis=0), np.tile(second, (60, 1))])
    book = rk.Portfolio({"a": rk.YearTable(unit * first), "b": rk.YearTable(unit * second)})
    return Outcomes.of(unit * pairs, np.ones(len(pairs))).compare(random, book, rtol, 1e-3)


FAMILIES = {
    "weighted years": Family(weighted_years, 300),
    "years under a layer": Family(years_under_a_layer, 200),
    "two tables": Family(two_tables, 80),
}
