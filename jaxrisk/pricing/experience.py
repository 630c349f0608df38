"""Experience rating: what each layer would have paid in past years, at today's level."""

import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import numpy as np

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.parameters import on_host
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.fit.book.choices import Choices
from jaxrisk.fit.book.period import FIRST_YEAR, LAST_YEAR, Period, scales_for
from jaxrisk.fit.losses import Losses
from jaxrisk.models.reinsurance import premiums
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.pricing.layers import GivenLayers, named_layers
from jaxrisk.risk.reinsurance.results import as_frame, cell
from jaxrisk.risk.results.result import Result, Table

# A larger factor to ultimate is a percentage, or a year too young to say anything.
_MOST_DEVELOPMENT = 50.0
# Claims may be withdrawn, but factors below this are shares reported, given the wrong way up.
_LEAST_DEVELOPMENT = 0.8

Yearly = Mapping[int, float]


class DatedLosses(Protocol):
    """A `LossTable`."""

    def _period(self, date: str | None, date_order: str | None) -> Period: ...

    def _parts(self) -> dict[str, tuple[Losses, np.ndarray]]: ...


class BurningCost(Result):
    """What some layers would have paid. Tables have a row for each year, a column for each layer.

    Attributes:
        years: The years of experience.
        claims: The number of trended claims that pass the attachment.
        in_layer: Their sum in 100% of the layer, before any annual term.
        weights: The year's exposure over that of `to_year`, divided by its development factor.
            It is 0 where the reporting threshold, once trended, is above the attachment.
        as_if: What the treaty pays on `in_layer / weights`; NaN for a year of no weight.
        names: The layers' names.
        to_year: The year whose money and exposure the figures are in.
        note: What was assumed, and what may bias the figures.
    """

    years: np.ndarray
    claims: np.ndarray
    in_layer: np.ndarray
    weights: np.ndarray
    as_if: np.ndarray
    _layers: tuple[Treaty, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    to_year: int = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def effective_years(self) -> np.ndarray:
        """How many fully developed years of today's exposure the experience is worth."""
        return self.weights.sum(axis=0)

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.nansum(self.weights * values, axis=0) / self.effective_years

    @property
    def mean(self) -> np.ndarray:
        """Each layer's burning cost: the mean of `as_if` under `weights`."""
        return self._weighted(self.as_if)

    @property
    def standard_error(self) -> np.ndarray:
        """Of `mean`, from the years' spread; NaN from one year. A few claims understate it."""
        others = (self.weights > 0).sum(axis=0) - 1
        spread = self._weighted((self.as_if - self.mean) ** 2)
        return np.sqrt(spread / np.where(others > 0, others, np.nan))

    def to_pandas(self) -> Any:
        """`as_if`, by year and layer."""
        return as_frame("year", self.years, dict(zip(self.names, self.as_if.T, strict=True)))

    def _table(self) -> Table:
        rows = [
            [str(year), *map(cell, row)] for year, row in zip(self.years, self.as_if, strict=True)
        ]
        rows.append(["burning cost", *map(cell, self.mean)])
        rows.append(["standard error", *map(cell, self.standard_error)])
        rows.append(["claims", *map(str, (self.claims * (self.weights > 0)).sum(axis=0))])
        return f"Recoveries as if in {self.to_year}", ["year", *self.names], rows, self.note


class _PastClaims(NamedTuple):
    """`amounts` has a row for each event and a column for each line that it hits."""

    amounts: np.ndarray
    period: Period
    censored: int = 0


def _of_years(given: Mapping[int, Sequence[float]]) -> _PastClaims:
    if not len(given) or not all(_is_year(year) for year in given):
        raise ValueError(f"losses must map each year to its claims, but is {given!r:.80}.")
    each = [np.ravel(checked_argument(f"losses[{y}]", x, NONNEGATIVE)) for y, x in given.items()]
    years = np.arange(min(given), max(given) + 1, dtype=int)
    places = np.repeat([int(year) - years[0] for year in given], list(map(len, each)))
    return _PastClaims(
        np.concatenate(each)[:, None], Period(years, np.ones(len(years)), places, "")
    )


def _is_year(year: object) -> bool:
    return isinstance(year, numbers.Real) and year in range(FIRST_YEAR, LAST_YEAR + 1)


def _of_listing(losses: DatedLosses, date: str | None, date_order: str | None) -> _PastClaims:
    if not hasattr(losses, "_parts"):
        raise ValueError(
            "losses must be what rk.read_losses returns, or a dict of each year's claims, but is "
            f"{losses!r:.80}."
        )
    period, (parts, rows) = (
        losses._period(date, date_order),
        zip(*losses._parts().values(), strict=True),
    )
    period = period._replace(places=period.places[np.concatenate(rows)])
    censored = sum(int(part.censored.sum()) for part in parts)
    return _PastClaims(np.concatenate([part.amounts for part in parts]), period, censored)


def _within(claims: _PastClaims, years: Sequence[int]) -> _PastClaims:
    if not (np.shape(years) == (2,) and all(map(_is_year, years)) and years[0] <= years[1]):
        raise ValueError(
            f"years must be the first and the last, as in (2015, 2024), not {years!r:.40}."
        )
    span = np.arange(years[0], years[1] + 1, dtype=int)
    places = claims.period.years[claims.period.places] - span[0]
    kept = (places >= 0) & (places < len(span))
    period = claims.period._replace(years=span, covers=np.ones(len(span)), places=places[kept])
    return claims._replace(amounts=claims.amounts[kept], period=period)


def _development(given: Yearly | None, years: np.ndarray) -> np.ndarray:
    if given is None:
        return np.ones(len(years))
    if not hasattr(given, "items") or not all(_is_year(year) for year, _ in given.items()):
        raise ValueError(
            f"development must map years, such as 2024, to factors, but is {given!r:.80}."
        )
    factors = dict(given.items())
    for year, factor in factors.items():
        if not (
            isinstance(factor, numbers.Real)
            and _LEAST_DEVELOPMENT <= float(factor) <= _MOST_DEVELOPMENT
        ):
            raise ValueError(
                f"development for {year} is {factor!r:.40}, but must be the ultimate number of "
                f"claims over the number reported, from {_LEAST_DEVELOPMENT} to "
                f"{_MOST_DEVELOPMENT:g}, such as 1.25."
            )
    first = min(factors, default=years[0])
    if missing := [year for year in years.tolist() if year >= first and year not in factors]:
        raise ValueError(
            f"development has no factor for {missing[0]}. Only the years before its first may be "
            "left out, as fully developed."
        )
    return np.array([factors.get(year, 1.0) for year in years.tolist()], float)


def _in_layer(treaty: Treaty, amounts: np.ndarray) -> np.ndarray:
    low, width = map(on_host, treaty._claim_layer)
    return np.clip(
        (amounts.sum(axis=1, keepdims=True) if treaty.per_event else amounts) - low, 0, width
    )


def _remarks(
    claims: _PastClaims, layers: dict[str, Treaty], money: np.ndarray, threshold: float | None
) -> Iterator[str]:
    if claims.censored:
        yield f"{claims.censored:,} claims are only lower bounds, so the figures may be too low."
    totals = claims.amounts.sum(axis=1)
    least = totals[totals > 0].min(initial=np.inf) if threshold is None else threshold
    for name, treaty in layers.items():
        hidden = claims.period.years[least * money > float(treaty._claim_layer[0])]
        if len(hidden) and threshold is not None:
            yield f"{name!r} leaves out {len(hidden)} years, whose trended threshold is inside it."
        elif len(hidden) and least < np.inf:
            yield (
                f"The smallest claim, {least:,.7g}, would be inside {name!r} once trended from "
                f"{hidden[0]}. If smaller ones were not listed, give `threshold=...`."
            )


def burning_cost(
    losses: DatedLosses | Mapping[int, Sequence[float]],
    layers: GivenLayers,
    *,
    inflation: float | Yearly | None = None,
    exposures: Yearly | None = None,
    development: Yearly | None = None,
    to_year: int | None = None,
    threshold: float | None = None,
    years: Sequence[int] | None = None,
    date: str | None = None,
    date_order: str | None = None,
) -> BurningCost:
    """What each layer would have paid in each past year, at the money and exposure of `to_year`.

    Each claim is trended and put through the layer. The year's sum is brought to level and
    developed, and then meets the annual terms. Years are averaged in proportion to their exposure
    over their development factor, so a small or a young year counts for less.

    Args:
        losses: A dated table from `read_losses`, or a dict of each year's claims.
        layers: As for `layer_table`.
        inflation: The yearly trend in claim sizes, such as 0.04, or an index by year.
        exposures: A measure of volume by year, in constant money, such as on-level premium. It
            must include `to_year`.
        development: By year, the ultimate number of claims over the number reported so far. Years
            before the first given are taken as fully developed.
        to_year: The year that is priced; by default the last of the series, or of the losses.
        threshold: The amount below which claims were not listed, in each year's own money. A
            layer leaves out the years in which that, once trended, is above its attachment.
        years: The first and the last year of experience, if not those of the losses. Give it if
            a year at either end had no claim.
        date: The table's column of dates or years, if it has several.
        date_order: "dmy", "mdy" or "ymd", for dates that read both ways.

    Returns:
        Each layer's recoveries by year, and their weighted `mean`.

    Example:
        >>> claims = {2022: [300, 900], 2023: [], 2024: [650]}
        >>> layer = rk.Treaty(attachment=500, limit=500)
        >>> burnt = rk.burning_cost(claims, layer, inflation=0.1, development={2024: 2})
        >>> print(f"{burnt.mean[0]:.0f} from {burnt.effective_years[0]} years")
        260 from 2.5 years
    """
    layers = named_layers(layers)
    claims = (
        _of_years(losses) if isinstance(losses, Mapping) else _of_listing(losses, date, date_order)
    )
    claims = claims if years is None else _within(claims, years)
    if threshold is not None:
        threshold = float(checked_argument("threshold", threshold, NONNEGATIVE))
    period, choices = (
        claims.period,
        Choices(inflation=inflation, exposures=exposures, to_year=to_year),
    )
    scales = scales_for(period, choices, ["the losses"])
    level = period.covers * scales.exposures.get("the losses", 1.0)
    level = level / _development(development, period.years)
    trended, columns = claims.amounts * scales.money[period.places, None], []
    for treaty in layers.values():
        inside = _in_layer(treaty, trended)
        counts, sums = (
            np.bincount(period.places, x.sum(axis=1), len(level)) for x in (inside > 0, inside)
        )
        is_seen = (threshold or 0.0) * scales.money <= float(treaty._claim_layer[0]) * (1 + 1e-12)
        paid = premiums.account(treaty).recovery.at(sums / level)
        columns.append((counts.astype(int), sums, level * is_seen, np.where(is_seen, paid, np.nan)))
    notes = [period.caution, *_remarks(claims, layers, scales.money, threshold)]
    notes += ["Claims are not trended."] * (inflation is None)
    notes += ["Every year is taken to have the same exposure."] * (exposures is None)
    notes += ["Every claim is taken to have been reported."] * (development is None)
    if years is None and not isinstance(losses, Mapping):
        notes.append(
            f"The experience is taken as {period.length:.4g} years, from the claims' dates."
        )
    tables: Any = (np.column_stack(column) for column in zip(*columns, strict=True))
    fields: Any = period.years, *tables, tuple(layers.values()), tuple(layers), scales.year
    return BurningCost(*fields, note=" ".join(filter(None, notes)))
