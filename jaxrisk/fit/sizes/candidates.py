"""Each family's best fit to a sample, in a form that can be ranked."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.uncertainty import Uncertainty, with_uncertainty
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.distributions.sizes.mixture import Splice
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto
from jaxrisk.fit.ranking import Ranked, ranked
from jaxrisk.fit.sizes.body import Body
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.fit.sizes.parametric import Family
from jaxrisk.fit.sizes.tail import Tail, misfit

UNSETTLED, MISSES_TAIL = "no peak", "misses the tail"
# Twice the log-likelihood ratio at its 5% point, for a tail's chance, scale and shape.
_TAIL_MISFIT = 7.81


class SizeCandidate(NamedTuple):
    """`survival` is that of a recorded claim, beyond the largest one."""

    row: Ranked
    build: Callable[[], Any]
    survival: Callable[[float], float]


def parametric(
    family: Family, claims: Claims, splice: tuple[Body, Tail] | None, endless: bool = False
) -> SizeCandidate:
    """The likelihood is mostly about small claims, so a fit is also tested on the large ones.

    With `endless`, a law with an upper end is passed over: no sample can show that there is one.
    """
    optimum = family.fit(claims)

    def survival(amount: float) -> float:
        above, recorded = family.survival(optimum.point, [amount, claims.floor])
        return float(above / recorded)

    remark = "" if optimum.settled else UNSETTLED
    if endless and family.cls is GeneralizedPareto and optimum.point[0] < 0:
        remark = "has an upper end"
    if splice and not remark:
        share, tail = splice[0].recorded_tail_share, splice[1]
        gap = math.log(max(survival(tail.start), 1e-300) / share)
        cost = gap**2 * tail.claims.rows / (1 - share) + misfit(family, optimum, tail)
        remark = MISSES_TAIL * bool(cost > _TAIL_MISFIT)
    row = ranked(family.cls.__name__, len(family.free), optimum.log_likelihood, claims.rows, remark)
    return SizeCandidate(row, lambda: family.build(optimum), survival)


def spliced(body: Body, tail: Tail, rows: int) -> SizeCandidate:
    def build() -> Splice:
        parts = [MixedErlang(body.weights, body.rate), tail.family.build(tail.optimum)]
        law = Splice(parts, [tail.start], np.array([1, body.tail_odds]) / (1 + body.tail_odds))
        labels = [f"components[0].weights[{shape - 1}]" for shape in body.shapes[1:]]
        labels += ["weights[1]", "components[0].rate"]
        return with_uncertainty(law, Uncertainty.from_covariance(labels, body.covariance))

    def survival(amount: float) -> float:
        return body.recorded_tail_share * tail.family.survival(tail.optimum.point, [amount])[0]

    # Shapes and weights, the rate, and the tail's start, scale and shape.
    count = 2 * len(body.shapes) + 3 + (tail.shape > 0)
    row = ranked("Splice", count, body.log_likelihood + tail.optimum.log_likelihood, rows)
    return SizeCandidate(row, build, survival)
