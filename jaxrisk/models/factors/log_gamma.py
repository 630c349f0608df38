"""Integrals and roots in the log of a unit gamma variable, the "driver" of every loss here.

Small shapes put much of their mass below the smallest float, so only logs are formed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.types import Real
from jaxrisk.distributions.sizes.generalized_gamma import gamma_tails_at_log
from jaxrisk.numerics.elementary import (
    TINY,
    at_least,
    at_most,
    cumulative_hazard,
    exp_remainder,
    stirling_error,
)
from jaxrisk.numerics.roots import find_root
from jaxrisk.numerics.special import gamma_range

# Stands for the log of zero, and leaves gradients finite.
LOG_ZERO = -1e7


def _composite_rule(panels: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre on (0, 1), with narrower panels towards 1, where the density falls fastest."""
    share = np.linspace(1, 0, panels + 1)
    edges = 1 - 0.4 * share - 0.6 * share**2
    roots, weights = np.polynomial.legendre.leggauss(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (roots + 1)).ravel(), (halves * weights).ravel()


_NODES, _WEIGHTS = _composite_rule(14, 10)


class LogAxis(NamedTuple):
    """A coordinate that is even in the log near `centre`, and draws the far ends in."""

    centre: Array
    width: Array

    @classmethod
    def of_gamma(cls, shape: Real) -> "LogAxis":
        shape = stop_gradient(shape)
        return cls(jnp.log1p(shape), jnp.minimum(2.0, 3 / jnp.sqrt(shape + 1)))

    def place(self, log: Real) -> Array:
        return jnp.arcsinh((log - self.centre) / self.width)

    def log_and_slope(self, place: Array) -> tuple[Array, Array]:
        grown = jnp.exp(place)
        half = self.width / 2
        return self.centre + half * (grown - 1 / grown), half * (grown + 1 / grown)


def log_density(shape: Real, log: Array) -> Array:
    """The log density of the log of a gamma variable."""
    peak = 0.5 * jnp.log(shape / (2 * math.pi)) - stirling_error(shape)
    return peak - shape * exp_remainder(at_most(log - jnp.log(shape), 100.0))


def log_reach(shape: Real, drop: float) -> Array:
    """The log of a point with less than `exp(-drop)` of the mass above it."""
    return stop_gradient(jnp.log(shape + jnp.sqrt(2 * drop * shape) + drop))


def nodes_between(shape: Real, low: Real, high: Real) -> tuple[Array, Array]:
    """Logs between two logs, and the logs of their probabilities, on a new last axis."""
    axis = LogAxis.of_gamma(shape)
    start, stop = axis.place(low)[..., None], axis.place(high)[..., None]
    logs, slope = axis.log_and_slope(start + (stop - start) * _NODES)
    widths = at_least(stop - start, 1e-100) * slope * _WEIGHTS
    return logs, log_density(shape, logs) + jnp.log(widths)


def whole_nodes(shape: Array, growth: Array) -> tuple[Array, Array]:
    """`nodes_between` over the whole range, where the trapezium rule needs far fewer of them."""
    axis = LogAxis.of_gamma(shape)
    start = axis.place(stop_gradient(gamma_range(shape)[0]))
    stop = axis.place(log_reach(shape + growth, 41.0))
    logs, slope = axis.log_and_slope(start + (stop - start) * np.linspace(0, 1, 56))
    return logs, jax.nn.log_softmax(log_density(shape, logs) + jnp.log(slope))


def nodes_around(shape: Real, log: Array, growth: Real) -> tuple[Array, Array]:
    """Nodes below and above `log`, on a new first axis, for integrands like `y^growth`."""
    grown = stop_gradient(shape + growth)
    bottom, top = stop_gradient(gamma_range(shape)[0]), log_reach(grown, 41.0)
    cut = at_most(at_least(log, bottom), log_reach(grown, 800.0))
    far = log_reach(jnp.maximum(grown, jnp.exp(cut)), 41.0)
    low = jnp.stack([jnp.broadcast_to(bottom, cut.shape), cut])
    return nodes_between(shape, low, jnp.stack([at_most(cut, top), far]))


def log_rise(log_base: Array, log_added: Array, exponent: Array) -> Array:
    """`log((base + added)^exponent - base^exponent)`, however unequal the two are."""
    ratio = log_added - log_base
    held = at_least(ratio, -60.0)
    positive = held > 0
    small = jnp.log1p(jnp.exp(jnp.where(positive, -held, held)))
    log_sum = jnp.where(positive, log_added, log_base) + small
    fall = exponent * (jnp.where(positive, held, 0.0) + small)
    return exponent * log_sum + jnp.log(-jnp.expm1(-fall)) + (ratio - held)


def log_hazard(below: Array, above: Array) -> Array:
    """`log(-log(above))`, from whichever of the two tails holds more digits."""
    return jnp.log(cumulative_hazard(at_least(below, TINY), at_least(above, TINY)))


# The range of `log_hazard`, less a margin.
HAZARD_RANGE = (-330.0, math.log(330.0))


def log_quantile(shapes: Array, weights: Array, hazard: Array) -> Array:
    """The log of a mixture of unit gamma laws, listed on the last axis, at a `log_hazard`."""

    def hazard_at(log: Array) -> Array:
        tails = gamma_tails_at_log(shapes, log[..., None])
        return log_hazard(*(jnp.sum(weights * tail, axis=-1) for tail in tails))

    start = jnp.log(jnp.sum(weights * shapes, axis=-1) + 0.3)
    target = at_most(at_least(hazard, HAZARD_RANGE[0]), HAZARD_RANGE[1])
    start, most = jnp.broadcast_arrays(start, target)[0], log_reach(shapes.max(axis=-1), 340.0)
    return find_root(lambda log: hazard_at(log) - target, start, LOG_ZERO, most)
