"""What the engine can be asked. Measures and rules are put as one of these."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Broadcastable, Parameter, parameter
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Moments, Rows

# A part smaller than this share of the total is judged against that share.
SMALL_PART = 1e-6
# Smaller probabilities are judged against these, in the upper tail and in the lower.
UPPER_FLOOR, LOWER_FLOOR = 1e-13, 1e-5


class Focus(NamedTuple):
    """The point of interest: the quantile with `tail` above it, or else `amount` if positive.

    Where `given_loss` is 1, `tail` is conditional on `S > 0`.
    """

    tail: Any
    amount: Any
    given_loss: Any = 0.0


class Answer(NamedTuple):
    """`parts` are judged against no less than `floor`. `at` is the amount that was read."""

    total: Array
    parts: Array
    floor: Array
    at: Array

    @classmethod
    def of(cls, total: Array, parts: Array, at: Any = 0.0) -> "Answer":
        return cls(total, parts, SMALL_PART * jnp.abs(total)[None], jnp.asarray(at, float))


class Cells(NamedTuple):
    """Small ranges of the total, and its atoms, with `P(S > x)` just below and at their top."""

    amount: Array
    upper: Array
    lower: Array
    is_atom: Array
    moments: Moments


class Question(Broadcastable):
    """Written for scalar parameters. Vector parameters ask several questions in one pass."""

    # Whether the parts sum to the total.
    adds_up: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def layout(self) -> Rows: ...

    @property
    def takes_signed(self) -> bool:
        """Whether it makes sense, and is written, for a total that may be below zero."""
        return False

    @property
    def is_linear(self) -> bool:
        """Whether part k depends linearly on line k's moments, and on no other line's."""
        return self.layout.lines and self.layout.second != "pairs"

    def strictness(self, lines: int) -> float:
        """The share of the tolerance left for round-off, if the answer magnifies it."""
        return 1.0 if self.layout.second == "none" else 0.01

    @abc.abstractmethod
    def needed_moment(self) -> Any:
        """A line without a moment of this order makes the answer infinite. 0 for none."""

    def growth_rate(self) -> Any:
        """The t for which the answer needs `E[exp(t S)]`."""
        return 0.0

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        """Whether the total and each part are infinite, given the lines that lack moments."""
        if self.layout.second != "none":
            heavy = heavy | meanless.any()
        return heavy.any(), heavy if self.layout.lines else heavy.any()[None]

    def each(self, function: Any, *rows: Any) -> Any:
        """`function(question, *row)` for each question asked, on a new first axis."""
        if not self._batch_shape:
            value = function(self, *jax.tree.map(lambda x: x[0], rows))
            return jax.tree.map(lambda x: jnp.asarray(x)[None], value)
        return jax.vmap(function)(self._broadcast(*self._batch_shape), *rows)


class PointQuestion(Question):
    """Needs the law only up to one quantile or amount."""

    @abc.abstractmethod
    def focus(self) -> Focus: ...

    @abc.abstractmethod
    def read(self, law: Law) -> Answer: ...

    @property
    def jumps_at_atoms(self) -> bool:
        """Whether it matters on which side of the point an atom falls."""
        return True

    @property
    def reads_amount(self) -> bool:
        """Whether its focus is an amount, and not a quantile."""
        return False

    @property
    def is_local(self) -> bool:
        """Whether it reads the law only at its focus, and over all outcomes."""
        return True

    def stair_error(self, law: Law, at: Array, stair: Array) -> Array:
        """The relative error from smoothing over stairs that move the law by `stair`."""
        return jnp.where(at > 0, stair / at, 0.0)

    def atom_error(self, law: Law, noise: Array) -> Array:
        """The relative error from this much round-off in the mass of a single atom."""
        return jnp.zeros(())


class RangeQuestion(Question):
    """An integral over the whole range of the total."""

    # Whether the integrand jumps at a cut that is a parameter, whose derivative must then count.
    cut_moves: ClassVar[bool] = False

    def cut(self, law: Law) -> Any:
        """An amount at which the integrand is not smooth; NaN if there is none in reach."""
        return jnp.nan

    @abc.abstractmethod
    def integrand(self, cells: Cells) -> Array:
        """Shape `(sums, cells)`."""

    @abc.abstractmethod
    def finish(self, sums: Array) -> Answer: ...


class WholeRange(RangeQuestion):
    """Asks for no figure: only where the law lies, and which lines have moments of this order."""

    order: Parameter = parameter("real", default=1.0)

    @property
    def layout(self) -> Rows:
        return Rows()

    def needed_moment(self) -> Any:
        return self.order

    def integrand(self, cells: Cells) -> Array:
        raise TypeError("The whole range is tabulated, not integrated.")

    def finish(self, sums: Array) -> Answer:
        raise TypeError("The whole range is tabulated, not integrated.")


class DirectQuestion(Question):
    """Needs no lattice."""

    @abc.abstractmethod
    def versions(self, model: Model, size: int) -> Answer:
        """The best answer, then cruder ones whose distance from it is its error, stacked."""

    def moved(self, versions: Answer, floors: Array) -> Answer:
        """The versions once `floors` are added to the lines, if it `takes_signed`."""
        raise NotImplementedError

    @property
    @abc.abstractmethod
    def is_additive(self) -> bool:
        """Whether the answer is the same however the lines depend on each other."""

    @abc.abstractmethod
    def from_cells(self, cells: Cells) -> Answer:
        """The answer for a model whose law is at hand and whose transform is not."""
