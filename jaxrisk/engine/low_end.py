"""What the low end of a law may hide.

Laws are held as survival probabilities, so a small chance of a small total has few digits. A
measure that weights such totals heavily magnifies what is lost.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.engine.moments import Moments
from jaxrisk.engine.question import Cells, RangeQuestion

# The least cdf that survives being held as one less a survival probability: eight of its last bits.
LEAST_CDF = 2.0**-50


def low_end_error(
    question: RangeQuestion,
    sums: Array,
    means: Moments,
    median: Any,
    lowest_mass: Any,
    unseen: Any = LEAST_CDF,
) -> Array:
    """One question's relative error, if an `unseen` chance belongs at zero and not at the median.

    `sums` are its integrand's, and `means` the moments over all outcomes. `lowest_mass` is the
    chance of the least total that can occur, which is 0 if it has no atom.
    """
    question, sums, means, median, lowest_mass = jax.lax.stop_gradient(
        (question, sums, means, median, lowest_mass)
    )
    amounts, top = median * np.array([0.0, 1.0]), jnp.full(2, 1.0 - lowest_mass)
    scaled = unseen * amounts / jnp.where(means.total > 0, means.total, 1.0)
    moments = jax.tree.map(lambda x: x[..., None] * scaled, means)
    moments = moments._replace(probability=jnp.full(2, unseen))
    at_zero, at_median = question.integrand(
        Cells(amounts, top, top - unseen, jnp.ones(2, bool), moments)
    ).T
    # A weight that is infinite at zero says nothing here.
    move = jnp.nan_to_num(at_zero - at_median, posinf=0.0, neginf=0.0)
    best, moved = question.finish(sums), question.finish(sums + move)
    change = jnp.abs(jnp.append(moved.total - best.total, moved.parts - best.parts))
    scale = jnp.append(jnp.abs(best.total), jnp.maximum(jnp.abs(best.parts), best.floor))
    return jnp.where(change > 0, change / scale, 0.0).max()


def survival_of(masses: Array) -> Array:
    """The chance of each rising outcome or a larger one, and then 0, summed from the nearer end."""
    above = jnp.append(jax.lax.cumsum(masses, reverse=True), 0.0)
    below = jnp.append(0.0, jnp.cumsum(masses))
    return jnp.where(above > 0.5, 1 - below, above)


def table_error(question: RangeQuestion, cells: Cells) -> Array:
    """Each question's `low_end_error`, for cells that hold a whole law in rising order."""
    cells = jax.lax.stop_gradient(cells)
    masses, means = cells.moments.probability, jax.tree.map(lambda x: x.sum(-1), cells.moments)
    median, lowest = cells.amount[jnp.argmax(cells.lower < 0.5)], masses[jnp.argmax(masses > 0)]
    return question.each(
        lambda one: low_end_error(one, one.integrand(cells).sum(axis=1), means, median, lowest)
    )
