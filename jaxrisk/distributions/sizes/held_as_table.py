"""Stacking claim sizes whose numbers are a table, and not declared parameters."""

import abc
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.severity import Severity


class HeldAsTable(Severity):
    """Like lines are stacked with a new first axis on every leaf, which `_one_number` shows."""

    @property
    @abc.abstractmethod
    def _one_number(self) -> Array:
        """A leaf that is a scalar for one line."""

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self._one_number.shape

    def _broadcast(self, lines: int) -> Self:
        own = len(self._batch_shape)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (lines, *x.shape[own:])), self)
