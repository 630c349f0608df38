"""The years in which the losses were collected, and how each compares with the year modelled."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.fit.book.choices import Choices, require_positive

# A larger rate is nearly always a percentage written without its sign.
_MOST_INFLATION = 1.0
FIRST_YEAR, LAST_YEAR = 1800, 2200


class Period(NamedTuple):
    """Calendar `years`, the part of each that the table `covers`, and each row's place in them."""

    years: np.ndarray
    covers: np.ndarray
    places: np.ndarray
    column: str
    caution: str = ""

    @property
    def length(self) -> float:
        return float(self.covers.sum())

    def counts(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.places[rows], minlength=len(self.years)).astype(float)


class Scales(NamedTuple):
    """For each year: what its money is worth in `year`, and its exposure over that year's."""

    year: int
    money: np.ndarray
    exposures: dict[str, np.ndarray]


def _is_yearly(given: Any) -> bool:
    return hasattr(given, "items") and not any(hasattr(x, "items") for _, x in given.items())


def _series(name: str, given: Any) -> dict[int, float]:
    if not _is_yearly(given) or not len(given):
        raise ValueError(f"{name} must map each year to a number, but is {given!r:.80}.")
    for year, value in given.items():
        if not (isinstance(year, numbers.Real) and year in range(FIRST_YEAR, LAST_YEAR + 1)):
            raise ValueError(f"{name} has {year!r:.40} where a year such as 2020 belongs.")
        require_positive(f"{name} for {year}", value)
    return {int(year): float(value) for year, value in given.items()}


def _exposures(given: Any, parts: Sequence[str]) -> dict[str, dict[int, float]]:
    if given is None:
        return {}
    if _is_yearly(given) or not hasattr(given, "items"):
        return dict.fromkeys(parts, _series("exposures", given))
    if missing := [name for name in parts if name not in given]:
        raise ValueError(
            f"exposures has none for {missing[0]!r}. Give one series for the whole table, or for "
            "a listing one for each line."
        )
    return {name: _series(f"exposures of {name!r}", given[name]) for name in parts}


def _against(name: str, series: Mapping[int, float], years: np.ndarray, target: int) -> np.ndarray:
    if missing := [year for year in (*years.tolist(), target) if year not in series]:
        raise ValueError(
            f"{name} has no value for {missing[0]}. It needs every year from {years[0]} to "
            f"{years[-1]}, and {target}, which is the year modelled."
        )
    return np.array([series[year] for year in years.tolist()]) / series[target]


def thresholds_for(period: Period, given: Mapping[int, float]) -> np.ndarray:
    series, years = _series("threshold", given), period.years.tolist()
    if missing := [year for year in years if year not in series]:
        raise ValueError(
            f"threshold has no value for {missing[0]}. It needs every year from {years[0]} to "
            f"{years[-1]}."
        )
    return np.array([series[year] for year in years])


def scales_for(period: Period, choices: Choices, parts: Sequence[str]) -> Scales:
    """The year modelled is the last that every series reaches, or else the last of the table."""
    rate, years = choices.inflation, period.years
    index = None if rate is None or isinstance(rate, numbers.Real) else _series("inflation", rate)
    exposures = _exposures(choices.exposures, parts)
    ends = [max(series) for series in (index, *exposures.values()) if series]
    year = min(ends, default=int(years[-1])) if choices.to_year is None else choices.to_year
    if year not in range(FIRST_YEAR, LAST_YEAR + 1):
        raise ValueError(f"`to_year=...` must be a year such as 2030, but is {year!r:.40}.")
    if index:
        money = 1 / _against("The inflation index", index, years, year)
    elif not abs(rate := float(rate or 0)) < _MOST_INFLATION:
        raise ValueError(
            f"inflation is {rate:g}, which is {rate:.0%} a year. Write 3% as `inflation=0.03`, "
            "and give an index for a rate of 100% or more."
        )
    else:
        money = (1.0 + rate) ** (year - years)
    sizes = {name: _against("The exposure", x, years, year) for name, x in exposures.items()}
    return Scales(int(year), money, sizes)
