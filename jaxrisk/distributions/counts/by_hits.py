"""A count's generating function, inverted in the number of its claims that hit a layer."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1


def by_hits(
    log_pgf: Callable[[Array], Array], small: Array, chance: Array, radius: Array, size: int
) -> tuple[Array, Array]:
    """The transform of the small claims' sum, split by the number of hits below `size`.

    `small` is one claim's transform less one, with a hit counted as 0. Returns the log of a scale
    and, over that scale, a row for each number of hits. Row n's round-off falls as `radius^-n`.
    """
    hits = np.arange(size)[:, None]
    circle = radius * np.expm1(2j * np.pi * hits / size) + (radius - 1)
    logs = log_pgf(small + chance * circle)
    scale = stop_gradient(jnp.real(logs).max(axis=0) + 1j * jnp.imag(logs[0]))
    rows = jnp.fft.fft(expm1(logs - scale), axis=0) / size + (hits == 0)
    return scale, rows * jnp.exp(-hits * jnp.log(radius))
