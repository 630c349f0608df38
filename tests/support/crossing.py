"""Claim sizes, terms, counts and models, each beside the same thing in NumPy and SciPy alone.

A claim is a fine weighted sample, and a total is its transform on one plain grid.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import jaxrisk as rk

STEP, SIZE, DAMPING = 1 / 512, 1 << 17, 20.0
GRID, N = STEP * np.arange(SIZE), np.arange(150)


class Sample(NamedTuple):
    x: np.ndarray
    w: np.ndarray

    def mapped(self, function):
        return Sample(function(self.x), self.w)

    def given(self, low, high):
        kept = (self.x > low) & (self.x <= high)
        return Sample(self.x[kept], self.w[kept] / self.w[kept].sum())


def sample(law):
    scores = np.linspace(-7.5, 7.5, 400_001)
    middles = (scores[1:] + scores[:-1]) / 2
    # Some quantile functions are slow, so they are interpolated in the log amount.
    knots = np.linspace(-7.5, 7.5, 6001)
    amounts = np.where(knots < 0, law.ppf(special.ndtr(knots)), law.isf(special.ndtr(-knots)))
    weights = np.exp(-(middles**2) / 2)
    return Sample(np.exp(np.interp(middles, knots, np.log(amounts))), weights / weights.sum())


def listed(values, weights):
    return Sample(np.array(values, float), np.array(weights, float) / np.sum(weights))


NOTHING = listed([0], [1])


def mixed(samples, weights):
    shares = [weight * each.w for each, weight in zip(samples, weights, strict=True)]
    return Sample(np.concatenate([each.x for each in samples]), np.concatenate(shares))


def _size(ours, law):
    return lambda: (ours(), sample(law))


def _scipy(law):
    return _size(lambda: rk.from_scipy(law), law)


SIZES = {
    "exponential": _size(lambda: rk.Exponential(2), stats.expon(0, 2)),
    "gamma": _size(lambda: rk.Gamma(1.5, scale=1), stats.gamma(1.5)),
    "lognormal": _size(lambda: rk.Lognormal(0, 0.7), stats.lognorm(0.7)),
    "weibull": _size(lambda: rk.Weibull(0.9, 1.5), stats.weibull_min(0.9, 0, 1.5)),
    "pareto": _size(lambda: rk.Pareto(4, 5), stats.lomax(4, 0, 5)),
    "single pareto": _size(lambda: rk.SingleParameterPareto(3, 0.75), stats.pareto(3, 0, 0.75)),
    "generalized pareto": _size(lambda: rk.GeneralizedPareto(-0.2, 2), stats.genpareto(-0.2, 0, 2)),
    "burr": _size(lambda: rk.Burr(2, 2, 2), stats.burr12(2, 2, 0, 2)),
    "inverse gaussian": _size(lambda: rk.InverseGaussian(1.5, 3), stats.invgauss(0.5, 0, 3)),
    "inverse gamma": _size(lambda: rk.InverseGamma(4, 5), stats.invgamma(4, 0, 5)),
    "generalized gamma": _size(lambda: rk.GeneralizedGamma(2, 1, 1.5), stats.gengamma(2, 1.5)),
    "beta": _size(lambda: rk.Beta(2, 3, scale=5), stats.beta(2, 3, 0, 5)),
    "uniform": _size(lambda: rk.Uniform(0.25, 4), stats.uniform(0.25, 3.75)),
    "pert": _size(lambda: rk.Pert(0.5, 1.5, 4.5), stats.beta(2, 4, 0.5, 4)),
    "mixed erlang": lambda: (
        rk.MixedErlang([0.4, 0.5], 0.8, zero=0.1),
        mixed([*(sample(stats.gamma(k, 0, 1.25)) for k in (1, 2)), NOTHING], [0.4, 0.5, 0.1]),
    ),
    "discrete": lambda: (rk.Discrete([0, 1, 4], [0.25, 0.5, 0.25]), listed([0, 1, 4], [1, 2, 1])),
    "empirical": lambda: (rk.Empirical([0.25, 1.5, 1.5, 5]), listed([0.25, 1.5, 5], [1, 2, 1])),
    "constant": lambda: (rk.Constant(1.5), listed([1.5], [1])),
    "beta losses": lambda: (
        rk.BetaLosses([2, 1.5], [1, 0], [5, 9], [3, 1]),
        mixed([sample(stats.beta(2, 3, 0, 5)), listed([1.5], [1])], [0.75, 0.25]),
    ),
    "normal": _size(lambda: rk.Normal(1.75, 0.125), stats.norm(1.75, 0.125)),
    "scipy": _scipy(stats.fisk(4, scale=1.5)),
    "scipy with a corner": _scipy(stats.triang(0.25, 0.25, 4)),
    "scipy discrete": lambda: (
        rk.from_scipy(stats.poisson(1.5, loc=0.25)),
        listed(N + 0.25, stats.poisson.pmf(N, 1.5)),
    ),
}


def _layer(x):
    return np.clip(x - 0.5, 0, 2)


def _term(ours, function):
    return lambda law, s: (ours(law), s.mapped(function))


TERMS = {
    "plain": lambda law, s: (law, s),
    "layer": _term(lambda law: rk.Layer(law, limit=2, attachment=0.5), _layer),
    "per payment": lambda law, s: (
        rk.Layer(law, limit=2, attachment=0.5, per_payment=True),
        s.given(0.5, np.inf).mapped(_layer),
    ),
    "franchise": _term(lambda law: rk.Franchise(law, 1.125), lambda x: x * (x > 1.125)),
    "share": _term(lambda law: rk.Share(law, 0.75), lambda x: 0.75 * x),
    "inflated": _term(lambda law: rk.Inflated(law, 0.25), lambda x: 1.25 * x),
    "scaled": _term(lambda law: rk.Scaled(law, 1.5), lambda x: 1.5 * x),
    "ceded": _term(lambda law: rk.Ceded(law, 0.5, 2, 0.75), lambda x: 0.75 * _layer(x)),
    "retained": _term(lambda law: rk.Retained(law, 0.5, 2), lambda x: x - _layer(x)),
    "truncated": lambda law, s: (rk.Truncated(law, 0.625, 3.5), s.given(0.625, 3.5)),
    "mixture": lambda law, s: (
        rk.Mixture([law, rk.Constant(3)], [0.75, 0.25]),
        mixed([s, listed([3], [1])], [0.75, 0.25]),
    ),
    "splice": lambda law, s: (
        rk.Splice([law, rk.SingleParameterPareto(4, 2)], [2], [0.75, 0.25]),
        mixed([s.given(-1, 2), sample(stats.pareto(4, 0, 2))], [0.75, 0.25]),
    ),
    "size biased": lambda law, s: (law.moment_transform(), listed(s.x, s.x * s.w)),
}

_POISSON = stats.poisson.pmf(N, 2)
_TRUNCATED = _POISSON * (N > 0) / (1 - _POISSON[0])
COUNTS = {
    "poisson": lambda: (rk.Poisson(2), _POISSON),
    "negative binomial": lambda: (rk.NegativeBinomial(3, 0.5), stats.nbinom.pmf(N, 3, 1 / 1.5)),
    "binomial": lambda: (rk.Binomial(5, 0.3), stats.binom.pmf(N, 5, 0.3)),
    "geometric": lambda: (rk.Geometric(1), stats.nbinom.pmf(N, 1, 0.5)),
    "logarithmic": lambda: (rk.Logarithmic(1), stats.logser.pmf(N, 0.5)),
    "fixed": lambda: (rk.Fixed(2), 1.0 * (N == 2)),
    "tabulated": lambda: (rk.Tabulated([0.5, 0.25, 0.25]), np.pad([0.5, 0.25, 0.25], (0, 147))),
    "mixed poisson": lambda: (
        rk.MixedPoisson(2, rk.Discrete([0.5, 2], [0.75, 0.25])),
        0.75 * stats.poisson.pmf(N, 1) + 0.25 * stats.poisson.pmf(N, 4),
    ),
    "zero truncated": lambda: (rk.ZeroTruncated(rk.Poisson(2)), _TRUNCATED),
    "zero modified": lambda: (rk.ZeroModified(rk.Poisson(2), 0.5), (_TRUNCATED + (N == 0)) / 2),
}


def masses(s):
    """Each amount is shared between its two neighbours. What is past the grid is left out."""
    kept = s.x < GRID[-1]
    cells, shares = np.divmod(s.x[kept] / STEP, 1)
    cells, w = cells.astype(int), s.w[kept]
    return np.bincount(cells, w * (1 - shares), SIZE) + np.bincount(cells + 1, w * shares, SIZE)


_DAMPED = np.exp(-DAMPING * np.arange(SIZE) / SIZE)


def transform(s):
    return np.fft.rfft(masses(s) * _DAMPED)


def inverted(values):
    """The masses on the grid's lower half, where damping leaves them sharp."""
    return (np.fft.irfft(values) / _DAMPED)[: SIZE // 2]


def tvar(mean, values, level):
    """From the mean and the law below the quantile, so that no far tail is needed."""
    survival = 1 - np.cumsum(inverted(values))
    below = int(np.argmax(survival <= 1 - level))
    return GRID[below] + (mean - STEP * survival[:below].sum()) / (1 - level)


def pgf(probs, z):
    return np.polyval(probs[: np.flatnonzero(abs(probs) > 1e-15).max(initial=0) + 1][::-1], z)


def fgm_kernel(probs):
    """What the FGM copula adds to the probabilities of sorted values, for each of two lines."""
    cdf = np.cumsum(probs)
    return np.diff(cdf * (1 - cdf), prepend=0)


def fgm_transform(s):
    order = np.argsort(s.x)
    return transform(Sample(s.x[order], fgm_kernel(s.w[order])))


class Line(NamedTuple):
    """Our claim size and count, and their references."""

    claim: rk.Severity
    s: Sample
    count: rk.Count
    probs: np.ndarray

    @property
    def year(self):
        return rk.Compound(self.count, self.claim)

    @property
    def claim_mean(self):
        return self.s.x @ self.s.w

    @property
    def mean(self):
        return self.claim_mean * (N @ self.probs)

    def total(self, function=lambda x: x):
        return pgf(self.probs, transform(self.s.mapped(function)))


def _conditional_scale(c):
    mixing = rk.Discrete([0.5, 2], [0.75, 0.25])
    model = rk.Conditional(lambda t: rk.Compound(c.count, rk.Scaled(c.claim, t)), mixing)
    return model, 0.875 * c.mean, 0.75 * c.total(lambda x: x / 2) + 0.25 * c.total(lambda x: 2 * x)


def _conditional_rate(c):
    def build(t):
        return rk.Portfolio([rk.Compound(rk.Poisson(t), c.claim), c.year])

    model = rk.Conditional(build, rk.Gamma(2, scale=0.5))
    return model, c.claim_mean + c.mean, (1.5 - transform(c.s) / 2) ** -2 * c.total()


def _claim_as_mixing(c):
    model = rk.Conditional(lambda t: rk.Compound(rk.Poisson(t), rk.Exponential(0.5)), c.claim)
    terms = itertools.accumulate(N[1:], lambda p, n: p * c.s.x / n, initial=np.exp(-c.s.x))
    probs = np.array([c.s.w @ term for term in terms])
    return model, c.claim_mean / 2, pgf(probs, transform(sample(stats.expon(0, 0.5))))


def _joint(counts, mean, joint_pgf):
    def build(c):
        model = rk.MultiCompound(counts(c.count), [c.claim, rk.Scaled(c.claim, 0.5)])
        first, second = transform(c.s), transform(c.s.mapped(lambda x: x / 2))
        return model, mean(c), joint_pgf(c.probs, first, second)

    return build


def _fgm(model):
    return lambda c: (model(c), 2 * c.claim_mean, transform(c.s) ** 2 + fgm_transform(c.s) ** 2 / 2)


def _sarmanov(c):
    kernel = np.exp(-c.s.x) - np.exp(-c.s.x) @ c.s.w
    values = transform(c.s) ** 2 + transform(Sample(c.s.x, c.s.w * kernel)) ** 2
    return rk.Sarmanov([c.claim, c.claim], 1.0), 2 * c.claim_mean, values


def _net_of_claims(c):
    model, net = rk.Reinsured(c.year, rk.Treaty(attachment=0.5, limit=2)).net, c.s.x - _layer(c.s.x)
    return model, (net @ c.s.w) * (N @ c.probs), c.total(lambda x: x - _layer(x))


def _net_of_stop_loss(c):
    model = rk.Reinsured(c.year, rk.Treaty(aggregate_deductible=1, aggregate_limit=2)).net
    probs, gross = inverted(c.total()), GRID[: SIZE // 2]
    ceded = np.clip(gross - 1, 0, 2)
    return model, c.mean - 2 + (2 - ceded) @ probs, transform(Sample(gross - ceded, probs))


MODELS = {
    "alone": lambda c: (c.claim, c.claim_mean, transform(c.s)),
    "compound": lambda c: (c.year, c.mean, c.total()),
    "like lines": lambda c: (rk.Portfolio([c.year, c.year]), 2 * c.mean, c.total() ** 2),
    "events on two lines": lambda c: (
        rk.Compound(c.count, rk.Portfolio([c.claim, c.claim])),
        2 * c.mean,
        pgf(c.probs, transform(c.s) ** 2),
    ),
    "apportioned": lambda c: (
        rk.Compound(c.count, rk.Apportioned(c.claim, [0.25, 0.75])),
        c.mean,
        c.total(),
    ),
    "shifted": lambda c: (
        rk.Portfolio([rk.Shifted(c.year, -1), rk.Constant(2.5)]),
        c.mean + 1.5,
        c.total() * transform(listed([1.5], [1])),
    ),
    "conditional scale": _conditional_scale,
    "conditional rate": _conditional_rate,
    "claim as mixing": _claim_as_mixing,
    "multinomial": _joint(
        lambda n: rk.Multinomial(n, [0.5, 0.5]),
        lambda c: 0.75 * c.mean,
        lambda p, y, z: pgf(p, (y + z) / 2),
    ),
    "common shock": _joint(
        lambda n: rk.CommonShock(n, [n, n]),
        lambda c: 3 * c.mean,
        lambda p, y, z: pgf(p, y * z) * pgf(p, y) * pgf(p, z),
    ),
    "common mixture": _joint(
        lambda _: rk.CommonMixture(rk.Gamma(2, scale=0.5), [1, 2]),
        lambda c: 2 * c.claim_mean,
        lambda _, y, z: (2.5 - y / 2 - z) ** -2,
    ),
    "copula on counts": _joint(
        lambda n: rk.CopulaCounts(rk.FGMCopula(0.5), [n, n]),
        lambda c: 1.5 * c.mean,
        lambda p, y, z: pgf(p, y) * pgf(p, z) + pgf(fgm_kernel(p), y) * pgf(fgm_kernel(p), z) / 2,
    ),
    "copula": _fgm(lambda c: rk.CopulaPortfolio(rk.FGMCopula(0.5), [c.claim, c.claim])),
    "comonotone": lambda c: (
        rk.CopulaPortfolio(rk.ComonotoneCopula(), [c.claim, c.claim]),
        2 * c.claim_mean,
        transform(c.s.mapped(lambda x: 2 * x)),
    ),
    "sarmanov": _sarmanov,
    "sarmanov fgm": _fgm(lambda c: rk.Sarmanov([c.claim, c.claim], 0.5, rk.FGMKernel())),
    "net of claims": _net_of_claims,
    "net of stop loss": _net_of_stop_loss,
}
