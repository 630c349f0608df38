"""The Sarmanov polynomial: over terms T, the sum of `alpha_T prod(D_k in T) prod(P_k not in T)`.

Dividing each D by its P would be simpler, but transforms can be zero. So products of P over the
gaps between a term's lines come from a table of products within blocks of 1, 2, 4, ... lines.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import log1p
from jaxrisk.core.mixing import block_length, fold_blocks

Terms = tuple[tuple[int, ...], ...]


class Order(NamedTuple):
    """The terms of one order: their places in `alpha`, and their lines, one rising row a term."""

    places: np.ndarray
    lines: np.ndarray


@functools.lru_cache(maxsize=32)
def by_order(terms: Terms) -> tuple[Order, ...]:
    sizes = np.array([len(term) for term in terms])
    places = [np.flatnonzero(sizes == size) for size in np.unique(sizes)]
    return tuple(Order(each, np.array([terms[i] for i in each])) for each in places)


def pair_matrix(alpha: Array, terms: Terms, size: int) -> Array:
    """The symmetric matrix of the pairs' coefficients."""
    upper = jnp.zeros((size, size))
    for places, lines in by_order(terms):
        if lines.shape[1] == 2:
            upper = upper.at[lines[:, 0], lines[:, 1]].set(alpha[places])
    return upper + upper.T


def _block_products(plain: Array) -> tuple[Array, list[Array], list[Array]]:
    """The whole product and, for each width, those before and after each line in its block."""
    before, after, totals = [jnp.ones_like(plain)], [jnp.ones_like(plain)], plain
    while len(totals) > 1:
        left, right, ones = totals[0::2], totals[1::2], jnp.ones_like(totals[0::2])
        for table, factors in ((before, [ones, left]), (after, [right, ones])):
            halves = table[-1].reshape(len(left), 2, -1, plain.shape[1])
            table.append((halves * jnp.stack(factors, axis=1)[:, :, None]).reshape(plain.shape))
        totals = left * right
    return totals[0], before, after


def _dense_pairs(matrix: Array, kernel: Array, before: list[Array], after: list[Array]) -> Array:
    """Each pair lies in the two halves of one block, so a width's pairs are a matrix product."""
    first, last, total = before[-1] * kernel, after[-1] * kernel, jnp.zeros_like(kernel[0])
    for level in range(len(before) - 1):
        halves = (len(kernel) >> (level + 1), 2, 1 << level)
        left = (first * after[level]).reshape(*halves, -1)[:, 0]
        right = (last * before[level]).reshape(*halves, -1)[:, 1]
        blocks = jnp.einsum("bibj->bij", matrix.reshape(halves * 2)[:, 0, :, :, 1])
        total += jnp.sum(left * (blocks @ right), axis=(0, 1))
    return total


def _listed_terms(
    alpha: Array, lines: np.ndarray, kernel: Array, before: list[Array], after: list[Array]
) -> Array:
    # The gap between two lines spans the halves of the least block that holds both.
    gaps = np.log2(lines[:, 1:] ^ lines[:, :-1]).astype(int)
    levels = np.pad(gaps, [(0, 0), (1, 1)], constant_values=len(before) - 1)
    heads, tails = jnp.stack(before) * kernel, jnp.stack(after)

    def add(total: Array, block: tuple[Array, Array], weights: Array) -> Array:
        at, level = block
        factors = heads[level[:, :-1], at] * tails[level[:, 1:], at]
        return total + weights @ jnp.prod(factors, axis=1)

    width = 2 * block_length(lines.shape[1] * kernel.shape[1])
    return fold_blocks(add, jnp.zeros_like(heads[0, 0]), (lines, levels), alpha, width)


def evaluate(alpha: Array, terms: Terms, plain: Array, kernel: Array) -> tuple[Array, Array]:
    """The product of `plain`, and the sum of the terms. Both inputs are `(lines, columns)`."""
    size = 1 << (len(plain) - 1).bit_length()
    padding = [(0, size - len(plain)), (0, 0)]
    product, before, after = _block_products(jnp.pad(plain, padding, constant_values=1))
    kernel, total = jnp.pad(kernel, padding), jnp.zeros_like(product)
    for places, lines in by_order(terms):
        if lines.shape[1] == 2 and len(lines) > max(2 * size, size**2 // 128):
            total += _dense_pairs(pair_matrix(alpha, terms, size), kernel, before, after)
        else:
            total += _listed_terms(alpha[places], lines, kernel, before, after)
    return product, total


def log_transform(alpha: Array, terms: Terms, less_one: Array, kernel: Array) -> Array:
    """The log of the joint transform, from each line's transform less one and that of `phi f`."""
    plain, near_one = 1 + less_one, jnp.abs(less_one) < 0.5
    # Each line is rescaled: by its own transform where that keeps digits, else by a constant.
    sizes = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(abs(plain), abs(kernel)), 1e-20))
    units = jnp.where(near_one, plain, sizes)
    logs = jnp.where(near_one, log1p(jnp.where(near_one, less_one, 0.0)), jnp.log(sizes))
    product, total = evaluate(alpha, terms, jnp.where(near_one, 1.0, plain / sizes), kernel / units)
    size = jax.lax.stop_gradient(jnp.maximum(abs(product) + abs(total), 1e-100))
    size = jnp.where(near_one.all(axis=0), 1.0, size)
    return logs.sum(axis=0) + jnp.log(size) + log1p((product / size - 1) + total / size)
