"""Claim sizes drawn from one of several laws."""

import abc
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import log_mix
from jaxrisk.core.domains import POSITIVE, PROBABILITY
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import (
    Checked,
    Condition,
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    sums_to_one,
)
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.derived import Derived, Window
from jaxrisk.distributions.severity import Severity, _each_line, require_severity
from jaxrisk.distributions.sizes.vector_mixture import MAX_COMPONENTS, VectorMixture, check_vector
from jaxrisk.numerics.elementary import TINY, at_most, past_pole, times
from jaxrisk.runtime.program import program

# Each member of a list is traced apart, so a longer one is regrouped as vectors.
MAX_LISTED = 64


def _as_tuple(components: Any) -> tuple[Severity, ...]:
    if not isinstance(components, list | tuple) or not 1 <= len(components) <= MAX_LISTED:
        raise ValueError(
            f"components must be a list of 1 to {MAX_LISTED} claim sizes, "
            f"but is {components!r:.80}."
        )
    return tuple(components)


class _Blend(Derived):
    components: eqx.AbstractVar[Any]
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
        return jnp.min(jnp.where(self._probs() > 0, self._each(value), jnp.inf))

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
        pick, *keys = jax.random.split(key, len(self._laws()) + 1)
        draws = [law._line_sample(k, n) for law, k in zip(self._laws(), keys, strict=True)]
        chosen = jax.random.choice(pick, len(draws), (n,), p=self._probs())
        return jnp.stack(draws)[chosen, jnp.arange(n)]


class Mixture(_Blend):
    """A claim drawn from `components[i]` with probability `weights[i]`.

    Args:
        components: A list of claim sizes, or one claim size whose vector parameters stand for up
            to 10,000 components. A list of more than 64 is regrouped into such vectors.
        weights: The chance of each component. They sum to 1.

    Example:
        >>> claim = rk.Mixture(rk.Exponential([1.0, 10.0, 100.0]), [0.7, 0.2, 0.1])
        >>> print(f"{claim.mean():.1f}")
        12.7
    """

    components: Any
    weights: Parameter = parameter(PROBABILITY, rank=1)

    def __init__(self, components: Severity | Sequence[Severity], weights: Parameter) -> None:
        weights = as_float_array(weights)
        if isinstance(components, list | tuple) and len(components) > MAX_LISTED:
            components, weights = _regrouped(components, weights)
        elif isinstance(components, list | tuple) and len(components) == 1 < np.size(weights):
            is_whole = _is_vector(components[0]) and weights.ndim == 1
            components = components[0] if is_whole else components
        self.components = components if isinstance(components, Severity) else _as_tuple(components)
        self.weights = weights

    @property
    def _has_vector(self) -> bool:
        return isinstance(self.components, Severity)

    @property
    def _is_stacked(self) -> bool:
        """Whether it stands for like lines, whose axis precedes that of the vector's components."""
        return self._has_vector and self.weights.ndim > 1

    def _check_shapes(self) -> None:
        if self._has_vector:
            check_vector(self.components, self.weights)
        else:
            super()._check_shapes()

    def _children(self) -> Iterator[tuple[str, Checked]]:
        return iter(()) if self._is_stacked else super()._children()

    def _conditions(self) -> Iterator[Condition]:
        yield from super()._conditions()
        if self._is_stacked:
            valid = jax.vmap(lambda law: law._is_valid_loss())(self.components)
            yield Condition(valid, lambda: "a component's parameter is invalid.")

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.weights.shape[:-1] if self._has_vector else super()._batch_shape

    def _broadcast(self, lines: int) -> Self:
        if not self._has_vector:
            return super()._broadcast(lines)
        own = len(self._batch_shape)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (lines, *x.shape[own:])), self)

    def _laws(self) -> tuple[Severity, ...]:
        if self._has_vector:
            return (assemble(VectorMixture, self.components, super()._probs()),)
        return self.components

    def _probs(self) -> Array:
        return jnp.ones(1) if self._has_vector else super()._probs()

    def _sf(self, x: Array) -> Array:
        # A long vector cannot afford the cdf as well.
        return at_most(self._laws()[0]._sf(x), 1.0) if self._has_vector else super()._sf(x)

    def _log_laplace(self, s: Array) -> Array:
        logs = jnp.stack([law._log_laplace(s) for law in self._laws()])
        rate = self._decay_rate()
        mixed = log_mix(self._probs(), jnp.where(jnp.isinf(logs), 0.0, logs))
        return past_pole(mixed, s, rate)

    def _erlang_rate(self) -> Array | None:
        if self._has_vector or any(law._erlang_rate() is None for law in self.components):
            return None
        rates = self._each(lambda law: law._erlang_rate())
        return jnp.where(jnp.isnan(rates).any(), jnp.nan, rates.max())

    def _size_biased(self, order: float) -> "Mixture | None":
        if self._has_vector:
            return None
        moments = jnp.stack(jnp.broadcast_arrays(*(c.moment(order) for c in self.components)), -1)
        # A component that is always 0, or unused and without this moment, has no transform.
        if is_traced(moments) or not np.all((moments > 0) & (moments < np.inf)):
            return None
        weights = self.weights * moments
        components = tuple(law.moment_transform(order) for law in self.components)
        return Mixture(components, weights / weights.sum(axis=-1, keepdims=True))


def _is_vector(law: object) -> bool:
    return isinstance(law, Severity) and bool(law._batch_shape)


def _regrouped(laws: Sequence[Severity], weights: Array) -> tuple[Any, Array]:
    """A long list as one vector, or as a short list of mixtures of like laws."""
    if len(laws) > MAX_COMPONENTS or weights.shape != (len(laws),):
        raise ValueError(
            f"Mixture: give up to {MAX_COMPONENTS:,} components and one weight for each, but "
            f"there are {len(laws):,} components and the weights have shape {weights.shape}."
        )
    groups: dict[object, list[int]] = {}
    for index, law in enumerate(laws):
        if not isinstance(law, Severity) or law._batch_shape:
            raise ValueError(f"Mixture: components[{index}] must be a claim size of one line.")
        leaves, structure = jax.tree.flatten(law)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(index)
    if len(groups) > MAX_LISTED:
        raise ValueError(f"Mixture: the components may be of at most {MAX_LISTED} kinds.")
    xp, places = jnp if is_traced((laws, weights)) else np, list(groups.values())
    vectors = [
        jax.tree.map(lambda *leaves: as_float_array(xp.stack(leaves)), *(laws[i] for i in own))
        for own in places
    ]
    if len(vectors) == 1:
        return vectors[0], weights
    # A group of no weight still needs weights of its own that sum to 1.
    parts = [on_host(weights)[np.array(own)] + TINY for own in places]
    members = [Mixture(law, part / part.sum()) for law, part in zip(vectors, parts, strict=True)]
    return members, as_float_array([part.sum() for part in parts])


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
