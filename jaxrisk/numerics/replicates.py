"""Scrambled Sobol points, a block at a time, in independent replicates."""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.runtime.hints import computed_once

# With 15 degrees of freedom, 3.5 estimated standard errors are passed 3 times in 1,000.
REPLICATES, STANDARD_ERRORS = 16, 3.5
_SEED, _BITS = 20220518, 30


class Net(NamedTuple):
    """Whole numbers: `basis[replicate, dimension, bit]` and `flips[replicate, block, dimension]`.

    A block's points are its flip, in exclusive or with each subset of the basis.
    """

    basis: Array | np.ndarray
    flips: Array | np.ndarray


@functools.lru_cache(maxsize=32)
def sobol_net(dimensions: int, length: int, blocks: int, seed: int = _SEED) -> Net:
    """`length` and `blocks` are powers of two. A last, spare replicate serves a pilot."""
    from scipy.stats import qmc  # Slow to import, and seldom needed.

    random, bases, flips = np.random.default_rng(seed), [], []
    inside, bits = length.bit_length() - 1, (length * blocks).bit_length() - 1
    for _ in range(REPLICATES + 1):
        engine = qmc.Sobol(dimensions, bits=_BITS, seed=random)  # pyright: ignore[reportCallIssue]
        points = [engine.random(1)]
        for bit in range(bits):
            # The points form a group under exclusive or, so one more of them doubles the net.
            engine.fast_forward((1 << bit) - engine.num_generated)
            points.append(engine.random(1))
        origin, *others = (np.concatenate(points) * 2**_BITS).astype(np.int32)
        own = origin[None]
        for point in others[inside:]:
            own = np.concatenate([own, own ^ point ^ origin])
        bases.append((np.array(others[:inside]) ^ origin).T)
        flips.append(own)
    return Net(np.stack(bases), np.stack(flips))


def uniforms(basis: Array | np.ndarray, flip: Array | np.ndarray) -> Array:
    """One block, as `[dimension, point]`."""

    def spanned(bits: range) -> Array:
        taken = np.arange(1 << len(bits), dtype=np.int32) >> np.arange(len(bits))[:, None] & 1
        terms = (
            basis[:, bit, None] * row for bit, row in zip(bits, taken.astype(np.int32), strict=True)
        )
        return functools.reduce(operator.xor, terms)

    half = basis.shape[1] // 2
    high, low = spanned(range(half, basis.shape[1])), spanned(range(half)) ^ flip[:, None]
    points = (high[:, :, None] ^ low[:, None]).reshape(len(basis), -1)
    return computed_once((points + 0.5) * 2.0**-_BITS)


def normals(u: Array) -> Array:
    return np.sqrt(2) * jax.lax.erf_inv(2 * u - 1)


def rough_normals(u: Array) -> Array:
    """To seven digits and out to 5.3, which takes a fifth of the time."""
    signed = jnp.clip(2 * u - 1, -1 + 6e-8, 1 - 6e-8).astype(np.float32)
    return np.sqrt(2) * computed_once(jax.lax.erf_inv(signed)).astype(float)


def with_replicates(sums: Array) -> Array:
    """Their mean, then checks whose summed squares are those of `STANDARD_ERRORS` of it."""
    mean = sums.mean(axis=0)
    reach = STANDARD_ERRORS / np.sqrt(REPLICATES * (REPLICATES - 1))
    return jnp.concatenate([mean[None], mean + reach * (sums - mean)])
