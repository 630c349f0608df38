"""The smallest move of the parameters that takes capital to a given figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.reinsurance.results import as_frame, as_table
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, describe, warn
from jaxrisk.risk.studies.named import NamedParameters, Variable
from jaxrisk.risk.studies.search import Found, require_number, require_steps, search
from jaxrisk.risk.studies.valuing import capital_and_gradient, require_one_measure, value_quietly
from jaxrisk.risk.studies.variables import Subject, View, require_subject, viewed
from jaxrisk.runtime.tiers import task

if TYPE_CHECKING:
    import pandas

# No parameter moves more than this many times the distance that the first gradient predicts.
_REACH = 100


class ReverseStress(Result):
    """The nearest model whose capital is the target.

    Attributes:
        parameters: The labels of the parameters that were free to move.
        values: Their values at the start.
        stressed: Their values in the stress.
        moves: `stressed - values`, each in units of its scale.
        model: The stressed model.
        capital: Its `Allocation`.
        converged: Whether the search found a nearest point that has the target capital.
        error: The estimated relative error of the capital, or its gap from the target if larger.
        ok: Whether the search converged, and `error` is within `rtol`.
        note: Why it is not `ok`, and how the model was valued if that was unusual.
    """

    values: Array
    stressed: Array
    moves: Array
    model: Subject
    capital: Allocation
    error: Array
    ok: Array
    parameters: tuple[str, ...] = eqx.field(static=True)
    converged: bool = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def distance(self) -> float:
        """The size of the stress: the root of the sum of the squared `moves`."""
        return float(np.linalg.norm(self.moves))

    @property
    def method(self) -> str:
        """The name of the method that valued the stressed model."""
        return self.capital.method

    @property
    def rtol(self) -> float:
        """The tolerance that `ok` was judged against."""
        return self.capital._rtol

    def _columns(self) -> tuple[str, tuple[str, ...], dict[str, Array]]:
        columns = {"value": self.values, "stressed": self.stressed, "move": self.moves}
        return "parameter", self.parameters, columns

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each parameter, with its value, its stressed value and its move."""
        return as_frame(*self._columns())

    def _table(self) -> Table:
        title = (
            f"{describe(self.capital._method[0])} = {number(float(self.capital.total))}, "
            f"at a distance of {self.distance:.4g}"
        )
        return as_table(title, *self._columns(), self)


def _scaled(model: Subject, scales: Mapping[str, float]) -> tuple[NamedParameters, np.ndarray]:
    if not isinstance(scales, Mapping) or not scales:
        raise ValueError(
            "scales must be a dict of parameters' labels, each with the size of a typical move, "
            f"such as {{'count.rate': 0.5}}, but is {scales!r:.80}."
        )
    named, sizes = NamedParameters(model, scales), []
    for name, scale in scales.items():
        count = sum(variable.given == name for variable in named.variables)
        try:
            size = np.broadcast_to(np.ravel(np.asarray(scale, float)), count)
        except (TypeError, ValueError):
            size = np.array([np.nan])
        if not np.all((size > 0) & (size < np.inf)):
            several = f", or {count} of them" * (count > 1)
            raise ValueError(
                f"The scale of {name} must be a positive number{several}, but is {scale!r:.80}."
            )
        sizes.append(size)
    if (endless := np.isinf(named.values)).any():
        raise ValueError(f"{named.labels[endless.argmax()]} is infinite, so no move changes it.")
    return named, np.concatenate(sizes)


@task("searching for the stress")
def reverse_stress(
    model: Subject,
    measure: Measure,
    target: float,
    scales: Mapping[str, float],
    *,
    view: View = "net",
    rtol: float | None = None,
    max_steps: int = 50,
) -> ReverseStress:
    """The smallest move of some parameters that takes the capital to `target`.

    It minimises the sum of `((stressed - value) / scale) ** 2`. If the scales are the standard
    deviations of independent normal parameters, that is the most likely way to reach the target.
    The search follows gradients from the model as given, so it finds a local minimum.

    Args:
        model: A model, or a `Reinsured`.
        measure: The risk measure that sets the capital.
        target: The capital to reach, above or below today's.
        scales: The names of the parameters that may move, as in `with_parameters`, each with the
            size of a typical move in the parameter's own units. An array's name frees all of it.
        view: For a `Reinsured`, which to value: "gross", "ceded", "net" or "result".
        rtol: The relative error allowed in the capital. The default is `allocate`'s.
        max_steps: The most steps that the search may take.

    Returns:
        A `ReverseStress`. If the target is out of reach, it warns and is not `ok`.

    Example:
        >>> line = rk.Compound(rk.Poisson(10), rk.Gamma(2, scale=100))
        >>> scales = {"count.rate": 1, "severity.scale": 10}
        >>> stress = rk.reverse_stress(line, rk.Mean(), 2880, scales)
        >>> print(stress.stressed.round(2), f"{stress.distance:.2f}")
        [ 12. 120.] 2.83
    """
    require_subject(model, "reverse_stress")
    require_one_measure(measure, "reverse_stress")
    require_steps(max_steps)
    require_number("target", target)
    named, sizes = _scaled(model, scales)
    values = named.values

    def value(vector: np.ndarray) -> tuple[Allocation, np.ndarray]:
        return capital_and_gradient(lambda x: viewed(named.at(x), view), vector, measure, rtol)

    start, gradient = value(values)
    if not np.isfinite(today := float(start.total)):
        raise ValueError(f"The capital is {today} before any stress. {start.note}".rstrip())
    target, tolerance, slope = float(target), start._rtol, np.linalg.norm(gradient * sizes)
    amount = max(abs(target), abs(today)) or 1.0
    # The search runs in units of the distance that the first gradient predicts.
    units = sizes * abs(target - today) / (slope or np.inf)

    def evaluate(point: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if not named.allows(vector := values + units * point):
            return None
        capital, slopes = value(vector) if point.any() else (start, gradient)
        figures = [point @ point / 2, (float(capital.total) - target) / amount]
        return np.array(figures), np.array([point, slopes * units / amount])

    found = Found(np.zeros(len(values)), "")
    if abs(target - today) > tolerance * amount:
        found = found._replace(problem="the capital has no slope in these parameters")
        if slope > 0:
            ranges = list(map(Variable.allowed_range, named.variables, _REACH * units))
            bounds = (np.array(ranges) - values[:, None]) / units[:, None]
            found = search(evaluate, found.point, bounds, ["eq"], tolerance / 10, max_steps)
    stressed = values + np.nan_to_num(units) * found.point
    capital = value_quietly(viewed(nearest := named.at(stressed), view), measure, rtol)
    error = max(float(capital.error), abs(float(capital.total) - target) / amount)
    note = capital.note
    if found.problem:
        note = (
            f"The search did not converge: {found.problem}. It ended at a capital of "
            f"{number(float(capital.total))}, so {number(target)} may be out of reach. {note}"
        ).rstrip()
    if not (ok := not found.problem and error <= tolerance):
        warn(note or f"The estimated error is {error:.1e}, above rtol={tolerance:g}.")
    moves, labels = (stressed - values) / sizes, named.labels
    before, after, steps, error, ok = jax.device_put(
        (values, stressed, moves, np.float64(error), ok)
    )
    return ReverseStress(
        before, after, steps, nearest, capital, error, ok, labels, not found.problem, note
    )
