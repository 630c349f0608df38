"""The base of all claim counts."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.severity import Severity


class Count(Severity):
    """A law on 0, 1, 2, ... It may also serve as a claim size."""

    @abc.abstractmethod
    def _log_pgf(self, u: Array) -> Array:
        """`log E[(1 + u)^N]`, elementwise for complex `u`, to full relative accuracy near 0.

        It must be holomorphic. Past the radius of convergence on the real axis it must not be a
        finite real number.
        """

    @abc.abstractmethod
    def _pmf(self, k: Array) -> Array: ...

    def _table(self) -> tuple[Array, Array]:
        start = jnp.maximum(jnp.floor(self._moment(1)) - 2048, 0.0)
        k = jax.lax.stop_gradient(start) + jnp.arange(4096)
        mass = self._pmf(k)
        return k, jnp.where(jnp.abs(mass.sum() - 1) < 1e-9, mass, jnp.nan)

    def _moment(self, order: float) -> Array:
        if order not in (1, 2):
            return super()._moment(order)
        slope = jax.jacfwd(lambda t: self._log_pgf(jnp.expm1(t) + 0j).real)
        return slope(0.0) if order == 1 else jax.jacfwd(slope)(0.0) + slope(0.0) ** 2

    def _pieces(self) -> tuple[()]:
        return ()

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        start = jnp.maximum(jnp.floor(self._moment(1)) - capacity // 2, 0.0)
        k = jax.lax.stop_gradient(start) + jnp.arange(capacity)
        return k, self._pmf(k)

    def _cdf(self, x: Array) -> Array:
        return self._moment_below(0, x)

    def _sf(self, x: Array) -> Array:
        return self._moment_above(0, x)

    def _quantile(self, p: Array) -> Array:
        k, mass = self._table()
        return k[0] + jnp.searchsorted(jnp.cumsum(mass), p) + 0 * mass[0]

    def _moment_below(self, order: float, x: Array) -> Array:
        k, mass = self._table()
        return jnp.append(0.0, jnp.cumsum(k**order * mass))[jnp.searchsorted(k, x, side="right")]

    def _moment_above(self, order: float, x: Array) -> Array:
        k, mass = self._table()
        above = jnp.cumsum((k**order * mass)[::-1])[::-1]
        return jnp.append(above, 0.0)[jnp.searchsorted(k, x, side="right")]

    def _typical(self) -> Array:
        return 1 + self._moment(1)
