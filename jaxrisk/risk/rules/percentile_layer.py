"""Bodoff's (2009) rule: each layer of capital goes to the outcomes that reach it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import NONNEGATIVE, REAL
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.engine.estimate import LATTICE, Estimate
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Cells, Focus, PointQuestion, Question, RangeQuestion
from jaxrisk.engine.select import Settings
from jaxrisk.methods.finite.value import FiniteLaw
from jaxrisk.methods.solve import Solution, solve
from jaxrisk.risk.measures.limited_assets import ON_ASSETS
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.rules.rules import Rule, _with_parts
from jaxrisk.runtime.program import program

# The layers between atoms. They are thinner near zero, where a heavy-tailed total's body lies.
_LAYERS, _GRADING = 1024, 2
# A smaller chance of reaching a layer is round-off, and the layer is shared as the one below it.
_UNREACHED = 1e-13


class _AtCapital(Question):
    @property
    def layout(self) -> Rows:
        return Rows()

    def needed_moment(self) -> Any:
        return 0.0


class _Beyond(_AtCapital, RangeQuestion):
    """`E[X_k / S; S > capital]`. The total is `P(S >= capital)`, against which they are judged."""

    cut_moves = True

    capital: Parameter = parameter(NONNEGATIVE)

    def cut(self, law: Law) -> Any:
        return self.capital

    def integrand(self, cells: Cells) -> Array:
        above = cells.amount > self.capital * (1 + ON_ASSETS)
        reached = cells.moments.probability * (cells.amount >= self.capital * (1 - ON_ASSETS))
        shares = jnp.where(above, cells.moments.lines / jnp.where(above, cells.amount, 1.0), 0.0)
        return jnp.concatenate([reached[None], shares])

    def finish(self, sums: Array) -> Answer:
        return Answer(sums[0], sums[1:], 1e-3 * jnp.abs(sums[:1]), jnp.zeros(()))


def _layer_sums(ends: Array, above: Array, atoms: Array, beyond: Array) -> Array:
    """The trapezium rule on `E[X_k / S | S > x]`, from the rows above each end and on it."""
    lines, widths = slice(2, None), jnp.diff(ends)
    # Several ends may fall on one atom, and only the first takes it.
    atoms = jnp.where((above[:-1, :1] - above[1:, :1]) * 2 > atoms[1:, :1], atoms[1:], 0.0)
    tops = jnp.where(ends[1:] > 0, ends[1:], 1.0)[:, None]
    on_top = atoms[:, lines] / tops
    inside = (above[:-1] - above[1:] - atoms)[:, lines] / (tops - widths[:, None] / 2)
    lower = beyond + jax.lax.cumsum(inside + on_top, reverse=True)
    keys = jnp.stack([lower, lower - inside], axis=1).reshape(2 * len(widths), -1)
    chances = keys.sum(axis=1)
    last = jax.lax.cummax(jnp.where(chances > _UNREACHED, np.arange(len(keys)), 0))
    shares = keys[last] / jnp.where(chances[last] > 0, chances[last], 1.0)[:, None]
    return jnp.repeat(widths / 2, 2) @ shares


class _Layers(_AtCapital, PointQuestion):
    """The integral of `E[X_k / S | S > x]` up to the capital. `coarseness` merges layers."""

    capital: Parameter = parameter(NONNEGATIVE)
    beyond: Parameter = parameter(REAL, rank=1)
    coarseness: Parameter = parameter(NONNEGATIVE)

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def reads_amount(self) -> bool:
        return True

    def focus(self) -> Focus:
        return Focus(0.5, self.capital)

    def _sums(self, law: Law, ends: Array) -> Array:
        above, at = (jax.vmap(read)(ends) for read in (law.rows_above, law.atom_rows))
        return _layer_sums(ends, above, at, self.beyond)

    def read(self, law: Law) -> Answer:
        if isinstance(law, FiniteLaw):
            inner = jnp.where(law.amounts < self.capital, law.amounts, self.capital)
            parts = self._sums(law, jnp.concatenate([jnp.zeros(1), inner, self.capital[None]]))
            return Answer.of(self.capital, parts, self.capital)
        merged = stop_gradient(self.coarseness)
        ends = (
            self.capital
            * (jnp.floor(np.arange(_LAYERS + 1) / merged) * merged / _LAYERS) ** _GRADING
        )
        if (atoms := getattr(law, "atoms", None)) is not None:
            inside = atoms.present & (atoms.amounts > 0) & (atoms.amounts < self.capital)
            ends = jnp.sort(jnp.append(ends, jnp.where(inside, atoms.amounts, 0.0)))
        halved = jnp.append(jnp.stack([ends[:-1], (ends[:-1] + ends[1:]) / 2], axis=1), ends[-1])
        above, on = (jax.vmap(read)(halved) for read in (law.rows_above, law.atom_rows))
        fine, whole = (_layer_sums(halved[::n], above[::n], on[::n], self.beyond) for n in (1, 2))
        return Answer.of(self.capital, (4 * fine - whole) / 3, self.capital)


@program
def _capital_of(total: Estimate) -> Array:
    """A capital that is not finite and positive has no layers."""
    return jnp.where(jnp.isfinite(total.total) & (total.total > 0), total.total, 1.0)


@program
def _joined(total: Estimate, beyond: Estimate, fine: Estimate, coarse: Estimate) -> Estimate:
    layered = jnp.isfinite(total.total) & (total.total > 0)
    fine = fine.plus(LATTICE, coarse.distance(fine) / 3)
    errors = jnp.where(layered[:, None], fine.errors + beyond.errors, 0.0)
    return _with_parts(total, jnp.where(layered[:, None], fine.parts, 0.0), errors)


class PercentileLayer(Rule):
    """Line k gets the integral of `E[X_k / S | S > x]`, for x from 0 to the total (Bodoff 2009).

    Each layer of capital is shared by the outcomes that reach it, and within them by the lines.
    """

    def _allocate(self, model: Model, measure: Measure, rtol: float, lattice: Settings) -> Solution:
        found = solve(model, measure._question(False), rtol / 4, lattice)
        capital = _capital_of(found.estimate)
        beyond = solve(model, assemble(_Beyond, capital), rtol / 4, lattice).estimate
        fine, coarse = (
            solve(
                model, assemble(_Layers, capital, beyond.parts, merged), rtol / 4, lattice
            ).estimate
            for merged in (np.ones(capital.shape), np.full(capital.shape, 2.0))
        )
        return found._replace(estimate=_joined(found.estimate, beyond, fine, coarse))
