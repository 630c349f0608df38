"""A model's total, standing where a claim size is wanted."""

from collections.abc import Iterator
from typing import Any, NoReturn

from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.distributions.severity import Severity


def _needs_engine(*_: Any) -> NoReturn:
    raise ValueError(
        "The law of a model's total is known only on a lattice. Use rk.aggregate(model) for it."
    )


class Total(Severity):
    """The sum of a model's lines. The engine replaces it by its tabulated law.

    Vector parameters in a compound line give one total for each line.
    """

    model: Model

    _pieces = _atoms = _tails = _invert = _moments = _typical = _needs_engine  # pyright: ignore

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return super()._batch_shape if self._stacks else ()

    def _claim_sizes(self) -> Iterator[Any]:
        return self.model._claim_sizes()

    def _line_sample(self, key: Array, n: int) -> Array:
        return self.model._sample(key, n).sum(axis=1)
