"""Claim sizes drawn from one of several laws."""

import abc
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import log_mix
from jaxrisk.core.domains import POSITIVE, PROBABILITY
from jaxrisk.core.parameters import Condition, Parameter, is_traced, on_host, parameter, sums_to_one
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.derived import Derived, Window
from jaxrisk.distributions.severity import Severity, _each_line, require_severity
from jaxrisk.numerics.elementary import TINY, at_most, past_pole, times
from jaxrisk.runtime.program import program

MAX_COMPONENTS = 64


def _as_tuple(components: Any) -> tuple[Severity, ...]:
    if not isinstance(components, list | tuple) or not 1 <= len(components) <= MAX_COMPONENTS:
        raise ValueError(
            f"components must be a list of 1 to {MAX_COMPONENTS} claim sizes, "
            f"but is {components!r:.80}."
        )
    return tuple(components)


class _Blend(Derived):
    components: eqx.AbstractVar[tuple[Severity, ...]]
    weights: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _laws(self) -> tuple[Severity, ...]: ...

    def _check_shapes(self) -> None:
        for index, component in enumerate(self.components):
            require_severity(self, f"components[{index}]", component)
        super()._check_shapes()
        if self.weights.shape[-1] != len(self.components):
            raise ValueError(
                f"{type(self).__name__}: there are {len(self.components)} components but "
                f"{self.weights.shape[-1]} weights. Give one weight for each."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("weights", self.weights)

    def _probs(self) -> Array:
        return self.weights / self.weights.sum()

    def _each(self, value: Callable[[Severity], Any]) -> Array:
        """A value of each law, on a new last axis."""
        return jnp.stack([jnp.asarray(value(law), float) for law in self._laws()], axis=-1)

    def _average(self, value: Callable[[Severity], Any]) -> Array:
        return times(self._probs(), self._each(value)).sum(axis=-1)

    def _least(self, value: Callable[[Severity], Any]) -> Array:
        return jnp.min(jnp.where(self.weights > 0, self._each(value), jnp.inf))

    def _pieces(self) -> tuple[Piece, ...]:
        # The floor keeps the gradient of a weight of zero.
        logs = jnp.log(self._probs() + 1e-100)
        return tuple(
            piece.weighted(lambda _, log=logs[index]: log)
            for index, law in enumerate(self._laws())
            for piece in law._pieces()
        )

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        parts = [
            (atoms[0], prob * atoms[1])
            for prob, law in zip(self._probs(), self._laws(), strict=True)
            if (atoms := law._atoms(capacity)) is not None
        ]
        return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts) if parts else None

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = at_most(self._average(lambda law: jnp.stack(law._tails(x))), 1.0)
        return below, above

    def _pdf(self, x: Array) -> Array:
        return self._average(lambda law: law._pdf(x))

    def _pmf(self, x: Array) -> Array:
        return self._average(lambda law: law._pmf(x))

    def _mass(self, low: Array, high: Array) -> Array:
        return self._average(lambda law: law._mass(low, high))

    def _invert(self, p: Array, q: Array) -> Array:
        return self._solved_quantile(p, q)

    def _top(self) -> Array:
        return -self._least(lambda law: -law._quantile(jnp.ones(())))

    def _moment(self, order: float) -> Array:
        return self._average(lambda law: law._moment(order))

    def _moment_between(self, order: float, low: Array, high: Array) -> Array:
        return self._average(lambda law: law._moment_between(order, low, high))

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        return self._average(lambda law: law._excess_moment(order, low, high, shift))

    def _typical(self) -> Array:
        weights = self._probs() * self._each(lambda law: law._sf(jnp.zeros(()))) + 1e-100
        return jnp.exp(weights @ jnp.log(self._each(lambda law: law._typical())) / weights.sum())

    def _tail_index(self) -> Array:
        return self._least(lambda law: law._tail_index())

    def _decay_rate(self) -> Array:
        return self._least(lambda law: law._decay_rate())

    def _line_sample(self, key: Array, n: int) -> Array:
        pick, *keys = jax.random.split(key, len(self.components) + 1)
        draws = [law._line_sample(k, n) for law, k in zip(self._laws(), keys, strict=True)]
        chosen = jax.random.choice(pick, len(draws), (n,), p=self._probs())
        return jnp.stack(draws)[chosen, jnp.arange(n)]


class Mixture(_Blend):
    """A claim drawn from `components[i]` with probability `weights[i]`."""

    components: tuple[Severity, ...] = eqx.field(converter=_as_tuple)
    weights: Parameter = parameter(PROBABILITY, rank=1)

    def _laws(self) -> tuple[Severity, ...]:
        return self.components

    def _log_laplace(self, s: Array) -> Array:
        logs = jnp.stack([law._log_laplace(s) for law in self.components])
        rate = self._decay_rate()
        mixed = log_mix(self._probs(), jnp.where(jnp.isinf(logs), 0.0, logs))
        return past_pole(mixed, s, rate)

    def _erlang_rate(self) -> Array | None:
        if any(law._erlang_rate() is None for law in self.components):
            return None
        rates = self._each(lambda law: law._erlang_rate())
        return jnp.where(jnp.isnan(rates).any(), jnp.nan, rates.max())

    def _size_biased(self, order: float) -> "Mixture | None":
        moments = jnp.stack(jnp.broadcast_arrays(*(c.moment(order) for c in self.components)), -1)
        # A component that is always 0, or unused and without this moment, has no transform.
        if is_traced(moments) or not np.all((moments > 0) & (moments < np.inf)):
            return None
        weights = self.weights * moments
        components = tuple(law.moment_transform(order) for law in self.components)
        return Mixture(components, weights / weights.sum(axis=-1, keepdims=True))


class Splice(_Blend):
    """With probability `weights[i]`, `components[i]` conditioned on the ith interval.

    The intervals are `[0, thresholds[0]]`, `(thresholds[0], thresholds[1]]`, ..., up to inf.
    Components are truncated to their intervals, not shifted.
    """

    components: tuple[Severity, ...] = eqx.field(converter=_as_tuple)
    thresholds: Parameter = parameter(POSITIVE, rank=1)
    weights: Parameter = parameter(PROBABILITY, rank=1)

    def _check_shapes(self) -> None:
        super()._check_shapes()
        if self.thresholds.shape[-1] != len(self.components) - 1:
            raise ValueError(
                f"Splice: {len(self.components)} components need {len(self.components) - 1} "
                f"thresholds between them, but there are {self.thresholds.shape[-1]}."
            )

    def _intervals(self) -> Iterator[tuple[Severity, tuple[Any, Any]]]:
        inner = on_host(self.thresholds)
        edges = [np.array(-1.0), *(inner[..., i] for i in range(inner.shape[-1])), np.array(np.inf)]
        return zip(self.components, itertools.pairwise(edges), strict=True)

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        edges = on_host(self.thresholds)
        yield Condition(
            edges[..., 1:] > edges[..., :-1], lambda: f"thresholds must rise, but are {edges}."
        )
        for index, (law, ends) in enumerate(self._intervals()):
            yield Condition(
                on_host(_each_line(law, "_mass", (), *ends)) > TINY,
                lambda index=index: (
                    f"components[{index}] has no mass in its interval. Components are truncated, "
                    "not shifted, so give a tail its location."
                ),
            )

    def _laws(self) -> tuple[Severity, ...]:
        return tuple(Window(law, *map(jnp.asarray, ends)) for law, ends in self._intervals())
