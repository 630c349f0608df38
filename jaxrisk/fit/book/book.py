"""`fit_losses`: a claim size and a count for each line of a listing, or for a table's events."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.precision import require_x64
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.fit.book.choices import Choices, read_choices
from jaxrisk.fit.book.period import Period, Scales, scales_for
from jaxrisk.fit.book.result import BookFit, Part
from jaxrisk.fit.book.sizes import Size, fit_size
from jaxrisk.fit.book.yearly import Annual, average_count, fitted_count, given_count, thin_years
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

    `family` is a class of claim sizes, or `MixedGamma` or `MixedErlang` for those mixtures. The
    options for the size are `threshold`, `tail_from` and `cap`, each one amount or a dict by line;
    `inflation`, a rate or a dict of an index by year; and `to_year`. Those for the count are
    `exposures`, a dict by year or one such for each line; `trend`, `count`, `mixing_cv`, `date` and
    `date_order`; and without dates `years`, `claims_per_year` or `per_event`. A mixture takes
    `components`, `max_components`, `seed` and `progress`.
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
        self.cautions += _without_a_mean(parts, self.choices)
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
        money = self.scales.money[self.period.places[rows] if self.period else 0 * rows]
        try:
            threshold = self._threshold(losses, choices)
            today = losses._replace(amounts=losses.amounts * money[:, None])
            size = fit_size(today, threshold * money, choices, self.yearly)
            annual = self._annual(name, size, rows[size.kept], threshold)
        except ValueError as error:
            raise ValueError(f"{name!r:.80}: {error}") from None
        if threshold and isinstance(size.fit, LawFit):
            seen = " The amounts start abruptly there." * (choices.threshold is None)
            notes.append(f"The model is of claims of {size.claims.floor:,.7g} or more.{seen}")
        if nil := np.count_nonzero(~size.kept):
            notes.append(f"{nil:,} rows cost nothing, and are left out of the size and the count.")
        notes += [*size.fit.notes, *([annual.note] if annual else [])]
        self.notes += [prefix + note for note in notes]
        self.cautions += [
            prefix + x for x in (*size.cautions, *(annual.cautions if annual else ()))
        ]
        return Part(name, size, annual)

    def _threshold(self, losses: Losses, choices: Choices) -> float:
        totals = losses.amounts.sum(axis=1)
        totals = totals[totals > 0]
        if choices.threshold is None:
            return max(self.edge, sharp_edge(totals))
        if below := np.count_nonzero(totals < choices.threshold * (1 - _ROUNDING)):
            raise ValueError(
                f"{below:,} claims are below the threshold of {choices.threshold:,.12g}, the "
                f"least being {totals.min():,.12g}. A threshold says that smaller claims were "
                "never recorded. To start the tail there, give `tail_from=...` instead."
            )
        return float(choices.threshold)

    def _annual(self, name: str, size: Size, rows: np.ndarray, threshold: float) -> Annual | None:
        choices, period = self.choices, self.period
        if choices.claims_per_year:
            return given_count(choices.claims_per_year * (len(rows) / self.rows), choices)
        if not (period and self.by_year):
            return average_count(len(rows), choices.years, choices) if choices.years else None
        exposures = period.covers * self.scales.exposures.get(name, 1.0)
        if threshold and np.ptp(self.scales.money) and isinstance(size.fit, LawFit):
            # In today's money an old year's threshold was higher, so fewer claims passed it.
            cuts = np.append(size.claims.floor, threshold * self.scales.money) * (1 - 1e-12)
            passing = np.asarray(size.fit.model.sf(cuts))
            exposures = exposures * np.maximum(passing[1:] / passing[0], 1e-12)
        return fitted_count(period, period.counts(rows), exposures, choices)


def _model(part: Part) -> Model:
    law, paying = part.size.law, part.size.kept.mean()
    if part.annual:
        return Compound(part.annual.count, law)
    return law if paying == 1 else Compound(Binomial(1, paying), law)


def _without_a_mean(parts: tuple[Part, ...], choices: Choices) -> Iterator[str]:
    uncapped = [part for part in parts if choices.of_line(part.name).cap is None]
    if wild := [part for part in uncapped if part.size.tail_index <= 1]:
        names = ", ".join(f"{part.name!r} (index {part.size.tail_index:.2g})" for part in wild)
        largest = max(part.size.claims.amounts.max() for part in wild)
        yield (
            f"The fitted tail is so heavy that it has no finite mean for {names}. TVaR is then "
            "infinite. No real claim is unlimited: give the largest possible loss, such as the "
            "largest sum insured, as `cap=...`, or ask for VaR. The largest claim seen is "
            f"{largest:,.7g}."
        )
