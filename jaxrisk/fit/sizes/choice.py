"""`fit_severity`: the candidates, and the choice among them."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.core.precision import require_x64
from jaxrisk.core.uncertainty import entries, uncertainty_of
from jaxrisk.distributions.sizes.burr import Burr
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.inverse_gamma import InverseGamma
from jaxrisk.distributions.sizes.inverse_gaussian import InverseGaussian
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.mixture import Splice
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.sizes.weibull import Weibull
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import FitWarning
from jaxrisk.fit.sizes.body import Body, fit_body
from jaxrisk.fit.sizes.candidates import UNSETTLED, SizeCandidate, parametric, spliced
from jaxrisk.fit.sizes.claims import Claims, read_claims
from jaxrisk.fit.sizes.parametric import family_for
from jaxrisk.fit.sizes.remarks import cautions, faults, tail_index
from jaxrisk.fit.sizes.tail import LEAST_EXCESSES, Tail, can_start_at, choose_tail, fit_tail
from jaxrisk.runtime.tiers import task

FAMILIES = (Exponential, Gamma, Weibull, Lognormal, InverseGaussian, InverseGamma, Burr)
_CLAIMS_A_PARAMETER = 5
# A tail that the user places may rest on fewer claims than one that is searched for.
_LEAST_GIVEN_EXCESSES = 5
# A gap in BIC below 2 is barely worth a mention (Kass and Raftery, 1995).
_TIED_BIC = 2.0


@task("fitting")
def fit_severity(
    amounts: Any,
    family: Any = None,
    *,
    threshold: Any = None,
    limits: Any = None,
    censored: Any = None,
    tail_from: float | None = None,
) -> LawFit[Any]:
    """Fit a claim size by maximum likelihood, with standard errors.

    `family` is a class such as `Lognormal`, or one of your own. `Splice` is a mixed Erlang body
    with a generalised Pareto tail, which starts at `tail_from` or at an amount chosen from the
    data. Without a family, it is the one of least BIC among those that fit the largest claims.

    Only claims of `threshold` or more were recorded, and the model is the law before that cut;
    but `GeneralizedPareto` and `SingleParameterPareto` start at the least threshold. A claim on
    its limit, or marked in `censored`, is a lower bound, and the model is before any limit.
    `threshold` and `limits` are one number, or one for each claim.

    Args:
        amounts: The claims, all above 0.
        family: The class to fit.
        threshold: Smaller claims were never recorded.
        limits: A claim on its limit is only a lower bound.
        censored: True where an amount is only a lower bound.
        tail_from: Where a splice's tail starts.

    Returns:
        The fit, whose `model` is the claim size.

    Example:
        >>> fit = rk.fit_severity([i + 0.5 for i in range(40)], rk.Exponential)
        >>> round(fit.parameters["scale"], 3)
        20.0
    """
    require_x64()
    claims = read_claims(amounts, threshold, limits, censored)
    fit = fit_claims(claims, family, tail_from)
    found = list(faults(fit, claims))
    for fault in found:
        warnings.warn(fault, FitWarning, stacklevel=3)
    return dataclasses.replace(fit, notes=(*found, *fit.notes))


def fit_claims(claims: Claims, family: Any = None, tail_from: float | None = None) -> LawFit[Any]:
    """The fit, with its cautions in `notes` and its `faults` left to the caller."""
    candidates = sorted(
        _candidates(claims, family, tail_from), key=lambda c: (bool(c.row.remark), c.row.bic)
    )
    best, *rivals = candidates = _with_a_mean_first(candidates)
    if not math.isfinite(best.row.log_likelihood):
        raise ValueError(f"No {best.row.family} law was found under which these claims can occur.")
    try:
        model = best.build()
    except ValueError as error:
        raise ValueError(
            f"The {best.row.family} family does not fit these claims: {error}"
        ) from None
    rows = (best.row, *sorted((rival.row for rival in rivals), key=lambda row: row.bic))
    settled = best.row.remark != UNSETTLED
    notes = tuple(cautions(model, candidates, claims))
    return LawFit(model, *estimates_of(model, settled), rows, settled, claims.rows, notes, claims)


def _with_a_mean_first(candidates: list[SizeCandidate]) -> list[SizeCandidate]:
    """A tie is not enough to make every mean infinite. The heavier rival is named in the notes."""
    best = candidates[0]
    tied = [c for c in candidates if not c.row.remark and c.row.bic < best.row.bic + _TIED_BIC]
    first = next((c for c in tied if len(tied) > 1 and tail_index(c.build()) > 1), best)
    return [first, *(c for c in candidates if c is not first)]


def _candidates(claims: Claims, family: Any, tail_from: float | None) -> Iterator[SizeCandidate]:
    if family is not None and family is not Splice:
        if tail_from is not None:
            raise ValueError("`tail_from=...` is for a Splice, so leave it or the family out.")
        yield parametric(family_for(family, claims), claims, None)
        return
    splice = _splice(claims, tail_from)
    if splice:
        yield spliced(*splice, claims.rows)
    if family is Splice or tail_from is not None:
        if not splice:
            raise ValueError(
                f"No Splice fits these {len(claims.exact):,} uncensored claims. It needs "
                f"{LEAST_EXCESSES} in its body and as many in its tail, not all alike."
            )
        return
    paretos = (SingleParameterPareto, GeneralizedPareto) if claims.floor else (Pareto,)
    room = max(1, min(len(claims.exact) // _CLAIMS_A_PARAMETER, len(np.unique(claims.exact)) - 1))
    for cls in (*FAMILIES, *paretos):
        if len((each := family_for(cls, claims)).free) <= room:
            yield parametric(each, claims, splice, endless=True)


def _splice(claims: Claims, tail_from: float | None) -> tuple[Body, Tail] | None:
    if tail_from is None:
        tail = choose_tail(claims)
    elif isinstance(tail_from, numbers.Real) and can_start_at(
        claims, float(tail_from), _LEAST_GIVEN_EXCESSES
    ):
        tail = fit_tail(claims, float(tail_from))
    else:
        raise ValueError(
            f"`tail_from={tail_from!r:.40}` must be an amount with {_LEAST_GIVEN_EXCESSES} or more "
            f"claims on each side. They run from {claims.exact.min():,.6g} to "
            f"{claims.exact.max():,.6g}."
        )
    body = tail and tail.optimum.settled and fit_body(claims, tail.start)
    return (body, tail) if body and tail else None


def estimates_of(model: Any, settled: bool) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters and their standard errors. For a splice, those of its tail."""
    law, prefix = (model.components[1], "tail ") if isinstance(model, Splice) else (model, "")
    known = uncertainty_of(law)
    relative = dict(zip(known.parameters, known.standard_errors, strict=True)) if known else {}
    values, errors = {}, {}
    for name, entry in entries(law).items():
        values[prefix + name] = value = float(entry.array)
        error = relative.get(name, 0.0 if settled else math.nan)
        errors[prefix + name] = error if entry.signed else error * value
    if law is not model and (known := uncertainty_of(model)):
        values["tail chance"] = chance = float(np.asarray(model.weights)[1])
        errors["tail chance"] = (
            chance * (1 - chance) * known.standard_errors[known.parameters.index("weights[1]")]
        )
    return values, errors
