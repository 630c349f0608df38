"""Losses by return period: of the year's largest event, and of its total."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.errors import import_optional
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import as_float_array, is_traced
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.solve import solve
from jaxrisk.models.catastrophe.maximum import NoEvents
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.risk.allocate import _remarks
from jaxrisk.risk.measures.tail import TVaR, VaR
from jaxrisk.risk.periods.largest_event import largest_event
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import (
    Result,
    Table,
    accuracy,
    reason_for,
    report,
    require_model,
    warn,
)
from jaxrisk.runtime.tiers import task

PERIODS = (2, 5, 10, 25, 50, 100, 200, 250, 500, 1000)
MAX_PERIODS = 1024
COLUMNS = ("occurrence", "occurrence_tvar", "aggregate", "aggregate_tvar")


class ReturnPeriods(Result):
    """For each of `periods`, the VaR and the TVaR at the level `1 - 1 / period`.

    `occurrence` is of the year's largest event, and is NaN if the model has no events.
    `aggregate` is of the year's total.
    """

    periods: Array
    occurrence: Array
    occurrence_tvar: Array
    aggregate: Array
    aggregate_tvar: Array
    error: Array
    ok: Array
    note: str = eqx.field(static=True)

    def _columns(self) -> dict[str, np.ndarray]:
        """Those that the model has."""
        names = COLUMNS[2 * bool(np.isnan(self.occurrence).all()) :]
        return {name: np.asarray(getattr(self, name)) for name in names}

    def to_pandas(self) -> Any:
        """A row for each period."""
        pandas = import_optional("pandas", "tables")
        columns = {name: np.asarray(getattr(self, name)) for name in COLUMNS}
        return pandas.DataFrame(columns, pandas.Index(np.asarray(self.periods), name="period"))

    def _table(self) -> Table:
        columns = self._columns()
        rows = [
            [f"{period:,.10g}", *map(number, amounts)]
            for period, *amounts in zip(np.asarray(self.periods), *columns.values(), strict=True)
        ]
        header = ["years", *(name.replace("_tvar", " TVaR") for name in columns)]
        footer = f"{accuracy(self.error, self.ok)} {self.note}".rstrip()
        return "Losses by return period", header, rows, footer


def _checked_periods(periods: Any) -> np.ndarray:
    years = np.atleast_1d(as_float_array(periods))
    if years.ndim != 1 or not 1 <= len(years) <= MAX_PERIODS:
        raise ValueError(f"periods must be a list of 1 to {MAX_PERIODS:,} numbers of years.")
    if not (valid := (years > 1) & (years <= 1e12)).all():
        bad = years[valid.argmin()]
        hint = f" For the level {bad:g}, give {1 / (1 - bad):.6g}." if 0 < bad < 1 else ""
        raise ValueError(f"A return period is above 1 year and at most 1e12, but is {bad:g}.{hint}")
    return years


def simulated_years(model: Model) -> float:
    """The longest period that the model's year tables can tell from their worst year."""
    longest = np.inf
    for table in model._walk():
        if isinstance(table, YearTable):
            weights = np.ones(len(table.losses)) if table.weights is None else table.weights
            weights = np.asarray(weights)
            longest = min(longest, weights.sum() / weights[weights > 0].min())
    return longest


def _occurrence(model: Model, levels: np.ndarray, rtol: float) -> tuple[Any, Any, Any, str]:
    """The largest event's VaR and TVaR, their worst error, and a note."""
    largest = largest_event(model, rtol=rtol)
    (var, first), (tvar, second) = largest._in_tail(levels)
    error, note = np.max([first, second]), ""
    if not error <= rtol:
        warn(note := f"The occurrence losses have an estimated error of {error:.1e}.")
    return var, tvar, error, f"{note} {largest._remark}".strip()


@task("finding return periods")
def return_periods(
    model: Model, periods: ArrayLike | tuple[float, ...] = PERIODS, *, rtol: float = 1e-6
) -> ReturnPeriods:
    """The loss that is passed once in each of `periods` years, and the mean of such years' losses.

    Both are given for the year's largest event (OEP) and for its total (AEP).
    """
    require_model(model)
    if is_traced((model, periods)):
        raise ValueError(
            "return_periods cannot be traced. Use allocate with VaR or TVaR, or the quantile of "
            "largest_event."
        )
    return period_table(model, periods, check_rtol(rtol), events=True)


def period_table(model: Model, periods: Any, rtol: float, events: bool) -> ReturnPeriods:
    years = _checked_periods(periods)
    levels = 1 - 1 / years
    var, tvar = (
        solve(model, measure(levels)._question(False), rtol, None).estimate
        for measure in (VaR, TVaR)
    )
    causes = np.concatenate([var.errors, tvar.errors])
    report(causes, rtol, model)
    error, reason = causes.sum(axis=1).max(), reason_for(causes, rtol)
    notes = [reason and f"{reason.capitalize()}.", _remarks(model)]
    event = event_tvar = np.full(len(years), np.nan)
    try:
        if events:
            event, event_tvar, own, note = _occurrence(model, levels, rtol)
            error, notes = np.max([error, own]), [*notes, note]
    except NoEvents as refusal:
        notes.append(f"There are no occurrence losses. {refusal}")
    if years.max() > (longest := simulated_years(model)) * (1 + 1e-9):
        notes.append(f"Periods past the table's {longest:,.0f} years rest on its worst year alone.")
    columns = map(as_float_array, (years, event, event_tvar, var.total, tvar.total, error))
    note = " ".join(filter(None, notes))
    return assemble(ReturnPeriods, *columns, jax.device_put(np.bool_(error <= rtol)), note)
