"""Everything about a valuation that does not depend on the lattice's size."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.lattice.erlang import common_rate
from jaxrisk.lattice.granularity import is_discrete
from jaxrisk.lattice.question import PointQuestion, Question, RangeQuestion
from jaxrisk.lattice.region import Focus, Region, find, settle
from jaxrisk.lattice.survey import Survey, survey

# The whole range is covered by windows: downwards from the median, then upwards.
WINDOWS_BELOW, WINDOWS_ABOVE = 40, 32
_DEEPEST_TAIL = 1e-32
_EXACT_TOLERANCE = 1e-13


class Windows(NamedTuple):
    """Window i is `(lows[i], highs[i]]`. Of those above the median, `needed` reach the far tail."""

    lows: Array
    highs: Array
    needed: Array


class Site(NamedTuple):
    survey: Survey
    place: Region | Windows | None
    tolerance: Array
    atoms_matter: Array
    discrete: Array
    erlang_rate: Array


def _windows(model: Model, facts: Survey) -> Windows:
    def quantile(tail: Array) -> tuple[Array, Array]:
        view, width = find(model, facts, Focus(tail, 0.0))
        return view.low, view.low + width

    tails = facts.positive * np.array([0.5, _DEEPEST_TAIL])
    (low, _), (middle, top) = jax.lax.map(quantile, tails)
    length = jnp.log(jnp.maximum((top - low) / (middle - low), 1.0))
    growth = jnp.maximum(length / WINDOWS_ABOVE, np.log(2))
    below = (low + (middle - low) * 4.0 ** -np.arange(WINDOWS_BELOW + 1)).at[-1].set(low)
    above = low + (middle - low) * jnp.exp(growth * np.arange(WINDOWS_ABOVE + 1))
    return Windows(
        jnp.append(below[1:], above[:-1]),
        jnp.append(below[:-1], above[1:]),
        jnp.clip(jnp.nan_to_num(jnp.ceil(length / growth)), 3, WINDOWS_ABOVE).astype(int),
    )


@jax.jit
def locate(model: Model, question: Question, rtol: Any, zoom: Any = 0.0) -> Site:
    """A positive `zoom` is the highest amount to be read, in place of the question's own focus."""
    model, question = stop_gradient((model, question))
    facts = survey(model, question.each(lambda one: one.needed_moment()))
    facts = facts._replace(valid=facts.valid & question._is_valid())
    discrete = is_discrete(model)
    tolerance = jnp.asarray(_EXACT_TOLERANCE if discrete else rtol / 30)
    place, rarity = None, 1e-6 * facts.positive
    if isinstance(question, RangeQuestion):
        place = _windows(model, facts)
    elif isinstance(question, PointQuestion):
        foci = question.each(lambda one: one.focus())
        focus = Focus(foci.tail.min(), jnp.where(zoom > 0, zoom, foci.amount.max()))
        view, width = find(model, facts, focus)
        # Reading a law at one of its atoms extrapolates, which magnifies round-off.
        strict = jnp.where(facts.atomic > 1e-3, jnp.minimum(tolerance, rtol / 1000), tolerance)
        place = settle(view, width, focus, strict)
        rarity = place.rarity
    atoms_matter = facts.atomic > 1e-2 * rtol * rarity
    return Site(facts, place, tolerance, atoms_matter, jnp.array(discrete), common_rate(model))
