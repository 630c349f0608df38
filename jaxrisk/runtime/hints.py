"""Hints that keep XLA's work small. None of them changes a value."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def computed_once(x: Any) -> Array:
    """The array `x`, kept out of the loops that read it.

    XLA copies a chain of cheap operations into every reader, and compiles it again for each. It
    does not copy a division, and this one is by 1.
    """
    if jnp.iscomplexobj(x):
        return jax.lax.complex(computed_once(jnp.real(x)), computed_once(jnp.imag(x)))
    return x / jnp.where(jnp.isnan(x), 2.0, 1.0)


@jax.custom_jvp
def stack_rows(*rows: Array) -> Array:
    """`jnp.stack`, in the forms that XLA runs fastest forwards and in reverse."""
    shape = (len(rows), *rows[0].shape)
    index = jax.lax.broadcasted_iota(jnp.int32, shape, 0)
    return jax.lax.select_n(index, *(jnp.broadcast_to(row, shape) for row in rows))


stack_rows.defjvp(lambda rows, tangents: (stack_rows(*rows), jnp.stack(tangents)))


def sum_rows(x: Array) -> Array:
    """`x.sum(axis=0)`. XLA would compute complex rows inside the sum's loop, one at a time."""
    if not jnp.iscomplexobj(x):
        return x.sum(axis=0)
    return jax.lax.complex(jnp.real(x).sum(axis=0), jnp.imag(x).sum(axis=0))


@jax.custom_batching.custom_vmap
def in_any_member(flag: Array) -> Array:
    """Under `vmap`, whether any member has the flag, so that a `cond` on it runs one branch."""
    return flag


@in_any_member.def_vmap
def _any_of_batch(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return in_any_member(flag.any()), False
