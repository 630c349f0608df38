"""Points stay where they are, and carry their derivatives as terms whose value is zero."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def slope_of(x: Array) -> Array:
    """Zeros, with the derivative of `x`."""
    return jnp.zeros_like(x)


slope_of.defjvps(lambda dx, *_: dx)


def log_slope_of(x: Array) -> Array:
    """Zeros, with the derivative of `log(x)` where x is positive."""
    held = jax.lax.stop_gradient(x)
    return slope_of(x) / jnp.where(held > 1e-200, held, jnp.inf)


@jax.custom_jvp
def unknown_slope(x: Array) -> Array:
    """Zero, with a derivative of NaN: that of plain draws would leave out their counts."""
    return jnp.zeros(())


unknown_slope.defjvp(lambda x, dx: (jnp.zeros(()), jnp.sum(dx[0] * jnp.nan)))


@jax.custom_jvp
def _ones(x: Array) -> Array:
    return jnp.ones_like(x)


@_ones.defjvp
def _refuse(primals: object, tangents: object) -> tuple[Array, Array]:
    raise ValueError(
        "A model that is sampled under treaties has first derivatives only. For second ones, take "
        "differences of its gradient: scenarios share their points, so those are smooth."
    )


@jax.custom_jvp
def first_order_only(x: Array) -> Array:
    return x


first_order_only.defjvps(lambda dx, _, x: dx * _ones(x))
