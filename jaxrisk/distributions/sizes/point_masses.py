"""A law known only as weighted points, for the lattice to transform."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import power

Points = tuple[Any, Array]


class TransformedOnly(Severity):
    """A law that a model makes for the basis alone. Subclasses give `_sf` and `_moments`."""

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return ()

    @abc.abstractmethod
    def _sf(self, x: Array) -> Array: ...

    def _tails(self, x: Array) -> tuple[Array, Array]:
        above = self._sf(x)
        return 1 - above, above

    def _invert(self, p: Array, q: Array) -> Array:
        raise TypeError(f"A {type(self).__name__} has no quantiles.")


class PointMasses(TransformedOnly):
    """`smooth` points stand for a density, and `atoms` for themselves. The rest lies at zero.

    Each is None, or amounts with their masses. A mass may be below zero, as in any quadrature.
    """

    smooth: Points | None
    atoms: Points | None

    def _sum(self, order: float, x: Array, above: bool) -> Array:
        total = jnp.zeros(jnp.shape(x))
        for amounts, masses in filter(None, (self.smooth, self.atoms)):
            chosen = (amounts > jnp.asarray(x)[..., None]) == above
            total += jnp.where(chosen, masses * power(amounts, order), 0.0).sum(axis=-1)
        return total

    def _pieces(self) -> tuple[Piece, ...]:
        if self.smooth is None:
            return ()
        return (Piece(None, 0.0, jnp.inf, 1.0, 1.0, 1.0, lump=self.smooth),)  # pyright: ignore[reportArgumentType]

    def _atoms(self, capacity: int) -> Points | None:
        return self.atoms

    def _sf(self, x: Array) -> Array:
        return self._sum(0, x, above=True)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        return self._sum(order, x, above=False), self._sum(order, x, above=True)

    def _typical(self) -> Array:
        mean = self._moment(1)
        return jnp.where(mean > 0, mean, 1.0)

    def _decay_rate(self) -> float:
        return jnp.inf
