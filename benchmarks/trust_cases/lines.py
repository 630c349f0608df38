"""Seeded draws of awkward models, each with its exact law."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases.family import Case, against_law, spread
from trust_cases.laws import CappedExponentials, GammaMixture, LevySum, OnIntegers, Pair

_COUNTS = np.arange(160)


def _unit(random: Generator) -> float:
    return spread(random, 1e-6, 1e9)


def _likely_counts(law: Any) -> tuple[np.ndarray, np.ndarray]:
    mean, deviation = law.mean(), law.std()
    top = mean + 25 * deviation + 150 * law.var() / mean
    counts = np.arange(max(1, int(mean - 14 * deviation)), int(top) + 2)
    return counts, law.pmf(counts)


def rare_and_huge_counts(random: Generator) -> Case:
    mean, shape, scale = spread(random, 1e-6, 1e6), spread(random, 0.1, 50), _unit(random)
    shape = np.ceil(shape) if random.random() < 0.2 else shape
    cv = spread(random, 0.01, 3) / max(1, mean / 100) ** 0.6 * (random.random() < 0.6)
    count = (
        stats.nbinom(cv**-2, 1 / (1 + mean * cv**2)) if cv and mean > 1e-3 else stats.poisson(mean)
    )
    counts, weights = _likely_counts(count)
    model = rk.Compound(
        rk.NegativeBinomial.from_mean(mean, cv * (mean > 1e-3)), rk.Gamma(shape, scale=scale)
    )
    return model, GammaMixture(weights, shape * counts[:, None], scale)


def _two_gamma_lines(
    random: Generator, table: np.ndarray, build: Callable[[Any], rk.Model]
) -> Case:
    shapes, scale = spread(random, 0.3, 20, 2), _unit(random)
    counts = np.indices(table.shape).reshape(2, -1).T
    return build(rk.Gamma(shapes, scale=[scale, scale])), GammaMixture(
        table.ravel(), counts * shapes, scale
    )


def _joined(random: Generator, counts: Any, table: np.ndarray) -> Case:
    return _two_gamma_lines(random, table, lambda claims: rk.MultiCompound(counts, claims))


def independent_compounds(random: Generator) -> Case:
    rates = spread(random, 1e-4, 20, 2)
    table = np.outer(*(stats.poisson.pmf(_COUNTS, rate) for rate in rates))
    return _two_gamma_lines(random, table, lambda claims: rk.Compound(rk.Poisson(rates), claims))


def common_shocks(random: Generator) -> Case:
    shock, *own = spread(random, 1e-4, 12, 3)
    first, second = (stats.poisson.pmf(_COUNTS - _COUNTS[:, None], rate) for rate in own)
    table = first.T @ (stats.poisson.pmf(_COUNTS, shock)[:, None] * second)
    return _joined(random, rk.CommonShock(rk.Poisson(shock), rk.Poisson(own)), table)


def _split_table(r: float, beta: float, share: float) -> np.ndarray:
    total = _COUNTS[:, None] + _COUNTS
    return stats.nbinom.pmf(total, r, 1 / (1 + beta)) * stats.binom.pmf(
        _COUNTS[:, None], total, share
    )


def _mixing(random: Generator) -> tuple[float, float, float]:
    return spread(random, 0.1, 12), spread(random, 0.01, 1), special.expit(random.uniform(-7, 7))


def split_counts(random: Generator) -> Case:
    r, beta, share = _mixing(random)
    counts = rk.Multinomial(rk.NegativeBinomial(r, beta), [share, 1 - share])
    return _joined(random, counts, _split_table(r, beta, share))


def common_mixing(random: Generator) -> Case:
    r, beta, share = _mixing(random)
    counts = rk.CommonMixture(rk.Gamma(r, scale=beta), [share, 1 - share])
    return _joined(random, counts, _split_table(r, beta, share))


def mixing_by_quadrature(random: Generator) -> Case:
    r, beta, share = _mixing(random)

    def build(claims: Any) -> rk.Model:
        shares = np.array([share, 1 - share])
        return rk.Conditional(
            lambda rate: rk.Compound(rk.Poisson(rate * shares), claims), rk.Gamma(r, scale=beta)
        )

    return _two_gamma_lines(random, _split_table(r, beta, share), build)


def copula_counts(random: Generator) -> Case:
    import mpmath

    theta, rates = random.uniform(-25, 25), spread(random, 0.05, 6, 2)
    with mpmath.workdps(80):
        cdfs = [
            [0, *(mpmath.gammainc(k + 1, rate, regularized=True) for k in range(55))]
            for rate in rates
        ]
        terms = np.outer(*([mpmath.expm1(-theta * u) for u in cdf] for cdf in cdfs))
        cdf = np.vectorize(lambda x: -mpmath.log1p(x / mpmath.expm1(-theta)) / theta)(terms)
        table = np.diff(np.diff(cdf, axis=0), axis=1).astype(float)
    return _joined(random, rk.CopulaCounts(rk.FrankCopula(theta), rk.Poisson(rates)), table)


def mixed_gammas(random: Generator) -> Case:
    shapes, scale = spread(random, 0.2, 2000, 12).reshape(4, 3), _unit(random)
    weights = special.softmax(random.uniform(-12, 0, 4))
    return rk.MixedGamma(shapes, [scale] * 3, weights), GammaMixture(weights, shapes, scale)


def policy_limits(random: Generator) -> Case:
    rate, limit, scale = spread(random, 1e-3, 4), spread(random, 0.7, 8), _unit(random)
    model = rk.Compound(rk.Poisson(rate), rk.Layer(rk.Exponential(scale), limit=limit * scale))
    return model, CappedExponentials(rate, limit, scale)


def no_mean(random: Generator) -> Case:
    rate, scale = spread(random, 1e-3, 1e4), _unit(random)
    model = rk.Compound(rk.Poisson(rate), rk.InverseGamma(0.5, scale))
    return model, LevySum(*_likely_counts(stats.poisson(rate)), scale)


def discrete_claims(random: Generator) -> Case:
    rates, unit = spread(random, 1e-3, 15, 2), _unit(random)
    values = np.ceil(spread(random, 1, 40, 6)).astype(int).reshape(2, 3)
    probs, masses = special.softmax(random.uniform(-8, 0, (2, 3)), axis=1), np.zeros((2, 5000))
    for own, rate, sizes, chances in zip(masses, rates, values, probs, strict=True):
        own[0] = np.exp(-rate)
        for k in range(1, len(own)):
            own[k] = rate / k * (sizes * chances * (sizes <= k)) @ own[k - sizes]
    return rk.Compound(rk.Poisson(rates), rk.Discrete(values * unit, probs)), OnIntegers(
        *masses, unit
    )


def _claim(random: Generator, family: str, scale: float) -> tuple[Any, Any]:
    a, b = spread(random, 0.5, 6, 2)
    tail = spread(random, 1.3, 8)
    return {
        "pareto": lambda: (rk.Pareto(tail, scale), stats.lomax(tail, scale=scale)),
        "lognormal": lambda: (
            rk.Lognormal(np.log(scale), a / 2.4),
            stats.lognorm(a / 2.4, scale=scale),
        ),
        "gamma": lambda: (rk.Gamma(a, scale=scale), stats.gamma(a, scale=scale)),
        "weibull": lambda: (rk.Weibull(a, scale), stats.weibull_min(a, scale=scale)),
        "burr": lambda: (rk.Burr(tail / b, scale, b), stats.burr12(b, tail / b, scale=scale)),
        "inverse gaussian": lambda: (
            rk.InverseGaussian(a * scale, scale),
            stats.invgauss(a, scale=scale),
        ),
        "uniform": lambda: (
            rk.Uniform(a * scale, (a + b) * scale),
            stats.uniform(a * scale, b * scale),
        ),
        "generalised gamma": lambda: (
            rk.GeneralizedGamma(a + 0.5, scale, b),
            stats.gengamma(a + 0.5, b, scale=scale),
        ),
    }[family]()


def _claims(
    random: Generator, families: tuple[str, str], orders: float
) -> tuple[list[Any], list[Any]]:
    scales = _unit(random) * np.array([1, 10 ** random.uniform(-orders, orders)])
    ours, theirs = zip(
        *(_claim(random, *pair) for pair in zip(families, scales, strict=True)), strict=True
    )
    return list(ours), list(theirs)


def _independent(*families: str) -> Callable[[Generator], Case]:
    def draw(random: Generator) -> Case:
        ours, theirs = _claims(random, families, 6)
        return rk.Portfolio(ours), Pair(theirs, lambda u, v: v[1], lambda u, v: 1.0)

    return draw


def sarmanov(random: Generator) -> Case:
    (ours, theirs), alpha = (
        _claims(random, ("pareto", "gamma"), 3),
        random.choice([-1, -0.5, 0.9, 1]),
    )
    law = Pair(
        theirs,
        lambda u, v: (
            v[1] * ((1 + alpha) * u[0] + (1 - alpha) * u[1] + alpha * v[1] * (u[1] - u[0]))
        ),
        lambda u, v: (
            (1 + alpha) * (u[0] * v[0] + u[1] * v[1]) + (1 - alpha) * (u[0] * v[1] + u[1] * v[0])
        ),
    )
    return rk.Sarmanov(ours, {(0, 1): alpha}, rk.FGMKernel()), law


def gaussian_copula(random: Generator) -> Case:
    (ours, theirs), rho = (
        _claims(random, ("lognormal", "lognormal"), 2),
        random.uniform(-0.95, 0.98),
    )

    def score(u: Any) -> np.ndarray:
        return np.where(u[0] < u[1], special.ndtri(u[0]), -special.ndtri(u[1]))

    def gap(u: Any, v: Any) -> np.ndarray:
        return (rho * score(u) - score(v)) / np.sqrt(1 - rho**2)

    law = Pair(
        theirs,
        lambda u, v: special.ndtr(gap(u, v)),
        lambda u, v: np.exp((score(v) ** 2 - gap(u, v) ** 2) / 2),
    )
    loadings = np.sqrt(abs(rho)) * np.array([1, np.sign(rho)])
    return rk.CopulaPortfolio(rk.GaussianCopula(loadings=loadings), ours), law


class SharedGamma(Pair):
    """Two lines of one scale, each the sum of a shared gamma factor and its own."""

    def __init__(self, shapes: np.ndarray, scale: float) -> None:
        lines = [
            stats.gamma(shapes[0], scale=2 * scale),
            stats.gamma(shapes[1:].sum(), scale=scale),
        ]
        super().__init__(lines, lambda u, v: v[1], lambda u, v: 1.0)
        self.split = np.array([[0.5, 0.5], shapes[1:] / shapes[1:].sum()])

    def means_above(self, x: float) -> np.ndarray:
        return super().means_above(x) @ self.split

    def means_at(self, x: float) -> np.ndarray:
        return super().means_at(x) @ self.split


def gamma_factors(random: Generator) -> Case:
    shapes, scale = spread(random, 0.3, 300, 3), _unit(random)
    return rk.GammaFactors([[1, 1, 0], [1, 0, 1]], shapes, [scale, scale]), SharedGamma(
        shapes, scale
    )


FAMILIES = {
    "rare and huge counts": against_law(rare_and_huge_counts, 400),
    "independent compounds": against_law(independent_compounds, 350, every=True),
    "discrete claims": against_law(discrete_claims, 250, every=True),
    "policy limits": against_law(policy_limits, 200),
    "no mean": against_law(no_mean, 80),
    "common shocks": against_law(common_shocks, 80),
    "split counts": against_law(split_counts, 60),
    "common mixing": against_law(common_mixing, 60),
    "mixing by quadrature": against_law(mixing_by_quadrature, 30),
    "copula counts": against_law(copula_counts, 30),
    "mixed gammas": against_law(mixed_gammas, 100),
    "Pareto and lognormal": against_law(_independent("pareto", "lognormal"), 120),
    "Weibull and Burr": against_law(_independent("weibull", "burr"), 50),
    "inverse Gaussian and uniform": against_law(_independent("inverse gaussian", "uniform"), 50),
    "generalised gamma and gamma": against_law(_independent("generalised gamma", "gamma"), 40),
    "Sarmanov": against_law(sarmanov, 50),
    "Gaussian copula": against_law(gaussian_copula, 30),
    "gamma factors": against_law(gamma_factors, 40),
}
