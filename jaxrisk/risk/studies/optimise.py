"""Choosing retentions, shares or a business mix."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.results import as_frame
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe, warn
from jaxrisk.risk.studies.choices import Bounds, Build, ChoiceCube
from jaxrisk.risk.studies.economics import Economics, Income, Terms, ValuedChoice
from jaxrisk.risk.studies.search import require_number, require_steps, search
from jaxrisk.risk.studies.valuing import value_quietly
from jaxrisk.risk.studies.variables import Subject, viewed
from jaxrisk.runtime.tiers import task

if TYPE_CHECKING:
    import pandas

# From the profit and the capital: a figure to minimise, and its slopes in the two.
Goal = Callable[[np.ndarray], tuple[float, np.ndarray]]
# A search stops when a step gains less than a tenth of what the valuations can tell, held between
# these shares of the goal's swing across the bounds.
_LEAST_GAIN, _MOST_GAIN = 1e-9, 1e-4


class Optimum(Result):
    """The best choice that a search found.

    Attributes:
        parameters: The names of the values that were chosen.
        values: Those values.
        model: The model or the `Reinsured` that has them, with a premium in every treaty.
        profit: The income, less the mean of the year's whole cost.
        capital: The measure of the year's whole cost, by default less its mean.
        cost: The expected cost of the reinsurance: its premiums, less commissions and recoveries.
        allocation: The measure of the year's whole cost, split by line.
        converged: Whether the search ended at a local optimum.
        error: The largest estimated relative error of the mean, the measure and the premiums.
        ok: Whether the search converged, and `error` is within `rtol`.
        note: Why it is not `ok`, and how the model was valued if that was unusual.
    """

    values: Array
    profit: Array
    capital: Array
    cost: Array
    error: Array
    ok: Array
    model: Subject
    allocation: Allocation
    parameters: tuple[str, ...] = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def return_on_capital(self) -> float:
        """`profit / capital`, or NaN if no capital is needed."""
        return float(self.profit) / float(self.capital) if float(self.capital) > 0 else np.nan

    @property
    def method(self) -> str:
        """The name of the method that gave the capital."""
        return self.allocation.method

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each parameter, with its value."""
        return as_frame("parameter", self.parameters, {"value": self.values})

    def _table(self) -> Table:
        pairs = [*zip(self.parameters, np.asarray(self.values), strict=True)]
        pairs += [
            ("cost of reinsurance", self.cost),
            ("profit", self.profit),
            ("capital", self.capital),
        ]
        verdict = accuracy(self.error, self.ok, self.allocation._rtol, self.method)
        title = f"The best choice under {describe(self.allocation._method[0])}"
        rows = [[name, number(float(value))] for name, value in pairs]
        return title, ["", "value"], rows, f"{verdict} {self.note}".rstrip()


def weighted(profit_weight: float, capital_weight: float) -> Goal:
    weights = np.array([-profit_weight, capital_weight])
    return lambda figures: (float(weights @ figures), weights)


def _less_return(figures: np.ndarray) -> tuple[float, np.ndarray]:
    profit, capital = figures[0], figures[1] if figures[1] > 0 else np.nan
    return -profit / capital, np.array([-1, profit / capital]) / capital


def best_choice(
    economics: Economics,
    goal: Goal,
    start: ValuedChoice,
    max_steps: int,
    most_capital: float | None = None,
) -> tuple[ValuedChoice, str]:
    """With the reason, if the search did not converge."""
    first, weights = goal(start.figures)
    swings = np.linalg.norm(start.slopes, axis=1)
    if not (swing := np.abs(weights) @ swings):
        return start, "no parameter moves the goal at the start"
    amounts = np.abs([float(start.mean.total), float(start.capital.total)])
    gain = np.clip(economics.rtol / 10 * np.abs(weights) @ amounts / swing, _LEAST_GAIN, _MOST_GAIN)
    capital_swing = swings[1] or amounts[1]

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if (outcome := economics.at(point)) is None:
            return None
        value, weights = goal(outcome.figures)
        room = (most_capital or 0.0) - outcome.figures[1]
        slopes = np.array([weights @ outcome.slopes / swing, -outcome.slopes[1] / capital_swing])
        return np.array([(value - first) / swing, room / capital_swing]), slopes

    cube, kinds = np.tile([0.0, 1.0], (len(start.point), 1)), ["ineq"] * (most_capital is not None)
    found = search(evaluate, start.point, cube, kinds, float(gain), max_steps)
    return economics.at(found.point) or start, found.problem


