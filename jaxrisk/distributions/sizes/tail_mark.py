"""A claim of nothing, which tells the engine that a line lacks moments."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.severity import Severity


class TailMark(Severity):
    """Always 0, yet said to have no moment of order `index` or more.

    Any quadrature of a heavy tail has every moment. Adding this to the line restores the truth.
    """

    index: Array

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.index.shape

    def _broadcast(self, lines: int) -> "TailMark":
        return TailMark(jnp.broadcast_to(self.index, (lines,)))

    def _pieces(self) -> tuple[()]:
        return ()

    def _atoms(self, capacity: int) -> None:
        return None

    def _cdf(self, x: Array) -> Array:
        return jnp.where(x < 0, 0.0, 1.0)

    def _sf(self, x: Array) -> Array:
        return 1 - self._cdf(x)

    def _quantile(self, p: Array) -> Array:
        return jnp.zeros_like(p)

    def _moment_below(self, order: float, x: Array) -> Array:
        return jnp.zeros(jnp.shape(x))

    def _moment_above(self, order: float, x: Array) -> Array:
        return jnp.zeros(jnp.shape(x))

    def _typical(self) -> Array:
        return jnp.ones(())

    def _tail_index(self) -> Array:
        return self.index

    def _decay_rate(self) -> Array:
        return jnp.where(self.index < jnp.inf, 0.0, jnp.inf)

    def _log_laplace(self, s: Array) -> Array:
        return jnp.zeros_like(s)
