"""One line's law given the shared factors, as a weight on its own law."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.mixing import block_length, fold_blocks
from jaxrisk.core.module import Module
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import PyTree
from jaxrisk.dependence.copulas.copula import Factors, off_the_ends, rise
from jaxrisk.dependence.recorded import as_pytree
from jaxrisk.distributions.severity import Severity
from jaxrisk.runtime.hints import computed_once

# The cdf is read this far to each side of an atom, past any round-off in its place.
BESIDE = 1e-10
# Below this share of the tail beyond it, an atom's mass is too small to divide by.
_SLIGHT = 1e-5
_TOWARDS_TOP = 3.0 ** -np.arange(1, 17)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _CutAtTop:
    """A claim whose panels shrink towards the top of its support, where weights are singular."""

    _claim: Severity

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_claim"), name)

    def _pieces(self) -> tuple[Piece, ...]:
        def cut(piece: Piece) -> Piece:
            if piece.direction == -1 or piece.breaks is not None:
                return piece
            top = jnp.where(jnp.isfinite(piece.high), piece.high, piece.low)
            return piece._replace(breaks=stop_gradient(top - (top - piece.low) * _TOWARDS_TOP))

        return tuple(map(cut, self._claim._pieces()))


class _Scores(NamedTuple):
    """The copula's scores at a claim's points, and at the foot and the top of each atom."""

    line: PyTree
    points: PyTree
    feet: PyTree
    tops: PyTree
    masses: Array


class GivenFactors(Module):
    """A line discretised once, ready to be transformed at any node of the factors."""

    weighted_transform: Callable[[Array], Array]
    scores: _Scores
    scale: Array
    runs: tuple[tuple[int, int, int | None], ...] = eqx.field(static=True)

    def weights(self, factors: Factors, node: PyTree) -> Array:
        """The conditional law over the line's own, at each point."""
        line, points, feet, tops, masses = self.scores
        density = factors.density(node, line, points)
        jumps = rise(factors.tails(node, line, feet), factors.tails(node, line, tops))
        ratios, parts = jumps / jnp.where(masses > 0, masses, 1.0), []
        for start, stop, first in self.runs:
            part = density[start:stop]
            if first is not None:
                atoms = slice(first, first + stop - start)
                part = jnp.where(masses[atoms] > 0, ratios[atoms], part)
            parts.append(part)
        return computed_once(jnp.concatenate(parts) * self.scale)

    def transform(self, factors: Factors, node: PyTree) -> Array:
        return self.weighted_transform(self.weights(factors, node))


def _runs(is_atom: np.ndarray) -> tuple[tuple[int, int, int | None], ...]:
    """Each run of like points: its ends, and its place among the atoms if it is made of them."""
    edges = [0, *(np.flatnonzero(np.diff(is_atom)) + 1).tolist(), len(is_atom)]
    return tuple(
        (start, stop, int(is_atom[:start].sum()) if is_atom[start] else None)
        for start, stop in itertools.pairwise(edges)
    )


def _scores(
    factors: Factors, claim: Severity, line: PyTree, x: Array, is_atom: np.ndarray
) -> _Scores:
    atoms, count = np.flatnonzero(is_atom), len(is_atom)
    feet = jnp.where(x[atoms] > 0, x[atoms] * (1 - BESIDE), -1.0)
    tails = jnp.stack(off_the_ends(*claim._tails(jnp.append(x * (1 + BESIDE * is_atom), feet))))
    top, foot = tails[:, atoms], tails[:, count:]
    masses = rise((foot[0], foot[1]), (top[0], top[1]))
    masses = jnp.where(masses > _SLIGHT * jnp.minimum(top[0], foot[1]), masses, 0.0)
    levels = jnp.concatenate([tails[:, :count].at[:, atoms].set((foot + top) / 2), foot, top], 1)
    scores = factors.score(line, *levels)
    spans = slice(count), slice(count, count + len(atoms)), slice(count + len(atoms), None)
    points, feet, tops = (jax.tree.map(lambda s, at=span: s[at], scores) for span in spans)
    return _Scores(line, points, feet, tops, masses)


def given_factors(
    factors: Factors,
    claim: Severity,
    basis: Basis,
    line: PyTree,
    parts: Callable[[Array], Array] | None = None,
) -> GivenFactors:
    """With `parts`, the claim is shared among several lines, as in `Basis.split`."""
    cut = cast(Severity, _CutAtTop(claim))
    x, is_atom, transform = basis.reweighted(cut)
    if parts is not None:
        positive, split = basis.reweighted_split(cut)
        shares = parts(positive) / positive
        transform = lambda weights: split(weights, shares)  # noqa: E731

    is_atom = np.asarray(is_atom)
    transform = as_pytree(transform, x)
    scores = _scores(factors, claim, line, x, is_atom)
    given = GivenFactors(transform, scores, jnp.ones(len(x)), _runs(is_atom))
    average = fold_blocks(
        lambda total, nodes, w: total + w @ jax.vmap(given.weights, (None, 0))(factors, nodes),
        jnp.zeros(len(x)),
        factors.rule.flat_nodes(),
        factors.rule.versions()[:, 0],
        block_length(16 * len(x)),
    )
    # The rule then returns the line's own law exactly, even where the tail is past its nodes.
    return GivenFactors(transform, scores, 1 / jnp.maximum(average, 1e-100), given.runs)
