"""The law of one claim of a line, or of one event that hits several lines."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.uncertainty import Uncertainty, entries, with_uncertainty
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, SingleParameterPareto
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.truncated import Truncated
from jaxrisk.fit.book.choices import Choices
from jaxrisk.fit.book.shares import apportion
from jaxrisk.fit.losses import Losses
from jaxrisk.fit.mixtures import fit_mixed_erlang, fit_mixed_gamma
from jaxrisk.fit.ranking import LawFit, ranked
from jaxrisk.fit.result import Fit
from jaxrisk.fit.sizes.choice import fit_claims
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.fit.sizes.remarks import faults, is_heavy, tail_index
from jaxrisk.fit.sizes.restraint import restrained
from jaxrisk.fit.sizes.tail import choose_tail

# So few amounts, each seen this often on average, are a scale of fixed benefits.
_FEW_AMOUNTS, _REPEATS = 6, 10


class Size(NamedTuple):
    """`claims` are the totals of the rows that cost something, and `law` is that of a row.

    `kept` marks the rows that `law` describes, which for a mixture include those of no cost.
    `unrestrained_index` is the tail index of the likeliest law, if that tail was replaced.
    """

    fit: LawFit[Any] | Fit[Any]
    law: Any
    losses: Losses
    claims: Claims
    kept: np.ndarray
    cautions: tuple[str, ...]
    unrestrained_index: float | None = None

    @property
    def tail_index(self) -> float:
        """Of the fit, before any cap."""
        return math.inf if isinstance(self.fit, Fit) else tail_index(self.fit.model)


def _totals(losses: Losses, thresholds: Any) -> tuple[Claims, np.ndarray]:
    totals = losses.amounts.sum(axis=1)
    kept = totals > 0
    cuts = np.minimum(thresholds, totals)
    return Claims(totals[kept], np.asarray(losses.censored[kept].any(axis=1)), cuts[kept]), kept


def fit_size(losses: Losses, thresholds: np.ndarray, choices: Choices, yearly: bool) -> Size:
    claims, kept = _totals(losses, thresholds)
    if not len(claims.exact):
        raise ValueError("every claim is censored or 0, so there is no size to fit.")
    joint = len(losses.names) > 1
    if choices.is_mixture or (joint and not choices.shapes_the_total and not _is_heavy(claims)):
        fit = _mixture(losses, choices)
        if yearly and not choices.is_mixture and np.ptp(losses.amounts, axis=0).any():
            with_uncertainty(fit.model, _error_of_scales(losses))
        cautions = tuple(_heavier_tails(losses, choices))
        return Size(fit, fit.model, losses, claims, np.ones_like(kept), cautions)
    by_default = choices.family is None and choices.tail_from is None
    fixed, index = by_default and _fixed_amounts(claims), None
    fit = fixed or fit_claims(claims, choices.family, choices.tail_from)
    if by_default and not fixed and (held := restrained(fit, claims)):
        fit, index = held, tail_index(fit.model)
    law, cautions = fit.model, [] if fixed else list(faults(fit, claims, cap=""))
    starts_there = fixed or isinstance(law, GeneralizedPareto | SingleParameterPareto)
    if claims.floor and not starts_there:
        law = Truncated(law, low=claims.floor)
    if choices.cap is not None:
        law = Layer(law, limit=choices.cap)
        if above := np.count_nonzero(claims.amounts > choices.cap):
            cautions.append(f"{above:,} claims are above the cap of {choices.cap:,.12g}.")
    if joint:
        law = apportion(law, losses.amounts[kept], losses.names)
    return Size(fit, law, losses, claims, kept, tuple(cautions), index)


def _is_heavy(claims: Claims) -> bool:
    if tail := choose_tail(claims):
        return tail.shape > 0
    return not _fixed_amounts(claims) and is_heavy(fit_claims(claims).model)


def _fixed_amounts(claims: Claims) -> LawFit[Any] | None:
    values, counts = np.unique(claims.amounts, return_counts=True)
    if claims.censored.any() or len(values) > min(_FEW_AMOUNTS, claims.rows / _REPEATS):
        return None
    law = Discrete(values, chances := counts / claims.rows)
    labels = [label for label, entry in entries(law).items() if entry.target.is_weight]
    with_uncertainty(law, Uncertainty.from_covariance(labels, np.diag(1 / counts)))
    names = [f"chance of {value:.12g}" for value in values]
    errors = np.sqrt(chances * (1 - chances) / claims.rows)
    row = ranked("Discrete", len(values) - 1, float(counts @ np.log(chances)), claims.rows)
    note = f"The claims take only {len(values)} amounts, so the model allows no others."
    by_name = (dict(zip(names, x.tolist(), strict=True)) for x in (chances, errors))
    return LawFit(law, next(by_name), next(by_name), (row,), True, claims.rows, (note,), claims)


def _mixture(losses: Losses, choices: Choices) -> Fit[Any]:
    fitter = fit_mixed_erlang if choices.family is MixedErlang else fit_mixed_gamma
    return fitter(
        dict(zip(losses.names, losses.amounts.T, strict=True)),
        choices.components,
        censored=losses.censored,
        max_components=choices.max_components or 30,
        seed=choices.seed,
        progress=choices.progress,
    )


def _error_of_scales(losses: Losses) -> Uncertainty:
    """A light-tailed year depends on two moments of each line, and the second is the less sure.

    So each scale is given the sampling error of its line's root mean square.
    """
    squares = losses.amounts**2
    live = np.flatnonzero(np.ptp(squares, axis=0) > 0)
    influence = squares[:, live] / (2 * squares[:, live].mean(axis=0))
    covariance = np.atleast_2d(np.cov(influence.T)) / len(squares)
    return Uncertainty.from_covariance([f"scales[{line}]" for line in live], covariance)


def _heavier_tails(losses: Losses, choices: Choices) -> Iterator[str]:
    advice = (
        "Leave the family and the components out, for a tail that goes on past the data."
        if choices.is_mixture
        else "The events' totals show no such tail; for this line's own, fit it alone."
    )
    for line, name in enumerate(losses.names):
        alone = Losses(losses.amounts[:, [line]], losses.censored[:, [line]], (name,))
        if (tail := choose_tail(_totals(alone, 0.0)[0])) and tail.is_clearly_heavy:
            yield (
                f"The tail of {name!r} is heavier than a mixture's, which stops near the largest "
                f"claim: its index is about {1 / tail.shape:.2g}, from the {tail.claims.rows:,} "
                f"claims above {tail.start:,.6g}. Its capital will be too low. {advice}"
            )
