"""Random companies, against a plain simulation whose own standard error is allowed for.

There are few structures, so that few programs are traced, and every number in them is random.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases import company_years as plain
from trust_cases.company_years import Terms
from trust_cases.family import SMALL_PART, Comparison, Family, spread

RUNS, YEARS_A_RUN = 24, 1 << 15
# The reference passes this many standard errors as seldom as the truth should pass `error`.
_STANDARD_ERRORS = stats.t.isf(1 / 4000, RUNS - 1)
# A tighter tolerance is beyond both the method and the reference.
_TIGHTEST = 1e-3
_EVENTS, _TABLE_YEARS = 40, 300


class Unit(NamedTuple):
    """The same losses for jaxrisk and for the reference, and their treaties."""

    model: rk.Model
    events: plain.Events
    tower: list[Terms]


def _compound(random: Generator, most: float, size: rk.Severity, draw: Callable) -> tuple:
    mean, cv = spread(random, most / 8, most), random.uniform(0.05, 0.4)

    def events(own: Generator, years: int) -> tuple[np.ndarray, np.ndarray]:
        year = np.repeat(np.arange(years), own.poisson(mean * own.gamma(cv**-2, cv**2, years)))
        return year, draw(own, len(year))[:, None]

    return rk.Compound(rk.NegativeBinomial.from_mean(mean, cv), size), events


def _lognormal_line(random: Generator, scale: float, most: float) -> tuple:
    mu, sigma = np.log(scale * spread(random, 0.5, 2)), random.uniform(0.7, 1.5)
    cap = scale * spread(random, 30, 300)
    size = rk.Layer(rk.Lognormal(mu, sigma), limit=cap)
    return _compound(random, most, size, lambda own, n: own.lognormal(mu, sigma, n).clip(0, cap))


def _tower(random: Generator, scale: float) -> list[Terms]:
    start, first, second = scale * spread(random, [2, 3, 8], [8, 10, 30], 3)
    deductible, share = first * random.uniform(0.1, 1), random.uniform(0.6, 1)
    return [
        Terms(start, first, 1.0, deductible, reinstatements=2, premium=first / 4),
        Terms(start + first, second, share, reinstatements=1, premium=second / 10),
    ]


def towered(random: Generator, scale: float) -> Unit:
    return Unit(*_lognormal_line(random, scale, 16), _tower(random, scale))


def shared(random: Generator, scale: float) -> Unit:
    terms = Terms(share=random.uniform(0.1, 0.7), premium=3 * scale, commission=0.25)
    return Unit(*_lognormal_line(random, scale, 8), [terms])


def uncovered(random: Generator, scale: float) -> Unit:
    return Unit(*_lognormal_line(random, scale, 8), [])


def heavy(random: Generator, scale: float) -> Unit:
    """Pareto claims under one layer without annual terms."""
    shape, typical, cap = random.uniform(1.2, 2.5), 3 * scale, scale * spread(random, 60, 400)
    size = rk.Layer(rk.Pareto(shape, typical), limit=cap)
    line = _compound(random, 3, size, lambda own, n: (typical * own.pareto(shape, n)).clip(0, cap))
    start = scale * spread(random, 4, 20)
    return Unit(*line, [Terms(start, cap * random.uniform(0.2, 0.8), premium=scale)])


def _event_losses(random: Generator, scale: float, count: int) -> np.ndarray:
    return 3 * scale * random.lognormal(0, 1.2, (count, 1)) * random.dirichlet([1, 2], count)


def _by_event(random: Generator, scale: float) -> list[Terms]:
    start, limit = scale * spread(random, [2, 5], [6, 30], 2)
    return [Terms(start, limit, reinstatements=1, premium=limit / 8)]


def event_table(random: Generator, scale: float) -> Unit:
    losses = _event_losses(random, scale, _EVENTS)
    rates = spread(random, 0.5, 4) * random.dirichlet(np.ones(_EVENTS))

    def events(own: Generator, years: int) -> tuple[np.ndarray, np.ndarray]:
        rows = np.repeat(np.arange(_EVENTS), own.poisson(rates * years))
        return own.integers(0, years, len(rows)), losses[rows]

    model = rk.event_table(rates, losses, names=["homes", "shops"])
    return Unit(model, events, _by_event(random, scale))


def year_table(random: Generator, scale: float) -> Unit:
    losses = _event_losses(random, scale, 2 * _TABLE_YEARS)
    when = np.sort(random.integers(0, _TABLE_YEARS, len(losses)))
    counts = np.bincount(when, minlength=_TABLE_YEARS)

    def events(own: Generator, years: int) -> tuple[np.ndarray, np.ndarray]:
        drawn = own.integers(0, _TABLE_YEARS, years)
        year = np.repeat(np.arange(years), counts[drawn])
        within = np.arange(len(year)) - np.searchsorted(year, year)
        return year, losses[np.searchsorted(when, drawn)[year] + within]

    model = rk.YearTable(losses, np.ones(_TABLE_YEARS), names=["homes", "shops"], year=when)
    return Unit(model, events, _by_event(random, scale))


def reserves(random: Generator, scale: float) -> Unit:
    """The change in reserves, which is as often a gain as a loss."""
    held, sigma = scale * spread(random, 30, 120), random.uniform(0.05, 0.2)

    def events(own: Generator, years: int) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(years), held * (own.lognormal(0, sigma, (years, 1)) - 1)

    return Unit(rk.Shifted(rk.Lognormal(np.log(held), sigma), -held), events, [])


def _matrix(random: Generator, count: int) -> np.ndarray:
    """Of full rank, and as a rule with some entries below zero."""
    vectors = random.normal(0.35, 1, (count, count + 2))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return 0.9 * vectors @ vectors.T + 0.1 * np.eye(count)


def _copula(random: Generator, kind: str, count: int) -> tuple[object, Callable]:
    """The copula, and the reference's scores as a function of a number of years."""
    if kind == "independent":
        return None, lambda _: None
    if kind == "Gumbel":
        theta = random.uniform(1.1, 2.5)
        return rk.GumbelCopula(theta), functools.partial(plain.gumbel_scores, random, theta, count)
    if kind == "Clayton":
        theta = spread(random, 0.3, 4)
        scores = functools.partial(plain.clayton_scores, random, theta, count)
        return rk.ClaytonCopula(theta), scores
    matrix, df = _matrix(random, count), spread(random, 3, 12) if kind == "t" else np.inf
    family = functools.partial(rk.StudentCopula, df) if kind == "t" else rk.GaussianCopula
    return family(correlation=matrix), functools.partial(
        plain.elliptical_scores, random, matrix, df
    )


