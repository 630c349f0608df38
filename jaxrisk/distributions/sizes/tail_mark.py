"""A claim of nothing, which tells the engine that a line lacks moments."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.sizes.held_as_table import HeldAsTable


class TailMark(HeldAsTable):
    """Always 0, yet said to have no moment of order `index` or more.

    Any quadrature of a heavy tail has every moment. Adding this to the line restores the truth.
    """

    index: Array

    @property
    def _one_number(self) -> Array:
        return self.index

    def _pieces(self) -> tuple[()]:
        return ()

    def _atoms(self, capacity: int) -> None:
        return None

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return jnp.where(x < 0, 0.0, 1.0), jnp.where(x < 0, 1.0, 0.0)

    def _invert(self, p: Array, q: Array) -> Array:
        return jnp.zeros_like(p)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        return jnp.zeros(jnp.shape(x)), jnp.zeros(jnp.shape(x))

    def _typical(self) -> Array:
        return jnp.ones(())

    def _tail_index(self) -> Array:
        return self.index

    def _decay_rate(self) -> Array:
        return jnp.where(self.index < jnp.inf, 0.0, jnp.inf)

    def _log_laplace(self, s: Array) -> Array:
        return jnp.zeros_like(s)
