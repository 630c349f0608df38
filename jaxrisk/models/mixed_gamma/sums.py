"""Sums of gamma lines, which are mixed gamma at the least of their scales.

Line k adds a negative binomial number to the shape (Furman, Kye and Su, 2019, Theorem 6).
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.parameters import is_traced, on_host
from jaxrisk.core.types import Real
from jaxrisk.models.mixed_gamma.density import Components
from jaxrisk.runtime.program import program

MAX_SERIES_VALUES = 1 << 24
_NEGLIGIBLE = 1e-20
_RESCALE = 2.0**500


@program(static_argnums=2)
def added_shapes(shapes: Array, scales: Array, terms: int) -> Array:
    """The chances that the lines on the last axis add 0, 1, ... to their summed shapes.

    The terms replace that axis. They are NaN if there are too few to hold the mass.
    """
    ratios = scales.min() / scales

    def next_term(
        state: tuple[Array, Array, Array], m: Array
    ) -> tuple[tuple[Array, Array, Array], Array]:
        term, sums, shifts = state
        # The first term may underflow, so the recursion starts at 1 and sheds powers of 2.
        chance = term * jnp.exp(shapes @ jnp.log(ratios) + shifts * np.log(_RESCALE))
        sums = (1 - ratios) * (shapes * term[..., None] + sums)
        large = sums.sum(axis=-1) > _RESCALE
        sums = jnp.where(large[..., None], sums / _RESCALE, sums)
        return (sums.sum(axis=-1) / m, sums, shifts + large), chance

    ones = jnp.ones(shapes.shape[:-1])
    start = (ones, jnp.zeros_like(shapes), jnp.zeros_like(ones))
    chances = jax.lax.scan(next_term, start, jnp.arange(1.0, terms + 1))[1]
    mass = chances.sum(axis=0)
    return jnp.moveaxis(chances / jnp.where(mass > 1 - 1e-9, mass, jnp.nan), 0, -1)


def count_terms(
    shapes: Array | np.ndarray, scales: Array | np.ndarray, terms: int | None, extra: Real = 0.0
) -> int:
    """A power of two of terms that leaves out under 1e-18, by Chernoff's bound, plus `extra`."""
    if terms is not None:
        if int(terms) != terms or terms < 1:
            raise ValueError(f"terms must be a whole number, 1 or more, but is {terms!r}.")
        return int(terms)
    if is_traced((shapes, scales, extra)):
        raise ValueError(
            "The length of this series depends on the parameters, which are traced here. "
            "Fix it with terms=, such as terms=1024."
        )
    misses = 1 - np.min(scales) / np.asarray(scales)
    if not misses.any():
        return 1
    if misses.max() > 1 - 1e-12:
        return 1 << 48
    logs = -np.log(misses.max()) * np.linspace(0.02, 0.98, 25)
    growth = np.log1p(-misses[:, None]) - np.log1p(-misses[:, None] * np.exp(logs))
    needed = ((np.asarray(shapes) @ growth + 41.5) / logs).min(axis=-1).max() + np.max(extra)
    return 1 << int(needed + 1).bit_length()


def check_size(values: int) -> None:
    if values > MAX_SERIES_VALUES:
        raise ValueError(
            f"This sum of lines needs {values:,} values, which passes the limit of "
            f"{MAX_SERIES_VALUES:,}. Its scales lie too far apart, or too many of its lines can "
            "be zero. rk.aggregate and rk.allocate have no such limit."
        )


def zero_patterns(parts: Components, cost: int) -> tuple[Array | np.ndarray, Array | np.ndarray]:
    """Which lines are positive, `(patterns, lines)`, and the chances, `(components, patterns)`.

    `cost` is how many values the caller will need for each component and pattern.
    """
    zero, lines = on_host(parts.zero), len(parts.scales)
    free = np.arange(lines) if is_traced(zero) else np.flatnonzero(zero.any(axis=0))
    check_size(len(zero) * max(cost, lines) << len(free))
    positive = np.ones((1 << len(free), lines))
    positive[:, free] = np.arange(len(positive))[:, None] >> np.arange(len(free)) & 1
    each = positive * (1 - zero[:, None]) + (1 - positive) * zero[:, None]
    return positive, each.prod(axis=-1)


def select(parts: Components, lines: Sequence[int]) -> Components:
    shapes, scales, weights, zero = (on_host(each) for each in parts)
    index = np.array(lines)
    return Components(shapes[:, index], scales[index], weights, zero[:, index])


def _sum_options(
    parts: Components, terms: int | None
) -> tuple[Array | np.ndarray, Array | np.ndarray, Array | np.ndarray]:
    """The shapes, zero chances and weights that each component's sum can have."""
    if len(parts.scales) == 1:
        return parts.shapes, parts.zero, np.ones(parts.shapes.shape)
    terms = count_terms(parts.shapes, parts.scales, terms)
    positive, chances = zero_patterns(parts, terms)
    shapes = parts.shapes[:, None] * positive
    weights = chances[..., None] * on_host(added_shapes(shapes, parts.scales, terms))
    if not is_traced(weights) and np.isnan(weights).any():
        needed = count_terms(parts.shapes, parts.scales, None)
        raise ValueError(f"terms={terms} is too few for this sum; {needed} is enough.")
    empty = np.broadcast_to(1.0 * ~positive.any(axis=1, keepdims=True), weights.shape)
    summed = shapes.sum(axis=-1)[..., None] + np.arange(terms) + empty
    count = len(shapes)
    return summed.reshape(count, -1), empty.reshape(count, -1), weights.reshape(count, -1)


def sum_groups(parts: Components, groups: Sequence[Sequence[int]], terms: int | None) -> Components:
    """The joint law of the groups' sums."""
    weights, origin = on_host(parts.weights), np.arange(len(parts.weights))
    columns, scales = [], []
    for group in groups:
        own = select(parts, group)
        shapes, zero, chances = _sum_options(own, terms)
        check_size(len(origin) * chances.shape[1] * len(groups))
        weights = weights[:, None] * chances[origin]
        kept = np.ones(weights.shape, bool) if is_traced(weights) else weights > _NEGLIGIBLE
        row, option = np.nonzero(kept)
        weights, origin = weights[row, option], origin[row]
        columns = [(a[row], z[row]) for a, z in columns]
        columns.append((shapes[origin, option], zero[origin, option]))
        scales.append(own.scales.min())
    stack = jnp.stack if is_traced((columns, scales)) else np.stack
    shapes, zero = (stack(each, axis=1) for each in zip(*columns, strict=True))
    summed = Components(shapes, stack(scales), weights, zero)
    return summed if is_traced(summed) else _without_repeats(summed)


def _without_repeats(parts: Components) -> Components:
    shapes, scales, weights, zero = parts
    # Shapes that differ by rounding alone are the same shape.
    mantissas, exponents = np.frexp(shapes)
    keys = np.hstack([np.ldexp(np.round(mantissas, 14), exponents), zero])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return Components(shapes[first], scales, np.bincount(group.ravel(), weights), zero[first])
