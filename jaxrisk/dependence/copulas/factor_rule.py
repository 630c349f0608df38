"""How many nodes the shared factors get on a lattice of each size."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.types import PyTree
from jaxrisk.numerics.elementary import exp_remainder
from jaxrisk.numerics.factor_quadrature import Quadrature, interlaced_grids, sobol_replicates
from jaxrisk.numerics.replicates import REPLICATES, STANDARD_ERRORS

MAX_QUADRATURE_FACTORS = 2
MAX_FACTORS = 1024


def check_count(factors: int) -> int:
    return REPLICATES if factors > MAX_QUADRATURE_FACTORS else min(factors, 1)


def sampling_remark(factors: int) -> str:
    if factors <= MAX_QUADRATURE_FACTORS:
        return ""
    return (
        f"The {factors} shared factors are integrated by seeded randomised quasi-Monte Carlo. "
        f"The error includes {STANDARD_ERRORS} standard errors, from {REPLICATES} replicates."
    )


def group_length(factors: int, size: int, sharpness: float = 1.0) -> int:
    """The nodes in each group on a lattice of `size` points. Sharper integrands get more."""
    if factors == 1:
        return min(int(32 * sharpness * math.sqrt(max(size, 256) / 512)), 4096)
    if factors == 2:
        return min(int(440 * sharpness * (max(size, 128) / 512) ** (2 / 3)), 8192)
    return min(1 << max(size // 4, 16).bit_length() - 1, 2048)


def node_count(factors: int, size: int, sharpness: float = 1.0) -> int:
    groups = REPLICATES if factors > MAX_QUADRATURE_FACTORS else 2**factors
    return groups * group_length(factors, size, sharpness)


@functools.lru_cache(maxsize=16)
def normal_rule(factors: int, size: int, sharpness: float = 1.0) -> Quadrature:
    """Nodes of shape `(groups, length, factors)` for independent standard normal factors."""
    rule = sobol_replicates if factors > MAX_QUADRATURE_FACTORS else interlaced_grids
    return rule(factors, group_length(factors, size, sharpness))


def log_gamma_nodes(shape: Array, score: PyTree) -> tuple[Array, Array]:
    """Logs of a gamma factor of mean 1 at normal scores, and the log of the weight they need.

    The map only resembles the quantile function; the weight makes up the difference.
    """

    def place(s: Array) -> Array:
        angle = jnp.arcsinh(s * jnp.sqrt((shape + 8) / (2.25 * shape + 8) / shape) / 2)
        return 2 * angle - jnp.expm1(-2 * angle) / 2

    score = jnp.asarray(score)
    log, slope = jax.jvp(place, (score,), (jnp.ones_like(score),))
    return log, jnp.log(slope) - shape * exp_remainder(log) + score**2 / 2
