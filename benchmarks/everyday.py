"""The models and questions that someone would type in a first hour."""

import itertools
import random
from typing import Any

import jaxrisk as rk

LEVEL = 0.995


def one_line(**terms: float) -> rk.Model:
    size = rk.Lognormal(8, 1)
    return rk.Compound(rk.Poisson(10), rk.Layer(size, **terms) if terms else size)


def three_lines() -> dict[str, rk.Model]:
    motor = rk.Layer(rk.Lognormal(8, 0.9), limit=1e5)
    return {
        "motor": rk.Compound(rk.NegativeBinomial.from_mean(400, 0.1), motor),
        "fire": rk.Compound(rk.Poisson(30), rk.Gamma(0.7, scale=6e4)),
        "cat": rk.Compound(rk.Poisson(0.8), rk.Pareto(2.5, 1e6)),
    }


def book(**more: rk.Model) -> rk.Portfolio:
    return rk.Portfolio(three_lines() | more)


def gamma_line() -> rk.Model:
    return rk.Compound(rk.Poisson(10), rk.Gamma(2, scale=100))


def excess(**terms: Any) -> rk.Treaty:
    return rk.Treaty(attachment=1e6, limit=2e6, **terms)


def tvar(model: rk.Model, rtol: float = 1e-6) -> Any:
    return rk.allocate(model, rk.TVaR(LEVEL), rtol=rtol).total


def reinstatement_price() -> Any:
    line = rk.Compound(rk.Poisson(3), rk.Pareto(2.5, 1e6))
    cover = rk.Reinsured(line, excess(reinstatements=1, reinstatement_rates=1))
    return rk.treaty_premium(cover).base.sum()


CASES = {
    "one line": lambda: tvar(one_line()),
    "a gamma line": lambda: tvar(gamma_line()),
    "with a limit": lambda: tvar(one_line(limit=2e4)),
    "three lines": lambda: tvar(book()),
    "four lines": lambda: tvar(book(cyber=rk.Compound(rk.Poisson(2), rk.Weibull(0.6, 2e5)))),
    "net of an excess of loss": lambda: tvar(rk.Reinsured(book(), {"cat": excess()}).net),
    "a second gamma line": lambda: tvar(book(theft=gamma_line())),
    "VaR for TVaR": lambda: rk.allocate(book(), rk.VaR(LEVEL)).total,
    "Wang for TVaR": lambda: rk.allocate(book(), rk.Wang(0.3)).total,
    "sensitivities": lambda: rk.sensitivities(book(), rk.TVaR(LEVEL)).total,
    "net of a stop loss": lambda: tvar(
        rk.Reinsured(book(), rk.Treaty(aggregate_deductible=6e6, aggregate_limit=3e6)).net
    ),
    "a reinstatement's price": reinstatement_price,
    "one Gaussian factor": lambda: tvar(
        rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.3), three_lines()), 1e-3
    ),
}


def value_many_structures(count: int) -> int:
    """How many of that many books, no two of the same families, are `ok`."""
    counts = [rk.Poisson(5), rk.NegativeBinomial(4, 2), rk.Binomial(20, 0.3), rk.Geometric(3)]
    sizes = [rk.Lognormal(0, 1), rk.Gamma(2.5, scale=1), rk.Pareto(3, 2), rk.Weibull(0.8, 1)]
    sizes += [rk.Burr(2, 1, 2), rk.InverseGamma(4, 3), rk.InverseGaussian(1, 2)]
    sizes += [rk.Layer(size, limit=8) for size in sizes]
    lines = list(itertools.starmap(rk.Compound, itertools.product(counts, sizes)))
    pairs = random.Random(0).sample(list(itertools.combinations(lines, 2)), count)
    return sum(bool(rk.allocate(rk.Portfolio(list(pair)), rk.TVaR(LEVEL)).ok) for pair in pairs)
