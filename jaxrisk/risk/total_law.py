"""The functions that any law of the total offers."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.estimate import Estimate
from jaxrisk.methods.lattice.settings import Lattice
from jaxrisk.methods.solve import Solution
from jaxrisk.risk.readings import Kind, Reading, checked_points, solve_at
from jaxrisk.risk.results.result import Result, report, warn

# Where nothing can warn, a value that misses its tolerance by this factor is given as NaN.
_TRACED_SLACK = 100
_AT_MINUS_AND_PLUS_INFINITY = {Kind.SF: (1, 0), Kind.CDF: (0, 1), Kind.STOP_LOSS: (np.inf, 0)}
_DIRECTION = {Kind.SF: -1, Kind.CDF: 1, Kind.STOP_LOSS: -1}


class TotalLaw(Result):
    """Each call places and refines lattices for the points that it is given."""

    _model: Model
    _lattice: Lattice | None
    _rtol: float = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names."""
        return self._model.names

    def _reading(self, amount: Any, kind: Kind) -> Reading:
        return Reading(amount, float(kind))

    def _checked(self, estimate: Estimate, values: Any) -> Any:
        report(estimate.errors, self._rtol, self._model)
        if not is_traced(estimate.errors):
            return values
        return (
            values * jnp.where(estimate.error <= _TRACED_SLACK * self._rtol, 1.0, jnp.nan)[:, None]
        )

    def _ask(self, question_at: Callable[[Any], Any], points: Any) -> Estimate:
        return self._solve(question_at, points).estimate

    def _solve(self, question_at: Callable[[Any], Any], points: Any) -> Solution:
        return solve_at(self._model, question_at, points.ravel(), self._rtol, self._lattice)

    def _read(self, kind: Kind, x: ArrayLike) -> Array:
        points = checked_points("x", x)
        if not points.size:
            return jnp.zeros(points.shape)
        flat = points.ravel()
        finite = points.__array_namespace__().where(abs(flat) == np.inf, 0.0, flat)
        estimate = self._ask(lambda at: self._reading(at, kind), finite)
        values = self._checked(estimate, estimate.parts)[:, 0]
        xp = jnp if is_traced((values, flat)) else np
        lowest, highest = _AT_MINUS_AND_PLUS_INFINITY.get(kind, (0, 0))
        values = xp.where(flat == np.inf, highest, xp.where(flat == -np.inf, lowest, values))
        if is_traced(values):
            top = 1.0 if kind in (Kind.SF, Kind.CDF, Kind.PMF) else np.inf
            values = values + jax.lax.stop_gradient(
                jnp.where(values < 0, -values, jnp.where(values > top, top - values, 0.0))
            )
        else:
            values = self._repaired(kind, np.asarray(flat), np.asarray(values), estimate)
        return jnp.asarray(values.reshape(points.shape))

    def _repaired(self, kind: Kind, x: np.ndarray, values: np.ndarray, estimate: Estimate) -> Any:
        """Values in range and in order. A repair beyond the tolerance is reported."""
        repaired = np.clip(values, 0, 1 if kind in (Kind.SF, Kind.CDF, Kind.PMF) else np.inf)
        if direction := _DIRECTION.get(kind):
            # From the small end, where the absolute error is least.
            order = np.argsort(direction * x)
            order = order[~np.isnan(values[order])]
            repaired[order] = np.maximum.accumulate(repaired[order])
        moved = (repaired != values) & np.isfinite(values)
        change = np.abs(repaired[moved] - values[moved]) / np.asarray(estimate.floor)[moved, 0]
        if change.max(initial=0) > 2 * max(self._rtol, np.max(estimate.error)):
            warn(f"The {kind.name.lower()} was moved by {change.max():.1e} to make it a true one.")
        return repaired

    def cdf(self, x: ArrayLike) -> Array:
        """`P(S <= x)`."""
        return self._read(Kind.CDF, x)

    def sf(self, x: ArrayLike) -> Array:
        """`P(S > x)`, accurate far into the tail."""
        return self._read(Kind.SF, x)

    def pmf(self, x: ArrayLike) -> Array:
        """`P(S = x)`."""
        return self._read(Kind.PMF, x)

    def pdf(self, x: ArrayLike) -> Array:
        """The density of the continuous part, and 0 at `x = 0`. Atoms are left to `pmf`."""
        return self._read(Kind.PDF, x)