def _treaty(terms: Terms, per_event: bool = False) -> rk.Treaty:
    rates = None if terms.reinstatements is None else 1.0
    return rk.Treaty(**terms._asdict(), reinstatement_rates=rates, per_event=per_event)


def _amounts(years: plain.Years, units: list[Unit], side: str, top: Terms | None) -> tuple:
    """The side's totals, and its lines. Those that share a premium are NaN in the result."""
    ceded, net, cost = years.ceded, years.gross - years.ceded, years.cost.sum(axis=1)
    if top is not None:
        sums = net.sum(axis=1)
        ceded = net * (top.paid(sums) / np.where(sums > 0, sums, 1))[:, None]
        net, cost = net - ceded, cost + top.cost(sums)
    lines = ceded if side == "ceded" else net
    if side != "result":
        return lines.sum(axis=1), lines
    counts = [len(unit.model.names) for unit in units]
    own = np.repeat(np.where(np.equal(counts, 1), years.cost, np.nan), counts, axis=1)
    return lines.sum(axis=1) + cost, lines + own


def _measure(random: Generator) -> tuple[object, Callable, bool]:
    """A measure, its distortion, and whether a simulation can check its allocation."""
    tail, shift = spread(random, 0.005, 0.1), random.uniform(0.2, 0.8)
    match random.choice(["TVaR", "VaR", "Wang"], p=[0.5, 0.25, 0.25]):
        case "TVaR":
            return rk.TVaR(1 - tail), lambda s: np.minimum(s / tail, 1), True
        case "VaR":
            return rk.VaR(1 - tail), lambda s: 1.0 * (s > tail), False
    return rk.Wang(shift), lambda s: special.ndtr(special.ndtri(s) + shift), True


