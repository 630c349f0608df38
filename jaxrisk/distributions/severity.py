"""The base of all claim sizes."""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.independent import LineFamily
from jaxrisk.core.piece import Piece


class Severity(LineFamily):
    """The law of one loss, never negative. Alone, it is a model of one line.

    The underscored methods are written for scalar parameters and act elementwise on `x`, for
    any `x` from -inf to inf. They have finite gradients everywhere.
    """

    @abc.abstractmethod
    def _pieces(self) -> tuple[Piece, ...]:
        """The continuous part."""

    @abc.abstractmethod
    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        """Finite positions and their masses, or None if the family has no atom above zero.

        Positions may repeat and masses may be zero. The atom at zero may be left out. A law with
        endless atoms gives its `capacity` most likely neighbouring ones.
        """

    @abc.abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _sf(self, x: Array) -> Array:
        """`P(X > x)`, to full relative accuracy far into the tail."""

    @abc.abstractmethod
    def _quantile(self, p: Array) -> Array: ...

    @abc.abstractmethod
    def _moment_below(self, order: float, x: Array) -> Array:
        """`E[X^order; X <= x]` for a static positive order, even if the full moment is infinite."""

    @abc.abstractmethod
    def _moment_above(self, order: float, x: Array) -> Array:
        """`E[X^order; X > x]` to full relative accuracy; inf where it does not exist."""

    @abc.abstractmethod
    def _typical(self) -> Array:
        """A cheap, positive and finite amount of about the size of a claim that is not zero."""

    def _moment(self, order: float) -> Array:
        return self._moment_above(order, jnp.zeros(()))

    def _tail_index(self) -> ArrayLike:
        """Moments of this order and higher are infinite."""
        return jnp.inf

    def _decay_rate(self) -> ArrayLike:
        """`E[exp(t X)]` is finite below this `t`: 0 for a heavy tail, inf for a bounded law."""
        return 0.0

    def _log_laplace(self, s: Array) -> Array:
        """`log E[exp(-s X)]` for complex `s`, where the family has it in closed form."""
        raise ValueError(f"{type(self).__name__} has no Laplace transform in closed form.")

    def _erlang_rate(self) -> ArrayLike | None:
        """The least rate at which this law is mixed Erlang.

        None if the family never is, and NaN if it is not at these parameters.
        """
        return None

    def _line_log_transform(self, basis: Basis) -> Array:
        return log1p(basis.transform(self))

    def _transform_less_one(self, basis: Basis) -> Array:
        return super()._transform_less_one(basis) if self._batch_shape else basis.transform(self)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._quantile(jax.random.uniform(key, (n,), minval=2.0**-54))

    def cdf(self, x: ArrayLike) -> Array:
        """`P(X <= x)`."""
        return _each_line(self, "_cdf", (), x)

    def sf(self, x: ArrayLike) -> Array:
        """`P(X > x)`, accurate far into the tail."""
        return _each_line(self, "_sf", (), x)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _each_line(law: Severity, method: str, static: tuple[Any, ...], x: ArrayLike) -> Array:
    """Call a scalar-parameter method, with the lines on the last axis of `x`."""
    points = jnp.asarray(x, float)
    if not law._batch_shape:
        return getattr(law, method)(*static, points)
    points = jnp.broadcast_to(points, jnp.broadcast_shapes(points.shape, law._batch_shape))
    call = jax.vmap(lambda line, at: getattr(line, method)(*static, at), (0, -1), -1)
    return call(law._broadcast(law._line_count), points)
