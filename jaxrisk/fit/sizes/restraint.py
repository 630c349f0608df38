"""A tail for claims whose best fit has no finite mean, or one far above their own.

The likelihood is mostly about middling claims, and carries their slope out to any size. Here the
largest claims get a tail of their own instead, whose mean is held to theirs.
"""

import dataclasses
import math

import numpy as np

from jaxrisk.core.uncertainty import Uncertainty, with_uncertainty
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.mixture import Splice
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto
from jaxrisk.distributions.terms.truncated import Truncated
from jaxrisk.fit.ranking import LawFit, ranked
from jaxrisk.fit.sizes.choice import estimates_of
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.fit.sizes.remarks import tail_index
from jaxrisk.fit.sizes.tail import LEAST_EXCESSES, can_start_at, fit_tail

_TOO_HEAVY = "mean too high"
_FEWEST_EXCESSES = 5
# With a mean this many times the claims' own, most of it lies beyond anything that was seen.
_MOST_MEAN = 2.0
# The test for an infinite mean takes this many times as many claims as the tail, at one-sided 5%.
_TESTED, _SIGNIFICANT = 3, 1.645
_HEAVIEST_SHAPE = 0.95


def _start(claims: Claims, count: float) -> float | None:
    """Where so many of the largest claims begin, if all of them are known in full."""
    falling = np.sort(claims.amounts)[::-1]
    start = float(falling[min(int(count), claims.rows // 2)])
    known = not claims.censored[claims.passing(start)].any() and claims.thresholds.max() <= start
    return start if known and can_start_at(claims, start, _FEWEST_EXCESSES) else None


def _is_too_heavy(law: Severity, claims: Claims) -> bool:
    if not 1 < (index := tail_index(law)) < 2:
        return index <= 1
    recorded = Truncated(law, low=claims.floor) if claims.floor else law
    return float(recorded.mean()) > _MOST_MEAN * claims.amounts.mean()


def _shows_no_mean(claims: Claims, count: float) -> bool:
    if (start := _start(claims, _TESTED * count)) is None:
        return False
    tail = fit_tail(claims, start)
    # At a shape of 1, the estimate's standard error is 2 over the root of the number of claims.
    return tail.shape > 1 + _SIGNIFICANT * 2 / math.sqrt(tail.claims.rows)


def _tail_with_their_mean(amounts: np.ndarray, start: float) -> GeneralizedPareto:
    """The likeliest generalised Pareto law whose mean is that of the amounts."""
    from scipy.optimize import minimize_scalar

    excess, count = amounts - start, len(amounts)

    def cost(shape: float) -> float:
        scale = excess.mean() * (1 - shape)
        return count * math.log(scale) + (1 + 1 / shape) * np.log1p(shape * excess / scale).sum()

    shape = float(minimize_scalar(cost, bounds=(1e-3, _HEAVIEST_SHAPE), method="bounded").x)  # pyright: ignore[reportAttributeAccessIssue]
    # The claims' mean is itself unsure, so the covariance is that of a free fit (Smith, 1987).
    covariance = (1 + shape) / count * np.array([[1 + shape, -1.0], [-1.0, 2.0]])
    law = GeneralizedPareto(shape, excess.mean() * (1 - shape), start)
    return with_uncertainty(law, Uncertainty.from_covariance(["shape", "scale"], covariance))


def _log_likelihood(law: Severity, claims: Claims) -> float:
    points, times = claims.bounds()
    bounded = np.log(np.asarray(law.sf(points * (1 - 1e-12)))) @ times if len(points) else 0.0
    return float(np.log(np.asarray(law.pdf(claims.exact))).sum() + bounded)


def restrained(fit: LawFit[Severity], claims: Claims) -> LawFit[Severity] | None:
    """The fit with a new tail, or None if it needs none or the largest claims bear out its own."""
    body, root = fit.model, math.sqrt(claims.rows)
    start = _start(claims, max(root, LEAST_EXCESSES))
    if start is None or not _is_too_heavy(body, claims) or _shows_no_mean(claims, root):
        return None
    large = claims.amounts[claims.passing(start)]
    points, _, passing = claims.survival()
    share = float(passing[np.searchsorted(points, start, side="right") - 1])
    # The weights are before any threshold, and the share is of the claims that pass it.
    recorded, beyond = np.asarray(body.sf(np.array([claims.floor, start]))).tolist()
    odds = share / (1 - share) * (recorded - beyond) / (1 - beyond)
    tail = _tail_with_their_mean(large, start)
    law = Splice([body, tail], [start], np.array([1, odds]) / (1 + odds))
    variance = np.array([[1 / (len(large) * (1 - share))]])
    with_uncertainty(law, Uncertainty.from_covariance(["weights[1]"], variance))
    old, *rivals = fit.candidates
    row = ranked("Splice", old.parameters + 3, _log_likelihood(law, claims), claims.rows)
    note = (
        f"The {len(large):,} claims above {start:,.6g} have a generalised Pareto tail with their "
        f"own mean, and shape {float(tail.shape):.3g}. Below them the law is {old.family}."
    )
    parameters, errors = estimates_of(law, fit.converged)
    return dataclasses.replace(
        fit,
        model=law,
        parameters=parameters,
        standard_errors=errors,
        candidates=(row, old._replace(remark=_TOO_HEAVY), *rivals),
        notes=(note,),
    )
