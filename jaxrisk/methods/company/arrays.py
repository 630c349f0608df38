"""Two operations in the forms that XLA runs ten times faster on a CPU than the obvious ones."""

import jax.numpy as jnp
from jax import Array


def add_rows(x: Array) -> Array:
    """`x.sum(axis=0)` for a matrix."""
    return jnp.ones(len(x)) @ x


def rows_at(table: Array, index: Array) -> Array:
    """`table[index]`, for indices that are known to be in range."""
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
