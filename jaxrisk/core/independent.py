"""Models in which vector parameters stand for independent lines."""

import abc

import jax
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import sum_lines
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Broadcastable


class LineFamily(Model, Broadcastable):
    """A one-line model. Subclasses are written for scalar parameters, and mapped over vectors."""

    @abc.abstractmethod
    def _line_log_transform(self, basis: Basis) -> Array: ...

    @abc.abstractmethod
    def _line_sample(self, key: Array, n: int) -> Array:
        """Draws of shape `(n,)`."""

    @property
    def _stacks(self) -> bool:
        return True

    @property
    def _line_count(self) -> int:
        return (self._batch_shape or (1,))[0]

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self._batch_shape

    def _log_transform(self, basis: Basis) -> Array:
        if not self._batch_shape:
            return self._line_log_transform(basis)
        return sum_lines(type(self)._line_log_transform, self, self._line_count, basis)

    def _sample(self, key: Array, n: int) -> Array:
        count = self._line_count
        draw = jax.vmap(lambda line, k: line._line_sample(k, n), out_axes=1)
        return draw(self._broadcast(count), jax.random.split(key, count))
