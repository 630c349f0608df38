"""Many weighted points replaced by a few that integrate any smooth function nearly as they do."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.numerics.elementary import at_least, at_most

# The reciprocal of a lighter panel's mass would overflow in a second derivative.
_LEAST_MASS = 1e-90
# In units of a panel's width squared. It keeps the rule smooth where a panel has one point.
_LEAST_VARIANCE = 1e-24


def condensed(points: Array, weights: Array, cuts: np.ndarray) -> tuple[Array, Array]:
    """The two-point Gauss rule on each panel, which keeps the panel's first three moments.

    Args:
        points: In rising order.
        weights: Zero or more, with a sum of 1.
        cuts: The rising normal scores of the levels at which panels meet.
    """
    held = stop_gradient(weights)
    below, above = jnp.cumsum(held) - held / 2, jax.lax.cumsum(held, reverse=True) - held / 2
    from_below = jnp.searchsorted(scipy.special.ndtr(cuts), below)
    from_above = jnp.searchsorted(-scipy.special.ndtr(-cuts), -above)
    panel, count = jnp.where(below < above, from_below, from_above), len(cuts) + 1

    mass = jax.ops.segment_sum(weights, panel, count)
    used = mass > _LEAST_MASS
    shares = weights / jnp.where(used, mass, 1.0)[panel]
    mean = jax.ops.segment_sum(shares * points, panel, count)
    low = jnp.where(used, jax.ops.segment_min(points, panel, count), 0.0)
    high = jnp.where(used, jax.ops.segment_max(points, panel, count), 1.0)
    width = stop_gradient(high - low + 1e-9 * jnp.abs(high) + _LEAST_MASS)
    offsets = jnp.where(used[panel], points - mean[panel], 0.0) / width[panel]
    variance, third = (jax.ops.segment_sum(shares * offsets**k, panel, count) for k in (2, 3))

    variance += _LEAST_VARIANCE
    lean = third / (2 * variance)
    far = lean + jnp.where(lean < 0, -1.0, 1.0) * jnp.sqrt(variance + lean**2)
    nodes = at_most(at_least(mean + width * jnp.stack([far, -variance / far]), low), high)
    masses = jnp.where(used, mass, 0.0) * jnp.stack([variance, far**2]) / (variance + far**2)
    return jnp.where(used, nodes, points[held.argmax()]).ravel(), masses.ravel()
