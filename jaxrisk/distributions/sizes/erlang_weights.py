"""Weights of mixed Erlang laws: at a higher rate, and near another law."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.parameters import is_traced
from jaxrisk.core.types import PyTree, Real
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import at_least, at_most
from jaxrisk.runtime.program import program

MAX_SHAPES = 1 << 16
_METHODS = ("mean", "upper", "lower")


def _shape_count(shapes: Real, advice: str = "") -> int:
    if not (1 <= shapes <= MAX_SHAPES and shapes == int(shapes)):
        raise ValueError(
            f"The number of shapes must be whole and from 1 to {MAX_SHAPES:,}, but would be "
            f"{shapes:.6g}. {advice}".rstrip()
        )
    return int(shapes)


def _require_concrete(*inputs: PyTree) -> None:
    if is_traced(inputs):
        raise ValueError("Under jit, grad or vmap the number of shapes is static: give shapes=.")


def at_rate(weights: Array, ratio: Array, shapes: int | None) -> Array:
    """Each phase at the old rate is a geometric number of phases at the new: `ratio` is old/new."""
    if not is_traced(ratio) and np.max(ratio) > 1 + 1e-15:
        raise ValueError(
            f"The new rate must be at least the old, but is {1 / np.max(ratio):.6g} times it."
        )
    if shapes is None:
        _require_concrete(ratio)
        from scipy.stats import nbinom

        count = weights.shape[-1]
        extra = float(nbinom.isf(1e-17, count, min(float(np.min(ratio)), 1.0)))
        shapes = _shape_count(count + max(extra, 0.0), "Choose a lower rate.")
    changed = _spread(weights, ratio, _shape_count(shapes))
    if not is_traced(changed) and np.isnan(changed).any():
        raise ValueError(f"{shapes} shapes leave out over 1e-12 of the mass. Give more, or none.")
    return changed


@program(static_argnums=2)
def _spread(weights: Array, ratio: Array, shapes: int) -> Array:
    stop = at_most(ratio, 1.0)[..., None]

    def next_phase(left: Array, _: None) -> tuple[Array, Array]:
        """`left[k]` is the chance that k + 1 old phases remain."""
        moved = jnp.concatenate([left[..., 1:], jnp.zeros_like(left[..., :1])], axis=-1)
        return stop * moved + (1 - stop) * left, (stop * left)[..., 0]

    left, ended = jax.lax.scan(next_phase, weights * jnp.ones_like(stop), length=shapes)
    valid = (left.sum(axis=-1, keepdims=True) <= 1e-12) & (ratio[..., None] <= 1 + 1e-15)
    return jnp.where(valid, jnp.moveaxis(ended, 0, -1), jnp.nan)


def discretised(severity: Severity, rate: Array, shapes: int | None, method: str) -> Array:
    """The masses of `severity` at 0, `1 / rate`, `2 / rate`, ..."""
    if method not in _METHODS:
        raise ValueError(f"method must be one of {', '.join(_METHODS)}, but is {method!r:.40}.")
    if not isinstance(severity, Severity) or severity._batch_shape or rate.shape:
        raise ValueError("Approximate one claim size, such as Lognormal(0, 1), at one rate.")
    if shapes is None:
        _require_concrete(severity, rate)
        advice = "Lower the rate, limit the claim with Layer, or cut its tail with shapes=."
        shapes = _shape_count(_shapes_needed(severity, rate).item(), advice)
    return _masses(severity, rate, _shape_count(shapes), method)


@program
def _shapes_needed(severity: Severity, rate: Array) -> Array:
    counts = jnp.ceil(2.0 ** (jnp.arange(257) / 4))
    mean, lost = severity._moment(1), severity._moment_above(1, counts / rate)
    enough = (severity._sf(counts / rate) <= 1e-12) & (lost <= 1e-12 * mean) & (mean < jnp.inf)
    return jnp.min(jnp.where(enough, counts, jnp.inf))


@program(static_argnums=(2, 3))
def _masses(severity: Severity, rate: Array, shapes: int, method: str) -> Array:
    edges = jnp.arange(shapes + 1.0) / rate
    low, high = edges[:-1], edges[1:]
    cells = severity._mass(low, high)
    if method == "mean":
        raised = at_most(at_least(rate * severity._excess_moment(1, low, high, low), 0.0), cells)
    elif method == "upper":
        raised = cells
    else:
        raised = at_most(severity._pmf(high), cells)
    masses = jnp.append(cells - raised, severity._sf(edges[-1]))
    return jnp.clip(masses + jnp.append(severity._cdf(edges[0]), raised), 0.0, 1.0)
