"""The base of all claim sizes."""

import abc
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import LIMIT, PROBABILITY, Domain
from jaxrisk.core.independent import LineFamily
from jaxrisk.core.parameters import _outside, as_float_array, is_traced
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Numbers
from jaxrisk.numerics.elementary import ROUND_OFF, at_least, finite_or, power
from jaxrisk.runtime.program import program

MAX_ORDER = 32
# Atoms summed for a moment of fractional order that has no closed form.
_SUMMED_ATOMS = 1 << 14


class Severity(LineFamily):
    """The law of one loss: the base of all claim sizes. Alone, it is a model of one line.

    A parameter of shape `(K,)` stands for K independent lines. Results then have the lines on their
    last axis, as do arguments: pass `x[:, None]` for every line at every point. Every method is
    differentiable in the parameters, and works under `jit` and `vmap`. To add a family, subclass
    `ContinuousSeverity`.

    Example:
        >>> rk.Exponential([100, 200]).mean().round(4).tolist()
        [100.0, 200.0]
    """

    # The underscored methods are written for scalar parameters and act elementwise on `x`, for
    # any `x` from -inf to inf. They have finite gradients everywhere.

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
    def _tails(self, x: Array) -> tuple[Array, Array]:
        """`P(X <= x)` and `P(X > x)`, each to full relative accuracy far into its own tail."""

    @abc.abstractmethod
    def _invert(self, p: Array, q: Array) -> Array:
        """The quantile at `p`, where `q = 1 - p` may hold more digits."""

    @abc.abstractmethod
    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        """`E[X^order; X <= x]` and `E[X^order; X > x]`, for a static positive order.

        Each has full relative accuracy. The first is finite even where the second is inf.
        """

    @abc.abstractmethod
    def _typical(self) -> Array:
        """A cheap, positive and finite amount of about the size of a claim that is not zero."""

    def _moment(self, order: float) -> Array:
        return self._moment_above(order, jnp.zeros(()))

    def _tail_index(self) -> Array | float:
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

    def _cdf(self, x: Array) -> Array:
        return self._tails(x)[0]

    def _sf(self, x: Array) -> Array:
        return self._tails(x)[1]

    def _quantile(self, p: Array) -> Array:
        return self._invert(p, 1 - p)

    def _moment_below(self, order: float, x: Array) -> Array:
        return self._moments(order, x)[0]

    def _moment_above(self, order: float, x: Array) -> Array:
        return self._moments(order, x)[1]

    def _pdf(self, x: Array) -> Array:
        total = jnp.zeros_like(x)
        for piece in self._pieces():
            inside = (x > piece.low) & (x < piece.high)
            spare = jnp.clip(piece.anchor + piece.direction * piece.typical, piece.low, piece.high)
            total += jnp.where(inside, jnp.exp(piece.log_density(jnp.where(inside, x, spare))), 0)
        return total

    def _pmf(self, x: Array) -> Array:
        """`P(X = x)`, forgiving round-off in `x`. A law with a continuous part overrides this."""
        return self._mass(jnp.where(x == 0, -1.0, x * (1 - ROUND_OFF)), x * (1 + ROUND_OFF))

    def _mass(self, low: Array, high: Array) -> Array:
        """`P(low < X <= high)` for `low <= high`."""
        return _between(*self._tails(jnp.stack(jnp.broadcast_arrays(low, high))))

    def _moment_between(self, order: float, low: Array, high: Array) -> Array:
        """`E[X^order; low < X <= high]` for `low <= high`."""
        ends = jnp.stack(jnp.broadcast_arrays(low, high))
        return _between(*self._moments(order, ends))

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        """`E[(X - shift)^order; low < X <= high]` for `max(0, shift) <= low <= high`."""
        top = self._moment_between(order, low, high)
        if order != int(order):
            return jnp.where(shift == 0, top, self._summed_moment(order, low, high, shift))
        total = (-shift) ** int(order) * self._mass(low, high)
        for k in range(1, int(order)):
            part = finite_or(self._moment_between(k, low, high))
            total += math.comb(int(order), k) * (-shift) ** (int(order) - k) * part
        return at_least(top + total, 0.0)

    def _summed_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        """`_excess_moment` as a sum over the atoms, or NaN if they miss some of the mass."""
        positions, masses = self._atoms(_SUMMED_ATOMS) or (jnp.zeros(1), jnp.zeros(1))
        inside = (positions > low[..., None]) & (positions <= high[..., None])
        masses = jnp.where(inside, masses, 0.0)
        total = jnp.sum(masses * power(at_least(positions - shift[..., None], 0.0), order), -1)
        return jnp.where(masses.sum(-1) >= self._mass(low, high) * (1 - 1e-11), total, jnp.nan)

    def _limited_moment(self, order: float, limit: Array) -> Array:
        return self._moment_below(order, limit) + power(finite_or(limit), order) * self._sf(limit)

    def _variance(self) -> Array:
        return at_least(self._moment(2) - finite_or(self._moment(1)) ** 2, 0.0)

    def _size_biased(self, order: float) -> "Severity | None":
        """The moment transform, if it is in a known family. Parameters may be vectors here."""
        return None

    def _line_log_transform(self, basis: Basis) -> Array:
        return log1p(basis.transform(self))

    def _transform_less_one(self, basis: Basis) -> Array:
        return super()._transform_less_one(basis) if self._batch_shape else basis.transform(self)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._quantile(jax.random.uniform(key, (n,), minval=2.0**-54))

    def pdf(self, x: ArrayLike) -> Array:
        """The density of the continuous part. Atoms are left to `pmf`.

        Args:
            x: An amount, or an array of them.

        Returns:
            The density at each amount.
        """
        return _each_line(self, "_pdf", (), as_float_array(x))

    def pmf(self, x: ArrayLike) -> Array:
        """`P(X = x)`.

        Args:
            x: An amount, or an array of them.

        Returns:
            The chance of exactly each amount, forgiving round-off in it.
        """
        return _each_line(self, "_pmf", (), as_float_array(x))

    def cdf(self, x: ArrayLike) -> Array:
        """`P(X <= x)`.

        Args:
            x: An amount, or an array of them.

        Returns:
            The chance of each amount or less.
        """
        return _each_line(self, "_cdf", (), as_float_array(x))

    def sf(self, x: ArrayLike) -> Array:
        """`P(X > x)`, accurate far into the tail.

        Args:
            x: An amount, or an array of them.

        Returns:
            The chance of more than each amount.
        """
        return _each_line(self, "_sf", (), as_float_array(x))

    def quantile(self, p: ArrayLike) -> Array:
        """The least `x` with `P(X <= x) >= p`.

        Args:
            p: A level from 0 to 1, or an array of them. One within round-off of a jump in the cdf
                counts as on it.

        Returns:
            The amount at each level.

        Example:
            >>> print(f"{rk.Exponential(100).quantile(0.99):.2f}")
            460.52
        """
        return _each_line(self, "_quantile", (), checked_argument("p", p, PROBABILITY))

    def moment(self, order: float) -> Array:
        """`E[X^order]`.

        Args:
            order: A plain number above 0 and at most 32. It need not be whole.

        Returns:
            The moment, or inf if it does not exist.
        """
        return _each_line(self, "_moment", (checked_order(order),))

    def limited_moment(self, limit: ArrayLike, order: float = 1) -> Array:
        """`E[min(X, limit)^order]`: at order 1, the limited expected value.

        Args:
            limit: An amount of zero or more, or an array of them.
            order: As for `moment`.

        Returns:
            The moment at each limit. It is finite even if the law has no mean.

        Example:
            >>> print(f"{rk.Exponential(100).limited_moment(100):.2f}")
            63.21
        """
        limit = checked_argument("limit", limit, LIMIT)
        return _each_line(self, "_limited_moment", (checked_order(order),), limit)

    def mean(self) -> Array:
        """`E[X]`, or inf."""
        return self.moment(1)

    def variance(self) -> Array:
        """`Var[X]`, or inf."""
        return _each_line(self, "_variance", ())

    def std(self) -> Array:
        """The standard deviation, or inf."""
        return power(self.variance(), 0.5)

    def moment_transform(self, order: float = 1) -> "Severity":
        """The law `x^order dF(x) / E[X^order]` (Jiang and Ren, 2022, Definition 2.1).

        Args:
            order: As for `moment`. That moment must be finite.

        Returns:
            A claim size, in a known family where there is one.

        Example:
            >>> print(f"{rk.Exponential(100).moment_transform().mean():.2f}")
            200.00
        """
        general = general_moment_transform(self, order)
        return self._size_biased(general.order) or general


