"""The claims that end in one range, with every other claim counted as zero."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.point_masses import TransformedOnly
from jaxrisk.distributions.terms.piecewise import flat_rise
from jaxrisk.distributions.windows import cut
from jaxrisk.numerics.elementary import finite_or, times

# An atom this close above an edge is taken to lie on it, so that it falls in one band only.
_ON_EDGE = 1e-13


def past_atoms(claim: Severity, edge: Any) -> Array:
    return edge if claim._atoms(1) is None else edge * (1 + _ON_EDGE)


class Band(TransformedOnly):
    """`start + slope * (X - low)` if `low < X <= high`, and else 0. `low` is finite."""

    claim: Severity
    low: Array
    high: Array
    start: Array
    slope: Array

    def _ends(self) -> tuple[Array, Array]:
        return past_atoms(self.claim, self.low), past_atoms(self.claim, self.high)

    def _divisor(self) -> Array:
        return jnp.where(self.slope > 0, self.slope, 1.0)

    def _pieces(self) -> tuple[Piece, ...]:
        high, slope = jnp.where(self.slope > 0, self.high, self.low), self._divisor()
        return tuple(
            cut(piece, self.low, high, self.claim._sf(self.low)).mapped(
                slope, self.start - slope * self.low
            )
            for piece in self.claim._pieces()
        )

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        low, high = self._ends()
        flat = jnp.where(self.slope > 0, 0.0, self.claim._mass(low, high))
        amounts = (self.start + flat_rise(self.claim, self.slope, flat, low, high, self.low))[None]
        if (atoms := self.claim._atoms(capacity)) is None:
            return amounts, flat[None]
        inside = (atoms[0] > low) & (atoms[0] <= high) & (self.slope > 0)
        moved = jnp.where(inside, self.start + self.slope * (atoms[0] - self.low), 0.0)
        return jnp.append(amounts, moved), jnp.append(flat, jnp.where(inside, atoms[1], 0.0))

    def _preimage(self, x: Array) -> Array:
        (low, high), rise = self._ends(), finite_or(x) - self.start
        back = past_atoms(self.claim, self.low + rise / self._divisor())
        inside = (self.slope > 0) & (back < high) & (x < jnp.inf)
        return jnp.where((rise < 0) & (x < jnp.inf), low, jnp.where(inside, back, high))

    def _sf(self, x: Array) -> Array:
        return self.claim._mass(self._preimage(x), self._ends()[1])

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        (low, high), at = self._ends(), self._preimage(x)
        lows, highs = (jnp.stack(jnp.broadcast_arrays(*ends)) for ends in ((low, at), (at, high)))
        empty, order = lows == jnp.inf, int(order)
        lows, highs = jnp.where(empty, low, lows), jnp.where(empty, low, highs)
        total = self.start**order * self.claim._mass(lows, highs)
        for k in range(1, order + 1):
            excess = self.claim._excess_moment(k, lows, highs, self.low + 0 * lows)
            total += times(math.comb(order, k) * self.start ** (order - k) * self.slope**k, excess)
        return total[0], total[1]

    def _typical(self) -> Array:
        return self.claim._typical()

    def _is_endless(self) -> Array:
        return (self.high == jnp.inf) & (self.slope > 0)

    def _tail_index(self) -> Array:
        return jnp.where(self._is_endless(), self.claim._tail_index(), jnp.inf)

    def _decay_rate(self) -> Array:
        rate = times(1 / self._divisor(), self.claim._decay_rate())
        return jnp.where(self._is_endless(), rate, jnp.inf)
