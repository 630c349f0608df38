"""Questions about the total's law at given amounts, and asking many of them at once."""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import REAL
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, as_float_array, is_traced, parameter
from jaxrisk.engine.estimate import LATTICE, Estimate
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import (
    LOWER_FLOOR,
    SMALL_PART,
    UPPER_FLOOR,
    Answer,
    Focus,
    PointQuestion,
)
from jaxrisk.methods.lattice.fixed import value_on_step
from jaxrisk.methods.lattice.settings import Lattice
from jaxrisk.methods.solve import Solution, is_concrete, solve
from jaxrisk.runtime.tiers import task

MAX_POINTS = 1 << 20
# Lists of points are padded to one of these lengths, so that few are ever compiled.
_LENGTHS = (1, 64, 1024)


class Kind(enum.IntEnum):
    SF = 0
    CDF = 1
    PMF = 2
    PDF = 3
    STOP_LOSS = 4


class _AtAmount(PointQuestion):
    amount: Parameter = parameter(REAL)

    @property
    def takes_signed(self) -> bool:
        return True

    @property
    def reads_amount(self) -> bool:
        return True

    def strictness(self, lines: int) -> float:
        return 0.01

    def focus(self) -> Focus:
        return Focus(0.5, self.amount)


class Reading(_AtAmount):
    """One `Kind` of value. The law is weighted by `row` of the moments: 0 leaves it as it is."""

    kind: Parameter = parameter(REAL)
    row: Parameter = parameter(REAL, default=0)
    rows: Rows = eqx.field(static=True, default=Rows(lines=False))

    @property
    def layout(self) -> Rows:
        return self.rows

    @property
    def is_linear(self) -> bool:
        return False

    def needed_moment(self) -> Any:
        return jnp.where(self.kind == Kind.STOP_LOSS, 1.0, 0.0)

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        return jnp.array(False), heavy.any()[None]

    def _values(self, law: Law) -> tuple[Array, Array]:
        """The value of every kind, and what each is judged against."""
        x, row = self.amount, jax.lax.stop_gradient(self.row).astype(int)
        above, whole = law.rows_above(x), law.whole[row]
        sf, excess = above[row] / whole, above[1] - x * above[0]
        density = jnp.where(x > law.lowest, law.density_rows(x)[row] / whole, 0.0)
        values = jnp.array(
            [sf, 1 - sf, law.atom_rows(x)[row] / whole + 0 * sf, density + 0 * sf, excess]
        )
        floor = jnp.where(sf > 0.5, LOWER_FLOOR, UPPER_FLOOR)
        x = x - law.lowest
        spread = jnp.where(sf > 0.5, jnp.minimum(x, jnp.abs(excess)) / 100, x)
        floors = [
            floor,
            LOWER_FLOOR,
            jnp.maximum(10 * floor, 1e-4 * sf),
            floor / jnp.abs(spread),
            floor * jnp.abs(x),
        ]
        return values, jax.lax.stop_gradient(jnp.maximum(jnp.array(floors), jnp.abs(values)))

    def _own(self, values: Array) -> Array:
        return values[jax.lax.stop_gradient(self.kind).astype(int)]

    def read(self, law: Law) -> Answer:
        value, scale = map(self._own, self._values(law))
        return Answer(jnp.ones(()), value[None], scale[None], self.amount)

    def stair_error(self, law: Any, at: Array, stair: Array) -> Array:
        values, scales = self._values(law)
        density = jnp.abs(values[Kind.PDF])
        moved, smeared = density * stair, density * jnp.maximum(law.step, stair)
        return self._own(
            jnp.array([moved, moved, smeared, density * (stair > 0), moved * stair]) / scales
        )

    def atom_error(self, law: Law, noise: Array) -> Array:
        exact = (self.kind != Kind.PMF) | (self.amount <= law.lowest)
        return jnp.where(exact, 0.0, noise / self._values(law)[1][Kind.PMF])


class ConditionalMean(_AtAmount):
    """`E[X_k | S = amount]`."""

    @property
    def layout(self) -> Rows:
        return Rows()

    def needed_moment(self) -> Any:
        return 0.0

    def read(self, law: Law) -> Answer:
        x = self.amount
        possible = (
            (law.atom_rows(x)[0] > 0)
            | (law.density_rows(x)[0] > 0) & (x > law.lowest)
            | (x == law.lowest)
        )
        parts = law.means_at(x) + jnp.where(possible, 0.0, jnp.nan) + 0 * law.rows_above(x)[0]
        return Answer(x, parts, SMALL_PART * jnp.abs(x)[None], x)

    def atom_error(self, law: Law, noise: Array) -> Array:
        mass = law.atom_rows(self.amount)[0]
        return jnp.where((mass > 0) & (self.amount > law.lowest), noise / mass, 0.0)


def checked_points(name: str, points: Any) -> Any:
    """Floats: in NumPy if they are concrete, where handling them compiles nothing."""
    points = as_float_array(points)
    if points.size > MAX_POINTS:
        raise ValueError(f"{name} has {points.size:,} points, past the limit of {MAX_POINTS:,}.")
    if is_traced(points):
        return points
    if np.isnan(points := np.asarray(points)).any():
        raise ValueError(f"{name} must be a number, but is nan.")
    return points


def ask_at(
    model: Model,
    question_at: Callable[[Any], Any],
    points: Any,
    rtol: float,
    lattice: Lattice | None,
) -> Estimate:
    """An estimate for each of a flat list of points."""
    return solve_at(model, question_at, points, rtol, lattice).estimate


@task("valuing")
def solve_at(
    model: Model,
    question_at: Callable[[Any], Any],
    points: Any,
    rtol: float,
    lattice: Lattice | None,
) -> Solution:
    """`ask_at`, with the methods that answered."""
    methods: dict[str, None] = {}

    def ask(at: Any) -> Estimate:
        if lattice is None or lattice.step is None:
            solution = solve(model, question_at(at), rtol, lattice)
            methods[solution.method] = None
            return solution.estimate
        estimate = value_on_step(model, question_at(at), rtol, lattice)
        textbook = (np.arange(estimate.errors.shape[-1]) == LATTICE) & (lattice.scheme != "cubic")
        return estimate._replace(errors=jnp.where(textbook, 0.0, estimate.errors))

    estimate = _in_blocks(model, ask, points)
    return Solution(estimate, 0, " and ".join(methods) or "lattice")


def _in_blocks(model: Model, ask: Callable[[Any], Estimate], points: Any) -> Estimate:
    if not is_concrete(model, points):
        # With no second try to be had, each point gets a lattice of its own.
        return jax.tree.map(lambda x: x[:, 0], jax.lax.map(ask, points))
    length = next((n for n in _LENGTHS if n >= len(points)), _LENGTHS[-1])
    blocks = [
        np.minimum(np.arange(start, start + length), len(points) - 1)
        for start in range(0, len(points), length)
    ]
    found = [ask(points[block if length > 1 else 0]) for block in blocks]
    join = jnp.concatenate if is_traced(found) else np.concatenate
    return jax.tree.map(lambda *parts: join(parts)[: len(points)], *found)
