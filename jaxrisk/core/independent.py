"""Models in which vector parameters stand for independent lines."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import sum_lines
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.parameters import Broadcastable
from jaxrisk.runtime.program import program


class LineFamily(Model, Broadcastable):
    """A one-line model, and its own claim size unless it says otherwise.

    Subclasses are written for scalar parameters, and mapped over vectors.
    """

    @abc.abstractmethod
    def _line_log_transform(self, basis: Basis) -> Array: ...

    @abc.abstractmethod
    def _line_sample(self, key: Array, n: int) -> Array:
        """Draws of shape `(n,)`."""

    @property
    def _stacks(self) -> bool:
        return all(getattr(child, "_stacks", True) for _, child in self._children())

    def _claim_sizes(self) -> Iterator[Any]:
        yield self

    @property
    def _line_count(self) -> int:
        return (self._batch_shape or (1,))[0]

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self._batch_shape

    def _margins(self) -> list[Margins] | None:
        return [Margins(np.arange(self._line_count), self._line)]

    @program
    def _line(self, index: Array | np.ndarray | int) -> Self:
        return jax.tree.map(lambda x: x[index], self._broadcast(self._line_count))

    def _log_transform(self, basis: Basis) -> Array:
        if not self._batch_shape:
            return self._line_log_transform(basis)
        return sum_lines(type(self)._line_log_transform, self, self._line_count, basis)

    def _sample(self, key: Array, n: int) -> Array:
        if not self._batch_shape:
            return self._line_sample(key, n)[:, None]
        count = self._line_count
        draw = jax.vmap(lambda line, k: line._line_sample(k, n), out_axes=1)
        return draw(
            self._broadcast(count), jax.random.split(key, count) if count > 1 else key[None]
        )
