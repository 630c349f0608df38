"""What every model supplies to the engine."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import expm1
from jaxrisk.core.memory import remembered
from jaxrisk.core.parameters import Checked
from jaxrisk.runtime.program import program

MAX_LINES = 1_000_000
MAX_SAMPLE_VALUES = 1 << 28

# These need the engine, which is built on this file. So `risk/line_moments.py` supplies them.
LINE_MOMENTS: dict[str, Callable[["Model"], Array]] = {}

Remarked = TypeVar("Remarked", bound="Model")


def default_names(count: int) -> tuple[str, ...]:
    return tuple(f"line_{index}" for index in range(count))


class Margins(NamedTuple):
    """Like lines of a model: `build(i)`, for a possibly traced i, is line `positions[i]` alone."""

    positions: np.ndarray
    build: Callable[[Any], "Model"]


class Outcomes(NamedTuple):
    """The lines' `amounts` in each outcome, a row each, and weights in proportion to its chance."""

    amounts: Array
    weights: Array


class Lifted(NamedTuple):
    """A `model` that is never below zero, and what to add to each of its lines."""

    model: Any
    floors: Any


class Model(Checked):
    """The joint law of one or more lines' losses. Any that may be negative have a `_floor`."""

    @property
    @abc.abstractmethod
    def _line_count(self) -> int: ...

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names, in the order of every result."""
        return self._given_names or default_names(self._line_count)

    @abc.abstractmethod
    def _log_transform(self, basis: Basis) -> Array:
        """The log of the lines' joint transform at each of the basis's columns.

        It must be a holomorphic function of what the basis returns. Any branch of the log will do.
        """

    def _transform_less_one(self, basis: Basis) -> Array:
        return expm1(self._log_transform(basis))

    @property
    def _stacks(self) -> bool:
        """Whether a leading axis on every leaf turns this model into independent lines."""
        return False

    @property
    def _checks(self) -> int:
        """How many cruder versions of its own quadrature the model offers to `Basis.pick`."""
        return 0

    @property
    def _deepens(self) -> bool:
        """Whether that quadrature follows `Basis.fineness`, and so can be refined on its own."""
        return False

    @property
    def _remark(self) -> str:
        """A sentence for the result, if the model is valued in a way that users should know."""
        return " ".join(_attached(self))

    @property
    def _is_finite(self) -> bool:
        """Whether `_outcomes` lists all that can happen, so that no lattice is needed."""
        return False

    @property
    def _is_simulated(self) -> bool:
        """Whether the model has no transform, so that its years must be drawn."""
        return False

    @property
    def _lacks_factors(self) -> bool:
        """Whether its lines are joined in a way that no quadrature over a few factors can hold."""
        return False

    @property
    def _may_be_loans(self) -> bool:
        """Whether a factor copula joins its lines, and each has the form of a loan."""
        return False

    @property
    def _is_approximate(self) -> bool:
        """Whether sampling, or a quadrature over shared factors, may limit the accuracy."""
        return self._is_simulated or self._checks > 0

    def _under_matrix(self) -> "Model | None":
        """The same law as units under one Gaussian or t copula, if it can be put so."""
        return None

    def _independent(self) -> "Model":
        """The same lines without the copulas that join them; the model itself if it has none."""
        return self

    def _transform_problem(self, pairs: bool) -> str | None:
        """Why `_log_transform` cannot serve. With `pairs`, it must give the lines' covariances."""
        return None

    def _outcomes(self) -> Outcomes:
        raise TypeError(f"A {type(self).__name__} has no list of outcomes.")

    def _is_valid_loss(self) -> Array:
        """Whether the model is valid, and never below zero."""
        floor = self._floor()
        return self._is_valid() if floor is None else self._is_valid() & (floor >= 0)

    def _lifted(self) -> Lifted:
        return Lifted(self, np.zeros(self._line_count))

    def _claim_sizes(self) -> Iterator[Any]:
        """The claim sizes that `_log_transform` hands to the basis, vector parameters allowed.

        The engine reads their atoms to align the lattice, and their Erlang rates. A claim size
        left out costs speed, not correctness.
        """
        for _, child in self._children():
            if list_claims := getattr(child, "_claim_sizes", None):
                yield from list_claims()

    def _margins(self) -> "list[Margins] | None":
        """Each line as a model of its own. None lets the engine mask the other lines instead."""
        return None

    @abc.abstractmethod
    def _sample(self, key: Array, n: int) -> Array:
        """Draws of shape `(n, lines)`."""

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return (self._line_count,)

    def mean(self) -> Array:
        """Each line's mean, or inf. A claim size or a compound line gives one number.

        For the total's, use `aggregate(model).mean()`.
        """
        return LINE_MOMENTS["mean"](self)

    def std(self) -> Array:
        """Each line's own standard deviation, or inf, in the shape of `mean()`.

        For the total's, use `aggregate(model).std()`.
        """
        return LINE_MOMENTS["std"](self)

    def sample(self, key: Array, n: int) -> Array:
        """`n` draws, with shape `(n, lines)`; or `(n,)` for one claim size or compound line."""
        if int(n) != n or n < 1:
            raise ValueError(f"n must be a whole number of draws, 1 or more, but is {n}.")
        if n * self._line_count > MAX_SAMPLE_VALUES:
            raise ValueError(
                f"{n:,} draws of {self._line_count:,} lines pass the limit of "
                f"{MAX_SAMPLE_VALUES:,} values. Draw them in parts, with different keys."
            )
        return _draw(self, key, int(n)).reshape(int(n), *self._sample_shape)


@remembered
def is_simulated(model: Model) -> bool:
    """Whether any part of the model is."""
    return any(isinstance(part, Model) and part._is_simulated for part in model._walk())


@remembered
def _attached(model: Model) -> list[str]:
    return []


def with_remark(model: Remarked, *sentences: str) -> Remarked:
    """The same model, whose results will say how it was read. A copy does not keep that."""
    _attached(model).extend(sentences)
    return model


def with_remarks_of(source: Model, model: Remarked) -> Remarked:
    """A model that was made from `source`, with the remarks that its copied parts have lost."""
    had, has = (
        dict.fromkeys(x for part in whole._walk() for x in _attached(part))
        for whole in (source, model)
    )
    return with_remark(model, *(sentence for sentence in had if sentence not in has))


_draw = program(lambda model, key, n: model._sample(key, n), static_argnums=2)
