"""Models and reference figures that many tests share, so that they also share compiled code."""

import json
from pathlib import Path

import numpy as np
from scipy import optimize, stats

import jaxrisk as rk

BOOK = json.loads((Path(__file__).parents[1] / "reference" / "book.json").read_text())
PAPERS = json.loads((Path(__file__).parents[1] / "reference" / "papers.json").read_text())
BOOK_PARTS = [line["tvar_allocation"] for line in BOOK["lines"]]


def book(unit=1.0, **changes):
    def line(claims, mixing_cv, mu, sigma, limit, **_):
        size = rk.Layer(rk.Lognormal(mu + np.log(unit), sigma), limit=limit * unit)
        return rk.Compound(rk.NegativeBinomial.from_mean(claims, mixing_cv), size)

    return rk.Portfolio({x["name"]: line(**x | changes.get(x["name"], {})) for x in BOOK["lines"]})


def close(found, wanted, rtol=1e-6, atol=0.0):
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=atol)


def gamma_lines(rates=(3.0, 5.0), shapes=(2.5, 0.7), scale=3.0):
    """Two compound Poisson lines whose gamma claims share a scale."""
    return rk.Compound(rk.Poisson(rates), rk.Gamma(shapes, scale=[scale, scale]))


class GammaSeries:
    """The exact law of `gamma_lines`, by conditioning on both counts."""

    def __init__(self, rates=(3.0, 5.0), shapes=(2.5, 0.7), scale=3.0):
        counts = np.indices((90, 90)).reshape(2, -1).T
        chances = stats.poisson.pmf(counts, rates).prod(axis=1)
        self.zero, self.chances, self.scale = chances[0], chances[1:], scale
        self.own = counts[1:] * np.array(shapes)
        self.shape = self.own.sum(axis=1)

    def _above(self, x, extra):
        return self.chances * stats.gamma.sf(x, self.shape + extra, scale=self.scale)

    def sf(self, x):
        return self._above(x, 0).sum()

    def cdf(self, x):
        return self.zero + self.chances @ stats.gamma.cdf(x, self.shape, scale=self.scale)

    def pdf(self, x):
        return self.chances @ stats.gamma.pdf(x, self.shape, scale=self.scale)

    def quantile(self, level):
        return optimize.brentq(lambda x: self.sf(x) - (1 - level), 0, 1e3 * self.scale, xtol=1e-14)

    def means_above(self, x):
        return self.scale * self._above(x, 1) @ self.own

    def products_above(self, x):
        weights = self.scale**2 * self._above(x, 2)
        return self.own.T @ (weights[:, None] * self.own) + np.diag(weights @ self.own)

    def shares_above(self, x):
        return self._above(x, 0) @ (self.own / self.shape[:, None])

    def means_at(self, x):
        weights = self.chances * stats.gamma.pdf(x, self.shape, scale=self.scale)
        return x * weights @ (self.own / self.shape[:, None]) / weights.sum()


def equally_likely(*values):
    """A discrete law, padded to one length."""
    spare = (0, 10 - len(values))
    return rk.Discrete(np.pad(values, spare), np.pad(np.full(len(values), 1 / len(values)), spare))
