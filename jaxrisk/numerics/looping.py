"""Loops that run on the host where they can, so that each turn reuses one program."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.parameters import is_traced
from jaxrisk.core.types import PyTree
from jaxrisk.runtime.program import program
from jaxrisk.runtime.staging import is_staging

_stack = program(lambda rows: jax.tree.map(lambda *xs: jnp.stack(xs), *rows))
_add = program(lambda left, right: jax.tree.map(jnp.add, left, right))
_pick = program(lambda tree, index: jax.tree.map(lambda x: x[index], tree))


def pick(tree: PyTree, index: Array | np.ndarray | int) -> PyTree:
    """Every leaf's entry on its first axis."""
    if is_traced((tree, index)):
        return _pick(tree, index)
    return jax.tree.map(lambda x: np.asarray(x)[index, ...], tree)


def stacked(rows: list[PyTree]) -> PyTree:
    return _stack(rows) if is_traced(rows) else jax.tree.map(lambda *xs: np.stack(xs), *rows)


def _length(inputs: PyTree) -> int:
    return len(jax.tree.leaves(inputs)[0])


def each(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """`jax.lax.map`."""
    if is_staging():
        return jax.lax.map(jax.checkpoint(function), inputs)  # pyright: ignore[reportPrivateImportUsage]
    return stacked([function(pick(inputs, index)) for index in range(_length(inputs))])


def summed(function: Callable[[PyTree], PyTree], inputs: PyTree) -> PyTree:
    """The sum of `each`, holding one term at a time."""
    if is_staging():
        term = jax.checkpoint(function)  # pyright: ignore[reportPrivateImportUsage]
        shapes = jax.eval_shape(term, pick(inputs, 0))
        start = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
        return jax.lax.scan(lambda total, x: (_add(total, term(x)), None), start, inputs)[0]
    total = function(pick(inputs, 0))
    for index in range(1, _length(inputs)):
        term = function(pick(inputs, index))
        total = _add(total, term) if is_traced(term) else jax.tree.map(np.add, total, term)
    return total
