"""Which loadings are switched on: the outcomes of the triggers, and their chances."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_PATTERNS = 1 << 14
_MAX_PATTERN_VALUES = 1 << 26


def _subsets(count: int) -> np.ndarray:
    """Every row of `count` flags, the empty one first."""
    return (np.arange(1 << count)[:, None] >> np.arange(count)) & 1 == 1


class LoadingRows(NamedTuple):
    """Rows of loadings, padded to one width. `real` is false on the padding."""

    lines: np.ndarray
    factors: np.ndarray
    real: np.ndarray

    @classmethod
    def by_line(cls, chosen: np.ndarray) -> "LoadingRows":
        """A row for each line, of its loadings that are `chosen[line, factor]`."""
        factors = np.argsort(~chosen, axis=1, stable=True)[:, : chosen.sum(axis=1).max()]
        lines = np.broadcast_to(np.arange(len(chosen))[:, None], factors.shape)
        return cls(lines, factors, chosen[lines, factors])

    @classmethod
    def by_factor(cls, chosen: np.ndarray) -> "LoadingRows":
        """A row for each factor that has a chosen loading."""
        factors, lines, real = cls.by_line(chosen.T)
        return cls(*(x[chosen.any(axis=0)] for x in (lines, factors, real)))

    @classmethod
    def together(cls, chosen: np.ndarray) -> "LoadingRows":
        """One row of all the chosen loadings."""
        lines, factors = np.nonzero(chosen)
        return cls(lines[None], factors[None], np.ones((1, len(lines)), bool))


class Patterns(NamedTuple):
    """`on[row, pattern]` flags a group's loadings, with `chances[state, row, pattern]`.

    A state is an outcome of the common triggers. Given it, the rows are independent.
    """

    group: LoadingRows
    on: np.ndarray
    chances: Array

    def sums(self, by_factor: Array) -> Array:
        """The sum of the factors' values in each row and pattern."""
        return jnp.sum(self.on * by_factor[self.group.factors][:, None], axis=-1)

    def without_empty(self) -> "Patterns":
        """Only the patterns in which some row has a loading."""
        kept = np.flatnonzero(self.on.any(axis=(0, 2)))
        return Patterns(self.group, self.on[:, kept], self.chances[..., kept])


class Triggers(NamedTuple):
    """A loading is on if its own trigger and every common trigger that it `needs` have fired."""

    needs: np.ndarray
    common: Any
    own: Any

    @property
    def state_count(self) -> int:
        return 1 << len(self.needs)

    def state_chances(self) -> Array:
        return jnp.where(_subsets(len(self.needs)), self.common, 1 - self.common).prod(axis=1)

    def _open(self, group: LoadingRows) -> np.ndarray:
        """For each state, the loadings that the common triggers allow."""
        idle = ~_subsets(len(self.needs))
        return group.real & ~np.tensordot(idle, self.needs[:, group.lines, group.factors], 1)

    def pattern_count(self, group: LoadingRows) -> int:
        subsets = 1 << group.real.shape[1]
        if self.own is not None:
            return subsets
        return min(subsets, len({state.tobytes() for state in self._open(group)}))

    def can_list(self, group: LoadingRows, limit: int = MAX_PATTERNS) -> bool:
        count = self.pattern_count(group)
        values = count * group.real.size * (1 if self.own is None else self.state_count)
        return count <= limit and values <= _MAX_PATTERN_VALUES

    def patterns(self, group: LoadingRows) -> Patterns:
        allowed, (rows, width) = self._open(group), group.real.shape
        if self.pattern_count(group) < 1 << width:
            distinct, which = np.unique(allowed, axis=0, return_inverse=True)
            chosen = np.eye(len(distinct))[which.ravel()]
            chances = jnp.broadcast_to(chosen[:, None], (len(chosen), rows, len(distinct)))
            return Patterns(group, distinct.swapaxes(0, 1), chances)
        own = 1.0 if self.own is None else self.own[group.lines, group.factors]
        each, subsets = (allowed * own)[:, :, None], _subsets(width)
        chances = jnp.where(subsets, each, 1 - each).prod(axis=-1)
        return Patterns(group, subsets & group.real[:, None], chances)
