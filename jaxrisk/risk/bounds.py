"""A factor model's convex bounds beside its true law."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import LEVEL
from jaxrisk.core.errors import import_optional
from jaxrisk.core.model import Model
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.solve import solve
from jaxrisk.models.factors.bounds import ConvexBound
from jaxrisk.models.factors.gamma_factors import GammaFactors
from jaxrisk.models.factors.lower_bounds import CommonFactorLowerBound, GeneralLowerBound
from jaxrisk.models.factors.upper_bound import ComonotonicUpperBound
from jaxrisk.risk.measures.tail import TVaR, VaR
from jaxrisk.risk.results.allocation import shares_of
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, report
from jaxrisk.runtime.tiers import task

_TRUE_LAW = "true law"
# Ample beside the bounds' own distances from the true law.
_DEFAULT_RTOL = 1e-4


class BoundComparison(Result):
    """`var` and `tvar` have an axis for the `methods`, the first of which is the true law.

    A vector of levels adds an axis after it.

    Attributes:
        level: The level, or levels.
        var: The VaR under each method.
        tvar: The TVaR under each.
        by_line: The TVaR's allocation, with the lines on the last axis.
        error: The estimated largest relative error of the figures that came from a lattice.
        ok: Whether `error` is within `rtol`.
        methods: The true law, and the bounds' names.
        names: The lines' names.
        note: How the model was valued, if that was unusual.
    """

    level: Array
    var: Array
    tvar: Array
    by_line: Array
    error: Array
    ok: Array
    methods: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def method(self) -> str:
        """The method that gives the true law, which for a factor model is always the lattice."""
        return "lattice"

    @property
    def shares(self) -> Array:
        """`by_line / tvar`."""
        return shares_of(self.by_line, self.tvar)

    @property
    def var_deviation(self) -> Array:
        """Each VaR over the true one, less 1."""
        return _deviation(self.var)

    @property
    def tvar_deviation(self) -> Array:
        """Each TVaR over the true one, less 1. It is never positive for a lower bound."""
        return _deviation(self.tvar)

    def _rows(self) -> tuple[list[tuple[float, str]], np.ndarray]:
        """For each level and method: the VaR and the TVaR with their deviations, and the shares."""
        figures = [self.var, self.var_deviation, self.tvar, self.tvar_deviation]
        values = np.concatenate([np.stack(figures, axis=-1), self.shares], axis=-1)
        index = [(level, name) for level in np.ravel(self.level).tolist() for name in self.methods]
        return index, np.moveaxis(values, 0, -2).reshape(len(index), -1)

    def to_pandas(self) -> Any:
        """A row for each level and method."""
        pandas, (index, values) = import_optional("pandas", "tables"), self._rows()
        columns = ["var", "var_deviation", "tvar", "tvar_deviation"]
        return pandas.DataFrame(
            values,
            index=pandas.MultiIndex.from_tuples(index, names=["level", "method"]),
            columns=columns + [f"share of {name}" for name in self.names],
        )

    def _table(self) -> Table:
        rows = [
            [f"{level:.12g} {method}", number(var), f"{off:+.2%}", number(tvar), f"{by:+.2%}"]
            for (level, method), (var, off, tvar, by, *_) in zip(*self._rows(), strict=True)
        ]
        footer = f"{accuracy(self.error, self.ok)} {self.note}".rstrip()
        header = ["level and method", "VaR", "deviation", "TVaR", "deviation"]
        return "Convex bounds beside the true law", header, rows, footer


def _deviation(values: Array) -> Array:
    same = values == values[0]
    return jnp.where(same, 0.0, values / jnp.where(same, 1.0, values[0]) - 1)


def _on_lattice(model: Model, level: Array, rtol: float) -> tuple[Array, Array, Array]:
    # Asking for the lines with the VaR too would hold it to the accuracy of their densities.
    var = solve(model, VaR(level)._question(False), rtol, None).estimate
    tvar = solve(model, TVaR(level)._question(True), rtol, None).estimate
    report(jnp.concatenate([var.errors, tvar.errors]), rtol, model)
    found = var.total, tvar.parts, jnp.maximum(var.error, tvar.error)
    return found if level.ndim else (found[0][0], found[1][0], found[2][0])


def _of_bound(bound: ConvexBound, level: Array, rtol: float) -> tuple[Array, Array, Array]:
    if isinstance(bound, GeneralLowerBound) and not bound._can_list():
        return _on_lattice(bound, level, rtol)
    var, _, parts = bound._tail(level)
    return var, parts, jnp.zeros_like(level)


@task("valuing")
def compare_bounds(
    model: GammaFactors, level: ArrayLike, *, rtol: float | None = None
) -> BoundComparison:
    """The VaR, the TVaR and its allocation under the true law and under each bound that applies.

    The methods are "gLB" and "aLB", or "CgLB" for a model with triggers, and "comonotonic"
    (Zhou, Dhaene and Yao 2018).

    Args:
        model: The factor model.
        level: A level, or a vector of them.
        rtol: The relative error allowed in figures from a lattice: by default 1e-4.

    Returns:
        A `BoundComparison`, with a row for the true law and for each bound.

    Example:
        >>> model = rk.GammaFactors([[1, 1, 0], [1, 0, 1]], shapes=[1, 1, 1], scales=[1, 1])
        >>> compared = rk.compare_bounds(model, 0.99)
        >>> print(compared.methods, f"{compared.tvar[-1]:.2f}")
        ('true law', 'gLB', 'aLB', 'comonotonic') 15.54
    """
    if not isinstance(model, GammaFactors):
        raise ValueError(f"compare_bounds needs a GammaFactors, but got {type(model).__name__}.")
    rtol, level = (
        check_rtol(_DEFAULT_RTOL if rtol is None else rtol),
        checked_argument("level", level, LEVEL),
    )
    bounds: dict[str, ConvexBound]
    if model._structure().is_contingent:
        bounds = {"CgLB": GeneralLowerBound(model)}
    else:
        bounds = {"gLB": GeneralLowerBound(model), "aLB": CommonFactorLowerBound(model)}
    bounds["comonotonic"] = ComonotonicUpperBound(model)
    found = [_on_lattice(model, level, rtol), *(_of_bound(b, level, rtol) for b in bounds.values())]
    var, parts, errors = (jnp.stack(column) for column in zip(*found, strict=True))
    error, methods = errors.max(axis=0), (_TRUE_LAW, *bounds)
    figures = level, var, parts.sum(axis=-1), parts, error, error <= rtol
    return BoundComparison(*figures, methods, model.names, model._remark)
