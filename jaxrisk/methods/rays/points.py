"""Scrambled Sobol points, a block at a time, in independent replicates."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# With 15 degrees of freedom, 3.5 estimated standard errors are passed 3 times in 1,000.
REPLICATES, STANDARD_ERRORS = 16, 3.5
_SEED, _BITS = 20220518, 30


class Net(NamedTuple):
    """Whole numbers. Block b of replicate r is `first[r]`, with `flips[r, b]` in exclusive or."""

    first: np.ndarray
    flips: np.ndarray


@functools.lru_cache(maxsize=8)
def sobol_net(dimensions: int, length: int, blocks: int) -> Net:
    """`first[replicate, dimension, point]` and `flips[replicate, block, dimension]`.

    `length` and `blocks` are powers of two. One more replicate than is counted serves the pilot.
    """
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    random, firsts, flips = np.random.default_rng(_SEED), [], []
    for _ in range(REPLICATES + 1):
        engine = qmc.Sobol(dimensions, bits=_BITS, seed=random)  # pyright: ignore[reportCallIssue]
        first = (engine.random(length) * 2**_BITS).astype(np.int32)
        own = np.zeros((1, dimensions), np.int32)
        while len(own) < blocks:
            # The points form a group under exclusive or, so one more of them doubles the net.
            engine.fast_forward(len(own) * length - engine.num_generated)
            point = (engine.random(1) * 2**_BITS).astype(np.int32)
            own = np.concatenate([own, own ^ point ^ first[0]])
        firsts.append(first.T)
        flips.append(own)
    return Net(np.stack(firsts), np.stack(flips))


def uniforms(first: Array, flip: Array) -> Array:
    return ((first ^ flip[:, None]) + 0.5) * 2.0**-_BITS


def normals(u: Array) -> Array:
    return np.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def with_replicates(sums: Array) -> Array:
    """Their mean, then checks whose summed squares are those of `STANDARD_ERRORS` of it."""
    mean = sums.mean(axis=0)
    reach = STANDARD_ERRORS / np.sqrt(REPLICATES * (REPLICATES - 1))
    return jnp.concatenate([mean[None], mean + reach * (sums - mean)])
