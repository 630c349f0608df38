"""The most profit for each amount of capital."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.reinsurance.results import as_frame
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe, warn
from jaxrisk.risk.studies.choices import Bounds, Build, ChoiceCube
from jaxrisk.risk.studies.economics import Economics, Income, Terms, ValuedChoice
from jaxrisk.risk.studies.optimise import Optimum, as_optimum, best_choice, weighted
from jaxrisk.risk.studies.search import require_steps
from jaxrisk.risk.studies.variables import Subject
from jaxrisk.runtime.tiers import task

if TYPE_CHECKING:
    import pandas

MAX_POINTS = 200
# At each end, this weight on the other figure breaks ties, so that the end is itself efficient.
_TIE_BREAK = 1e-4


class Frontier(Result):
    """Choices that no other beats in both profit and capital, from the least capital up.

    Attributes:
        points: An `Optimum` for each. The other arrays have an entry for each of them.
    """

    points: tuple[Optimum, ...]

    def _each(self, name: str) -> np.ndarray:
        return np.array([getattr(point, name) for point in self.points])

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the values that were chosen."""
        return self.points[0].parameters

    @property
    def values(self) -> np.ndarray:
        """The chosen values, with shape `(points, parameters)`."""
        return self._each("values")

    @property
    def capital(self) -> np.ndarray:
        """The measure of the year's whole cost, by default less its mean."""
        return self._each("capital")

    @property
    def profit(self) -> np.ndarray:
        """The income, less the mean of the year's whole cost."""
        return self._each("profit")

    @property
    def cost(self) -> np.ndarray:
        """The expected cost of the reinsurance."""
        return self._each("cost")

    @property
    def converged(self) -> np.ndarray:
        """Whether each search ended at a local optimum."""
        return self._each("converged")

    @property
    def error(self) -> float:
        """The largest estimated relative error of any point."""
        return float(self._each("error").max())

    @property
    def ok(self) -> bool:
        """Whether every point is."""
        return bool(self._each("ok").all())

    @property
    def note(self) -> str:
        """How many points are not `ok`, and why the first is not."""
        if not (failed := [point for point in self.points if not point.ok]):
            return self.points[0].note
        return f"{len(failed)} of {len(self.points)} points are not ok. {failed[0].note}"

    @property
    def method(self) -> str:
        """The names of the methods that gave the capital."""
        return " and ".join(dict.fromkeys(point.method for point in self.points))

    def _columns(self) -> dict[str, np.ndarray]:
        return {"capital": self.capital, "profit": self.profit, "cost": self.cost}

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each point: its figures, whether it converged, and its values."""
        columns = self._columns() | {"converged": self.converged}
        names = (f"{name} (chosen)" if name in columns else name for name in self.parameters)
        chosen = dict(zip(names, self.values.T, strict=True))
        return as_frame("point", range(len(self.points)), columns | chosen)

    def _table(self) -> Table:
        columns, first = self._columns(), self.points[0].allocation
        rows = np.column_stack([*columns.values(), self.values[:, :8]])
        verdict = accuracy(self.error, self.ok, first._rtol, self.method)
        return (
            f"The efficient frontier under {describe(first._method[0])}",
            [*columns, *self.parameters[:8]],
            [list(map(number, row)) for row in rows],
            f"{verdict} {self.note}".rstrip(),
        )


def _next_start(
    economics: Economics, path: list[ValuedChoice], last: ValuedChoice, left: int
) -> ValuedChoice:
    """One more step like the one before, or else an even share of the way to the end."""
    here = path[-1].point
    step = here - path[-2].point if len(path) > 1 else (last.point - here) / left
    return economics.at(np.clip(here + step, 0, 1)) or path[-1]


@task("tracing the frontier")
def efficient_frontier(
    model: Subject | Build,
    bounds: Bounds,
    measure: Measure,
    *,
    points: int = 10,
    income: Income = 0.0,
    includes_mean: bool = False,
    pricing: Measure | None = None,
    loading: float = 0.0,
    rtol: float | None = None,
    max_steps: int = 100,
) -> Frontier:
    """The most profit, or the cheapest reinsurance, for evenly spaced amounts of capital.

    They run from the least capital that the bounds allow to that of the most profitable choice.
    `profit` and `capital` are as in `optimise`, and `plot.frontier` draws them.

    Args:
        model: A model, a `Reinsured`, or a JAX function from a dict of the values to either.
        bounds: The names to choose, as in `with_parameters`, each with its `(low, high)`.
        measure: The risk measure that sets the capital.
        points: How many choices to find, with the two ends.
        income: The premiums earned, less expenses: a number, or a JAX function of the values' dict.
        includes_mean: Whether capital is the measure itself, as in `return_on_capital`.
        pricing: How each treaty without a premium is priced: `Mean()`, or a distortion.
        loading: Those prices are multiplied by `1 + loading`.
        rtol: The relative error allowed in each valuation. The default is `allocate`'s.
        max_steps: The most steps that each search may take.

    Returns:
        A `Frontier`. If a search did not converge, it warns and is not `ok`.

    Example:
        >>> cover = rk.Reinsured(rk.Exponential(100), rk.Treaty(share=0.5))
        >>> frontier = rk.efficient_frontier(
        ...     cover, {"treaties.share": (0, 0.8)}, rk.TVaR(0.99),
        ...     points=3, pricing=rk.Mean(), loading=0.2,
        ... )
        >>> print(frontier.capital.round(), frontier.profit.round())
        [ 92. 276. 461.] [-116. -108. -100.]
    """
    if not isinstance(points, int | np.integer) or not 2 <= points <= MAX_POINTS:
        raise ValueError(
            f"points must be a whole number from 2 to {MAX_POINTS}, not {points!r:.80}."
        )
    require_steps(max_steps)
    terms = Terms(measure, pricing, loading, income, includes_mean)
    economics = Economics(ChoiceCube(model, bounds), terms, rtol)
    richest = weighted(1, _TIE_BREAK)
    last = best_choice(economics, richest, economics.start, max_steps)
    found = [best_choice(economics, weighted(_TIE_BREAK, 1), economics.start, max_steps)]
    capitals = np.linspace(found[0][0].figures[1], last[0].figures[1], points)
    for done, capital in enumerate(capitals[1:-1]):
        start = _next_start(economics, [x for x, _ in found], last[0], points - 1 - done)
        found.append(best_choice(economics, richest, start, max_steps, capital))
    frontier = Frontier(tuple(as_optimum(economics, *each) for each in (*found, last)))
    if not frontier.ok:
        warn(frontier.note)
    return frontier
