"""Quadrature over normal factors, in groups of nodes whose differences show its error."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.core.parameters import is_traced
from jaxrisk.core.types import PyTree, Real
from jaxrisk.numerics.replicates import REPLICATES, sobol_net, uniforms, with_replicates

_RADIUS = {1: 9.0, 2: 8.3}
# Sobol points are stretched by this on the leading factors, to put more of them in the tails.
_STRETCH, _STRETCHED_FACTORS = 1.5, 3
_NEGLIGIBLE = 1e-14


class Quadrature(NamedTuple):
    """`weights[group, node]`, where each group is a whole rule and their average is the best one.

    `nodes` has those two axes first on each leaf. Groups are interlaced grids, or independent
    replicates if `sampled`.
    """

    nodes: PyTree
    weights: Array | np.ndarray
    sampled: bool = False

    def flat_nodes(self) -> PyTree:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self.nodes)

    def versions(self) -> Array:
        """Weights of shape `(nodes, 1 + checks)`, for `Basis.pick`."""
        each = np.eye(len(self.weights))
        if self.sampled:
            shares = with_replicates(jnp.asarray(each))
        else:
            shares = np.vstack([each.mean(axis=0), each[: int(len(each) > 1)]])
        versions = jnp.asarray(self.weights)[:, :, None] * shares.T[:, None]
        return versions.reshape(-1, len(shares))

    def reweighted(self, nodes: PyTree, log_factor: Array) -> "Quadrature":
        """New nodes in place of these, with each weight multiplied by `exp(log_factor)`."""
        weights = jax.nn.softmax(jnp.log(self.weights) + log_factor, axis=1)
        return Quadrature(nodes, weights, self.sampled)


def _weighted(nodes: np.ndarray, log_spacing: Real, sampled: bool) -> Quadrature:
    weights = scipy.special.softmax(log_spacing - (nodes**2).sum(axis=-1) / 2, axis=1)
    return Quadrature(nodes, weights, sampled)


def interlaced_grids(factors: int, length: int) -> Quadrature:
    """For one or two factors: the `length` points nearest the origin of each coset of a grid."""
    spacing = _RADIUS[factors] * (2 / length if factors == 1 else math.sqrt(math.pi / length))
    reach = int(_RADIUS[factors] / spacing) + 2
    grid = np.indices((2 * reach + 1,) * factors).reshape(factors, -1).T - reach
    cosets = [grid + np.array(shift) for shift in itertools.product((0.15, -0.35), repeat=factors)]
    nearest = [coset[np.argsort((coset**2).sum(1), stable=True)[:length]] for coset in cosets]
    return _weighted(spacing * np.stack(nearest), 0.0, sampled=False)


def sobol_replicates(factors: int, length: int) -> Quadrature:
    """For any number of factors, the most important first. `length` is a power of two."""
    basis, flips = sobol_net(factors, length, 1)
    with jax.ensure_compile_time_eval():
        points = jax.jit(jax.vmap(uniforms))(basis[:REPLICATES], flips[:REPLICATES, 0])
    plain = scipy.special.ndtri(np.asarray(points).swapaxes(1, 2))
    nodes = plain * np.where(np.arange(factors) < _STRETCHED_FACTORS, _STRETCH, 1.0)
    return _weighted(nodes, (plain**2).sum(axis=-1) / 2, sampled=True)


def gathered_scores(
    places: np.ndarray, reach: float, width: Real, centre: Real = 0.0
) -> tuple[PyTree, PyTree]:
    """Scores from `-reach` to `reach`, and the logs of their weights up to a constant.

    Even `places` from 0 to 1 give a trapezoid rule whose scores are about evenly spaced within
    `width` of `centre`, and sparser beyond.
    """
    xp = jnp if is_traced((width, centre)) else np
    low, high = xp.arcsinh((np.array([-reach, reach]) - centre) / width)
    angles = low + places * (high - low)
    scores = centre + width * xp.sinh(angles)
    return scores, xp.log(xp.cosh(angles)) - scores**2 / 2


def hermite_product(orders: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The product of Gauss-Hermite rules, without its negligible corners."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for order in orders:
        roots, own = np.polynomial.hermite_e.hermegauss(order)
        points = np.column_stack([np.repeat(points, order, axis=0), np.tile(roots, len(points))])
        weights = np.outer(weights, own / own.sum()).ravel()
    return points[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]
