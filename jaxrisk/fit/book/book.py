"""`fit_losses`: a claim size and a count for each line of a listing, or for a table's events."""

import contextlib
import warnings
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.precision import require_x64
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.fit.book.choices import YEARLY, Choices, is_by_year, read_choices
from jaxrisk.fit.book.means import cautions_on_means
from jaxrisk.fit.book.period import Period, Scales, scales_for, thresholds_for
from jaxrisk.fit.book.result import BookFit, Part
from jaxrisk.fit.book.sizes import Size, fit_size
from jaxrisk.fit.book.thresholds import evens_the_counts, shares_recorded, yearly_edges
from jaxrisk.fit.book.yearly import Annual, average_count, fitted_count, given_count, thin_years
from jaxrisk.fit.counts import trend_of
from jaxrisk.fit.losses import Losses
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import FitWarning
from jaxrisk.fit.sizes.edge import sharp_edge
from jaxrisk.models.compound import Compound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.runtime.tiers import task

_ASK_FOR_YEARS = "give `claims_per_year=...` or `years=...`."
# A total that was rounded in the file may fall short of its threshold by this share.
_ROUNDING = 1e-4


class Source(Protocol):
    """A `LossTable`."""

    @property
    def rows(self) -> int: ...

    @property
    def dated(self) -> bool: ...

    @property
    def cautions(self) -> tuple[str, ...]: ...

    @property
    def description(self) -> str: ...

    def _period(self, date: str | None, date_order: str | None) -> Period: ...

    def _parts(self) -> dict[str, tuple[Losses, np.ndarray]]: ...


@task("fitting")
def fit_losses(losses: Source, family: Any = None, **options: Any) -> BookFit:
    """A model of a year, from the table that `read_losses` returns. It is `jaxrisk fit`.

    Each line of a listing gets its own claim size, as by `fit_severity`, and its own count, as by
    `fit_count`. Events that hit several lines get one count. Their total is fitted and
    `Apportioned` if its tail is heavy, and otherwise they are fitted by `fit_mixed_gamma`.

    Args:
        losses: What `read_losses` returns.
        family: A class of claim sizes, or `MixedGamma` or `MixedErlang` for those mixtures. By
            default the best candidate, whose tail is held to the claims' mean if it has none.
        **options: For the size, `threshold`, `tail_from` and `cap`, each one amount or a dict by
            line; `inflation`, a rate or a dict of an index by year; and `to_year`. A `threshold`
            may also be a dict by year, or "yearly" to see each year's in its claims. For the
            count, `exposures`, a dict by year or one such for each line; `trend`, `count`,
            `mixing_cv`, `date` and `date_order`; and without dates `years`, `claims_per_year` or
            `per_event`. A mixture takes `components`, `max_components`, `seed` and `progress`.

    Returns:
        The fit, whose `model` is that of a year. Printed, it has each line's fitted mean beside
        its observed one.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "claims.csv"
        >>> _ = path.write_text("Paid\\n" + "\\n".join(f"{i * i}.5" for i in range(40)))
        >>> fit = rk.fit_losses(rk.read_losses(path), rk.Exponential, years=4)
        >>> round(fit.observed_means["Paid"]), round(fit.fitted_means["Paid"])
        (5140, 5140)
    """
    require_x64()
    if not hasattr(losses, "_parts"):
        raise ValueError(f"fit_losses takes what rk.read_losses returns, but got {losses!r:.80}.")
    parts = losses._parts()
    apart = [name for name, (own, _) in parts.items() if len(own.names) == 1]
    fit = _Book(losses, parts, read_choices(family, options, apart)).fit()
    for caution in fit.cautions[len(losses.cautions) :]:  # The reader has warned of its own.
        warnings.warn(caution, FitWarning, stacklevel=3)
    return fit


def _period(losses: Source, choices: Choices) -> Period | None:
    """Dates are read if they can be, but a number of years or of claims makes them optional."""
    needed = choices.date or choices.inflation is not None or choices.needs_yearly_counts
    if needed or (
        losses.dated and not (choices.years or choices.claims_per_year or choices.per_event)
    ):
        return losses._period(choices.date, choices.date_order)
    if choices.years and losses.dated:
        with contextlib.suppress(ValueError):
            return losses._period(choices.date, choices.date_order)
    return None


class _Thresholds(NamedTuple):
    """Each year's, in its own money. `explain_trend` says that they move, but were not followed."""

    amounts: np.ndarray
    cautions: tuple[str, ...] = ()
    explain_trend: bool = False


