"""A year's claims: the largest one by one, and the rest by their moments (Kratz 2014).

Given the least of the largest claims, the others are independent and bounded by it. Their sum has a
small part of the year's spread, and is nearly normal. So a year costs the same whatever its count.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.methods.company.arrays import add_rows, rows_at
from jaxrisk.methods.company.claims import ClaimTable, SmallerClaims, from_columns, knot_of
from jaxrisk.methods.company.counts import Counts
from jaxrisk.methods.company.derivatives import log_slope_of
from jaxrisk.methods.company.steps import Amounts
from jaxrisk.numerics.replicates import normals, rough_normals
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# Uniform variables are raised to these powers, which pushes them into their tails: the largest
# claim's far enough for a tail index of 1.2, then the smaller claims' sum and the second claim's.
_LARGEST_POWER, _OTHER_POWER = 3.0, 1.5
# A busy layer's tail is made of many claims, and not of a few large ones. So this share of the
# years with more than a few have their large claims crowded together by this factor, and as many
# have the layers' part of the smaller claims lean upwards by so many standard deviations.
_BUSY_SHARE, _FEW, _CROWDING, _LEAN = 1 / 8, 6, 0.45, 3.0


class Years(NamedTuple):
    """`odds` is how much likelier each year is when pushed into the tail.

    `scores` are zero, and have the derivative of the log of each year's true chance.
    """

    amounts: Amounts
    odds: Array
    scores: Array


def pushed_levels(
    u: Array, pushed: Array | None, power: float = _LARGEST_POWER
) -> tuple[Array, Array]:
    """Chances of being passed, and their odds. All are pushed if `pushed` is None."""
    raised = u**3 if power == 3 else u * jnp.sqrt(u)
    if pushed is None:
        return raised, u / raised / power
    levels = jnp.where(pushed, raised, u)
    return levels, levels ** (1 / power - 1) / power


@program
def one_claim(table: ClaimTable, u: Array, pushed: Array | None) -> Years:
    levels, odds = pushed_levels(u, pushed)
    cell, down = table.locate(-jnp.log1p(-levels))
    return Years(from_columns(table.claim(cell, down), table.like), odds, table.score(cell))


def dimensions(smaller: SmallerClaims, largest: int) -> int:
    return 1 + largest + smaller.loadings.shape[-1]


@program
def sum_claims(
    table: ClaimTable, smaller: SmallerClaims, counts: Counts, u: Array, pushed: Array | None
) -> Years:
    """`u` has the `dimensions`: two claims and the rest's sum, the kind of year, and others."""
    n, largest = counts.counts, len(u) - 1 - smaller.loadings.shape[-1]
    kind, u = u[3] if pushed is None else jnp.where(pushed, u[3], 1.0), jnp.delete(u, 3, axis=0)
    first, odds = pushed_levels(u[0], pushed)
    (rest, second), other_odds = pushed_levels(u[1:3], pushed, _OTHER_POWER)
    used = np.array([0, largest, 1])[:, None] < n
    odds = counts.odds * math.prod(jnp.where(used, jnp.vstack([odds, other_odds]), 1.0))

    # Each claim is the largest of those left, so hazards rise by exponential steps (Renyi 1953).
    left = n - np.arange(largest)[:, None]
    steps = jnp.where(left > 0, 1 / jnp.maximum(left, 1.0), 0.0)
    levels = jnp.vstack([first, second, u[3 : largest + 1]])
    waits, crowds = -jnp.log1p(-levels), (left > 0) & (np.arange(largest)[:, None] > 1) & (n > _FEW)
    waits = computed_once(jnp.where(crowds & (kind < _BUSY_SHARE), _CROWDING * waits, waits))
    crowded = jnp.exp(add_rows(crowds * (waits - waits / _CROWDING - np.log(_CROWDING))))
    hazards = jnp.tri(largest) @ (waits * steps)
    cells, down = table.locate(hazards)
    sums = table.claim(cells[0], down[0]) * (n > 0)[:, None]
    # A year that has run out of claims reads a row of zeros.
    padded, drawn = (
        jnp.pad(table.columns, ((0, 1), (0, 0))),
        jnp.where(left > 0, cells, len(table.columns)),
    )
    sums += sum(rows_at(padded, own) for own in drawn[1:])
    scores = counts.scores + add_rows(table.score(cells) * (left > 0))

    others, cell, knot = jnp.maximum(n - largest, 0.0), cells[-1], knot_of(hazards[-1])
    rest_of_cell = ((1 - down[-1]) * table.masses[cell] + 1e-100)[:, None]
    chance = smaller.sums[cell, :1] + rest_of_cell
    means = (smaller.sums[cell, 1:] + rest_of_cell * table.columns[cell]) / chance
    scores += others * log_slope_of(chance[:, 0]) + counts.growth * (add_rows(steps) - hazards[-1])
    root = jnp.sqrt(jnp.maximum(others, 1.0) + counts.growth)
    # The Cornish-Fisher expansion gives the first factor its skewness.
    bend = jnp.clip(smaller.skewness[knot] / root / 6, -0.2, 0.2)
    score = computed_once(-normals(jnp.maximum(rest, 1e-16)))
    skewed = (score + bend * (score**2 - 1)) / jnp.sqrt(1 + 2 * bend**2)
    loadings = jnp.moveaxis(smaller.loadings, 2, 0)
    active = jnp.any(loadings[1:] != 0, axis=2)[:, knot] & (others > 0)
    lean = _LEAN * active / jnp.sqrt(jnp.maximum(add_rows(1.0 * active), 1.0))
    layers = rough_normals(u[largest + 1 :]) + lean * (jnp.floor(kind / _BUSY_SHARE) == 1)
    leant = jnp.exp(add_rows(lean * (layers - lean / 2)))
    odds *= 1 + _BUSY_SHARE * (crowded + leant - 2)
    factors = [computed_once(skewed), *computed_once(layers)]
    spread = sum(rows_at(own, knot) * x[:, None] for own, x in zip(loadings, factors, strict=True))
    sums += (others + counts.growth)[:, None] * means + (root * (others > 0))[:, None] * spread
    return Years(from_columns(sums, table.like), odds, scores)
