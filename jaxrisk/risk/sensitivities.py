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
from jaxrisk.methods.lattice.settings import Lattice, as_lattice, check_rtol
from jaxrisk.methods.solve import is_concrete
from jaxrisk.risk.allocate import as_allocation, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe, report, require_model
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

MAX_DERIVATIVES = 1 << 24


class Sensitivities(Result):
    """Derivatives of the total, with shape `(parameters,)`, and of each line's part.

    An elasticity is the relative change in capital per relative change in the parameter. `error`
    and `ok` are those of the capital itself.
    """

    values: Array
    derivative: Array
    by_line_derivative: Array | None
    _capital: Allocation
    parameters: tuple[str, ...] = eqx.field(static=True)

    @property
    def total(self) -> Array:
        return self._capital.total

    @property
    def by_line(self) -> Array:
        return self._capital.by_line

    @property
    def names(self) -> tuple[str, ...]:
        return self._capital.names

    @property
    def error(self) -> Array:
        return self._capital.error

    @property
    def ok(self) -> Array:
        return self._capital.ok

    @property
    def note(self) -> str:
        return self._capital.note

    @property
    def elasticity(self) -> Array:
        return _elasticity(self.derivative, self.values, self.total)

    @property
    def by_line_elasticity(self) -> Array | None:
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
        footer = f"{accuracy(self.error, self.ok)} {self.note}".rstrip()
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
    rtol: float = 1e-6,
    lattice: Lattice | int | None = None,
    by_line: bool = True,
) -> Sensitivities:
    """The derivative of `allocate`'s result in every continuous parameter, the measure's too.

    Each line costs one more reverse pass; `by_line=False` leaves them out. Where the capital is
    infinite, its derivatives are NaN.
    """
    require_model(model)
    require_method(measure, rule)
    if measure._batch_shape:
        raise ValueError("sensitivities takes one measure, not a vector of them.")
    rtol, lattice, inputs = check_rtol(rtol), as_lattice(lattice), (model, measure, rule)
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

    def value(vector: Array) -> tuple[Array, Allocation]:
        packed, *method = _rebuilt(vector, inputs, tuple(places))
        solution = method[1]._allocate(packed, method[0], rtol, lattice)
        capital = as_allocation(model, (measure, rule), solution, rtol)
        return _flattened([capital.total, capital.by_line]), capital

    leaves = jax.tree.leaves(inputs)
    values = _flattened([leaves[place] for place in places])
    amounts, pull_back, capital = jax.vjp(value, values, has_aux=True)
    report(capital._errors, rtol, *inputs)
    units = np.eye(passes, len(amounts))
    if is_concrete(inputs):
        slopes = [pull_back(unit)[0] for unit in units]
    else:
        slopes = jax.lax.map(lambda unit: pull_back(unit)[0], units)
    of_total, of_lines = _where_finite(amounts, slopes)
    return Sensitivities(values, of_total, of_lines if by_line else None, capital, tuple(labels))


@program
def _where_finite(amounts: Array, rows: Any) -> tuple[Array, Array]:
    slopes = jnp.where(jnp.isfinite(amounts[: len(rows), None]), jnp.asarray(rows), jnp.nan)
    return slopes[0], slopes[1:].T


@program
def _flattened(leaves: list[Array]) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in leaves])
