"""Simulated years of any model of claims, with each year's sum in each layer.

Each source of claims is first tabulated at levels that crowd into its tail, so that a claim costs
one look-up. In half the years, one claim is drawn evenly from those levels and so is large. The
years' weights undo that, and never pass 2.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.lines import Lines, pack
from jaxrisk.core.model import Model
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.catastrophe.rows import Rows
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.cession import has_counts
from jaxrisk.models.totals_within import needs_tabulating

# Level i of n has the tail probability (i / n)^4, so a tenth of them lie beyond 1 in 10,000.
_GRADING, _MOST_LEVELS = 4, 1 << 14
# A law without quantiles is tabulated from this many draws for each year.
_DRAWS_A_YEAR = 4
_CLAIMS_AT_ONCE, _MIXING_VALUES = 1 << 16, 256
_OF_CLAIMS = Compound | MultiCompound | Portfolio | CopulaPortfolio | Conditional


class Parts(NamedTuple):
    """What is summed over a year's claims: the claim, and its part in each layer.

    `covers[j, k]` is 1 if layer j covers line k, and `per_event[k]` says that line's layers see
    whole events. With `slopes`, the parts' derivatives in the layers' attachments and then in their
    limits follow.
    """

    low: Array
    width: Array
    covers: Array
    per_event: Any
    slopes: bool = False

    def of(self, claims: Array) -> Array:
        """From a row for each event and a column for each line, to `[row, part, line]`."""
        seen = claims[:, None] * self.covers
        loss = jnp.where(self.per_event, seen.sum(axis=2, keepdims=True), seen)
        excess, width = loss - self.low[:, None], self.width[:, None]
        found = [jnp.where(excess > width, width, jnp.where(excess > 0, excess, 0.0))]
        if self.slopes:
            found += [-1.0 * ((excess > 0) & (excess <= width)), 1.0 * (excess > width)]
        shares = seen / jnp.where(loss > 0, loss, 1.0)
        return jnp.concatenate([claims[:, None], *(part * shares for part in found)], axis=1)

    def on(self, lines: np.ndarray) -> "Parts":
        return self._replace(covers=self.covers[:, lines], per_event=self.per_event[lines])


class Years(NamedTuple):
    """`sums[year, part, line]`, and how much likelier each year is with a claim made large."""

    sums: Array
    odds: Array


def _at_tails(totals: Array, weights: Array, tails: Array) -> Array:
    """Which of the weighted totals lie at these tail probabilities."""
    order = jnp.argsort(-totals)
    reached = jnp.cumsum(weights[order]) / weights.sum()
    return order[jnp.minimum(jnp.searchsorted(reached, tails), len(order) - 1)]


def _pool(claim: Model, parts: Parts, key: Array, n: int) -> tuple[Array, np.ndarray]:
    """The parts of a claim at a random level in each cell, from the largest down, and its mass."""
    edges = np.linspace(0, 1, min(n, _MOST_LEVELS) + 1) ** _GRADING
    (level_key, key), masses = jax.random.split(key), np.diff(edges)
    tails: Any = edges[1:] - masses * jax.random.uniform(level_key, masses.shape, maxval=1 - 1e-9)
    if isinstance(claim, Severity) and not needs_tabulating(claim):
        return parts.of(claim._invert(1 - tails, tails)[:, None]), masses
    if isinstance(claim, YearTable):
        rows, weights = claim._by_year(parts.of(claim.losses)), claim._outcomes().weights
    elif isinstance(claim, Rows):
        rows, weights = parts.of(claim._outcomes().amounts), claim._outcomes().weights
    elif isinstance(claim, _OF_CLAIMS) and has_counts(claim) and not parts.per_event.any():
        rows, weights = _years(claim, parts, key, jnp.zeros(n, bool)).sums, jnp.ones(n)
    else:
        rows = parts.of(claim._sample(key, _DRAWS_A_YEAR * n))
        weights = jnp.ones(len(rows))
    return rows[_at_tails(rows[:, 0].sum(axis=1), weights, tails)], masses


def _summed(claim: Model, counts: Array, parts: Parts, key: Array, large: Array) -> Years:
    n, (pool_key, first_key, key) = len(large), jax.random.split(key, 3)
    pool, masses = _pool(claim, parts, pool_key, n)
    odds = jnp.asarray(1 / (len(masses) * masses))

    def cells(key: Array, count: int, evenly: Any = False) -> Array:
        u = jax.random.uniform(key, (count,))
        return (jnp.where(evenly, u, u ** (1 / _GRADING)) * len(masses)).astype(int)

    first, some = cells(first_key, n, large), counts > 0
    ends = jnp.cumsum(jnp.maximum(counts - 1, 0)).astype(int)
    width = min(_CLAIMS_AT_ONCE, 16 * n)

    def add(block: Array, years: Years) -> Years:
        passed = jnp.zeros(width, int).at[jnp.maximum(ends - block * width, 0)].add(1, mode="drop")
        year, drawn = jnp.cumsum(passed), cells(jax.random.fold_in(key, block), width)
        pairs = zip(years, (pool, odds), strict=True)
        return Years(*(total.at[year].add(rows[drawn], mode="drop") for total, rows in pairs))

    start = Years(jnp.where(some[:, None, None], pool[first], 0.0), odds[first])
    years = jax.lax.fori_loop(0, -(-ends[-1] // width), add, start)
    return Years(years.sums, jnp.where(some, years.odds / jnp.maximum(counts, 1), 1.0))


def _side_by_side(
    lines: Lines, parts: Parts, key: Array, large: Array, counts: Array | None = None
) -> Years:
    """Members that are independent, given any `counts`. One line a year gets the large claim."""
    (choice_key, key), count = jax.random.split(key), lines.count
    chosen = jnp.where(large, jax.random.randint(choice_key, large.shape, 0, count), -1)

    def one(like: Parts, member: Model, places: Any) -> Years:
        part = like._replace(covers=parts.covers[:, places])
        own = part, jax.random.fold_in(key, places[0]), jnp.isin(chosen, places)
        return _years(member, *own) if counts is None else _summed(member, counts[places[0]], *own)

    sums, odds = [], 0.0
    for member, index in lines.groups():
        places = np.arange(count)[index]
        if member._stacks:
            inputs = member._broadcast(len(places)), places[:, None]
            # Each of these lines has one claim in an event, so they are all treated alike.
            found = jax.lax.map(lambda pair, i=places[:1]: one(parts.on(i), *pair), inputs)
            sums.append(found.sums[..., 0])
            odds += found.odds.sum(axis=0)
        else:
            found = one(parts.on(places), member, places)
            sums.append(jnp.moveaxis(found.sums, 2, 0))
            odds += len(places) * found.odds
    return Years(
        jnp.moveaxis(lines.in_user_order(jnp.concatenate(sums)), 0, 2), jnp.asarray(odds) / count
    )


def _copula_tails(copula: Any, units: int, key: Array, large: Array) -> Array:
    """Tail probabilities `[unit, year]`, spread evenly over the cells of the draws' ranks.

    A `large` year takes one unit far into its tail, and the others from the draw of that rank.
    """
    n, keys = len(large), jax.random.split(key, 4)
    order = jnp.argsort(-copula._sample(keys[0], n, units).T)
    ranks = jax.vmap(lambda own: jnp.zeros(n).at[own].set(np.arange(n, dtype=float)))(order)
    chosen = jax.random.randint(keys[1], (n,), 0, units)
    far = (1 - jax.random.uniform(keys[2], (n,))) ** _GRADING
    draws = jnp.where(large, order[chosen, jnp.minimum(far * n, n - 1).astype(int)], np.arange(n))
    tails = (ranks[:, draws] + 1 - jax.random.uniform(keys[3], (units, n))) / n
    return jnp.where(large & (np.arange(units)[:, None] == chosen), far, tails)


def _joined_by_copula(model: CopulaPortfolio, parts: Parts, key: Array, large: Array) -> Years:
    """Each line's or group's years, read at the copula's levels of their gross totals."""
    n, (level_key, key) = len(large), jax.random.split(key)
    if parts.per_event.any() and not has_counts(model):
        return Years(parts.of(model._sample(key, n)), jnp.ones(n))
    sums, odds = _side_by_side(model.lines, parts, key, large)
    weights = 1 / (1 + large.mean(dtype=float) * (odds - 1))
    sizes = [[1] * x._line_count if x._stacks else [x._line_count] for x in model.lines]
    units = np.repeat(np.arange(model._unit_count), np.concatenate(sizes))
    totals = jax.ops.segment_sum(sums[:, 0].T, units, model._unit_count)
    tails = _copula_tails(model.copula, model._unit_count, level_key, large)
    years = jax.vmap(_at_tails, (0, None, 0))(totals, weights, tails)
    odds = jnp.mean(tails ** (1 / _GRADING - 1), axis=0) / _GRADING
    return Years(jnp.take_along_axis(sums, years.T[:, None, units], axis=0), odds)


