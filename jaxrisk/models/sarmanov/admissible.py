"""Whether the density factor `1 + sum(alpha_T prod(phi_k in T))` can be negative.

It is linear in each kernel, so its least value is at a corner of the kernels' ranges. Groups of
lines that no term joins are independent of each other, and are searched apart.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.models.sarmanov.polynomial import Terms, by_order, pair_matrix

# A larger group has too many corners to search, and gets a lower bound instead.
MAX_EXACT_LINES = 16


class _Groups(NamedTuple):
    """Groups of equal size. Term `places[i]` is monomial `masks[i]` of group `owners[i]`."""

    lines: np.ndarray
    places: np.ndarray
    owners: np.ndarray
    masks: np.ndarray


@functools.lru_cache(maxsize=32)
def _groups(terms: Terms) -> tuple[tuple[_Groups, ...], np.ndarray]:
    """The groups that can be searched, and the places of the terms in those that cannot."""
    labels = np.arange(1 + max((term[-1] for term in terms), default=0))
    for term in terms:
        if len(joined := {labels[line] for line in term}) > 1:
            labels[np.isin(labels, list(joined))] = min(joined)
    counts = np.bincount(labels)
    homes = labels[[term[0] for term in terms]]
    small = []
    for size in np.unique(counts[(counts > 1) & (counts <= MAX_EXACT_LINES)]):
        names, places = np.flatnonzero(counts == size), np.flatnonzero(counts[homes] == size)
        lines = np.array([np.flatnonzero(labels == name) for name in names])
        bits = np.zeros(len(labels), int)
        bits[lines] = 1 << np.arange(size)[::-1]
        masks = np.array([bits[list(terms[place])].sum() for place in places])
        small.append(_Groups(lines, places, np.searchsorted(names, homes[places]), masks))
    return tuple(small), np.flatnonzero(counts[homes] > MAX_EXACT_LINES)


def is_exact(terms: Terms) -> bool:
    return not _groups(terms)[1].size


def _corners(alpha: Array, groups: _Groups, ranges: Array) -> Array:
    """Each group's sum of terms at each of its corners, substituting one line at a time."""
    count, size = groups.lines.shape
    monomials = jnp.zeros((count, 1 << size)).at[groups.owners, groups.masks]

    def substitute(values: Array, ends: Array) -> tuple[Array, None]:
        halves = values.reshape(count, 2, -1, 1)
        return (halves[:, 0] + halves[:, 1] * ends[:, None]).reshape(count, -1), None

    return jax.lax.scan(substitute, monomials.set(alpha[groups.places]), ranges[groups.lines.T])[0]


def _product_ranges(terms: Terms, ranges: Array) -> Array:
    """The least and the greatest product of each term's kernels."""

    def widen(so_far: Array, ends: Array) -> tuple[Array, None]:
        products = so_far[:, :, None] * ends[:, None]
        return jnp.stack([products.min(axis=(1, 2)), products.max(axis=(1, 2))], axis=1), None

    result = jnp.zeros((len(terms), 2))
    for places, lines in by_order(terms):
        own = jax.lax.scan(widen, jnp.ones((len(places), 2)), ranges[lines.T])[0]
        result = result.at[places].set(own)
    return result


def _spectral_bound(matrix: Array, ranges: Array) -> Array:
    """A lower bound of `phi' A phi / 2`, from its least value on the sphere through the corners."""
    middle, half = ranges.mean(axis=1), (ranges[:, 1] - ranges[:, 0]) / 2
    values, vectors = jnp.linalg.eigh(half[:, None] * matrix * half)
    slopes = (half * (matrix @ middle)) @ vectors
    # Any multiplier past the least eigenvalue gives a bound, and the best is within this reach.
    shifts = (jnp.linalg.norm(slopes) + 1e-150) * np.logspace(-6, 0, 97)[:, None]
    curved = jnp.sum(slopes**2 / (values - values[0] + shifts), axis=1)
    best = jnp.max(len(half) * (values[0] - shifts[:, 0]) - curved)
    return (middle @ matrix @ middle + best) / 2


def _bound_for_large_groups(alpha: Array, terms: Terms, ranges: Array) -> Array:
    places = _groups(terms)[1]
    if not places.size:
        return jnp.zeros(())
    used = np.unique([line for place in places for line in terms[place]])
    renumbered = dict(zip(used.tolist(), range(len(used)), strict=True))
    terms = tuple(tuple(renumbered[line] for line in terms[place]) for place in places)
    alpha, ranges = alpha[places], ranges[used]
    each = (alpha[:, None] * _product_ranges(terms, ranges)).min(axis=1)
    higher = each @ np.array([float(len(term) > 2) for term in terms])
    spectral = _spectral_bound(pair_matrix(alpha, terms, len(used)), ranges)
    return jnp.maximum(each.sum(), higher + jax.lax.stop_gradient(spectral))


def least_factor(alpha: Array, terms: Terms, ranges: Array) -> Array:
    """The factor's least value, or a lower bound unless `is_exact`. `ranges` is `(lines, 2)`."""
    small = sum(_corners(alpha, groups, ranges).min(axis=1).sum() for groups in _groups(terms)[0])
    return 1 + small + _bound_for_large_groups(alpha, terms, ranges)


def admissible_range(alpha: Array, terms: Terms, ranges: Array, place: Array) -> Array:
    """The lowest and highest `alpha[place]` with the rest held fixed, or NaN if there is none.

    Unless `is_exact`, every value in the range is admissible, but some outside it may be too.
    """
    chosen = jnp.arange(len(terms)) == place
    rest = jnp.where(chosen, 0.0, alpha)
    least = least_factor(rest, terms, ranges)
    rooms, slopes = [], []
    for groups in _groups(terms)[0]:
        values, slope = (_corners(each, groups, ranges) for each in (rest, 1.0 * chosen))
        rooms.append((least + values - values.min(axis=1, keepdims=True)).ravel())
        slopes.append(slope.ravel())
    if (large := _groups(terms)[1]).size:
        rooms.append(jnp.full(2, least))
        slopes.append(chosen[large].any() * _product_ranges(terms, ranges)[place])
    room, slope = jnp.concatenate(rooms), jnp.concatenate(slopes)
    roots = -room / jnp.where(slope == 0, 1.0, slope)
    low = jnp.where(slope > 0, roots, -jnp.inf).max()
    high = jnp.where(slope < 0, roots, jnp.inf).min()
    exists = (low <= high) & ((least >= 0) | (slope != 0).any()) & ~jnp.isnan(room + slope).any()
    return jnp.where(exists, jnp.stack([low, high]), jnp.nan)
