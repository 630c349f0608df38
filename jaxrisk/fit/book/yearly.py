"""The annual count of one line's claims, or of events."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.uncertainty import Uncertainty, uncertainty_of, with_uncertainty
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.fit.book.choices import Choices
from jaxrisk.fit.book.period import Period
from jaxrisk.fit.counts import fit_years, trend_note, trend_of
from jaxrisk.fit.ranking import LawFit

# A year with under a fifth of the usual claims is suspect, if the usual number is this or more.
_THIN_YEAR, _MANY_CLAIMS = 0.2, 30


class Yearly(NamedTuple):
    """`expected` is the fitted mean of each year's count in `counts`."""

    years: np.ndarray
    counts: np.ndarray
    expected: np.ndarray
    fit: LawFit[Any]


class Annual(NamedTuple):
    count: Any
    note: str
    cautions: tuple[str, ...] = ()
    yearly: Yearly | None = None


def _annual(rate: float, cv: float | None, error: float | None, basis: str) -> Annual:
    count = NegativeBinomial.from_mean(rate, cv) if cv else Poisson(rate)
    if error:
        with_uncertainty(count, Uncertainty(["rate"], [float(f"{error:.8g}")]))
    return Annual(count, _sentence(count, basis))


def _sentence(count: Any, basis: str) -> str:
    return f"The annual count is {type(count).__name__} with mean {float(count.rate):.6g}, {basis}."


def _basis(claims: int, years: float) -> str:
    return f"from {claims:,} in {years:.4g} year" + "s" * (years != 1)


def given_count(rate: float, choices: Choices) -> Annual:
    return _annual(rate, choices.mixing_cv, None, "as given")


def average_count(claims: int, years: float, choices: Choices) -> Annual:
    """A mixture has no sampling error of its own, and the count's alone would mislead."""
    error = math.sqrt(1 / claims + (choices.mixing_cv or 0) ** 2 / years)
    basis = _basis(claims, years)
    return _annual(claims / years, choices.mixing_cv, None if choices.is_mixture else error, basis)


def fitted_count(
    period: Period, counts: np.ndarray, exposures: np.ndarray, choices: Choices
) -> Annual:
    """`exposures` are each year's expected count, over that of the year modelled."""
    if choices.count not in (None, Poisson, NegativeBinomial):
        raise ValueError(
            f"count must be rk.Poisson or rk.NegativeBinomial, but is {choices.count!r:.80}."
        )
    basis, cautions = _basis(int(counts.sum()), period.length), ()
    trend = trend_of(counts, exposures)
    trend = trend if trend and trend.is_clear else None
    if trend and choices.trend:
        exposures = exposures * np.exp(trend.slope * (period.years - period.years[-1]))
        basis += f" at the level of {period.years[-1]}, by a trend of {trend.change:+.1%} a year"
    elif trend:
        advice = "Give `exposures=...`, or `trend=True` to fit the last year's level."
        cautions = (f"{trend_note(trend, counts, exposures)} {advice}",)
    plain = choices.mixing_cv or (choices.is_mixture and not choices.needs_yearly_counts)
    fit = fit_years(counts, exposures, Poisson if plain else choices.count)
    count, rate = fit.model, fit.parameters["rate"]
    if choices.mixing_cv:
        spread = choices.mixing_cv**2 * np.sum(exposures**2) / exposures.sum() ** 2
        count = _annual(rate, choices.mixing_cv, math.sqrt(1 / counts.sum() + spread), "").count
    if choices.is_mixture:
        count = dataclasses.replace(count)
    elif trend and choices.trend and (known := uncertainty_of(count)):
        # The end of a line is less sure than its middle.
        first, *rest = known.standard_errors
        errors = [float(f"{max(first, trend.last_error):.8g}"), *rest]
        with_uncertainty(count, known._replace(standard_errors=errors))
    yearly = Yearly(period.years, counts, rate * exposures, fit)
    return Annual(count, _sentence(count, basis), cautions, yearly)


def thin_years(period: Period, exposures: np.ndarray) -> Iterator[str]:
    """A mistyped date or an unfinished year lowers the rate, and widens the count."""
    counts, sizes = period.counts(np.arange(len(period.places))), exposures * period.covers
    usual = sizes * np.average(counts / sizes, weights=counts)
    if len(thin := np.flatnonzero((counts < _THIN_YEAR * usual) & (usual >= _MANY_CLAIMS))):
        more = f", and {len(thin) - 1:,} other years have few too" * (len(thin) > 1)
        yield (
            f"{period.years[thin[0]]} has {counts[thin[0]]:,.0f} claims where about "
            f"{usual[thin[0]]:,.0f} are usual{more}. If a date is mistyped or a year is "
            "incomplete, the count is wrong: mend the table, or give `exposures=...`."
        )
