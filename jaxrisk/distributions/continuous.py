"""The base of claim sizes with a smooth density."""

import abc
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import Condition
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.moment_quadrature import quantile_moment, thin_moment
from jaxrisk.distributions.self_checks import end_conditions, first_problem, is_users, size_problem
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import at_least, at_most, finite_or, power
from jaxrisk.numerics.quantiles import solve_quantile
from jaxrisk.runtime.program import program

# The mass that a piece may leave out at each end.
NEGLIGIBLE = 4e-18
FARTHEST = 1e200
# Closer to an end than this, relatively, a distance has too few digits for a singular density.
END_GAP = 1e-8


class ContinuousSeverity(Severity):
    """A claim size with a density that is smooth inside its support.

    A new family supplies `_log_density`, `_inner_tails` and `_typical`; and `_support`,
    `_tail_index` and `_decay_rate` if the defaults are wrong for it. Moments and quantiles are
    then computed numerically, unless it also gives `_moment`, `_inner_moments` or `_inner_invert`.
    The `_inner` methods are only called strictly inside the support.

    A user's family is checked against itself. It is refused if it leaves mass at an end of its
    support, or if its density, cdf and survival function disagree.
    """

    @abc.abstractmethod
    def _log_density(self, x: Array) -> Array:
        """The log of the density. At the support's lower end, NaN is read as a density of 0."""

    @abc.abstractmethod
    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        """The cdf and the survival function, each to full relative accuracy."""

    def _all_conditions(self) -> Iterator[Condition]:
        yield from super()._all_conditions()
        if is_users(self):
            yield from end_conditions(self)

    def _own_problem(self) -> str | None:
        return super()._own_problem() or first_problem(self, size_problem)

    def _support(self) -> tuple[Any, Any]:
        return 0.0, jnp.inf

    def _zero_mass(self) -> Any:
        return 0.0

    def _inner_invert(self, p: Array, q: Array) -> Array:
        return solve_quantile(self._tails, p, q)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        """`E[X^order; X <= x]` and `E[X^order; X > x]`."""
        zero, endless = jnp.zeros_like(x), jnp.full_like(x, jnp.inf)
        return quantile_moment(self, order, zero, x), quantile_moment(self, order, x, endless)

    def _moment(self, order: float) -> Array:
        return quantile_moment(self, order, jnp.zeros(()), jnp.full((), jnp.inf))

    def _spread(self) -> tuple[Any, Any, Any]:
        """A piece's `near`, `typical` and `far`, as distances from the support's lower end."""
        p = jnp.array([NEGLIGIBLE, 0.5, 1.0])
        near, typical, far = self._inner_invert(p, p[::-1]) - self._support()[0]
        return near, typical, far

    def _pieces(self) -> tuple[Piece, ...]:
        return (self._rising_piece(*self._support()),)

    def _rising_piece(self, low: Any, high: Any) -> Piece:
        near, typical, far = stop_gradient(stop_gradient(self)._spread())
        size = stop_gradient(self._typical() - low)
        near = jnp.maximum(near, stop_gradient(1e-100 * size + 1e-16 * low))
        far = jnp.clip(far, near, FARTHEST)
        # A median far below the mean would spend the knots on claims that add nothing.
        typical = jnp.clip(jnp.maximum(typical, 1e-3 * size), near, far)
        piece = Piece(self._held_log_density, low, high, near, typical, far, low)
        if not self._needs_lump():
            return piece
        gap = stop_gradient(jnp.minimum(END_GAP * low, 1e-3 * typical))
        lump = (low + gap / 2, self._cdf(low + gap))
        return piece._replace(low=low + gap, near=jnp.maximum(near, gap), lump=lump)

    def _needs_lump(self) -> bool:
        """Whether the density may be infinite at a lower end above 0, where floats are sparse."""
        low = self._support()[0]
        return not (isinstance(low, int | float) and low == 0)

    def _held_log_density(self, x: Array) -> Array:
        """The log density at the nearest point that is strictly inside the support."""
        low, high = self._support()
        least = low * (1 + 2.0**-52) + 1e-100 * stop_gradient(self._typical())
        most = jnp.where(high < jnp.inf, finite_or(high) * (1 - 2.0**-52), FARTHEST)
        held = stop_gradient(jnp.clip(x, least, most)) + finite_or(x - stop_gradient(x))
        return self._log_density(held)

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        return None

    def _inside(self, x: Array) -> tuple[Array, Array]:
        """Where `x` is strictly inside the support, and `x` with a harmless value elsewhere."""
        low, high = self._support()
        spare = stop_gradient(low + jnp.minimum(self._typical(), (high - low) / 2))
        inside = (x > low) & (x < high)
        return inside, jnp.where(inside, x, spare)

    def _edge_density(self) -> Any:
        law = stop_gradient(self)
        density = jnp.exp(law._log_density(jnp.asarray(law._support()[0], float)))
        return jnp.where(jnp.isnan(density), 0.0, density)

    def _extended(self, x: Array, parts: Any, whole: Any, order: float) -> tuple[Array, Array]:
        """Extend the parts of `E[X^order]` below and above `x` to all `x`."""
        low, high = self._support()
        inside = (x > low) & (x < high)
        # Zero, but it carries the one-sided slope that an attachment on the lower end needs.
        edge = power(low, order) * finite_or(self._edge_density()) * jnp.where(x == low, x - low, 0)
        if order == 0:
            edge += jnp.where(x >= 0, self._zero_mass(), 0.0)
        return (
            jnp.where(inside, parts[0], jnp.where(x >= high, whole, edge)),
            jnp.where(inside, parts[1], jnp.where(x >= high, 0.0, whole - edge)),
        )

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._extended(x, self._inner_tails(self._inside(x)[1]), 1.0, 0)

    def _pdf(self, x: Array) -> Array:
        inside, safe = self._inside(x)
        edge = jnp.where(x == self._support()[0], self._edge_density(), 0.0)
        return jnp.where(inside, jnp.exp(self._log_density(safe)), edge)

    def _pmf(self, x: Array) -> Array:
        return jnp.where(x == 0, self._zero_mass(), 0.0)

    def _invert(self, p: Array, q: Array) -> Array:
        low, high = self._support()
        end = (p <= 0) | (q <= 0)
        x = self._inner_invert(jnp.where(end, 0.5, p), jnp.where(end, 0.5, q))
        return jnp.where(end, jnp.where(p <= 0, low, high), at_most(at_least(x, low), high))

    @program(static_argnums=1)
    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        parts = self._inner_moments(order, self._inside(x)[1])
        return self._extended(x, parts, self._moment(order), order)

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        if order not in (1, 2):
            return quantile_moment(self, order, low, high, shift)
        # Expanding the power cancels on a thin interval, which a short quadrature gets right.
        usable, thin = thin_moment(self, order, low, high, shift)
        return jnp.where(usable, thin, super()._excess_moment(order, low, high, shift))
