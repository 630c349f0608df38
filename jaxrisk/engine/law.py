"""What measures read: tail moments of the total at any amount, and its quantiles."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module
from jaxrisk.core.parameters import replace
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.runtime.program import program


class Law(Module):
    """One approximation of the total's law. Amounts and levels are scalars.

    `whole` holds the rows of `Moments` over all outcomes, and `positive` is `P(S > 0)`. Past
    `reach` nothing is known, and readings are NaN.
    """

    whole: eqx.AbstractVar[Array]
    positive: eqx.AbstractVar[Array]
    reach: eqx.AbstractVar[Array]
    layout: eqx.AbstractVar[Rows]

    @abc.abstractmethod
    def _rows_above(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def density_rows(self, x: Array) -> Array:
        """The rows' density in x, of the continuous part."""

    @abc.abstractmethod
    def _quantile(self, tail: Array) -> Array: ...

    def _atom_rows(self, x: Array) -> Array:
        return jnp.zeros_like(self.whole)

    def _version_axes(self) -> Any:
        axes = jax.tree.map(lambda _: 0, self)
        return axes if getattr(self, "atoms", None) is None else replace(axes, atoms=None)

    def each_version(self, read: Any, *rows: Any) -> Any:
        """`read(law, *row)` for each version in a stack of laws, which share any table of atoms."""
        return jax.vmap(read, in_axes=(self._version_axes(), *[0] * len(rows)))(self, *rows)

    def version(self, index: int) -> Self:
        def pick(axis: int | None, part: Any) -> Any:
            return part if axis is None else part[index]

        return jax.tree.map(pick, self._version_axes(), self, is_leaf=lambda axis: axis is None)

    @program
    def rows_above(self, x: Any) -> Array:
        at_zero = jnp.append(jnp.where(x < 0, 1.0, self.positive), self.whole[1:])
        rows = jnp.where(x > 0, self._rows_above(x), at_zero)
        return jnp.where(x <= self.reach, rows, jnp.nan)

    def atom_rows(self, x: Any) -> Array:
        at_zero = jnp.append((x == 0) * (1 - self.positive), jnp.zeros_like(self.whole[1:]))
        return jnp.where(x > 0, self._atom_rows(x), at_zero)

    def above(self, x: Any) -> Moments:
        """Moments over `S > x`."""
        return Moments.unpack(self.rows_above(x), self.layout)

    @program
    def shares_at(self, x: Any) -> Array:
        """`E[X_k | S = x] / x`, or 0 where there is no mass."""
        atom = self._atom_rows(x)
        local = Moments.unpack(jnp.where(atom[0] > 0, atom, self.density_rows(x)), self.layout)
        defined = (x > 0) & (jnp.abs(local.total) > 1e-150)
        return jnp.where(defined, local.lines / jnp.where(defined, local.total, 1.0), 0.0)

    def means_at(self, x: Any) -> Array:
        """`E[X_k | S = x]`, or 0 where there is no mass."""
        return x * self.shares_at(x)

    @property
    def lowest(self) -> Any:
        """The total is never below this."""
        return 0.0

    @program
    def quantile(self, level: Any) -> Array:
        """The least amount whose cdf reaches `level`, differentiated implicitly."""
        tail = 1 - level
        on_zero = self.positive <= tail + 1e-13 * jnp.minimum(tail, level) + 2e-16
        found = self._quantile(jnp.where(on_zero, stop_gradient(self.positive) / 2, tail))
        return jnp.where(on_zero, 0.0, found + jnp.where(found > 0, 0.0, jnp.nan))
