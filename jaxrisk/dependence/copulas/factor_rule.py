"""Quadrature over shared factors, made of groups of nodes whose differences show its error."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.numerics.elementary import exp_remainder

MAX_QUADRATURE_FACTORS = 2
MAX_FACTORS = 1024
_REPLICATES = 8
_SEED = 20220518
# Sobol points are stretched by this on the leading factors, to put more of them in the tails.
_STRETCH, _STRETCHED_FACTORS = 1.5, 3
_RADIUS = {1: 9.0, 2: 8.3}


class Rule(NamedTuple):
    """`weights[group, node]`, where each group is a whole rule and their average is the best one.

    `nodes` is a pytree with those two axes first on each leaf. Groups are interlaced grids, or
    independent replicates if `sampled`.
    """

    nodes: Any
    weights: Array | np.ndarray
    sampled: bool = False

    def flat_nodes(self) -> Any:
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self.nodes)

    def versions(self) -> Array:
        """Weights of shape `(nodes, 1 + checks)`, for `Basis.pick`."""
        groups = len(self.weights)
        shares = np.full((groups, 1), 1 / groups)
        if self.sampled:
            # The root of the summed squares of the changes is then three standard errors.
            checks = shares + (np.eye(groups) - shares) * 3 / math.sqrt(groups * (groups - 1))
        else:
            checks = np.eye(groups)[:, : int(groups > 1)]
        versions = jnp.asarray(self.weights)[:, :, None] * np.hstack([shares, checks])[:, None]
        return versions.reshape(-1, versions.shape[-1])

    def reweighted(self, nodes: Any, log_factor: Array) -> "Rule":
        """New nodes in place of these, with each weight multiplied by `exp(log_factor)`."""
        weights = jax.nn.softmax(jnp.log(self.weights) + log_factor, axis=1)
        return Rule(nodes, weights, self.sampled)


def check_count(factors: int) -> int:
    return _REPLICATES if factors > MAX_QUADRATURE_FACTORS else min(factors, 1)


def sampling_remark(factors: int) -> str:
    if factors <= MAX_QUADRATURE_FACTORS:
        return ""
    return (
        f"The {factors} shared factors are integrated by seeded randomised quasi-Monte Carlo. "
        f"The error includes three standard errors, from {_REPLICATES} replicates."
    )


def group_length(factors: int, size: int, sharpness: float = 1.0) -> int:
    """The nodes in each group on a lattice of `size` points. Sharper integrands get more."""
    if factors == 1:
        return min(int(32 * sharpness * math.sqrt(max(size, 256) / 512)), 4096)
    if factors == 2:
        return min(int(440 * sharpness * (max(size, 128) / 512) ** (2 / 3)), 8192)
    return min(1 << max(size // 2, 32).bit_length() - 1, 4096)


def node_count(factors: int, size: int, sharpness: float = 1.0) -> int:
    groups = _REPLICATES if factors > MAX_QUADRATURE_FACTORS else 2**factors
    return groups * group_length(factors, size, sharpness)


def _interlaced_grids(factors: int, length: int) -> np.ndarray:
    """The points nearest the origin of each coset of a grid. The whole has half their spacing."""
    spacing = _RADIUS[factors] * (2 / length if factors == 1 else math.sqrt(math.pi / length))
    reach = int(_RADIUS[factors] / spacing) + 2
    grid = np.indices((2 * reach + 1,) * factors).reshape(factors, -1).T - reach
    cosets = [grid + np.array(shift) for shift in itertools.product((0.15, -0.35), repeat=factors)]
    return spacing * np.stack([c[np.argsort((c**2).sum(1), stable=True)[:length]] for c in cosets])


def _sobol_replicates(factors: int, length: int) -> np.ndarray:
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    random = np.random.default_rng(_SEED)
    engines = (qmc.Sobol(factors, seed=random) for _ in range(_REPLICATES))  # pyright: ignore[reportCallIssue]
    return scipy.special.ndtri(np.stack([engine.random(length) for engine in engines]) + 2.0**-31)


@functools.lru_cache(maxsize=16)
def normal_rule(factors: int, size: int, sharpness: float = 1.0) -> Rule:
    """Nodes of shape `(groups, length, factors)` for independent standard normal factors."""
    length, sampled = group_length(factors, size, sharpness), factors > MAX_QUADRATURE_FACTORS
    if sampled:
        plain = _sobol_replicates(factors, length)
        nodes = plain * np.where(np.arange(factors) < _STRETCHED_FACTORS, _STRETCH, 1.0)
    else:
        plain, nodes = 0.0, _interlaced_grids(factors, length)
    weights = np.exp((plain**2 - nodes**2).sum(axis=-1) / 2)
    return Rule(nodes, weights / weights.sum(axis=1, keepdims=True), sampled)


def log_gamma_nodes(shape: Array, score: Any) -> tuple[Array, Array]:
    """Logs of a gamma factor of mean 1 at normal scores, and the log of the weight they need.

    The map only resembles the quantile function; the weight makes up the difference.
    """

    def place(s: Array) -> Array:
        angle = jnp.arcsinh(s * jnp.sqrt((shape + 8) / (2.25 * shape + 8) / shape) / 2)
        return 2 * angle - jnp.expm1(-2 * angle) / 2

    score = jnp.asarray(score)
    log, slope = jax.jvp(place, (score,), (jnp.ones_like(score),))
    return log, jnp.log(slope) - shape * exp_remainder(log) + score**2 / 2
