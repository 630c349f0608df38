"""A seven-class insurer with its programme: as a jaxrisk cover, and simulated in NumPy alone."""

import json
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy import integrate, stats

import jaxrisk as rk

INSURER = json.loads((Path(__file__).parents[1] / "tests/reference/company.json").read_text())
UNITS, MATRIX, LEVEL = INSURER["units"], np.array(INSURER["correlation"]), INSURER["level"]
WANTED = np.array([INSURER["net"]["tvar"], *INSURER["net"]["by_line"]])
# The simulation draws about this many of a line's largest claims a year, one by one.
_LARGE_CLAIMS = 10


def _line(unit: dict) -> rk.Model:
    if "claims" not in unit:
        return rk.Lognormal.from_mean(unit["mean"], unit["cv"])
    size = (rk.Lognormal if "mu" in unit["size"] else rk.Pareto)(**unit["size"])
    count = rk.Poisson(unit["claims"])
    if unit["mixing_cv"]:
        count = rk.NegativeBinomial.from_mean(unit["claims"], unit["mixing_cv"])
    return rk.Compound(count, rk.Layer(size, limit=unit["limit"]))


def _treaties(unit: dict) -> list[rk.Treaty]:
    if "quota_share" in unit:
        return [rk.Treaty(share=unit["quota_share"])]
    return [
        rk.Treaty(**terms, reinstatement_rates=0 if "reinstatements" in terms else None)
        for terms in unit.get("tower", ())
    ]


def cover(units: dict = UNITS, copula: object = None) -> rk.Reinsured:
    copula = rk.GaussianCopula(correlation=MATRIX) if copula is None else copula
    book = rk.CopulaPortfolio(copula, {name: _line(unit) for name, unit in units.items()})
    return rk.Reinsured(book, {name: x for name, unit in units.items() if (x := _treaties(unit))})


class PlainUnit:
    """As a capital model does it: large claims one by one, and the rest as one gamma amount.

    That amount has the right mean and variance given its number of claims. Drawing every claim
    would take a hundred times as long.
    """

    def __init__(self, unit: dict) -> None:
        self.unit = unit
        if "claims" not in unit:
            return
        size = unit["size"]
        if "mu" in size:
            self.law = stats.lognorm(size["sigma"], scale=np.exp(size["mu"]))
        else:
            self.law = stats.lomax(size["shape"], scale=size["scale"])
        lowest = min([unit["limit"], *(terms["attachment"] for terms in unit.get("tower", ()))])
        self.large = max(self.law.sf(lowest), min(_LARGE_CLAIMS / unit["claims"], 1.0))
        if self.large < 1:
            levels = np.linspace(self.large, 1, 20_001)
            small = self.law.isf(levels)
            mean, square = (
                integrate.simpson(small**k, x=levels) / (1 - self.large) for k in (1, 2)
            )
            self.shape, self.scale = mean**2 / (square - mean**2), square / mean - mean

    def years(self, random: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Gross and net."""
        unit = self.unit
        if "claims" not in unit:
            spread = np.log1p(unit["cv"] ** 2)
            gross = unit["mean"] * random.lognormal(-spread / 2, np.sqrt(spread), count)
            return gross, gross
        spread = unit["mixing_cv"] ** 2
        rates = unit["claims"] * (random.gamma(1 / spread, spread, count) if spread else 1.0)
        year = np.repeat(np.arange(count), random.poisson(rates * self.large, count))
        claims = np.minimum(self.law.isf(self.large * random.random(len(year))), unit["limit"])
        gross = np.bincount(year, claims, count)
        if self.large < 1:
            small = random.poisson(rates * (1 - self.large), count)
            gross += random.gamma(small * self.shape, self.scale)
        net = gross * (1 - unit.get("quota_share", 0))
        for terms in unit.get("tower", ()):
            inside = np.bincount(
                year, np.clip(claims - terms["attachment"], 0, terms["limit"]), count
            )
            most = (1 + terms.get("reinstatements", np.inf)) * terms["limit"]
            net -= np.clip(inside - terms.get("aggregate_deductible", 0), 0, most)
        return gross, net


def simulated_tvar(units: dict, scores: np.ndarray, random: Generator) -> np.ndarray:
    """The net TVaR and its parts, and below them their standard errors."""
    lines = np.empty_like(scores)
    for line, unit, own in zip(lines, units.values(), scores, strict=True):
        gross, net = PlainUnit(unit).years(random, len(own))
        line[np.argsort(own)] = net[np.argsort(gross)]
    rows = np.vstack([lines.sum(axis=0), lines])
    order, count = np.argsort(-rows[0]), round(rows.shape[1] * (1 - LEVEL))
    tail, near_var = (
        rows[:, order[:count]],
        rows[:, order[count // 2 : 3 * count // 2]].mean(axis=1),
    )
    variance = tail.var(axis=1) + (tail.mean(axis=1) - near_var) ** 2
    return np.array([tail.mean(axis=1), np.sqrt(variance / count)])
