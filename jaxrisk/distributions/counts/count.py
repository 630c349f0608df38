"""The base of all claim counts."""

import abc
import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.core.mixing import log_either
from jaxrisk.core.parameters import Condition, on_host
from jaxrisk.distributions.counts import inversion
from jaxrisk.distributions.counts.inversion import MAX_COUNT_TABLE
from jaxrisk.distributions.self_checks import (
    count_problem,
    first_problem,
    is_users,
    total_condition,
)
from jaxrisk.distributions.severity import Severity, _each_line
from jaxrisk.numerics.elementary import ROUND_OFF, power, running_sums
from jaxrisk.numerics.quantiles import forgiving

MAX_FACTORIAL_ORDER = 6
# Row r writes N^r as a sum of N, N (N - 1), N (N - 1) (N - 2), ...
POWERS = {1: (1,), 2: (1, 1), 3: (1, 3, 1), 4: (1, 7, 6, 1)}


class Count(Severity):
    """A law on 0, 1, 2, ... It may also serve as a claim size.

    A family needs only its parameters and `_log_pgf`. The other defaults work from a table of
    `MAX_COUNT_TABLE` neighbouring counts, and give NaN for a law that is wider than that. A user's
    family is refused if `_log_pgf` is not the log of a generating function.
    """

    @abc.abstractmethod
    def _log_pgf(self, u: Array) -> Array:
        """`log E[(1 + u)^N]`, elementwise for complex `u`, to full relative accuracy near 0.

        It must be holomorphic. Past the radius of convergence on the real axis it must not be a
        finite real number.
        """

    def _all_conditions(self) -> Iterator[Condition]:
        yield from super()._all_conditions()
        if is_users(self):
            yield total_condition(self)

    def _own_problem(self) -> str | None:
        return super()._own_problem() or first_problem(self, count_problem)

    def _probability(self, k: Array) -> Array:
        """`P(N = k)` for whole, finite `k` of zero or more."""
        return inversion.probabilities(self._log_pgf, k)

    def _derivative_ratio(self, order: int, u: Array) -> Array:
        """The generating function's derivative of this order over the function, at `1 + u`."""
        one = jnp.ones_like(u)
        if order == 1:
            return jax.jvp(self._log_pgf, (u,), (one,))[1]
        lower, slope = jax.jvp(lambda v: self._derivative_ratio(order - 1, v), (u,), (one,))
        return slope + lower * self._derivative_ratio(1, u)

    def _factorial_moment(self, order: int) -> Array:
        return jnp.real(self._derivative_ratio(order, jnp.zeros((), complex)))

    def _range(self) -> tuple[Array, Array]:
        """Counts that the law almost never passes, downwards and upwards."""
        return inversion.likely_range(self._log_pgf)

    def _table(self) -> tuple[Array, Array]:
        low, high = self._range()
        k = low + np.arange(MAX_COUNT_TABLE)
        return k, self._probability(k) * jnp.where(high <= k[-1], 1.0, jnp.nan)

    def _table_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        k, mass = self._table()
        below, above = running_sums(power(k, order) * mass)
        held = jnp.clip(jnp.floor(stop_gradient(x)) + 1 - k[0], 0, len(k)).astype(int)
        return below[held] + 0 * mass[0], above[held] + 0 * mass[0]

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        return self._table_moments(order, x)

    def _pieces(self) -> tuple[()]:
        return ()

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        low, _ = self._range()
        start = jnp.maximum(low, jnp.floor(stop_gradient(self._moment(1))) - capacity // 2)
        k = start + np.arange(capacity)
        return k, self._probability(k)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._table_moments(0, x)
        return jnp.where(above == 0, 1.0, below), jnp.where(below == 0, 1.0, above)

    def _invert(self, p: Array, q: Array) -> Array:
        k, mass = stop_gradient(self._table())
        (below, above), (p, q) = running_sums(mass), stop_gradient(forgiving(p, q))
        lower = jnp.searchsorted(below[1:], jnp.maximum(p, 1e-300))
        return k[0] + jnp.where(p <= 0.5, lower, jnp.searchsorted(-above[1:], -q)) + 0 * mass[0]

    def _moment(self, order: float) -> Array:
        if order not in POWERS:
            return super()._moment(order)
        terms = enumerate(POWERS[int(order)], 1)
        return jnp.asarray(sum(factor * self._factorial_moment(i) for i, factor in terms))

    def _typical(self) -> Array:
        return 1 + self._moment(1)

    def _decay_rate(self) -> ArrayLike:
        return inversion.decay_rate(self._log_pgf)

    def _log_laplace(self, s: Array) -> Array:
        return self._log_pgf(expm1(-s))

    def _variance(self) -> Array:
        zero, one = jnp.zeros((), complex), jnp.ones((), complex)
        mean, excess = jax.jvp(lambda u: self._derivative_ratio(1, u), (zero,), (one,))
        return jnp.real(mean + excess)

    def _pmf(self, x: Array) -> Array:
        k = jnp.round(stop_gradient(x))
        whole = (k >= 0) & (jnp.abs(x - k) <= ROUND_OFF * k)
        return jnp.where(whole, self._probability(jnp.where(whole, k, 0.0)), 0.0)

    def _generating(self, z: Array) -> Array:
        return from_log_pgf(self._log_pgf(z - 1 + 0j), None if jnp.iscomplexobj(z) else z > 0)

    def _is_ever(self, order: int, explanation: str) -> Condition:
        """The requirement that the count reaches `order` with some probability."""
        moment = on_host(self.factorial_moment(order))
        return Condition(moment > 0, lambda: explanation)

    def pgf(self, z: ArrayLike) -> Array:
        """The probability generating function `E[z^N]`.

        Args:
            z: Real or complex numbers.

        Returns:
            Its value at each, or inf where a real `z` makes the series diverge.
        """
        return _each_line(self, "_generating", (), jnp.asarray(z) * jnp.ones(()))

    def factorial_moment(self, order: int) -> Array:
        """`E[N (N - 1) ... (N - order + 1)]`.

        Args:
            order: A whole number from 1 to 6.

        Returns:
            The moment, for each line if there are several.
        """
        return _each_line(self, "_factorial_moment", (_checked_order(order),))

    def factorial_moment_transform(self, order: int = 1) -> "Count":
        """The count whose masses are in proportion to `k (k - 1) ... (k - order + 1) P(N = k)`.

        Args:
            order: A whole number from 1 to 6. At 1 it gives the size-biased count.

        Returns:
            A count that may be used like any other.
        """
        return FactorialMomentTransform(self, order)


def require_count(owner: str, name: str, value: Any) -> None:
    if not isinstance(value, Count):
        raise ValueError(
            f"{owner}: {name} must be a count law such as Poisson(3), but is {value!r:.80}."
        )


def from_log_pgf(log: Array, positive: Array | None) -> Array:
    """A generating function's value. `positive` marks real arguments above 0; None is complex."""
    if positive is None:
        return jnp.exp(log)
    return jnp.where(positive & (jnp.abs(jnp.imag(log)) > 1e-9), jnp.inf, jnp.real(jnp.exp(log)))


def _checked_order(order: Any) -> int:
    if order not in range(1, MAX_FACTORIAL_ORDER + 1):
        raise ValueError(
            f"order must be a whole number from 1 to {MAX_FACTORIAL_ORDER}, but is {order!r}."
        )
    return int(order)


class FactorialMomentTransform(Count):
    """`count` weighted by `k (k - 1) ... (k - order + 1)` (Jiang and Ren 2022, Definition 2.3).

    Args:
        count: A count that reaches `order` with some probability.
        order: A whole number from 1 to 6.
    """

    count: Count
    order: int = eqx.field(static=True, default=1, converter=_checked_order)

    def _check_shapes(self) -> None:
        require_count("FactorialMomentTransform", "count", self.count)
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        yield self.count._is_ever(self.order, f"the count never reaches {self.order}.")

    def _log_pgf(self, u: Array) -> Array:
        ratio = self.count._derivative_ratio(self.order, u)
        ratio = ratio / self.count._factorial_moment(self.order)
        return self.order * log1p(u) + self.count._log_pgf(u) + log_either(ratio - 1, ratio)

    def _probability(self, k: Array) -> Array:
        falling = math.prod(jnp.maximum(k - i, 0) for i in range(self.order))
        return falling * self.count._probability(k) / self.count._factorial_moment(self.order)
