"""Several lines that a copula joins to others by their total."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.model import Model
from jaxrisk.models.total import Total


class SplitTotal(Total):
    """A total whose table also has each line's mean given it, as `parts`."""


class Group(Model):
    """A model as one claim, of which each line takes its mean given the total.

    That is all that the lines' allocations depend on, but it leaves out their own variances.
    """

    total: Any
    count: int = eqx.field(static=True)

    @property
    def _line_count(self) -> int:
        return self.count

    def _claim_sizes(self) -> Iterator[Any]:
        return self.total._claim_sizes()

    def _log_transform(self, basis: Basis) -> Array:
        return log1p(basis.split(self.total, self.total.parts))

    def _sample(self, key: Array, n: int) -> Array:
        return self.total.model._sample(key, n)
