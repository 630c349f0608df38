"""The smooth parts of a claim size, described well enough to integrate them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.types import Real


class Piece(NamedTuple):
    """A density that is smooth on `(low, high)` and zero elsewhere.

    Quadrature panels are graded geometrically away from `anchor`, upwards if `direction` is 1
    and downwards if it is -1, over distances `near` to `far`. Less than 1e-17 of the mass should
    lie outside those distances, and about half of it within `typical`. None of the three need be
    exact. `log_density` is called only at points of `[low, high]`, or at a rounding error's
    distance from them.

    `lump` is an optional `(position, mass)`: continuous mass too close to a singular end for
    floats to resolve, or all of it if `log_density` is None. Panels are also cut at `breaks`, an
    optional vector of amounts at which the density jumps or is not smooth. They keep their
    gradients.
    """

    log_density: Callable[[Array], Array]
    low: Any
    high: Any
    near: Any
    typical: Any
    far: Any
    anchor: Any = 0.0
    direction: int = 1
    lump: tuple[Any, Any] | None = None
    breaks: Real | None = None

    def weighted(self, log_weight: Callable[[Array], Real]) -> "Piece":
        """The density times `exp(log_weight(x))`."""
        lump = self.lump and (self.lump[0], self.lump[1] * jnp.exp(log_weight(self.lump[0])))
        return self._replace(log_density=lambda x: self.log_density(x) + log_weight(x), lump=lump)

    def restricted(self, low: Real, high: Real) -> "Piece":
        """The part on `(low, high]`, not renormalised. It may be empty."""
        lump = self.lump and (
            self.lump[0],
            jnp.where((self.lump[0] > low) & (self.lump[0] <= high), self.lump[1], 0.0),
        )
        return self._replace(
            low=jnp.where(low >= self.low, low, self.low),
            high=jnp.where(high <= self.high, high, self.high),
            lump=lump,
        )

    def mapped(self, scale: Real = 1.0, shift: Real = 0.0) -> "Piece":
        """The piece of `scale * X + shift`, for a positive scale."""

        def move(x: Real) -> Array:
            finite = jnp.isfinite(x)
            return jnp.where(finite, scale * jnp.where(finite, x, 0.0) + shift, x)

        return Piece(
            lambda y: self.log_density((y - shift) / scale) - jnp.log(scale),
            move(self.low),
            move(self.high),
            scale * self.near,
            scale * self.typical,
            scale * self.far,
            move(self.anchor),
            self.direction,
            self.lump and (move(self.lump[0]), self.lump[1]),
            None if self.breaks is None else move(self.breaks),
        )


class Claim(Protocol):
    """What a basis asks of a claim size. `Severity` has the meaning of each."""

    def _pieces(self) -> tuple[Piece, ...]: ...

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None: ...

    def _sf(self, x: Array) -> Array: ...

    def _moment(self, order: float) -> Array: ...

    def _typical(self) -> Array: ...
