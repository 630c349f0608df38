"""How capital and its allocation move with each parameter."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.errors import import_optional
from jaxrisk.core.labels import parameter_leaves
from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.methods.lattice.settings import Lattice, as_lattice
from jaxrisk.methods.solve import Solution, is_concrete, tolerance_for
from jaxrisk.risk.allocate import as_allocation, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import (
    Result,
    Table,
    accuracy,
    describe,
    report,
    require_model,
    warn,
)
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.risk.slopes import SlopeSearch
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

MAX_DERIVATIVES = 1 << 24


class Sensitivities(Result):
    """The capital's derivative in each parameter, and that of each line's part.

    Attributes:
        parameters: A label for each continuous parameter, such as "motor.count.rate".
        values: Their values, with shape `(parameters,)`.
        derivative: The total's derivative in each.
        by_line_derivative: Shape `(parameters, lines)`, or None with `by_line=False`.
        derivative_error: The estimated absolute error of each entry of `derivative`.
        error: The estimated largest error of any elasticity, relative where one passes 1. A
            level is judged by the elasticity in its tail. It is never under the capital's own
            relative error, and is infinite beside a NaN.
        ok: Whether the inputs were valid and `error <= rtol`.
    """

    values: Array
    derivative: Array
    by_line_derivative: Array | None
    derivative_error: Array
    error: Array
    ok: Array
    _capital: Allocation
    parameters: tuple[str, ...] = eqx.field(static=True)

    @property
    def total(self) -> Array:
        """The capital itself."""
        return self._capital.total

    @property
    def by_line(self) -> Array:
        """Each line's part of the capital."""
        return self._capital.by_line

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names."""
        return self._capital.names

    @property
    def method(self) -> str:
        """The method that gave the capital and its derivatives, such as "lattice"."""
        return self._capital.method

    @property
    def note(self) -> str:
        """Why the result is not `ok`, and how it was valued if that was unusual. Often empty."""
        reason = self._reason()
        return " ".join(filter(None, [reason and f"{reason.capitalize()}.", self._capital.note]))

    def _reason(self) -> str:
        """Why the derivatives are not `ok`, where the capital is."""
        if bool(self.ok) or not bool(self._capital.ok):
            return ""
        if np.isinf(self.total):
            return "the capital is infinite, and has no derivatives"
        missing = ~np.isfinite(self.derivative)
        if self.by_line_derivative is not None:
            missing |= ~np.isfinite(self.by_line_derivative).all(axis=1)
        if missing.any():
            return f"there is no finite derivative in {self.parameters[missing.argmax()]}"
        return "the derivatives have not converged, although the capital has"

    @property
    def elasticity(self) -> Array:
        """The relative change in the total for each relative change in a parameter."""
        return _elasticity(self.derivative, self.values, self.total)

    @property
    def by_line_elasticity(self) -> Array | None:
        """The same for each line's part, with shape `(parameters, lines)`."""
        if self.by_line_derivative is None:
            return None
        return _elasticity(self.by_line_derivative, self.values[:, None], self.by_line)

    def to_pandas(self) -> Any:
        """A row for each parameter, with the lines' columns after the total's."""
        pandas = import_optional("pandas", "tables")
        columns = {
            "value": self.values,
            "derivative": self.derivative,
            "elasticity": self.elasticity,
        }
        for kind in ("derivative", "elasticity"):
            if (matrix := getattr(self, f"by_line_{kind}")) is not None:
                labels = (f"{kind}[{name}]" for name in self.names)
                columns |= zip(labels, np.transpose(matrix), strict=True)
        index = pandas.Index(self.parameters, name="parameter")
        return pandas.DataFrame({k: np.asarray(v) for k, v in columns.items()}, index=index)

    def _table(self) -> Table:
        values, slopes, ratios = map(np.asarray, (self.values, self.derivative, self.elasticity))
        order = np.argsort(-np.nan_to_num(np.abs(ratios), nan=-1.0), kind="stable")
        rows = [
            [self.parameters[i], number(values[i]), number(slopes[i]), f"{ratios[i]:.4f}"]
            for i in order
        ]
        title = f"{describe(self._capital._method[0])} = {number(float(self.total))}"
        verdict = accuracy(self.error, self.ok, self._capital._rtol, self.method)
        footer = f"{verdict} {self.note}".rstrip()
        return title, ["parameter", "value", "derivative", "elasticity"], rows, footer


