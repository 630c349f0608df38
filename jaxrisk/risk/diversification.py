"""Allocated capital beside what each line would need alone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import Estimate
from jaxrisk.methods.lattice.settings import Lattice, as_lattice
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.risk.allocate import as_allocation, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, report, require_model
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.risk.rules.stand_alone import stand_alone
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task


class Diversification(Result):
    """An allocation, and each line's capital as if it were the only one.

    Attributes:
        allocation: The capital of the lines together.
        stand_alone: Each line's own capital.
        total: That of the allocation.
        by_line: The allocation's parts.
        benefit_by_line: Each line's stand-alone capital less its part.
        names: The lines' names.
        error: The largest estimated relative error, of the allocation and the stand-alone capitals.
        ok: Whether that is within `rtol`.
        note: Why not, and how the model was valued if that was unusual.
        method: The method that gave the allocation.
    """

    allocation: Allocation
    stand_alone: Array

    @property
    def total(self) -> Array:
        return self.allocation.total

    @property
    def by_line(self) -> Array:
        return self.allocation.by_line

    @property
    def names(self) -> tuple[str, ...]:
        return self.allocation.names

    @property
    def error(self) -> Array:
        return self.allocation.error

    @property
    def ok(self) -> Array:
        return self.allocation.ok

    @property
    def note(self) -> str:
        return self.allocation.note

    @property
    def method(self) -> str:
        return self.allocation.method

    @property
    def benefit(self) -> Array:
        """The stand-alone capitals' sum less the total. It can be negative for the VaR."""
        return self.stand_alone.sum(axis=-1) - self.total

    @property
    def benefit_by_line(self) -> Array:
        return self.stand_alone - self.by_line

    def to_pandas(self) -> Any:
        """The allocation's table, with each line's `stand_alone` capital and `benefit`."""
        return self.allocation.to_pandas().assign(
            stand_alone=np.ravel(self.stand_alone), benefit=np.ravel(self.benefit_by_line)
        )

    def _table(self) -> Table:
        title, header, rows, footer = self.allocation._table()
        alone = np.asarray(self.stand_alone)
        with np.errstate(invalid="ignore"):
            saved = alone - np.asarray(self.by_line)
        if alone.ndim == 1:
            pairs = zip([*alone, alone.sum()], [*saved, saved.sum()], strict=True)
        else:
            pairs = zip(alone.sum(axis=-1).ravel(), saved.sum(axis=-1).ravel(), strict=True)
        rows = [[*row, *map(number, pair)] for row, pair in zip(rows, pairs, strict=True)]
        return title, [*header, "stand-alone", "benefit"], rows, footer


@program(static_argnums=2)
def _beside(estimate: Estimate, alone: Estimate, scalar: bool) -> tuple[Array, Array]:
    """The larger errors of the two, and the stand-alone capitals."""
    errors = jnp.where((alone.error > estimate.error)[:, None], alone.errors, estimate.errors)
    return errors, alone.parts[0] if scalar else alone.parts


@task("valuing")
def diversification(
    model: Model,
    measure: Measure,
    rule: Rule = EULER,
    *,
    rtol: float | None = None,
    lattice: Lattice | int | None = None,
) -> Diversification:
    """`allocate`, with each line's stand-alone capital and the benefit of holding them together.

    Args:
        model: A model of several lines.
        measure: A risk measure such as `TVaR(0.995)`.
        rule: How the total is split among the lines.
        rtol: The largest relative error allowed. By default it suits the method, as in `allocate`.
        lattice: A number of points or a `Lattice`, to be used as it is.

    Returns:
        The allocation, the stand-alone capitals, and their differences.

    Example:
        >>> found = rk.diversification(rk.Exponential([1, 1]), rk.StandardDeviation())
        >>> print(f"{found.total:.3f} {found.benefit:.3f}")
        1.414 0.586
    """
    require_model(model)
    require_method(measure, rule)
    rtol, lattice = tolerance_for(model, rtol), as_lattice(lattice)
    solution = rule._allocate(model, measure, rtol, lattice)
    alone = stand_alone(model, measure, rtol, lattice)
    errors, capitals = _beside(solution.estimate, alone, not measure._batch_shape)
    report(errors, rtol, model, measure, rule)
    solution = solution._replace(estimate=solution.estimate._replace(errors=errors))
    allocation = as_allocation(model, (measure, rule), solution, rtol)
    return Diversification(allocation, capitals)
