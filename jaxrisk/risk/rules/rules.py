"""Rules that split a measure's total among the lines."""

import abc

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import LEVEL
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Checked, Parameter, parameter
from jaxrisk.engine.estimate import INVALID, NO_SHARES, UNREACHED, Estimate
from jaxrisk.engine.question import SMALL_PART
from jaxrisk.engine.select import Settings
from jaxrisk.methods.solve import Solution, solve
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean, StandardDeviation
from jaxrisk.risk.measures.tail import VaR
from jaxrisk.risk.results.allocation import shares_of
from jaxrisk.risk.rules.stand_alone import stand_alone
from jaxrisk.runtime.program import program


class Rule(Checked):
    """The measure fixes the total, and the rule splits it."""

    @abc.abstractmethod
    def _allocate(
        self, model: Model, measure: Measure, rtol: float, lattice: Settings
    ) -> Solution: ...


class Euler(Rule):
    """Each line gets the derivative of the total in that line's scale."""

    def _allocate(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Solution:
        return solve(model, measure._question(True), rtol, lattice)


EULER = Euler()


def _with_parts(total: Estimate, parts: Array, errors: Array) -> Estimate:
    """Parts that do not add up to the total do not exist, and are NaN."""
    gap = jnp.abs(parts.sum(axis=1) - total.total)
    exist = (
        gap <= 1e-6 * jnp.maximum(jnp.abs(total.total), jnp.abs(finite_or(parts)).max(axis=1))
    ) | (jnp.isinf(total.total) & ~jnp.isnan(parts).any(axis=1))
    estimate = total._replace(
        parts=jnp.where(exist[:, None], parts, jnp.nan), errors=total.errors + errors
    )
    explained = jnp.isinf(estimate.errors[:, UNREACHED : INVALID + 1]).any(axis=1)
    return estimate.plus(NO_SHARES, jnp.where(exist | explained, 0.0, jnp.inf))


@program
def _in_proportion(total: Estimate, keys: Estimate) -> Estimate:
    shares = shares_of(keys.parts, keys.total)
    # Keys of both signs could give a line any multiple of the total.
    shares = jnp.where((shares < -SMALL_PART).any(axis=1, keepdims=True), jnp.nan, shares)
    parts = jnp.where(shares == 0, 0.0, total.total[:, None] * shares)
    return _with_parts(total, parts, 2 * keys.errors)


class _InProportion(Rule):
    @abc.abstractmethod
    def _keys(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Estimate:
        """What the parts are in proportion to."""

    def _allocate(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Solution:
        found = solve(model, measure._question(False), rtol / 3, lattice)
        keys = self._keys(model, measure, rtol / 3, lattice)
        return found._replace(estimate=_in_proportion(found.estimate, keys))


class Haircut(_InProportion):
    """In proportion to each line's own VaR at `level`."""

    level: Parameter = parameter(LEVEL)

    def _keys(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Estimate:
        return stand_alone(model, VaR(self.level), rtol, lattice)


class Proportional(_InProportion):
    """In proportion to each line's stand-alone capital under the same measure."""

    def _keys(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Estimate:
        return stand_alone(model, measure, rtol, lattice)


class Compositional(_InProportion):
    """In proportion to `E[X_k / S]` under the measure's weight (Furman, Kye and Su 2019).

    Outcomes with `S = 0` have no shares, and are left out. The tail variance and its premium use
    the CTE's weight, and the standard deviation the mean's.
    """

    def _keys(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Estimate:
        return solve(model, measure._share_question(), rtol, lattice).estimate


class Covariance(Rule):
    """`E[X_k] + Cov(X_k, S) / Var(S) * (total - E[S])` (Hashorva and Ratovomirija 2015, 4.2)."""

    def _allocate(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Solution:
        found = solve(model, measure._question(False), rtol / 3, lattice)
        mean, spread = (
            solve(model, moment._question(True), rtol / 10, None).estimate
            for moment in (Mean(), StandardDeviation())
        )
        return found._replace(estimate=_by_covariance(found.estimate, mean, spread))


@program
def _by_covariance(total: Estimate, mean: Estimate, spread: Estimate) -> Estimate:
    slopes, margin = shares_of(spread.parts, spread.total), (total.total - mean.total)[:, None]
    # A constant book has no covariances, and its means are the only split.
    slopes = jnp.where(spread.total[:, None] == 0, shares_of(mean.parts, mean.total), slopes)
    parts = mean.parts + slopes * margin
    scale = jnp.maximum(jnp.abs(parts), SMALL_PART * jnp.abs(total.total[:, None]))
    gain = jnp.nan_to_num(jnp.abs(slopes * total.total[:, None]) / scale, nan=1.0, posinf=1.0)
    extra = jnp.maximum(gain.max(axis=1, keepdims=True) - 1, 0.0)
    errors = jnp.where(extra > 0, extra * total.errors, 0.0) + 2 * (mean.errors + spread.errors)
    return _with_parts(total, parts, errors)
