"""How many of a line's claims reach a layer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.programs.program import program
from jaxrisk.distributions.counts.inversion import likely_range
from jaxrisk.distributions.numerics.elementary import TINY
from jaxrisk.models.compound import Compound

# The share of years with a hit that the best sum, and its check, may cut short.
_TAILS = np.array([1e-16, 1e-13])


@program
def most_hits(line: Compound, attachment: Array) -> Array:
    """Numbers of claims above the attachment that are almost never passed: best, then cruder."""
    line, attachment = stop_gradient((line, attachment))
    chance = line.severity._sf(attachment)  # pyright: ignore[reportAttributeAccessIssue]
    rarity = jnp.clip(chance * line.count._factorial_moment(1), TINY, 1.0)

    def bound(tail: Any) -> Array:
        return likely_range(lambda u: line.count._log_pgf(chance * u), tail * rarity)[1] - 1

    return jnp.maximum(jax.vmap(bound)(_TAILS), 1.0)