def _given_mixing(model: Conditional, parts: Parts, key: Array, large: Array) -> Years:
    """A run of years for each of many values of the mixing variable, one from each stratum."""
    count, (level_key, key) = min(_MIXING_VALUES, len(large)), jax.random.split(key)
    levels: Any = (np.arange(count) + jax.random.uniform(level_key, (count,), minval=1e-9)) / count
    inputs = (
        model.mixing._quantile(levels),
        jax.random.split(key, count),
        large.reshape(-1, count).T,
    )
    found = jax.lax.map(lambda one: _years(pack(model._given(one[0])), parts, *one[1:]), inputs)
    return Years(*(x.swapaxes(0, 1).reshape(len(large), *x.shape[2:]) for x in found))


def _years(model: Model, parts: Parts, key: Array, large: Array) -> Years:
    n, (count_key, key) = len(large), jax.random.split(key)
    if model._stacks and model._batch_shape:  # pyright: ignore[reportAttributeAccessIssue]
        return _side_by_side(Lines(model), parts, key, large)
    if isinstance(model, Portfolio):
        return _side_by_side(model.lines, parts, key, large)
    if isinstance(model, Compound):
        return _summed(model.severity, model.count._line_sample(count_key, n), parts, key, large)
    if isinstance(model, MultiCompound):
        counts = model.counts._sample(count_key, n).T
        return _side_by_side(model._claim_lines, parts, key, large, counts)
    if isinstance(model, CopulaPortfolio):
        return _joined_by_copula(model, parts, key, large)
    if isinstance(model, Conditional) and has_counts(model):
        return _given_mixing(model, parts, key, large)
    return _summed(model, jnp.ones(n), parts, key, large)


def simulate(model: Model, parts: Parts, key: Array, n: int, weighted: bool) -> tuple[Array, Array]:
    """`sums[year, part, line]` for a power of two of years, and the years' weights."""
    large_key, key = jax.random.split(key)
    large = jax.random.bernoulli(large_key, 0.5 * weighted, (n,))
    years = _years(model, parts, key, large)
    return years.sums, 2 / (1 + years.odds) if weighted else jnp.ones(n)


def claims_a_year(model: Any) -> float:
    """Roughly how many claims a simulated year draws, for known parameters."""
    if isinstance(model, Portfolio | CopulaPortfolio):
        return sum(map(claims_a_year, model.lines))
    if isinstance(model, Conditional):
        return claims_a_year(model._given(model.mixing.quantile(0.75)))
    if isinstance(model, Compound | MultiCompound):
        means = np.asarray((model.count if isinstance(model, Compound) else model.counts).mean())
        inner = model.severity if isinstance(model, Compound) else None
        lines = model._line_count if model._stacks else 1
        return float(means.sum() * max(1, lines // means.size)) + (
            claims_a_year(inner) if inner is not None and has_counts(inner) else 0.0
        )
    return 1.0
