"""Mixtures of Erlang laws with a common rate."""

import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import log1p, log_mix
from jaxrisk.core.domains import POSITIVE, PROBABILITY, REAL
from jaxrisk.core.parameters import Condition, Parameter, parameter, sums_to_one
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Numbers, PyTree
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.severity import Severity, checked_argument
from jaxrisk.distributions.sizes import erlang_weights
from jaxrisk.numerics.elementary import at_least, at_most, log_rising, past_pole, running_sums
from jaxrisk.numerics.special import gamma_range, gamma_tails, log_gamma_kernel


class MixedErlang(ContinuousSeverity):
    """A mixture of gamma laws of shapes 1, 2, 3, ..., which share one rate.

    Such laws can come as near as is wished to any claim size, and their sums are valued exactly.

    Args:
        weights: `weights[k]` is the chance of `Gamma(k + 1, rate=rate)`.
        rate: One over their scale.
        zero: The chance of no loss. With the weights it sums to 1.

    Example:
        >>> print(f"{rk.MixedErlang([0.5, 0.3, 0.2], rate=0.1).mean():.2f}")
        17.00
    """

    weights: Parameter = parameter(PROBABILITY, rank=1)
    rate: Parameter = parameter(POSITIVE)
    zero: Parameter = parameter(PROBABILITY, default=0.0)

    @classmethod
    def approximating(
        cls, severity: Severity, rate: Numbers, *, shapes: int | None = None, method: str = "mean"
    ) -> "MixedErlang":
        """A mixed Erlang law near `severity`, which it approaches as the rate grows.

        Shape k stands for the amount `k / rate`.

        Args:
            severity: Any one claim size.
            rate: One over the step between amounts.
            shapes: Their number, of which the last takes the rest of the tail. By default there are
                enough to leave out 1e-12 of the mass and of the mean.
            method: With `"upper"`, shape k takes the mass of `((k - 1) / rate, k / rate]` (Tijms's
                approximation; Cossette and others, 2012, 4.6), with `"lower"` that of the next
                cell, and with `"mean"` the shares that preserve the mean.

        Returns:
            The mixed Erlang law.
        """
        rate = checked_argument("rate", rate, POSITIVE)
        masses = erlang_weights.discretised(severity, rate, shapes, method)
        return cls(masses[1:], rate, masses[0])

    def at_rate(self, rate: Numbers, *, shapes: int | None = None) -> "MixedErlang":
        """The same law written with a higher rate.

        Args:
            rate: At least the present rate.
            shapes: Their number. By default there are enough to leave out 1e-17 of the mass. Under
                `jit` it must be given; if it is too small there, the weights are NaN.

        Returns:
            A mixed Erlang law with that rate.
        """
        rate = checked_argument("rate", rate, POSITIVE)
        weights = erlang_weights.at_rate(self.weights, self.rate / rate, shapes)
        return MixedErlang(weights, rate, self.zero)

    def tilted(self, t: Numbers) -> "MixedErlang":
        """The exponentially tilted law `exp(-t x) dF(x) / E[exp(-t X)]`.

        Args:
            t: Above `-rate`.

        Returns:
            A mixed Erlang law with the rate `rate + t`.
        """
        t = checked_argument("t", t, REAL)
        rate = checked_argument("rate + t", self.rate + t, POSITIVE)
        shapes = np.arange(self.weights.shape[-1] + 1)
        weights = jnp.broadcast_to(self.weights, (*self._batch_shape, shapes.size - 1))
        zero = jnp.broadcast_to(self.zero, self._batch_shape)[..., None]
        logs = -shapes * jnp.log1p(t / self.rate)[..., None]
        masses = _rescaled(jnp.concatenate([zero, weights], axis=-1), logs)[0]
        masses = masses / masses.sum(axis=-1, keepdims=True)
        return MixedErlang(masses[..., 1:], rate, masses[..., 0])

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("weights and zero", self.weights, self.zero)

    def _shapes(self) -> np.ndarray:
        return np.arange(1.0, self.weights.shape[-1] + 1)

    def _probs(self) -> Array:
        return self.weights / (self.weights.sum() + self.zero)

    def _zero_mass(self) -> Array:
        return self.zero / (self.weights.sum() + self.zero)

    def _band_log_density(self, probs: Array, shapes: np.ndarray, x: Array) -> Array:
        y = at_most(at_least(self.rate * x, 1e-100), 1e100)[..., None]
        constants = np.array([math.lgamma(shape) for shape in shapes])
        terms, top = _rescaled(probs, (shapes - 1) * jnp.log(y) - constants)
        return jnp.log(self.rate * at_least(terms.sum(axis=-1), 1e-150)) + (top - y)[..., 0]

    def _log_density(self, x: Array) -> Array:
        return self._band_log_density(self._probs(), self._shapes(), x)

    def _edge_density(self) -> Array:
        return self._probs()[0] * self.rate

    def _pieces(self) -> tuple[Piece, ...]:
        # Shape k is sqrt(k) wide, so bands that are even in sqrt(k) hold equally many peaks.
        count = self.weights.shape[-1]
        edges = [edge for edge in (0, 12, *(64 * j * j for j in range(1, 200))) if edge < count]
        return tuple(self._band(a, b) for a, b in itertools.pairwise([*edges, count]))

    def _band(self, first: int, last: int) -> Piece:
        # The floor keeps the gradient of weights that are all zero.
        probs, shapes = self._probs()[first:last] + 1e-100, self._shapes()[first:last]
        used = stop_gradient(probs / probs.sum())
        near, far = gamma_range(shapes[0])[0], gamma_range(shapes[-1])[1]
        spread = stop_gradient(jnp.stack([jnp.exp(near), used @ shapes, jnp.exp(far)]) / self.rate)
        return Piece(lambda x: self._band_log_density(probs, shapes, x), 0.0, jnp.inf, *spread)

    def _moment_terms(self, order: float) -> Array:
        return self._probs() * jnp.exp(log_rising(self._shapes(), order)) / self.rate**order

    def _parts(self, terms: Array, order: float, x: Array) -> tuple[Array, Array]:
        """Sums of `terms` times each shape's tails. Neighbouring tails differ by a Poisson term."""
        shapes, y = self._shapes() + order, at_most(self.rate * x, 1e100)[..., None]
        before, after = running_sums(terms)
        steps = jnp.exp(log_gamma_kernel(shapes, y)) / shapes
        below, above = gamma_tails(np.array([shapes[0], shapes[-1] + 1]), y)
        return (
            before[-1] * below[..., 1] + steps @ before[1:],
            after[0] * above[..., 0] + steps @ after[1:],
        )

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._parts(self._probs(), 0, x)
        return at_most(below + self._zero_mass(), 1.0), at_most(above, 1.0)

    def _moment(self, order: float) -> Array:
        return self._moment_terms(order).sum()

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        return self._parts(self._moment_terms(order), order, x)

    def _typical(self) -> Array:
        weights = self.weights + 1e-100
        return weights @ self._shapes() / weights.sum() / self.rate

    def _decay_rate(self) -> Array:
        return self.rate

    def _log_laplace(self, s: Array) -> Array:
        logs = -jnp.tensordot(np.append(0.0, self._shapes()), log1p(s / self.rate), axes=0)
        return past_pole(log_mix(jnp.append(self._zero_mass(), self._probs()), logs), s, self.rate)

    def _erlang_rate(self) -> Array:
        return self.rate

    def _size_biased(self, order: float) -> "MixedErlang | None":
        if order != int(order):
            return None
        weights = self.weights * jnp.exp(log_rising(self._shapes(), order))
        weights = jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(int(order), 0)])
        return MixedErlang(weights / weights.sum(axis=-1, keepdims=True), self.rate)

    def _line_sample(self, key: Array, n: int) -> Array:
        shape_key, size_key = jax.random.split(key)
        probs = jnp.append(self.zero, self.weights)
        shapes = jax.random.choice(shape_key, probs.size, (n,), p=probs / probs.sum())
        sizes = jax.random.gamma(size_key, jnp.maximum(shapes, 1.0))
        return jnp.where(shapes > 0, sizes / self.rate, 0.0)


def _rescaled(weights: Array, logs: PyTree) -> tuple[Array, Array]:
    """`weights * exp(logs - top)` and `top`, which makes the largest term about 1."""
    sizes = logs + jnp.log(stop_gradient(weights))
    top = stop_gradient(jnp.maximum(sizes.max(axis=-1, keepdims=True), -1e300))
    return weights * jnp.exp(at_most(logs - top, 700.0)), top
