"""Whether an amount is a sum of a claim's atoms."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.severity import Severity

# Atoms whose common unit is a smaller share of the largest have none that floats can show.
_LEAST_UNIT = 1e-8
# Amounts this near are one. It allows for the round-off in a sum of thousands of claims.
_SAME = 1e-12


class AtomSums(NamedTuple):
    """`unit` divides every atom up to x, unless there is `no_unit`. `may_reach` is for x itself."""

    unit: Array
    no_unit: Array
    may_reach: Array


def _common_unit(amounts: Array) -> Array:
    """Euclid's algorithm on all of them at once. Zeros are ignored, and one must be positive."""
    largest = amounts.max()

    def least_remainder(unit: Array) -> Array:
        remainders = jnp.abs(amounts - unit * jnp.round(amounts / unit))
        return jnp.where(remainders > _LEAST_UNIT * largest, remainders, unit).min()

    unit = jax.lax.while_loop(lambda unit: least_remainder(unit) < unit, least_remainder, largest)
    return largest / jnp.round(largest / unit)


def _is_sum(steps: Array, target: Array, size: int) -> Array:
    """By doubling the number of terms. A target of `size` or more is taken to be one."""

    def doubled(_: int, sums: Array) -> Array:
        return jnp.fft.irfft(jnp.fft.rfft(sums.astype(float), 2 * size) ** 2)[:size] > 0.5

    single = (
        jnp.zeros(size, bool).at[jnp.append(jnp.minimum(steps, size), 0)].set(True, mode="drop")
    )
    sums = jax.lax.fori_loop(0, size.bit_length(), doubled, single)
    return (target >= size) | sums[jnp.minimum(target, size - 1)]


def atom_sums(claim: Severity, x: Array, size: int) -> AtomSums:
    positions, masses = stop_gradient(claim._atoms(size)) or (jnp.zeros(1), jnp.zeros(1))
    x = stop_gradient(x)
    amounts = jnp.where((masses > 0) & (positions <= x * (1 + _SAME)), positions, 0.0)
    some = amounts.max() > 0
    unit = _common_unit(jnp.where(some, amounts, x))
    steps, target = (jnp.round(amount / unit) for amount in (amounts, x))
    no_unit = some & (jnp.abs(amounts - steps * unit) > _SAME * amounts).any()
    is_multiple = some & (jnp.abs(x - target * unit) <= _SAME * x)
    is_sum = _is_sum(steps.astype(int), target.astype(int), size)
    return AtomSums(unit, no_unit, is_multiple & is_sum)
