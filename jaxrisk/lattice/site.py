"""Everything about a valuation that does not depend on the lattice's size."""

import functools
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


class _Brief(NamedTuple):
    """A question in plain numbers, so that all measures share one compiled search."""

    orders: Array
    valid: Array
    focus: Focus | None


@jax.jit
def _brief(question: Question, zoom: Any) -> _Brief:
    question, focus = stop_gradient(question), None
    if isinstance(question, PointQuestion):
        foci = jax.tree.map(lambda x: x.astype(float), question.each(lambda one: one.focus()))
        focus = Focus(foci.tail.min(), jnp.where(zoom > 0, zoom, foci.amount.max()))
    orders = question.each(lambda one: one.needed_moment()).astype(float)
    return _Brief(orders, question._is_valid(), focus)


@functools.partial(jax.jit, static_argnums=2)
def _look(model: Model, brief: _Brief, whole_range: bool) -> tuple[Survey, Any, Array, Array]:
    model, place = stop_gradient(model), None
    facts = survey(model, brief.orders)
    facts = facts._replace(valid=facts.valid & brief.valid)
    if whole_range:
        place = _windows(model, facts)
    elif brief.focus is not None:
        place = find(model, facts, brief.focus)
    return facts, place, jnp.array(is_discrete(model)), common_rate(model)


@jax.jit
def _site(facts: Survey, place: Any, discrete: Array, rate: Array, focus: Any, rtol: Any) -> Site:
    tolerance = jnp.where(discrete, _EXACT_TOLERANCE, rtol / 30)
    rarity = 1e-6 * facts.positive
    if focus is not None:
        # Reading a law at one of its atoms extrapolates, which magnifies round-off.
        strict = jnp.where(facts.atomic > 1e-3, jnp.minimum(tolerance, rtol / 1000), tolerance)
        place = settle(*place, focus, strict)
        rarity = place.rarity
    return Site(facts, place, tolerance, facts.atomic > 1e-2 * rtol * rarity, discrete, rate)


def locate(model: Model, question: Question, rtol: Any, zoom: Any = 0.0) -> Site:
    """A positive `zoom` is the highest amount to be read, in place of the question's own focus."""
    brief = _brief(question, zoom)
    return _site(*_look(model, brief, isinstance(question, RangeQuestion)), brief.focus, rtol)
