"""Exact draws from a Sarmanov model, for any margins, with no conditional cdf to invert.

A kernel's value is a weighted mean of its least and its greatest. So each line is a mixture of two
laws, and all the dependence lies in which end each line picks. The ends are drawn line by line;
then independent claims, marked with an end in the same way, are dealt to the rows that need them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.severity import Severity
from jaxrisk.models.sarmanov.kernels import SarmanovKernel
from jaxrisk.models.sarmanov.polynomial import Terms

_LEAST_POOL = 256
_MOST_ROUNDS = 100_000


def _chance_of_top(value: Array, ends: Array) -> Array:
    width = ends[1] - ends[0]
    return jnp.where(width > 0, (value - ends[0]) / jnp.where(width > 0, width, 1.0), 0.0)


def draw_ends(alpha: Array, terms: Terms, ranges: Array, key: Array, n: int) -> Array:
    """Whether each line, on the first axis, picks the greatest value of its kernel."""
    lines, width = len(ranges), max(map(len, terms), default=2) - 1
    order = np.argsort([term[-1] for term in terms]).astype(int)
    starts = jnp.asarray(np.searchsorted([terms[i][-1] for i in order], np.arange(lines + 1)))
    # Short terms are padded with an extra line whose kernel is 1.
    padded = [terms[i][:-1] + (lines,) * (width + 1 - len(terms[i])) for i in order]
    earlier, weights = jnp.array([*padded, (lines,) * width]), jnp.append(alpha[order], 0.0)

    def next_line(state: tuple[Array, Array], line: Array) -> tuple[tuple[Array, Array], Array]:
        values, factor = state

        def add_term(term: Array, slope: Array) -> Array:
            return slope + weights[term] * values[earlier[term]].prod(axis=0)

        slope = jax.lax.fori_loop(starts[line], starts[line + 1], add_term, jnp.zeros(n))
        low, high = ranges[line]
        chance = _chance_of_top(jnp.zeros(()), ranges[line]) * (1 + slope * high / factor)
        top = jax.random.uniform(jax.random.fold_in(key, line), (n,)) < chance
        value = jnp.where(top, high, low)
        return (values.at[line].set(value), factor + slope * value), top

    return jax.lax.scan(next_line, (jnp.ones((lines + 1, n)), jnp.ones(n)), jnp.arange(lines))[1]


def draw_claims(
    claim: Severity, kernel: SarmanovKernel, ends: Array, top: Array, key: Array
) -> Array:
    """One line's claims, given the end that each row picked."""
    size = max(len(top), _LEAST_POOL)
    sides = jnp.stack([~top, top])
    turn = jnp.where(sides, jnp.cumsum(sides, axis=1) - 1, 0).sum(axis=0)

    def deal(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        claims, dealt, round_ = state
        claim_key, mark_key = jax.random.split(jax.random.fold_in(key, round_))
        pool = claim._line_sample(claim_key, size).astype(float)
        mark = jax.random.uniform(mark_key, (size,)) < _chance_of_top(
            kernel._value(claim, pool), ends
        )
        marks = jnp.stack([~mark, mark])
        places = jnp.where(marks, dealt[:, None] + jnp.cumsum(marks, axis=1) - 1, len(top))
        claims = claims.at[np.arange(2)[:, None], places].set(pool, mode="drop")
        return claims, dealt + marks.sum(axis=1), round_ + 1

    def wanted(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] < sides.sum(axis=1)).any() & (state[2] < _MOST_ROUNDS)

    start = (jnp.full(sides.shape, jnp.nan), jnp.zeros(2, int), jnp.zeros((), int))
    return jax.lax.while_loop(wanted, deal, start)[0][top.astype(int), turn]