def as_optimum(economics: Economics, outcome: ValuedChoice, problem: str) -> Optimum:
    mean, gross = outcome.mean, viewed(outcome.subject, "gross")
    gross_mean = mean if gross is outcome.subject else value_quietly(gross, Mean(), economics.rtol)
    cost, error = (
        float(mean.total) - float(gross_mean.total),
        max(outcome.error, float(gross_mean.error)),
    )
    notes = [problem and f"The search did not converge: {problem}.", outcome.capital.note]
    if error > economics.rtol:
        notes.append(f"The estimated error is {error:.1e}, above rtol={economics.rtol:g}.")
    ok = not problem and error <= economics.rtol
    arrays = jax.device_put((outcome.vector, *outcome.figures, *np.array([cost, error]), ok))
    labels, note = economics.choices.labels, " ".join(filter(None, notes))
    values, profit, capital, whole_cost, worst, all_ok = arrays
    return Optimum(
        values,
        profit,
        capital,
        whole_cost,
        worst,
        all_ok,
        outcome.subject,
        outcome.capital,
        labels,
        not problem,
        note,
    )


@task("optimising")
def optimise(
    model: Subject | Build,
    bounds: Bounds,
    measure: Measure,
    *,
    objective: Literal["cost", "return"] = "cost",
    cost_of_capital: float = 0.1,
    income: Income = 0.0,
    includes_mean: bool = False,
    pricing: Measure | None = None,
    loading: float = 0.0,
    rtol: float | None = None,
    max_steps: int = 100,
) -> Optimum:
    """Choose some parameters, within bounds, for the least cost or the best return on capital.

    With Y the year's whole cost, premiums included, `profit` is `income - E[Y]` and `capital` is
    `measure(Y) - E[Y]`. The search is SciPy's SLSQP on exact gradients, so its optimum is local.

    Args:
        model: A model or a `Reinsured`, from which the search starts. For terms that are tied
            together, a JAX function from a dict of the values to either; it starts in the middle.
        bounds: The names to choose, as in `with_parameters`, each with its `(low, high)`.
        measure: The risk measure that sets the capital.
        objective: "cost" minimises `cost_of_capital * capital - profit`: with the gross book fixed,
            the cost of reinsurance and of capital. "return" maximises `profit / capital`.
        cost_of_capital: What a unit of capital costs in a year.
        income: The premiums earned, less expenses: a number, or a JAX function of the values' dict.
        includes_mean: Whether capital is the measure itself, as in `return_on_capital`.
        pricing: How each treaty without a premium is priced at each step, by `treaty_premium`:
            `Mean()`, or a distortion.
        loading: Those prices are multiplied by `1 + loading`.
        rtol: The relative error allowed in each valuation. The default is `allocate`'s.
        max_steps: The most steps that the search may take.

    Returns:
        An `Optimum`. If the search did not converge, it warns and is not `ok`.

    Example:
        >>> line = rk.Exponential(100)
        >>> cover = rk.Reinsured(line, rk.Treaty(attachment=50))
        >>> best = rk.optimise(
        ...     cover, {"treaties.attachment": (10, 400)}, rk.TVaR(0.99),
        ...     cost_of_capital=0.1, pricing=rk.Mean(), loading=0.5,
        ... )
        >>> print(best.values.round(-1), f"{best.cost:.0f}", best.converged)
        [180.] 8 True
    """
    if objective not in ("cost", "return"):
        raise ValueError(f"objective must be 'cost' or 'return', but is {objective!r:.80}.")
    require_number("cost_of_capital", cost_of_capital, 0)
    if cost_of_capital > 1:
        raise ValueError(f"cost_of_capital is {cost_of_capital}. For a percentage, divide by 100.")
    require_steps(max_steps)
    terms = Terms(measure, pricing, loading, income, includes_mean)
    economics = Economics(ChoiceCube(model, bounds), terms, rtol)
    goal = weighted(1, cost_of_capital) if objective == "cost" else _less_return
    if np.isnan(goal(economics.start.figures)[0]):
        raise ValueError("The capital is not positive at the start, so it has no return.")
    best = as_optimum(economics, *best_choice(economics, goal, economics.start, max_steps))
    if objective == "return" and best.profit <= 0:
        raise ValueError(
            "No choice was found that makes a profit, and a loss looks smaller on more capital. "
            "Pass the premiums earned as income=."
        )
    if not best.ok:
        warn(best.note)
    return best
