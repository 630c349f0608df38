"""Products of three variables as nested `Conditional`s, where the product's law is known."""

import numpy as np
from numpy.random import Generator
from scipy import stats

import jaxrisk as rk
from trust_cases.family import Comparison, Family, compare_capital, spread


def _product(first: rk.Severity, second: rk.Severity, claim: rk.Severity) -> rk.Model:
    return rk.Conditional(
        lambda a: rk.Conditional(lambda b: rk.Scaled(claim, a * b), second), first
    )


def of_lognormals(random: Generator, rtol: float) -> Comparison:
    sigmas, level = spread(random, 0.1, 1.5, 3), 1 - spread(random, 1e-5, 0.3)
    model, sigma = _product(*(rk.Lognormal(0.0, s) for s in sigmas)), np.linalg.norm(sigmas)
    total = np.exp(sigma**2 / 2) * stats.norm.cdf(sigma - stats.norm.ppf(level)) / (1 - level)
    outcome = compare_capital(rk.allocate(model, rk.TVaR(level), rtol=rtol), total)
    return outcome._replace(story=f"sigmas {sigmas.round(3)}: {outcome.story}")


def of_betas_and_a_gamma(random: Generator, rtol: float) -> Comparison:
    """`Beta(a, b) * Beta(a + b, c) * Gamma(a + b + c)` is `Gamma(a)`. It is then inflated."""
    (a, b, c), level = spread(random, 0.3, 20, 3), 1 - spread(random, 1e-5, 0.3)
    model = _product(rk.Beta(a, b), rk.Beta(a + b, c), rk.Gamma(a + b + c, scale=1.0))
    rate = random.uniform(-0.5, 2)
    found = rk.allocate(rk.Inflated(model, rate), rk.VaR(level), rtol=rtol)
    outcome = compare_capital(found, (1 + rate) * stats.gamma.ppf(level, a))
    return outcome._replace(story=f"shapes {np.round([a, b, c], 3)}: {outcome.story}")


FAMILIES = {
    "products of lognormals": Family(of_lognormals, 20, tightest=1e-4),
    "products of betas and a gamma": Family(of_betas_and_a_gamma, 20, tightest=1e-4),
}
