"""Densities of gamma mixtures with masses at zero, and of their shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from jaxrisk.core.mixing import map_over
from jaxrisk.core.types import PyTree
from jaxrisk.numerics.elementary import log_or

# Finite stand-ins for infinite logs keep gradients finite. Where both meet, zero wins.
LOG_ZERO, _LOG_INFINITY = -1e30, 1e20


class Components(NamedTuple):
    """A mixed gamma's parameters, with `zero` shaped like `shapes` and weights that sum to 1."""

    shapes: Any
    scales: Any
    weights: Any
    zero: Any


def safe_log(x: Array) -> Array:
    return log_or(x, LOG_ZERO)


def over_points(function: Callable[[Array], Array], points: PyTree, lines: int, cost: int) -> Array:
    """Map over all but the last axis, in blocks if each point needs `cost` values of memory."""
    points = jnp.asarray(points, float)
    if points.shape[-1:] != (lines,):
        if lines > 1:
            raise ValueError(
                f"Expected a value for each of the {lines} lines on the last axis, "
                f"but the shape is {points.shape}."
            )
        points = points[..., None]
    rows = points.reshape(-1, lines)
    values = map_over(function, rows, cost)
    return jnp.where(jnp.isnan(rows).any(axis=1), jnp.nan, values).reshape(points.shape[:-1])


def _log_kernels(parts: Components, x: Array) -> tuple[Array, Array]:
    """Each component's log density without `-x / scale`, and which lines are on an atom."""
    shapes, scales, weights, zero = parts
    on_atom = (x == 0) & (zero > 0).any(axis=0)
    at_zero = jnp.where(shapes == 1, 0.0, jnp.where(shapes > 1, LOG_ZERO, _LOG_INFINITY))
    power = jnp.where(x > 0, (shapes - 1) * jnp.log(jnp.where(x > 0, x, 1.0)), at_zero)
    smooth = safe_log(1 - zero) + power - shapes * jnp.log(scales) - gammaln(shapes)
    return safe_log(weights) + jnp.where(on_atom, safe_log(zero), smooth).sum(axis=1), on_atom


def _with_infinities(log: Array, possible: Array) -> Array:
    log = jnp.where(log > _LOG_INFINITY / 2, jnp.inf, log)
    return jnp.where(possible & (log > LOG_ZERO / 2), log, -jnp.inf)


def log_density(parts: Components, x: Array) -> Array:
    possible = (x >= 0) & (x < jnp.inf)
    x = jnp.where(possible, x, 1.0)
    log = logsumexp(_log_kernels(parts, x)[0]) - x @ (1 / parts.scales)
    return _with_infinities(log, possible.all())


def first_loss_chances(parts: Components) -> Array:
    """The chance of each component, with each line as the first that is not zero."""
    before = jnp.cumprod(jnp.pad(parts.zero[:, :-1], [(0, 0), (1, 0)], constant_values=1), axis=1)
    return parts.weights[:, None] * before * (1 - parts.zero)


def chance_of_loss(parts: Components) -> Array:
    """`P(S > 0)`."""
    return first_loss_chances(parts).sum()


def _on_simplex(r: Array) -> tuple[Array, Array]:
    """The point, or a harmless one if it is off the simplex, and whether it was on it."""
    inside = (r >= 0).all() & (jnp.abs(r.sum() - 1) < 1e-6)
    return jnp.where(inside, r, 1 / r.size), inside


def log_share_density(parts: Components, r: Array) -> Array:
    """Furman, Kye and Su's (19), on the face of the simplex that holds `r`."""
    r, inside = _on_simplex(r)
    logs, on_atom = _log_kernels(parts, r)
    shape = jnp.where(on_atom, 0.0, parts.shapes).sum(axis=1)
    log = logsumexp(logs + gammaln(shape) - shape * jnp.log(r @ (1 / parts.scales)))
    return _with_infinities(log - jnp.log(chance_of_loss(parts)), inside)


def log_share_and_total_density(parts: Components, r: Array, total: Array) -> Array:
    r, inside = _on_simplex(r)
    inside &= (total > 0) & (total < jnp.inf)
    total = jnp.where(inside, total, 1.0)
    free = r.size - 1 - _log_kernels(parts, r)[1].sum()
    log = log_density(parts, r * total) + free * jnp.log(total) - jnp.log(chance_of_loss(parts))
    return jnp.where(inside, log, -jnp.inf)
