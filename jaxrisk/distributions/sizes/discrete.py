"""Claim sizes that take finitely many values."""

import abc
from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import log_mix
from jaxrisk.core.domains import PROBABILITY, REAL
from jaxrisk.core.model import Lifted
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    on_host,
    parameter,
    replace,
    sums_to_one,
)
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Real
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import ROUND_OFF, finite_or, power, running_sums
from jaxrisk.numerics.quantiles import forgiving

# For this many points, as the engine asks, a pass over the values is quicker than sorting them.
_FEW_POINTS = 4


def least_below_zero(amounts: Array | np.ndarray, axis: int | None = None) -> Array | np.ndarray:
    least = on_host(amounts).min(axis=axis)
    return least * (least < 0)


class _Finite(Severity):
    _amounts_field: ClassVar[str] = "values"

    @abc.abstractmethod
    def _table(self) -> tuple[Array, Array]:
        """Values in any order, and weights in proportion to their probabilities."""

    def _floor(self) -> Real:
        return least_below_zero(getattr(self, self._amounts_field))

    def _lifted(self) -> Lifted:
        name = self._amounts_field
        values = on_host(getattr(self, name))
        rows = values.reshape(*values.shape[: values.ndim - (name == "values")], -1)
        floors = least_below_zero(rows, axis=-1)
        lifted = as_float_array((rows - floors[..., None]).reshape(values.shape))
        return Lifted(replace(self, **{name: lifted}), floors.ravel() + np.zeros(self._line_count))

    def _pieces(self) -> tuple[Piece, ...]:
        return ()

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        values, weights = self._table()
        return values, weights / weights.sum()

    def _sorted(self) -> tuple[Array, Array]:
        values, weights = self._table()
        rank = jnp.argsort(values)
        return values[rank], weights[rank]

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        if jnp.size(x) <= _FEW_POINTS:
            values, weights = self._table()
            terms, counted = weights * power(values, order), values <= jnp.asarray(x)[..., None]
            below, above = (jnp.where(side, terms, 0.0).sum(-1) for side in (counted, ~counted))
            return below / weights.sum(), above / weights.sum()
        values, weights = self._sorted()
        below, above = running_sums(weights * power(values, order))
        count = jnp.searchsorted(values, x, side="right")
        return below[count] / weights.sum(), above[count] / weights.sum()

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._moments(0, x)
        return jnp.where(above == 0, 1.0, below), jnp.where(below == 0, 1.0, above)

    def _pmf(self, x: Array) -> Array:
        # Differences of the cdf would lose a rare value that lies between common ones.
        values, weights = self._sorted()
        groups = jnp.searchsorted(values, values - ROUND_OFF * jnp.abs(values))
        masses = jnp.zeros_like(weights).at[groups].add(weights / weights.sum())
        at = jnp.minimum(
            jnp.searchsorted(values, x - ROUND_OFF * jnp.abs(finite_or(x))), values.size - 1
        )
        return jnp.where(
            jnp.abs(values[at] - x) <= ROUND_OFF * jnp.abs(values[at]), masses[groups[at]], 0
        )

    def _invert(self, p: Array, q: Array) -> Array:
        values, weights = self._sorted()
        below, above = running_sums(weights)
        p, q = forgiving(p, q)
        from_below = jnp.searchsorted(below[1:], jnp.maximum(p, 1e-300) * below[-1])
        from_above = jnp.searchsorted(-above[1:], -q * above[0])
        return values[jnp.minimum(jnp.where(p <= 0.5, from_below, from_above), values.size - 1)]

    def _moment(self, order: float) -> Array:
        values, probs = self._atoms(0)
        return probs @ power(values, order) + self._undefined(order)

    def _undefined(self, order: float) -> Real:
        """NaN where a negative amount has no such power."""
        return 0.0 if order == int(order) else jnp.where(self._floor() < 0, jnp.nan, 0.0)

    def _limited_moment(self, order: float, limit: Array) -> Array:
        return super()._limited_moment(order, limit) + self._undefined(order)

    def _variance(self) -> Array:
        values, probs = self._atoms(0)
        return probs @ (values - probs @ values) ** 2

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        values, probs = self._atoms(0)
        inside = (values > low[..., None]) & (values <= high[..., None])
        return jnp.sum(probs * power(jnp.where(inside, values - shift[..., None], 0.0), order), -1)

    def _typical(self) -> Array:
        values, probs = self._atoms(0)
        mean, chance = probs @ values, probs @ (values > 0)
        return jnp.where(mean > 0, mean / jnp.where(mean > 0, chance, 1.0), 1.0)

    def _decay_rate(self) -> float:
        return jnp.inf

    def _log_laplace(self, s: Array) -> Array:
        values, probs = self._atoms(0)
        return log_mix(probs, -jnp.tensordot(values, s, axes=0))

    def _size_biased(self, order: float) -> Severity:
        values, weights = self._table()
        weights = weights * power(values / values.max(axis=-1, keepdims=True), order)
        return Discrete(values, weights / weights.sum(axis=-1, keepdims=True))


class Discrete(_Finite):
    """Finitely many amounts: `P(X = values[i]) = probs[i]`.

    Args:
        values: In any order, and they may repeat. As a whole line of a book, but not as a claim,
            they may be below zero.
        probs: One for each value, with a sum of 1.

    Example:
        >>> print(f"{rk.Discrete([0, 100, 1000], [0.7, 0.2, 0.1]).mean():.2f}")
        120.00
    """

    values: Parameter = parameter(REAL, rank=1)
    probs: Parameter = parameter(PROBABILITY, rank=1)

    def _check_shapes(self) -> None:
        super()._check_shapes()
        if self.values.shape[-1] != self.probs.shape[-1]:
            raise ValueError(
                f"Discrete: there are {self.values.shape[-1]} values but {self.probs.shape[-1]} "
                "probs. Give one probability for each value."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", self.probs)

    def _table(self) -> tuple[Array, Array]:
        return self.values, self.probs


class Empirical(_Finite):
    """The law of a sample: each of the observed `values` is equally likely.

    Args:
        values: The amounts. As a whole line of a book, but not as a claim, they may be below zero.

    Example:
        >>> print(f"{rk.Empirical([30, 10, 20, 100]).cdf(25):.2f}")
        0.50
    """

    values: Parameter = parameter(REAL, rank=1)

    def _table(self) -> tuple[Array, Array]:
        return self.values, jnp.ones_like(self.values)

    def _line_sample(self, key: Array, n: int) -> Array:
        return jax.random.choice(key, self.values, (n,))


class Constant(_Finite):
    """`X = value` for certain.

    Args:
        value: The amount. As a whole line of a book, but not as a claim, it may be below zero.

    Example:
        >>> print(f"{rk.Constant(100).limited_moment(60):.2f}")
        60.00
    """

    value: Parameter = parameter(REAL)

    _amounts_field: ClassVar[str] = "value"

    def _table(self) -> tuple[Array, Array]:
        return self.value[None], jnp.ones(1)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        whole, reached = power(self.value, order), x >= self.value
        # A value of 0 adds nothing above 0, but its gradient does.
        passed = jnp.where(x == 0, -1.0, x) >= self.value if order else reached
        return jnp.where(reached, whole, 0.0), jnp.where(passed, 0.0, whole)

    def _invert(self, p: Array, q: Array) -> Array:
        return jnp.broadcast_to(self.value, jnp.shape(p))

    def _log_laplace(self, s: Array) -> Array:
        return -s * self.value

    def _size_biased(self, order: float) -> Severity:
        return self