def _stop_loss(random: Generator, years: plain.Years) -> Terms:
    net = (years.gross - years.ceded).sum(axis=1)
    start, width = np.quantile(net, random.uniform(0.7, 0.95)), net.std() * spread(random, 0.3, 2)
    share = random.choice([1.0, 0.8])
    return Terms(None, None, share, start, width, premium=width / 10)


def _reference(runs: list[tuple], distortion: Callable) -> tuple[np.ndarray, np.ndarray]:
    """The figures from all the years together, and standard errors from the runs' spread."""
    each = [plain.distorted_means(*run, distortion) for run in runs]
    whole = plain.distorted_means(*map(np.concatenate, zip(*runs, strict=True)), distortion)
    return whole, np.std(each, axis=0, ddof=1) / np.sqrt(len(runs))


def company(
    kind: str, builders: list[Callable[[Generator, float], Unit]], has_stop_loss: bool = False
) -> Callable[[Generator, float], Comparison]:
    def compare(random: Generator, rtol: float) -> Comparison:
        scale = 10.0 ** random.integers(-1, 7)
        named = {f"{build.__name__}_{k}": build(random, scale) for k, build in enumerate(builders)}
        units, (copula, scores) = list(named.values()), _copula(random, kind, len(named))
        side = str(random.choice(["net", "ceded", "result"], p=[0.5, 0.25, 0.25]))
        measure, distortion, has_parts = _measure(random)

        def run() -> plain.Years:
            alone = [plain.unit_years(x.events, x.tower, random, YEARS_A_RUN) for x in units]
            return plain.joined(alone, scores(YEARS_A_RUN))

        top = _stop_loss(random, run()) if has_stop_loss else None
        runs = [_amounts(run(), units, side, top) for _ in range(RUNS)]
        wanted, noise = _reference(runs, distortion)

        models = {name: unit.model for name, unit in named.items()}
        book = rk.Portfolio(models) if copula is None else rk.CopulaPortfolio(copula, models)
        treaties = {
            name: [_treaty(terms, len(unit.model.names) > 1) for terms in unit.tower]
            for name, unit in named.items()
            if unit.tower
        }
        cover = rk.Reinsured(book, treaties)
        if top is not None:
            cover = rk.Reinsured(cover.net, _treaty(top), keep_lines=True)
        capital = rk.allocate(getattr(cover, side), measure, rtol=rtol)

        by_name = dict(zip(capital.names, np.asarray(capital.by_line), strict=True))
        found = np.array([capital.total, *(by_name[name] for name in book.names)])
        checked = np.isfinite(wanted) & ((np.arange(len(found)) == 0) | has_parts)
        gaps, sizes = np.abs(found - wanted), np.maximum(abs(wanted), SMALL_PART * abs(wanted[0]))
        # The two errors are independent, so they add in squares.
        beyond = np.sqrt(np.maximum(gaps**2 - (_STANDARD_ERRORS * noise) ** 2, 0))
        beyond = np.where(beyond <= 1e-12 * scale, 0.0, beyond / np.maximum(sizes, 1e-300))
        apart = (gaps / np.maximum(noise, 1e-12 * scale))[checked].max()
        story = f"{side}, {capital._table()[0]}, {apart:.1f} standard errors away. {capital.note}"
        return Comparison(
            bool(capital.ok), float(beyond[checked].max()), float(capital.error), story
        )

    return compare


FAMILIES = {
    f"companies, {name}": Family(compare, cases, _TIGHTEST, sampled=True)
    for name, (compare, cases) in {
        "Gaussian matrix": (company("Gaussian", [towered, shared, event_table, reserves]), 50),
        "t matrix": (company("t", [towered, heavy, year_table, reserves]), 35),
        "Gumbel": (company("Gumbel", [towered, heavy, uncovered]), 30),
        "Clayton": (company("Clayton", [towered, event_table, shared]), 25),
        "independent": (company("independent", [towered, year_table, heavy], True), 25),
        "stop loss": (company("Gaussian", [towered, heavy, shared, reserves], True), 35),
    }.items()
}
