"""Weighted sums of transforms over many nodes, held a block at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.core.types import PyTree, Real
from jaxrisk.runtime.hints import computed_once

_BLOCK_VALUES = 1 << 20
_LARGEST_LOG = 300.0
_SMALLEST_LOG = -1e300


def block_length(values_per_node: int) -> int:
    """How many nodes to hold at once."""
    return max(1, _BLOCK_VALUES // values_per_node)


def fold_blocks(
    step: Callable[[PyTree, PyTree, Array], PyTree],
    start: PyTree,
    nodes: PyTree,
    weights: Array,
    block: int,
) -> PyTree:
    """Fold `step(state, nodes, weights)` over blocks of the first axis, padded with no weight."""
    count = weights.shape[0]
    if count <= block:
        return step(start, nodes, weights)
    blocks = -(-count // block)
    index = np.arange(blocks * -(-count // blocks)).reshape(blocks, -1)
    held = np.minimum(index, count - 1)
    real = (index < count).reshape(index.shape + (1,) * (weights.ndim - 1))
    inputs = jax.tree.map(lambda x: jnp.asarray(x)[held], nodes), weights[held] * real
    recomputed = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    return jax.lax.scan(lambda state, part: (recomputed(state, *part), None), start, inputs)[0]


def sum_over(
    term: Callable[[PyTree], Array], items: PyTree, shape: tuple[int, ...], values_each: int
) -> Array:
    """The sum of a complex `term(item)` over the first axis, a block of items at a time."""

    def add(total: Array, block: PyTree, real: Array) -> Array:
        return total + jnp.sum(real.reshape(-1, *(1,) * len(shape)) * jax.vmap(term)(block), axis=0)

    count = len(jax.tree.leaves(items)[0])
    start = jnp.zeros(shape, complex)
    return fold_blocks(add, start, items, jnp.ones(count), 2 * block_length(values_each))


def map_over(
    function: Callable[..., PyTree], items: Array | np.ndarray, values_each: int
) -> PyTree:
    """`vmap` a block at a time. The blocks are equal, so that the function is compiled once."""
    count = len(items)
    blocks = -(-count // (2 * block_length(values_each)))
    if blocks <= 1:
        return jax.vmap(function)(items)
    index = np.arange(blocks * -(-count // blocks)).clip(max=count - 1).reshape(blocks, -1)
    recomputed = jax.checkpoint(jax.vmap(function), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    found = jax.lax.map(recomputed, jnp.asarray(items)[index])
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:count], found)


def log_either(less_one: Array, scaled: Array, log_scale: Real = 0.0) -> Array:
    """The log of a value known both as `1 + less_one` and as `scaled * exp(log_scale)`."""
    near_one = (jnp.abs(less_one) < 0.5) & (jnp.real(log_scale) < 100)
    size = stop_gradient(jnp.abs(scaled))
    size = jnp.where(size > 1e-150, size, 1.0)
    log = log1p(jnp.where(near_one, less_one, scaled / size - 1))
    return log + jnp.where(near_one, 0.0, log_scale + jnp.log(size))


def _capped(logs: Array) -> Array:
    return jnp.where(jnp.real(logs) > _LARGEST_LOG, _LARGEST_LOG, logs)


def log_mixture(
    log_terms: Callable[[PyTree], Array],
    nodes: PyTree,
    weights: Array,
    shape: tuple[int, ...],
    block: int,
    pick: Callable[[Array], Array] | None = None,
) -> Array:
    """`log(sum(weights[m] * exp(log_terms(nodes)[m])))`, to full relative accuracy near 0.

    `nodes` is a pytree with the nodes on the first axis of each leaf, and `log_terms` maps up to
    `block` of them to an array of shape `(that many, *shape)`. The weights sum to 1. They have
    shape `(nodes,)`, or `(nodes, 1 + checks)` with `pick=basis.pick`.
    """

    def add(state: PyTree, part: PyTree, versions: Array) -> PyTree:
        less_one, scaled, top, turn = state
        logs = log_terms(part)
        # This keeps the sines below out of the reverse pass's loops over lines.
        logs = jax.lax.complex(computed_once(jnp.real(logs)), computed_once(jnp.imag(logs)))
        w = pick(versions) if pick else versions.reshape(-1, *(1,) * len(shape))
        peak = stop_gradient(jnp.where(w != 0, jnp.real(logs), _SMALLEST_LOG).max(axis=0))
        peak = jnp.maximum(top, peak)
        return (
            less_one + jnp.sum(w * expm1(_capped(logs)), axis=0),
            scaled * jnp.exp(top - peak) + jnp.sum(w * jnp.exp(_capped(logs - peak)), axis=0),
            peak,
            turn | jnp.any((w != 0) & (jnp.abs(jnp.imag(logs)) > 1e-3), axis=0),
        )

    zero = jnp.zeros(shape, complex)
    start = zero, zero, jnp.full(shape, _SMALLEST_LOG, float), jnp.zeros(shape, bool)
    less_one, scaled, top, turn = fold_blocks(add, start, nodes, jnp.asarray(weights), block)
    return off_axis(log_either(less_one, scaled, top), turn)


def off_axis(log: Array, past_pole: Array) -> Array:
    """The same log on another branch, where it would hide that a term has passed a pole."""
    return log + jnp.where(past_pole & (jnp.abs(jnp.imag(log)) < 1e-8), 2j * np.pi, 0.0)
