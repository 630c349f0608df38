"""Amounts below zero. The lattice holds each line less its floor, and the question adds it back."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import REAL
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter, as_float_array, known, parameter
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.engine.question import (
    Answer,
    Cells,
    DirectQuestion,
    Focus,
    PointQuestion,
    Question,
    RangeQuestion,
)
from jaxrisk.models.shifted import Shifted

# An amount this close to the total's floor, relatively, lies on it.
_ON_FLOOR = 1e-14


def _moved(moments: Moments, floors: Array, layout: Rows) -> Moments:
    """The moments once each line has its floor added. Any further axes follow the rows'."""
    chance, total, lines, square, cross = moments
    shift = floors.sum()
    own = floors if len(lines) == len(floors) else shift[None]
    own = own.reshape(-1, *(1,) * jnp.ndim(chance))
    new_total, new_lines = total + shift * chance, lines + own * chance
    if square is not None:
        square = square + shift * (total + new_total)
        if layout.second == "total":
            cross = cross + shift * lines + own * new_total
        else:
            cross = cross + (lines[:, None] * own + own[:, None] * new_lines).reshape(cross.shape)
    return Moments(chance, new_total, new_lines, square, cross)


def _less(x: Any, floors: Array) -> Array:
    lifted = x - floors.sum()
    close = jnp.abs(lifted) <= _ON_FLOOR * jnp.abs(floors).sum()
    return lifted - stop_gradient(jnp.where(close, lifted, 0.0))


class _Lowered(Law):
    """The law of a total whose lines are those of `lifted` plus their `floors`."""

    lifted: Any
    floors: Array

    whole = property(lambda self: self._rows(self.lifted.whole))  # pyright: ignore
    positive = property(lambda self: self.rows_above(0.0)[0])  # pyright: ignore
    reach = property(lambda self: self.lifted.reach + self.lowest)  # pyright: ignore
    layout = property(lambda self: self.lifted.layout)  # pyright: ignore
    step = property(lambda self: self.lifted.step)

    @property
    def lowest(self) -> Any:
        return self.floors.sum()

    def _rows(self, rows: Array) -> Array:
        moved = _moved(Moments.unpack(rows, self.layout), self.floors, self.layout)
        return jnp.concatenate([jnp.atleast_1d(row) for row in moved if row is not None])

    def rows_above(self, x: Any) -> Array:
        return self._rows(self.lifted.rows_above(_less(x, self.floors)))

    def atom_rows(self, x: Any) -> Array:
        return self._rows(self.lifted.atom_rows(_less(x, self.floors)))

    def density_rows(self, x: Array) -> Array:
        return self._rows(self.lifted.density_rows(_less(x, self.floors)))

    def means_at(self, x: Any) -> Array:
        means = self.lifted.means_at(_less(x, self.floors))
        return means + (self.floors if len(means) == len(self.floors) else self.lowest)

    def quantile(self, level: Any) -> Array:
        found = self.lifted.quantile(level) + self.lowest
        return found - stop_gradient(
            jnp.where(_less(self.lowest + found, self.floors) == 0, found, 0)
        )

    def _rows_above(self, x: Array) -> Array:
        return self.rows_above(x)

    def _quantile(self, tail: Array) -> Array:
        return self.quantile(1 - tail)


class _OfSigned(Question):
    question: Any
    floors: Parameter = parameter(REAL, rank=1)

    adds_up = property(lambda self: self.question.adds_up)  # pyright: ignore

    @property
    def layout(self) -> Rows:
        return self.question.layout

    @property
    def is_linear(self) -> bool:
        """A probe of the lines would have to weigh their floors too."""
        return False

    def strictness(self, lines: int) -> float:
        return self.question.strictness(lines)

    def needed_moment(self) -> Any:
        return self.question.needed_moment()

    def growth_rate(self) -> Any:
        return self.question.growth_rate()

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        return self.question.infinite(heavy, meanless)

    def _lowered(self, law: Law) -> Law:
        return assemble(_Lowered, law, self.floors)


class _AtPoint(_OfSigned, PointQuestion):
    jumps_at_atoms = property(lambda self: self.question.jumps_at_atoms)  # pyright: ignore
    is_local = property(lambda self: self.question.is_local)  # pyright: ignore
    reads_amount = property(lambda self: self.question.reads_amount)  # pyright: ignore

    def focus(self) -> Focus:
        focus = self.question.focus()
        return (
            focus._replace(amount=_less(focus.amount, self.floors)) if self.reads_amount else focus
        )

    def read(self, law: Law) -> Answer:
        answer = self.question.read(self._lowered(law))
        return answer._replace(at=_less(answer.at, self.floors))

    def stair_error(self, law: Law, at: Array, stair: Array) -> Array:
        size = jnp.where(at > 0, jnp.abs(at + self.floors.sum()) + 1e-300, 0.0)
        return self.question.stair_error(self._lowered(law), size, stair)

    def atom_error(self, law: Law, noise: Array) -> Array:
        return self.question.atom_error(self._lowered(law), noise)


class _OverRange(_OfSigned, RangeQuestion):
    def cut(self, law: Law) -> Any:
        return self.question.cut(self._lowered(law)) - self.floors.sum()

    def integrand(self, cells: Cells) -> Array:
        moments = _moved(cells.moments, self.floors, self.layout)
        amount = cells.amount + self.floors.sum()
        return self.question.integrand(cells._replace(amount=amount, moments=moments))

    def finish(self, sums: Array) -> Answer:
        return self.question.finish(sums)


class _Direct(_OfSigned, DirectQuestion):
    def versions(self, model: Model, size: int) -> Answer:
        return self.question.moved(self.question.versions(model, size), self.floors)

    @property
    def is_additive(self) -> bool:
        return self.question.is_additive

    def from_cells(self, cells: Cells) -> Answer:
        one = jax.tree.map(lambda x: x[None], self.question.from_cells(cells))
        return jax.tree.map(lambda x: x[0], self.question.moved(one, self.floors))


def require_unsigned(model: Model) -> None:
    if (floor := known(model._floor())) is not None and floor < 0:
        raise ValueError(
            "This rule or result is defined only for amounts that are never below zero, and a "
            "line here may be. Apply it to the losses alone, without the premiums and the gains."
        )


def _holds_shift(model: Model) -> bool:
    """A shift of any sign is exact when it is kept off the lattice."""
    return any(isinstance(part, Shifted) for part in model._walk())


def lifted(model: Model, question: Question) -> tuple[Model, Question]:
    """A model that is never below zero, and the question that gives the same answer of it."""
    if isinstance(question, _OfSigned) or (floor := model._floor()) is None:
        return model, question
    if not question.takes_signed:
        require_unsigned(model)
        return model, question
    if (floor := known(floor)) is not None and floor >= 0 and not _holds_shift(model):
        return model, question
    model, floors = model._lifted()
    kinds = {PointQuestion: _AtPoint, RangeQuestion: _OverRange, DirectQuestion: _Direct}
    kind = next(kind for base, kind in kinds.items() if isinstance(question, base))
    return model, assemble(kind, question, as_float_array(floors))
