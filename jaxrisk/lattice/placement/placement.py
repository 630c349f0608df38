"""Everything about a valuation that stays the same while the lattice is refined."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_staging, is_traced
from jaxrisk.lattice.placement.granularity import is_discrete
from jaxrisk.lattice.placement.pilot import Glance
from jaxrisk.lattice.placement.region import Focus, Region, find, settle
from jaxrisk.lattice.placement.summary import Survey, survey
from jaxrisk.lattice.question import PointQuestion, Question, RangeQuestion
from jaxrisk.lattice.transform.erlang import common_rate

# The whole range is covered by windows: downwards from the median, then upwards.
WINDOWS_BELOW, WINDOWS_ABOVE = 40, 44
_DEEPEST_TAIL = 1e-40
# Windows above the median grow by a factor in this range. Narrow ones reach deeper into the tail.
_GROWTH = np.log([1.3, 2.5])
# A discrete model is valued for exactness, unless it has too many lines for so fine a lattice.
_EXACT_TOLERANCE, _MOST_EXACT_LINES = 1e-13, 4096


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


class _Brief(NamedTuple):
    """A question in plain numbers, so that all measures share one compiled search."""

    orders: Any
    valid: Any
    focus: Focus | None


class _Look(NamedTuple):
    facts: Survey
    found: tuple[Glance, Array] | None
    discrete: Array
    erlang_rate: Array


@jax.jit
def _brief(question: Question, zoom: Any) -> _Brief:
    question, focus = stop_gradient(question), None
    orders = question.each(lambda one: one.needed_moment()).astype(float)
    if isinstance(question, PointQuestion):
        foci = jax.tree.map(lambda x: x.astype(float), question.each(lambda one: one.focus()))
        amount = jnp.where(zoom > 0, zoom, foci.amount.max())
        focus, orders = Focus(foci.tail.min(), amount, foci.given_loss[0]), orders[:1]
    return _Brief(orders, question._is_valid(), focus)


@jax.jit
def _look(model: Model, brief: _Brief) -> _Look:
    model = stop_gradient(model)
    facts = survey(model, brief.orders)
    facts = facts._replace(valid=facts.valid & brief.valid)
    found = brief.focus and find(model, facts, brief.focus)
    discrete = model._line_count <= _MOST_EXACT_LINES and is_discrete(model)
    return _Look(facts, found, jnp.array(discrete), common_rate(model))


def _site(look: _Look, place: Any, rarity: Any, rtol: Any) -> Site:
    atoms_matter = look.facts.atomic > 1e-2 * rtol * rarity
    tolerance = _tolerance(look, rtol)
    return Site(look.facts, place, tolerance, atoms_matter, look.discrete, look.erlang_rate)


def _tolerance(look: _Look, rtol: Any) -> Array:
    return jnp.where(look.discrete, _EXACT_TOLERANCE, jnp.maximum(rtol / 30, 1e-15))


@jax.jit
def _point_site(look: _Look, focus: Focus | None, rtol: Any, size: Any) -> Site:
    if focus is None or look.found is None:
        return _site(look, None, jnp.inf, rtol)
    # Reading a law at one of its atoms extrapolates, which magnifies round-off.
    tolerance = _tolerance(look, rtol)
    strict = jnp.where(look.facts.atomic > 1e-3, jnp.minimum(tolerance, rtol / 1000), tolerance)
    region = settle(*look.found, focus, strict, size)
    return _site(look, region, region.rarity, rtol)


@jax.jit
def _range_site(median: _Look, deepest: _Look, rtol: Any) -> Site:
    assert median.found and deepest.found
    low, body = median.found[0].low, median.found[1]
    length = jnp.log(jnp.maximum((deepest.found[0].low + deepest.found[1] - low) / body, 1.0))
    growth = jnp.clip(length / WINDOWS_ABOVE, *_GROWTH)
    below = (low + body * 4.0 ** -np.arange(WINDOWS_BELOW + 1)).at[-1].set(low)
    above = low + body * jnp.exp(growth * np.arange(WINDOWS_ABOVE + 1))
    needed = jnp.clip(jnp.nan_to_num(jnp.ceil(length / growth)) + 1, 4, WINDOWS_ABOVE).astype(int)
    windows = Windows(jnp.append(below[1:], above[:-1]), jnp.append(below[:-1], above[1:]), needed)
    return _site(median, windows, 1e-6 * median.facts.positive, rtol)


def locate(model: Model, question: Question, rtol: Any, size: int, zoom: Any = 0.0) -> Site:
    """The site for lattices of `size` points or more.

    A positive `zoom` is the highest amount to be read, in place of the question's own focus.
    """
    brief, rtol = _brief(question, zoom), rtol * question.strictness(model._line_count)
    if not isinstance(question, RangeQuestion):
        return _point_site(_look(model, brief), brief.focus, rtol, size)

    def at(tail: Any) -> _Look:
        return _look(model, brief._replace(focus=Focus(tail, np.zeros(()), np.ones(()))))

    tails = np.array([0.5, _DEEPEST_TAIL])
    if not is_staging() and not is_traced((model, brief)):
        return _range_site(*map(at, tails), rtol)
    both = jax.lax.map(at, tails)
    return _range_site(*(jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1)), rtol)


def window_region(model: Model, site: Site, size: int, low: Any, high: Any) -> Region:
    """The place for a lattice that is to be read from `low` to `high`."""
    focus = Focus(np.zeros(()), high, np.zeros(()))
    look = _look(model, _Brief(np.ones(1), site.survey.valid, focus))
    assert look.found
    return _settle(*look.found, focus, site.tolerance, size, low)


_settle = jax.jit(settle)
