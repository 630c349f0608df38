"""Lines whose number of claims has an unsure mean, against a mixture of gamma laws."""

import numpy as np
from numpy.random import Generator
from scipy import stats

import jaxrisk as rk
from trust_cases.family import Case, against_law, spread
from trust_cases.laws import GammaMixture


def unsure_rate(random: Generator) -> Case:
    """One parameter's sets are even steps to five standard errors, with unit variance."""
    rate, shape, scale = spread(random, 0.1, 30), spread(random, 0.5, 8), spread(random, 1e-3, 1e7)
    error, counts = spread(random, 0.01, 0.3), np.arange(1, 400)
    scores = np.linspace(-5, 5, 32)
    weights = stats.norm.pdf(scores) / stats.norm.pdf(scores).sum()
    rates = rate * np.exp(error * scores / np.sqrt(weights @ scores**2))
    chances = stats.poisson.pmf(counts[:, None], rates) @ weights
    line = rk.Compound(rk.Poisson(rate), rk.Gamma(shape, scale=scale))
    model = rk.Predictive(line, ["count.rate"], [error], sets=32)
    return model, GammaMixture(chances, shape * counts[:, None], scale)


FAMILIES = {"parameter risk": against_law(unsure_rate, 20)}
