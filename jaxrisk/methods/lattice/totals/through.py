"""A tail measure of terms on a total, read from the total's own lattice and not from a table."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import LIMIT, NONNEGATIVE
from jaxrisk.core.model import is_simulated
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter, as_float_array, frozen, known, parameter
from jaxrisk.core.types import Real
from jaxrisk.distributions.terms.piecewise import Segments
from jaxrisk.distributions.terms.ramps import Ramped
from jaxrisk.distributions.terms.tower import Ceded, Retained
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Focus, PointQuestion
from jaxrisk.engine.select import Solver
from jaxrisk.engine.task import Solution, Task
from jaxrisk.methods.lattice.attempt import place_lattice
from jaxrisk.methods.lattice.settings import first_size
from jaxrisk.models.total import Total
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.runtime.program import program


def stop_losses(law: Law, amounts: Array) -> Array:
    """`E[max(S - amount, 0)]`, less any infinite part, and 0 at an infinite amount."""
    at = finite_or(amounts)
    rows = jax.vmap(law.rows_above)(at)
    return jnp.where(jnp.isfinite(amounts), rows[:, 1] - at * rows[:, 0], 0.0)


class _Through(Law):
    """The law of `terms(S)`, which is one line, to its first moments."""

    law: Law
    terms: Segments

    layout = property(lambda self: Rows())  # pyright: ignore
    whole = property(lambda self: self.rows_above(-1.0))  # pyright: ignore
    positive = property(lambda self: self.rows_above(0.0)[0])  # pyright: ignore
    reach = property(lambda self: jnp.inf)  # pyright: ignore

    def rows_above(self, x: Real) -> Array:
        terms = self.terms
        back = terms.preimage(jnp.asarray(x, float))
        start = finite_or(back)
        chance = self.law.rows_above(start)[0]
        beyond = stop_losses(self.law, jnp.where(terms.low > start, terms.low, start))
        total = terms.apply(start) * chance + jnp.diff(terms.slope, prepend=0.0) @ beyond
        return jnp.where(back < jnp.inf, jnp.stack([chance, total, total]), 0.0)

    def _rows_above(self, x: Array) -> Array:
        return self.rows_above(x)

    def density_rows(self, x: Array) -> Array:
        raise TypeError("One line needs no density to be allocated.")

    def means_at(self, x: Real) -> Array:
        return jnp.asarray(x)[None]

    def quantile(self, level: Real) -> Array:
        found = self.law.quantile(level)
        return self.terms.apply(found) + 0 * found

    def _quantile(self, tail: Array) -> Array:
        return self.quantile(1 - tail)


class _OfTerms(PointQuestion):
    """The lattice reaches `top`, or the question's own quantile if that is 0."""

    adds_up = True

    question: Any
    low: Parameter = parameter(LIMIT, rank=1)
    start: Parameter = parameter(LIMIT, rank=1)
    slope: Parameter = parameter(NONNEGATIVE, rank=1)
    top: Parameter = parameter(NONNEGATIVE)

    @property
    def layout(self) -> Rows:
        return Rows(lines=False)

    @property
    def jumps_at_atoms(self) -> bool:
        return self.question.jumps_at_atoms

    @property
    def is_local(self) -> bool:
        return False

    def _terms(self) -> Segments:
        return Segments(self.low, self.start, self.slope, ())

    def needed_moment(self) -> Real:
        return jnp.where(self._terms().last_slope > 0, self.question.needed_moment(), 0.0)

    def focus(self) -> Focus:
        return self.question.focus()._replace(amount=self.top)

    def read(self, law: Law) -> Answer:
        answer = self.question.read(assemble(_Through, law, self._terms()))
        last = finite_or(self.low).max()
        return answer._replace(
            at=finite_or(self._terms().preimage(answer.at), last) + 0 * answer.at
        )

    def stair_error(self, law: Law, at: Array, stair: Array) -> Array:
        paid = self._terms().apply(at)
        return super().stair_error(law, jnp.where(paid > 0, paid, at), stair)


@program
def _segments(terms: Any) -> tuple[Array, ...]:
    return terms._segments()[:3]


def through_terms(task: Task, solve: Solver) -> Solution | None:
    """None if the model or the question is of another kind, or if `rtol` is missed."""
    model, question, rtol = task.model, task.question, task.rtol
    if not (isinstance(model, Ceded | Retained | Ramped) and isinstance(model.severity, Total)):
        return None
    total = model.severity.model
    suits = isinstance(question, PointQuestion) and question.adds_up and not question.reads_amount
    # A plan for traced models, which has a margin, must be made on the route that they will take.
    suits = suits and task.refines and task.margin == 1
    if not suits or question.layout.second != "none" or model._batch_shape:
        return None
    if is_simulated(total) or frozen(model)._problem():
        return None
    lows = known((segments := _segments(model))[0])
    top = lows[lows < np.inf].max(initial=0.0)
    if not (total._is_finite or total._lacks_factors or total._may_be_loans):
        region: Any = known(place_lattice(total, frozen(question), rtol, first_size(rtol)).extent)
        top = top if top > region.low + 0.95 * region.width else 0.0
    asked = assemble(_OfTerms, question, *segments, as_float_array(top))
    found = task.solve(task.but(model=total, question=asked))
    return found if (known(found.estimate.errors).sum(axis=1) <= rtol).all() else None