@program
def _elasticity(derivative: Array, value: Array, capital: Array) -> Array:
    return jnp.where(derivative == 0, 0.0, derivative * value / capital)


@program(static_argnums=2)
def _rebuilt(vector: Array, inputs: Any, places: tuple[int, ...]) -> Any:
    """The inputs, packed, with the leaves at `places` read from one vector."""
    leaves, structure = jax.tree.flatten(inputs)
    stops = np.cumsum([leaves[place].size for place in places])
    for place, part in zip(places, jnp.split(vector, stops[:-1]), strict=True):
        leaves[place] = part.reshape(leaves[place].shape)
    return pack(jax.tree.unflatten(structure, leaves))


@task("finding sensitivities")
def sensitivities(
    model: Model,
    measure: Measure,
    rule: Rule = EULER,
    *,
    rtol: float | None = None,
    lattice: Lattice | int | None = None,
    by_line: bool = True,
) -> Sensitivities:
    """The derivative of `allocate`'s result in every continuous parameter, the measure's too.

    The derivatives are checked against those of a coarser or finer valuation, and refined until
    every elasticity is within `rtol`. Where that cannot be done, an `AccuracyWarning` says why.
    Where the capital is infinite, its derivatives are NaN and not `ok`.

    Args:
        model: One line, a book, or a view of a `Reinsured`.
        measure: One risk measure, with no vector parameters.
        rule: How the total is split among the lines.
        rtol: The largest error allowed in the capital and in each elasticity. By default it suits
            the method, as in `allocate`.
        lattice: A number of points or a `Lattice`, to be used as it is.
        by_line: Whether to differentiate each line's part too, at one reverse pass for each.

    Returns:
        A table with a row for each parameter.

    Example:
        >>> slopes = rk.sensitivities(rk.Exponential(2), rk.VaR(0.99))
        >>> print(slopes.parameters, slopes.derivative.round(3), slopes.ok)
        ('scale', 'measure.level') [  4.605 200.   ] True
    """
    require_model(model)
    require_method(measure, rule)
    if measure._batch_shape:
        raise ValueError("sensitivities takes one measure, not a vector of them.")
    rtol, inputs = tolerance_for(model, rtol), (model, measure, rule)
    labels, places, start = [], [], 0
    for prefix, part in zip(("", "measure.", "rule."), inputs, strict=True):
        for leaf in parameter_leaves(part):
            if leaf.continuous:
                labels += [prefix + label for label in leaf.entry_labels()]
                places.append(start + leaf.place)
        start += len(jax.tree.leaves(part))
    passes = 1 + by_line * model._line_count
    if passes * len(labels) > MAX_DERIVATIVES:
        raise ValueError(
            f"{len(labels):,} parameters and {model._line_count:,} lines pass the limit of "
            f"{MAX_DERIVATIVES:,} derivatives. Pass by_line=False for the total's alone."
        )
    if not places:
        raise ValueError("Neither the model nor the measure has a continuous parameter.")

    def value(vector: Array, rtol: float, lattice: Lattice | None) -> tuple[Array, Solution]:
        packed, *method = _rebuilt(vector, inputs, tuple(places))
        solution = method[1]._allocate(packed, method[0], rtol, lattice)
        return _flattened([solution.estimate.total, solution.estimate.parts]), solution

    leaves = jax.tree.leaves(inputs)
    values = _flattened([leaves[place] for place in places])
    levels = np.isin(labels, ["measure.level", "rule.level"])
    slopes = SlopeSearch(value, values, levels, passes, is_concrete(inputs)).slopes(
        rtol, as_lattice(lattice)
    )
    capital = as_allocation(model, (measure, rule), slopes.solution, rtol)
    report(capital._errors, rtol, *inputs)
    of_total, of_lines, errors, ok = _fields(slopes[1:], capital.ok, rtol)
    of_lines = of_lines if by_line else None
    found = Sensitivities(
        values, of_total, of_lines, errors, slopes.error, ok, capital, tuple(labels)
    )
    if not is_traced(found) and (reason := found._reason()):
        warn(f"The elasticities' error is {found.error:.1e}, above rtol={rtol:g}: {reason}.")
    return found


@program
def _fields(found: tuple[Array, ...], ok: Array, rtol: float) -> tuple[Array, ...]:
    derivatives, errors, error = found
    return derivatives[0], derivatives[1:].T, errors[0], ok & (error <= rtol)


@program
def _flattened(leaves: list[Array]) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in leaves])
