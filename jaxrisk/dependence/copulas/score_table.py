"""Several lines' quantiles, as piecewise cubics in the normal score."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.lines import Lines
from jaxrisk.core.types import Real
from jaxrisk.dependence.copulas.copula import off_the_ends, rise
from jaxrisk.dependence.copulas.given_factors import BESIDE
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import normal_cdf, normal_score

_roots, _weights = np.polynomial.legendre.leggauss(4)
ROOTS, WEIGHTS = (_roots + 1) / 2, _weights / 2
_TO_POWERS = np.linalg.inv(np.vander(ROOTS, increasing=True))
# The scores that the table covers. The coarser one stops earlier, which tests the remainder.
_LOWEST, _HIGHEST, _COARSE_HIGHEST = -8.5, 13.0, 12.0
_NARROWEST = 1e-8
_ATOM_CAPACITY = 1024


def cubic(curve: Array, t: Real) -> tuple[Array, Array]:
    """The value and the slope of polynomials whose rising coefficients are on the first axis."""
    a, b, c, d = curve
    return a + t * (b + t * (c + t * d)), b + t * (2 * c + 3 * t * d)


class ScoreTable(NamedTuple):
    """`curves[line, :, j]` gives the quantile as t runs from 0 to 1 between two of `edges`."""

    edges: Array
    curves: Array
    indices: Array

    def score(self, index: Array, t: Real) -> Array:
        return self.edges[index] + t * jnp.diff(self.edges)[index]

    def masses(self) -> Array:
        below, above = normal_cdf(self.edges), normal_cdf(-self.edges)
        return rise((below[:-1], above[:-1]), (below[1:], above[1:]))

    def beyond(self) -> tuple[Array, Array, Array]:
        """The mass past the table, each line's mean there, and the mean square of their sum.

        Each line is taken to be a power law; or, where that moment is infinite, to stand still.
        """
        ends, growth = self.curves[:, :, -1].sum(axis=1) * (1 + 1e-9), 1 / self.indices
        first, second = (
            jnp.where(g < 1, 1 / (1 - g), 1.0) for g in (growth, growth[:, None] + growth)
        )
        return normal_cdf(-self.edges[-1]), ends * first, ends @ second @ ends


def _corners(line: Severity, count: int) -> tuple[Array, Array]:
    """`count` scores at which the quantile is not smooth, and how much each matters."""
    ends = jnp.array([x for piece in line._pieces() for x in (piece.low, piece.high)], float)
    amounts, masses = line._atoms(_ATOM_CAPACITY) or (jnp.zeros(0), jnp.zeros(0))
    points = jnp.concatenate([jnp.zeros(1), ends, amounts * (1 - BESIDE), amounts * (1 + BESIDE)])
    ranks = stop_gradient(jnp.concatenate([jnp.full(1 + len(ends), 2.0), masses, masses]))
    ranks, kept = jax.lax.top_k(ranks, min(count, len(ranks)))
    return normal_score(*off_the_ends(*line._tails(points[kept]), 1e-60)), ranks


def _edges(lines: Lines, size: int) -> Array:
    """Rising scores for the best table and for a coarser one, which repeats some."""
    count = min(max(size // 2, 128), 4096)
    found = [
        jax.vmap(lambda line: _corners(line, count))(member._broadcast(member._line_count))
        for member, _ in lines.groups()
    ]
    corners, ranks = (jnp.concatenate([pair[i].ravel() for pair in found]) for i in (0, 1))
    ranks = jnp.where((corners > _LOWEST) & (corners < _HIGHEST), ranks, 0.0)
    corners = corners[jax.lax.top_k(ranks, min(count, len(ranks)))[1]]
    even = np.linspace(_LOWEST, _HIGHEST, count + 1)
    coarse = np.pad(np.linspace(_LOWEST, _COARSE_HIGHEST, count // 2 + 1), (count // 2, 0), "edge")
    both = [
        jnp.append(grid, jnp.clip(corners, _LOWEST, grid[-2] - 0.01)) for grid in (even, coarse)
    ]
    return jnp.sort(jnp.stack(both), axis=1)


def score_tables(lines: Lines, indices: Array, size: int) -> ScoreTable:
    """The best table and a coarser one, stacked."""
    edges = _edges(lines, size)
    widths = jnp.diff(edges)
    # On a sliver, round-off decides which side of a jump each level falls, so it gets one level.
    offsets = jnp.where(widths[:, None] > _NARROWEST, ROOTS[:, None], 0.5)
    scores = edges[:, None, :-1] + widths[:, None] * offsets
    below, above = normal_cdf(scores), normal_cdf(-scores)

    def curves(line: Severity) -> Array:
        values = line._invert(below, above)
        # Differences keep a flat stretch exactly flat.
        rises = jnp.einsum("pr,vrj->vpj", _TO_POWERS, values - values[:, :1])
        return rises.at[:, 0].add(values[:, 0])

    return ScoreTable(edges, lines.map(curves).swapaxes(0, 1), jnp.stack([indices, indices]))
