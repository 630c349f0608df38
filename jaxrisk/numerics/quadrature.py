"""A fixed rule for integrands that may be singular at the ends."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

# A tanh-sinh rule on (0, 1).
_STEPS = np.arange(-76, 77) / 24
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = np.pi / 96 * np.cosh(_STEPS) / np.cosh(np.pi / 2 * np.sinh(_STEPS)) ** 2


def rule_around_zero(start: Array, stop: Array) -> tuple[Array, Array]:
    """Nodes and weights on a new last axis, dense at both ends and at 0. The last is at `stop`."""
    middle = stop_gradient(jnp.clip(0.0, start, stop))[..., None]
    left, right = middle - start[..., None], stop[..., None] - middle
    nodes = jnp.concatenate([middle - left * _NODES, middle + right * _NODES], axis=-1)
    return nodes, jnp.concatenate([left * _WEIGHTS, right * _WEIGHTS], axis=-1)
