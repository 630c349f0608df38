"""An amount that is a continuous, piecewise-linear function of a layer's yearly sum."""

from types import ModuleType
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.parameters import Parameter, frozen, is_traced

# Slopes that cancel may leave this much, which must not put a zero at an enormous sum.
_FLAT = 1e-12
_COLUMNS = 4


def arrays_for(values: object) -> ModuleType:
    """NumPy for known values, so that working out terms compiles nothing."""
    return jnp if is_traced(values) else np


class Rise(NamedTuple):
    """`slope` for each unit of the sum between `low` and `high`. Either may be infinite."""

    low: Parameter
    high: Parameter
    slope: Parameter


class Schedule(NamedTuple):
    """`fixed` where the sum is 0, plus each of `rises`, which may overlap."""

    fixed: Parameter = 0.0
    rises: tuple[Rise, ...] = ()

    def plus(self, *others: Self) -> "Schedule":
        parts = self, *others
        return Schedule(sum(x.fixed for x in parts), tuple(r for x in parts for r in x.rises))

    def times(self, factor: Parameter) -> "Schedule":
        rises = (rise._replace(slope=factor * rise.slope) for rise in self.rises)
        return Schedule(factor * self.fixed, tuple(rises))

    def after(self, start: Parameter) -> "Schedule":
        """The same function of what the sum passes `start` by."""
        return Schedule(self.fixed, tuple(Rise(start + a, start + b, s) for a, b, s in self.rises))

    def bends(self) -> list[tuple[Parameter, Parameter]]:
        """Each place where the slope changes, and by how much."""
        return [bend for low, high, slope in self.rises for bend in ((low, slope), (high, -slope))]

    def at(self, sums: Parameter) -> Parameter:
        """The amount at finite sums."""
        xp = arrays_for((self, sums))
        total = self.fixed + xp.zeros_like(sums)
        for low, high, slope in self.rises:
            total += slope * (xp.where(sums > high, high, sums) - xp.where(sums > low, low, sums))
        return total

    def positive_part(self) -> "Schedule":
        """`max(amount, 0)`."""
        xp = arrays_for(self)
        knots, changes = xp.array(self.bends(), float).T
        order = xp.argsort(frozen(knots), stable=True)
        lows, highs, slopes = knots[order][:-1], knots[order][1:], xp.cumsum(changes[order])[:-1]
        starts = xp.where(lows < np.inf, lows, 0.0)
        values, sloped = self.at(starts), abs(slopes) > _FLAT
        zeros = starts - values / xp.where(sloped, slopes, 1.0)
        crosses = sloped & ((values > 0) != (slopes > 0)) & (zeros < highs) & (lows < np.inf)
        turns = xp.where(crosses, zeros, highs)
        lows, highs = xp.where(values > 0, lows, turns), xp.where(values > 0, turns, highs)
        fixed = xp.where(self.fixed > 0, self.fixed, 0.0)
        return Schedule(fixed, tuple(map(Rise, lows, highs, slopes)))


class Schedules(NamedTuple):
    """What several schedules add to their fixed amounts, as arrays with a column for each rise.

    The columns are padded, so that most treaties have one shape and share a program.
    """

    lows: Parameter
    highs: Parameter
    slopes: Parameter

    @classmethod
    def of(cls, *schedules: Schedule) -> Self:
        owned = [(row, *rise) for row, own in enumerate(schedules) for rise in own.rises]
        owned += [(0, 0.0, 0.0, 0.0)] * (-len(owned) % _COLUMNS)
        rows = np.array([row for row, *_ in owned]) == np.arange(len(schedules))[:, None]
        lows, highs, slopes = arrays_for(owned).array([rise for _, *rise in owned], float).T
        return cls(lows, highs, rows * slopes)

    @property
    def edges(self) -> Array:
        return jnp.concatenate([self.lows, self.highs])

    def from_limited(self, limited: Array) -> Array:
        """Each schedule's value, from that of `min(sum, edge)` for each of `edges`."""
        count = len(self.lows)
        return self.slopes @ (limited[count:] - limited[:count])

    def at(self, sums: Array) -> Array:
        """A row for each schedule, and a column for each sum."""
        edges = self.edges[:, None]
        return self.from_limited(jnp.where(sums > edges, edges, sums))

    @property
    def endless(self) -> Array:
        """Whether each schedule rises without end."""
        return self.slopes @ ((self.highs == np.inf) & (self.lows < np.inf)) > _FLAT
