"""Copulas of two lines from their textbook formulas, for tests to compare with."""

import numpy as np
from scipy import integrate, stats


def clayton(theta):
    return lambda u, v: (u**-theta + v**-theta - 1) ** (-1 / theta)


def gumbel(theta):
    return lambda u, v: np.exp(-(((-np.log(u)) ** theta + (-np.log(v)) ** theta) ** (1 / theta)))


def frank(theta):
    def cdf(u, v):
        a, b = np.exp(-theta * u), np.exp(-theta * v)
        return -np.log((a * b + np.exp(-theta) - a - b) / np.expm1(-theta)) / theta

    return cdf


def fgm(theta):
    return lambda u, v: u * v * (1 + theta * (1 - u) * (1 - v))


def gaussian_given(rho):
    """`P(V <= v | U = u)`."""
    spread = np.sqrt(1 - rho**2)
    return lambda u, v: stats.norm.cdf((stats.norm.ppf(v) - rho * stats.norm.ppf(u)) / spread)


def student_given(df, rho):
    def given(u, v):
        x, y = stats.t.ppf(u, df), stats.t.ppf(v, df)
        return stats.t.cdf((y - rho * x) / np.sqrt((df + x * x) * (1 - rho**2) / (df + 1)), df + 1)

    return given


def given_of(cdf):
    """`P(V <= v | U = u)` from a formula, by a complex step."""
    return lambda u, v: np.imag(cdf(u + 1e-30j, v + 0j)) * 1e30


def cdf_of(given):
    return lambda u, v: integrate.quad_vec(lambda t: u * given(u * t, v), 0, 1, epsabs=1e-12)[0]
