"""What the attempts made so far say of each other's error estimates.

Until a lattice resolves the law, its versions can agree by chance, and a search for the least
estimate favours just those attempts.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.engine.estimate import CAUSES, LATTICE, Estimate
from jaxrisk.runtime.program import program

# The most by which chance has been seen to hide an error. A rival further off is simply bad.
_MOST_LUCK = 30


def _gap(estimate: Estimate, rival: Estimate) -> Array:
    gap = rival.distance(estimate)
    return jnp.where(jnp.isfinite(gap), gap, 0.0)


@program
def cross_checked(new: Estimate, old: Estimate) -> tuple[Estimate, Estimate]:
    """Where two answers differ by more than both errors, either may be off by that much."""
    gap = _gap(new, old)
    gap = jnp.where(gap > new.error + old.error, gap, 0.0)
    return new.plus(LATTICE, gap), old.plus(LATTICE, gap)


@program
def unconverged(best: Estimate, next_best: Estimate, rtol: Any) -> Estimate:
    """An answer that misses `rtol` is taken to be only three times as near as the next best.

    Its estimate was the least of several, so it is at least doubled.
    """
    more = jnp.clip(_gap(best, next_best) / 2, best.error, _MOST_LUCK * best.error)
    own = (np.arange(len(CAUSES)) == best.cause[:, None]) & (best.error > rtol)[:, None]
    return best._replace(errors=best.errors + jnp.where(own, more[:, None], 0.0))