@functools.singledispatch
def general_moment_transform(law: object, order: float) -> Any:
    """The wrapper that serves any law. It is itself a `Severity`, and so registers itself here."""
    raise TypeError(f"{type(law).__name__} has no moment transform.")


def checked_order(order: float) -> float:
    if is_traced(order) or jnp.shape(as_float_array(order)):
        raise ValueError("order must be one plain number, which cannot be traced or mapped over.")
    if not 0 < order <= MAX_ORDER:
        raise ValueError(f"order must be positive and at most {MAX_ORDER}, but is {order}.")
    return int(order) if order == int(order) else float(order)


def checked_argument(name: str, value: Numbers, domain: Domain) -> Array:
    """`value` as floats. Outside the domain it is refused if concrete, and NaN if traced."""
    array = as_float_array(value)
    if is_traced(array):
        return jnp.where(domain.holds(array), array, jnp.nan)
    if problem := _outside(name, array, domain):
        raise ValueError(problem)
    return array


def require_severity(owner: object, name: str, value: object) -> None:
    if not isinstance(value, Severity):
        hint = " Wrap it in from_scipy." if hasattr(value, "support") else ""
        raise ValueError(
            f"{type(owner).__name__}: {name} must be a claim size such as Lognormal(0, 1), "
            f"but is {value!r:.80}.{hint}"
        )


def _between(below: Array, above: Array) -> Array:
    """The rise between two stacked ends, from whichever side cancels less."""
    from_above = above[0] < below[1]
    return jnp.where(from_above, above[0] - above[1], below[1] - finite_or(below[0]))


@program(static_argnums=(1, 2))
def _each_line(law: Severity, method: str, static: tuple[float, ...], *points: Array) -> Array:
    """Call a scalar-parameter method, with the lines on the last axis of the points, if any."""

    def call(line: Severity, *at: Array) -> Array:
        value = getattr(line, method)(*static, *at)
        return jnp.where(jnp.isnan(at[0]), jnp.nan, value) if at else value

    if not (lines := law._batch_shape):
        return call(law, *points)
    if any(x.shape[-1:] not in ((), (1,), lines) and lines != (1,) for x in points):
        raise ValueError(
            f"The last axis runs over the {lines[0]} lines, but the argument has shape "
            f"{points[0].shape}. For every line at every point, pass x[:, None]."
        )
    shape = jnp.broadcast_shapes(lines, *(x.shape for x in points))
    mapped = jax.vmap(call, (0, *(-1 for _ in points)), -1)
    return mapped(law._broadcast(shape[-1]), *(jnp.broadcast_to(x, shape) for x in points))
