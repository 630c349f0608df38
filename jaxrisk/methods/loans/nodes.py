"""Quadrature over a loan book's factors, and the obligors' default chances at its nodes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import replace
from jaxrisk.dependence.copulas.copula import Copula, FactorCopula, Factors
from jaxrisk.dependence.copulas.elliptical import EllipticalCopula
from jaxrisk.dependence.copulas.factor_rule import log_gamma_nodes
from jaxrisk.models.loans import Loans
from jaxrisk.numerics.factor_quadrature import gathered_scores, hermite_product

MAX_LOAN_FACTORS = 3
# The kinds of check: half the nodes on the main axis, and fewer on the others.
MAIN, MINOR = range(2)
_FIRST_NODES, _REACH = 96, 8.5
# Gauss-Hermite orders on each minor axis. A t copula's radius starts further along.
_ORDERS, _RADIUS_LEAD = (2, 3, 5, 8, 12, 18, 27, 40, 60, 90), 3
MOST_MINOR_LEVEL = len(_ORDERS) - _RADIUS_LEAD - 2
# Nodes are about evenly spaced within this distance of their centre, and sparser beyond.
_NEAR, _EVERYWHERE = 1.0, 6.0
# A smaller chance changes no value.
_NEVER = 1e-18
# About the least chances that the first nodes resolve. A t copula's radius has few of them.
_RARE, _RARE_UNDER_T = 1e-12, 1e-4


class FactorNodes(NamedTuple):
    """`weights[node, version]`: the best rule, then its checks."""

    places: Any
    weights: Array


class Obligors(NamedTuple):
    """Classes of `counts` like obligors. `lines` and `scores` are as `Factors` takes them.

    `kept[class]` multiplies the chances of no default and of default that the scores give.
    """

    counts: Array
    bases: Array
    exposures: Array
    lines: Any
    scores: Any
    kept: Array

    @classmethod
    def of(cls, copula: Copula, factors: Factors, loans: Loans) -> "Obligors":
        """One class for each loan.

        An outcome that never happens would first happen beyond every node, and have no derivative.
        So it is scored as a rare one, and none of it is kept.
        """
        chances = jnp.stack([1 - loans.chances, loans.chances], axis=1)
        never = chances < _NEVER
        rare = _RARE if getattr(copula, "df", None) is None else _RARE_UNDER_T
        scored = jnp.where(never, rare, jnp.where(never[:, ::-1], 1 - rare, chances))
        scores = jax.vmap(factors.score)(factors.lines, *scored.T)
        kept = jnp.where(never, chances / rare, 1.0)
        return cls(jnp.ones(len(kept)), loans.bases, loans.exposures, factors.lines, scores, kept)

    def tails(self, factors: Factors, places: Any) -> tuple[Array, Array]:
        """The chances of no default and of default, as `[node, class]`."""
        at_node = jax.vmap(factors.tails, (None, 0, 0))
        survives, defaults = jax.vmap(at_node, (0, None, None))(places, self.lines, self.scores)
        of_survival, of_default = self.kept.T
        return (
            survives * of_survival + defaults * (1 - of_default),
            defaults * of_default + survives * (1 - of_survival),
        )


def bare(factors: Factors) -> Factors:
    return replace(factors, rule=None, lines=None)


def has_own_rule(copula: Any, lines: int) -> bool:
    elliptical = isinstance(copula, EllipticalCopula)
    return elliptical and copula._normal_factor_count(lines) <= MAX_LOAN_FACTORS


@functools.cache
def _grid(minors: int, radial: bool, levels: tuple[int, int]) -> tuple[np.ndarray, ...]:
    """Places from 0 to 1 on the main axis, scores on the others, and three rules' weights."""
    count, parts = _FIRST_NODES << levels[MAIN], []
    for stride, level in ((1, levels[MINOR] + 1), (2, levels[MINOR]))[: 1 + bool(minors or radial)]:
        points, weights = hermite_product(
            [_ORDERS[level]] * minors + [_ORDERS[level + _RADIUS_LEAD]] * radial
        )
        index = np.repeat(np.arange(0, count, stride), len(points))
        used = (
            np.column_stack([index >= 0, index % 2 == 0, index < 0]) if stride == 1 else [0, 0, 1]
        )
        repeats = count // stride
        versions = np.tile(weights, repeats)[:, None] * used
        parts.append(((index + 0.5) / count, np.tile(points, (repeats, 1)), versions))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _axes(obligors: Obligors) -> Array:
    """Columns that turn the factors, so that the first moves the book's loss the most."""
    (loadings, noise), (_, log_density) = obligors.lines, obligors.scores
    weights = obligors.counts * obligors.exposures * jnp.exp(log_density / 2) / (noise + 0.1)
    if loadings.shape[1] == 1:
        axes = jnp.ones((1, 1))
    else:
        axes = jnp.linalg.eigh((loadings.T * weights) @ loadings)[1][:, ::-1]
    return axes * jnp.where(weights @ loadings @ axes[:, 0] < 0, -1.0, 1.0)


def _elliptical_nodes(
    copula: Any, obligors: Obligors, levels: tuple[int, int], depth: Any
) -> FactorNodes:
    df, axes = getattr(copula, "df", None), _axes(stop_gradient(obligors))
    places, others, weights = _grid(len(axes) - 1, df is not None, levels)
    # A large book's loss follows the main factor, so a quantile needs nodes near its own score.
    gathered = (df is None) & ~jnp.isnan(depth)
    centre, width = jnp.where(gathered, depth, 0.0), jnp.where(gathered, _NEAR, _EVERYWHERE)
    main, log_weights = gathered_scores(places, _REACH, width, centre)
    radius = jnp.ones(len(main))
    if df is not None:
        log_square, log_factor = log_gamma_nodes(df / 2, others[:, -1])
        log_weights, radius, others = (
            log_weights + log_factor,
            jnp.exp(log_square / 2),
            others[:, :-1],
        )
    weights = weights[:, : 3 if weights[:, 2].any() else 2] * jnp.exp(log_weights)[:, None]
    weights /= weights.sum(axis=0)
    if weights.shape[1] == 3:
        weights = weights.at[:, 2].add(weights[:, 0] - weights[:, 1])
    return FactorNodes((jnp.column_stack([main, others]) @ axes.T, radius), weights)


def nodes_for(
    copula: FactorCopula, lines: int, obligors: Obligors, levels: tuple[int, int], depth: Any
) -> FactorNodes:
    """`depth` is the normal score of the one level asked for, or NaN."""
    if has_own_rule(copula, lines):
        return _elliptical_nodes(copula, obligors, levels, depth)
    rule = copula._factors(copula._fixed_lines or min(lines, 10), 512 << 2 * levels[MAIN]).rule
    return FactorNodes(jax.tree.map(jnp.asarray, rule.flat_nodes()), rule.versions())
