"""The base of claim sizes that are made from other claim sizes."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.windows import cut
from jaxrisk.numerics.elementary import ROUND_OFF, TINY, at_least, at_most, times
from jaxrisk.numerics.quantiles import forgiving, solve_quantile
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# Of a count's endless atoms, this many can pass their gradient to a quantile.
_SEARCHED_ATOMS = 1 << 12


class Derived(Severity):
    """A law whose hooks all follow from `_tails`, `_invert` and `_excess_moment`."""

    @abc.abstractmethod
    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array: ...

    def _solved_quantile(self, p: Array, q: Array) -> Array:
        """The quantile by bisection. One that lands on an atom moves as that atom does."""
        top = q <= 0
        p, q = jnp.where(top, 0.5, p), jnp.where(top, 0.5, q)
        levels = (jnp.stack(pair) for pair in zip((p, q), forgiving(p, q), strict=True))
        exact, early = solve_quantile(self._tails, *levels)
        # Round-off in the level must carry it neither past an atom nor across a gap.
        gap = self._pdf(stop_gradient(exact + early) / 2) == 0
        x = jnp.where(gap, early, exact)
        if (atoms := self._atoms(_SEARCHED_ATOMS)) is not None:
            positions = jnp.sort(jnp.where(atoms[1] > 0, atoms[0], jnp.inf))
            found = positions[jnp.searchsorted(positions, early * (1 - 4 * ROUND_OFF))]
            x = jnp.where(jnp.abs(found - early) <= 4 * ROUND_OFF * early, found, x)
        return jnp.where(top, self._top(), x)

    def _top(self) -> Array:
        """The upper end of the support, for a law that uses `_solved_quantile`."""
        return jnp.full((), jnp.inf)

    def _moment_between(self, order: float, low: Array, high: Array) -> Array:
        low, high = jnp.broadcast_arrays(at_least(low, 0.0), at_least(high, 0.0))
        return self._excess_moment(order, low, high, jnp.zeros_like(low))

    @program(static_argnums=1)
    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        upper = np.array([False, True]).reshape(2, *(1,) * jnp.ndim(x))
        ends = jnp.where(upper, x, 0.0), jnp.where(upper, jnp.inf, x)
        below, above = computed_once(self._moment_between(order, *ends))
        return below, jnp.where(x == jnp.inf, 0.0, above)


class Restricted(Derived):
    """A claim size given that `low < X <= high`."""

    severity: eqx.AbstractVar[Severity]
    low: eqx.AbstractVar[Array]
    high: eqx.AbstractVar[Array]

    @program
    def _chance(self) -> Array:
        return at_least(self.severity._mass(self.low, self.high), TINY)

    def _clipped(self, x: Array) -> Array:
        return at_most(at_least(x, self.low), self.high)

    def _holds(self, x: Array) -> Array:
        return (x > self.low) & (x <= self.high)

    def _pieces(self) -> tuple[Piece, ...]:
        chance = self._chance()
        return tuple(
            cut(piece, self.low, self.high, chance, lower_tail=True).weighted(
                lambda _: -jnp.log(chance)
            )
            for piece in self.severity._pieces()
        )

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        if (atoms := self.severity._atoms(capacity)) is None:
            return None
        return atoms[0], jnp.where(self._holds(atoms[0]), atoms[1] / self._chance(), 0.0)

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        x = self._clipped(x)
        low, high = jnp.full_like(x, self.low), jnp.full_like(x, self.high)
        below, above = self.severity._mass(jnp.stack([low, x]), jnp.stack([x, high]))
        chance = at_least(below + above, TINY)
        return below / chance, above / chance

    def _pdf(self, x: Array) -> Array:
        inside = (x >= self.low) & (x < self.high)
        return times(jnp.where(inside, 1 / self._chance(), 0.0), self.severity._pdf(x))

    def _pmf(self, x: Array) -> Array:
        return jnp.where(self._holds(x), self.severity._pmf(x) / self._chance(), 0.0)

    def _invert(self, p: Array, q: Array) -> Array:
        below, above = self.severity._tails(jnp.stack([self.low, self.high]))
        # A level of 0 would find the atom that sits on the window's open end.
        least = jnp.where(self.severity._pmf(self.low) > 0, 1e-13, 0.0)
        p, q, chance = at_least(p, least), at_most(q, 1 - least), self._chance()
        return self._clipped(self.severity._invert(below[0] + p * chance, above[1] + q * chance))

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        low = at_least(low, self.low)
        part = self.severity._excess_moment(
            order, low, at_least(at_most(high, self.high), low), shift
        )
        return times(1 / self._chance(), part)

    def _typical(self) -> Array:
        return at_most(at_least(self.severity._typical(), self.low), self.high)

    def _tail_index(self) -> Array:
        return jnp.where(self.high < jnp.inf, jnp.inf, self.severity._tail_index())

    def _decay_rate(self) -> Array:
        return jnp.where(self.high < jnp.inf, jnp.inf, self.severity._decay_rate())


class Window(Restricted):
    """A restricted law inside another, which answers for its ends."""

    severity: Severity
    low: Array
    high: Array
