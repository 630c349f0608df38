"""Losses by return period: of the year's largest event, and of its total."""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import as_float_array, is_traced
from jaxrisk.methods.solve import solve, tolerance_for
from jaxrisk.models.catastrophe.maximum import NoEvents
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.risk.allocate import _remarks
from jaxrisk.risk.measures.tail import TVaR, VaR
from jaxrisk.risk.periods.largest_event import largest_event
from jaxrisk.risk.periods.results import ReinsuredPeriods, ReturnPeriods
from jaxrisk.risk.results.result import (
    reason_for,
    report,
    require_model,
    warn,
)
from jaxrisk.runtime.tiers import task

PERIODS = (2, 5, 10, 25, 50, 100, 200, 250, 500, 1000)
MAX_PERIODS = 1024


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
    model: Model | Reinsured,
    periods: ArrayLike | tuple[float, ...] = PERIODS,
    *,
    rtol: float | None = None,
    by_line: bool = False,
) -> Any:
    """The loss that is passed once in each of `periods` years, and the mean of such years' losses.

    These are the VaR and the TVaR at the level `1 - 1 / period`. Both are given for the year's
    largest event (OEP) and for its total (AEP).

    Args:
        model: A model, or a `Reinsured`.
        periods: Up to 1,024 numbers of years, each above 1.
        rtol: The relative error allowed. By default it suits the method, as in `allocate`.
        by_line: Whether to split the total's figures among the lines, by the Euler rule.

    Returns:
        A `ReturnPeriods`. For a `Reinsured`, a `ReinsuredPeriods` with one for each of `gross`,
        `ceded` and `net`.

    Example:
        >>> cover = rk.Reinsured(rk.Exponential(100), rk.Treaty(attachment=300))
        >>> table = rk.return_periods(cover, [10, 100])
        >>> print(*(f"{side.aggregate[1]:.1f}" for side in (table.gross, table.ceded, table.net)))
        460.5 160.5 300.0
    """
    if not isinstance(model, Reinsured):
        require_model(model)
    if is_traced((model, periods)):
        raise ValueError(
            "return_periods cannot be traced. Use allocate with VaR or TVaR, or the quantile of "
            "largest_event."
        )
    if isinstance(model, Model):
        return period_table(model, periods, tolerance_for(model, rtol), True, by_line)
    sides = (model.gross, model.ceded, model.net)
    return ReinsuredPeriods(
        *(return_periods(x, periods, rtol=rtol, by_line=by_line) for x in sides)
    )


def period_table(
    model: Model, periods: Any, rtol: float, events: bool, by_line: bool = False
) -> ReturnPeriods:
    years = _checked_periods(periods)
    levels = 1 - 1 / years
    solutions = [solve(model, x(levels)._question(by_line), rtol, None) for x in (VaR, TVaR)]
    var, tvar = (solution.estimate for solution in solutions)
    method = " and ".join(dict.fromkeys(solution.method for solution in solutions))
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
    parts = [as_float_array(each.parts) if by_line else None for each in (var, tvar)]
    ok, names = jax.device_put(np.bool_(error <= rtol)), model.names if by_line else ()
    return assemble(ReturnPeriods, *columns, ok, note, *parts, names, method, rtol)
