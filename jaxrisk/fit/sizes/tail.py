"""A generalised Pareto tail, and the amount from which it holds."""

import math
from typing import NamedTuple

import numpy as np

from jaxrisk.distributions.sizes.pareto import GeneralizedPareto
from jaxrisk.fit.optimum import LikelihoodPeak
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.fit.sizes.parametric import Family

LEAST_EXCESSES = 20
# A tail starts with at most this many times the root of the sample's size: a tenth of 5,000
# claims. So its bias and its variance both fall as the sample grows.
_REACH = 7.0
_LADDER = 1.5
# Twice the log-likelihood ratio: the 5% point for two parameters, and the one-sided 5% and 1%
# points for one.
_MISFIT, _POSITIVE, _CLEARLY_POSITIVE = 5.99, 2.71, 5.41
# A small sample cannot tell even a large shape from 0. That is no reason to call its tail light.
_SLIGHT_SHAPE = 0.15
# The test that accepts a start cannot see a bias about as large as the tail's own standard error.
# Without this factor on the covariance, 90% intervals for mixed laws hold the truth 3 times in 4.
_DOUBT_OF_START = 2.0


class Tail(NamedTuple):
    """The law of `claims`, which are those above `start`.

    `evidence` is twice the log-likelihood that a positive shape gains on an exponential tail.
    """

    start: float
    claims: Claims
    optimum: LikelihoodPeak
    evidence: float

    @property
    def family(self) -> Family:
        return Family(GeneralizedPareto, {"location": self.start})

    @property
    def shape(self) -> float:
        return float(self.optimum.point[0])

    @property
    def is_clearly_heavy(self) -> bool:
        return self.evidence > _CLEARLY_POSITIVE


def fit_tail(claims: Claims, start: float) -> Tail:
    """The shape is never negative, since a sample cannot show that larger claims are impossible."""
    large = claims.above(start)
    count, excess = len(large.exact), large.amounts - large.thresholds
    scale = excess.sum() / count
    # The covariance is that of a free shape, so that the doubt about a light tail is kept.
    covariance = np.array([[1.0, -1.0], [-1.0, 2.0]]) / count
    light = LikelihoodPeak(
        np.array([0, math.log(scale)]), -count * math.log(math.e * scale), covariance, True
    )
    guess = [0.3, math.log(np.median(excess[excess > 0]))]
    heavy = Family(GeneralizedPareto, {"location": start}).fit(large, guess)
    shape, evidence = heavy.point[0], 2 * (heavy.log_likelihood - light.log_likelihood)
    if shape <= 0 or evidence <= 0 or (shape < _SLIGHT_SHAPE and evidence < _POSITIVE):
        return Tail(start, large, light, 0.0)
    return Tail(start, large, heavy, evidence)


def can_start_at(claims: Claims, start: float, least: int = LEAST_EXCESSES) -> bool:
    """Whether enough claims lie on each side, and enough different ones above."""
    exact = claims.exact
    above = exact[exact > start]
    enough = min(len(above), len(exact) - len(above), 2 * len(np.unique(above))) >= least
    return enough and start > claims.floor


def choose_tail(claims: Claims) -> Tail | None:
    """The tail from the lowest amount at which it agrees with the tails fitted further out."""
    falling = np.sort(claims.exact)[::-1]
    count, starts = min(len(falling) / 2, _REACH * math.sqrt(len(falling))), set[float]()
    while count >= LEAST_EXCESSES:
        starts.add(float(falling[int(count)]))
        count /= _LADDER
    tails = [fit_tail(claims, start) for start in sorted(starts) if can_start_at(claims, start)]
    tails = [tail for tail in tails if tail.optimum.settled]
    for place, tail in enumerate(tails):
        if all(misfit(tail.family, tail.optimum, far) < _MISFIT for far in tails[place + 1 :]):
            covariance = _DOUBT_OF_START * tail.optimum.covariance
            return tail._replace(optimum=tail.optimum._replace(covariance=covariance))
    return None


def misfit(family: Family, optimum: LikelihoodPeak, tail: Tail) -> float:
    """Twice the log-likelihood that a law loses on a tail's claims, against that tail's own fit."""
    return 2 * (
        tail.optimum.log_likelihood - family.likelihood(tail.claims)(optimum.point[None])[0]
    )