class _Book:
    def __init__(
        self, source: Source, parts: dict[str, tuple[Losses, np.ndarray]], choices: Choices
    ) -> None:
        self.rows, self.parts, self.choices = source.rows, parts, choices
        self.notes, self.cautions = [source.description], list[str]()
        self.cautions_of_file = source.cautions
        self.period = period = _period(source, choices)
        self.scales = (
            scales_for(period, choices, list(parts)) if period else Scales(0, np.ones(1), {})
        )
        self.by_year = bool(period) and not (choices.claims_per_year or choices.per_event)
        if period and choices.years and not np.isclose(choices.years, period.length):
            if choices.needs_yearly_counts:
                raise ValueError(
                    f"The dates cover {period.length:.4g} years, not {choices.years:g}, so the "
                    "yearly numbers of claims are not known. Leave `years=...` out."
                )
            self.by_year = False
        self.yearly = bool(self.by_year or choices.years or choices.claims_per_year)
        if not self.yearly and (len(parts) > 1 or choices.mixing_cv):
            what = "`mixing_cv=...`" if choices.mixing_cv else "A listing of several lines"
            raise ValueError(f"{what} needs an annual count: {_ASK_FOR_YEARS}")
        totals = np.concatenate([own.amounts.sum(axis=1) for own, _ in parts.values()])
        self.edge = sharp_edge(totals[totals > 0])

    def fit(self) -> BookFit:
        self._remark_on_the_table()
        parts = tuple(self._part(name, *part) for name, part in self.parts.items())
        self.cautions += cautions_on_means(parts, self.choices)
        models = {part.name: _model(part) for part in parts}
        model, lines = next(iter(models.values())), parts[0].size.losses.names
        if len(parts) > 1 or model.names != lines:
            model = Portfolio(models)
        cautions = (*self.cautions_of_file, *self.cautions)
        return BookFit(model, self.rows, cautions, tuple(self.notes), parts)

    def _remark_on_the_table(self) -> None:
        period, scales = self.period, self.scales
        if len(self.parts) > 1:
            self.notes.append("Each line is fitted apart, and is independent of the others.")
        if any(own.censored.any() for own, _ in self.parts.values()):
            self.notes.append("The fitted law is that of the losses before any limit.")
        if not self.yearly:
            self.notes.append("The model is of ONE event, not of a year.")
            if not self.choices.per_event:
                self.cautions.append(
                    f"The table has no dates. For annual capital, {_ASK_FOR_YEARS}"
                )
        if period and self.by_year:
            first, last = period.years[[0, -1]]
            self.notes.append(f"The years are {first} to {last}, by {period.column!r}.")
            self.cautions += [period.caution] * bool(period.caution)
            sizes = list(scales.exposures.values())
            self.cautions += thin_years(period, np.mean(sizes or [1.0], axis=0))
        if period and self.choices.inflation is not None:
            self.notes.append(
                f"Amounts are in the money of {scales.year}, which `to_year=...` changes: those "
                f"of {period.years[0]} are multiplied by {scales.money[0]:.4g}."
            )
        if scales.exposures:
            self.notes.append(f"Counts are for the exposure of {scales.year}.")

    def _part(self, name: str, losses: Losses, rows: np.ndarray) -> Part:
        choices, notes = self.choices.of_line(name), list[str]()
        prefix = f"{name}: " * (len(self.parts) > 1)
        places = self.period.places[rows] if self.period else 0 * rows
        money = self.scales.money
        try:
            thresholds = self._thresholds(name, losses.amounts.sum(axis=1), places, choices)
            today = losses._replace(amounts=losses.amounts * money[places, None])
            cuts = thresholds.amounts * money
            size = fit_size(today, cuts[places], choices, self.yearly)
            annual = self._annual(name, size, rows[size.kept], cuts)
        except ValueError as error:
            raise ValueError(f"{name!r:.80}: {error}") from None
        if annual and thresholds.explain_trend:
            annual = annual._replace(cautions=())
        if cuts.any() and isinstance(size.fit, LawFit):
            seen = " The amounts start abruptly there." * (choices.threshold is None)
            notes.append(f"The model is of claims of {size.claims.floor:,.7g} or more.{seen}")
        if nil := np.count_nonzero(~size.kept):
            notes.append(f"{nil:,} rows cost nothing, and are left out of the size and the count.")
        notes += [*size.fit.notes, *([annual.note] if annual else [])]
        self.notes += [prefix + note for note in notes]
        self.cautions += [
            prefix + x
            for x in (*thresholds.cautions, *size.cautions, *(annual.cautions if annual else ()))
        ]
        return Part(name, size, annual)

    def _thresholds(
        self, name: str, totals: np.ndarray, places: np.ndarray, choices: Choices
    ) -> _Thresholds:
        given, each_year = choices.threshold, np.ones(len(self.scales.money))
        totals, places = totals[totals > 0], places[totals > 0]
        if given is None:
            fixed = max(self.edge, sharp_edge(totals)) * each_year
            return self._moving_thresholds(name, totals, places, choices) or _Thresholds(fixed)
        if not (isinstance(given, str) or is_by_year(given)):
            amounts = float(given) * each_year
        elif not self.period:
            raise ValueError("a threshold for each year needs the claims' dates or years.")
        elif isinstance(given, str):
            amounts = self._yearly_thresholds(totals, places)
        else:
            amounts = thresholds_for(self.period, given)
        if (below := totals < amounts[places] * (1 - _ROUNDING)).any():
            least = np.flatnonzero(below)[totals[below].argmin()]
            raise ValueError(
                f"{below.sum():,} claims are below the threshold of "
                f"{amounts[places[least]]:,.12g}, the least being {totals[least]:,.12g}. A "
                "threshold says that smaller claims were never recorded. To start the tail there, "
                "give `tail_from=...` instead."
            )
        return _Thresholds(amounts)

    def _yearly_thresholds(self, totals: np.ndarray, places: np.ndarray) -> np.ndarray:
        """A line with too few claims to show its own has those of the whole table."""
        assert self.period
        years = len(self.period.years)
        if (own := yearly_edges(totals, places, years)) and own.move:
            return own.amounts
        every = np.concatenate([part.amounts.sum(axis=1) for part, _ in self.parts.values()])
        when = np.concatenate([self.period.places[rows] for _, rows in self.parts.values()])
        if not (whole := yearly_edges(every[every > 0], when[every > 0], years)):
            raise ValueError("no year has enough claims to show its threshold. Give an amount.")
        return whole.amounts

    def _moving_thresholds(
        self, name: str, totals: np.ndarray, places: np.ndarray, choices: Choices
    ) -> _Thresholds | None:
        """They are followed unasked only where a trend would otherwise be fitted to them."""
        period, money = self.period, self.scales.money
        edges = period and len(totals) and yearly_edges(totals, places, len(period.years))
        if not (period and edges and edges.move):
            return None
        counts = np.bincount(places, minlength=len(period.years)).astype(float)
        exposures = period.covers * self.scales.exposures.get(name, 1.0)
        shares = shares_recorded(totals * money[places], places, edges.amounts * money)
        first, last = sorted([edges.amounts.argmin(), edges.amounts.argmax()])
        seen = (
            f"The reporting threshold seems to move: claims start at about "
            f"{edges.amounts[first]:,.3g} in {period.years[first]}, and at "
            f"{edges.amounts[last]:,.3g} in {period.years[last]}."
        )
        fixed = np.full(len(money), max(self.edge, sharp_edge(totals)))
        option = f'`threshold="{YEARLY}"`'
        if choices.inflation is None and not evens_the_counts(counts, exposures, shares):
            advice = f"If that is inflation, give `inflation=...`, and otherwise {option}."
            return _Thresholds(fixed, (f"{seen} {advice}",))
        if choices.trend and not choices.is_mixture:
            return _Thresholds(edges.amounts, (f"{seen} The size and the count allow for that.",))
        trend = trend_of(counts, exposures * shares)
        advice = (
            f"Years with a higher one lack their small claims. To allow for that, give {option}."
        )
        return _Thresholds(fixed, (f"{seen} {advice}",), not (trend and trend.is_clear))

    def _annual(self, name: str, size: Size, rows: np.ndarray, cuts: np.ndarray) -> Annual | None:
        """`cuts` are the years' thresholds, in the money of the year modelled."""
        choices, period = self.choices, self.period
        if choices.claims_per_year:
            return given_count(choices.claims_per_year * (len(rows) / self.rows), choices)
        if not (period and self.by_year):
            return average_count(len(rows), choices.years, choices) if choices.years else None
        exposures = period.covers * self.scales.exposures.get(name, 1.0)
        if np.ptp(cuts) and isinstance(size.fit, LawFit):
            # Fewer claims pass a higher threshold, as an old year's is in today's money.
            cuts = np.append(size.claims.floor, cuts) * (1 - 1e-12)
            passing = np.asarray(size.fit.model.sf(cuts))
            exposures = exposures * np.maximum(passing[1:] / passing[0], 1e-12)
        return fitted_count(period, period.counts(rows), exposures, choices)


def _model(part: Part) -> Model:
    law, paying = part.size.law, part.size.kept.mean()
    if part.annual:
        return Compound(part.annual.count, law)
    return law if paying == 1 else Compound(Binomial(1, paying), law)
