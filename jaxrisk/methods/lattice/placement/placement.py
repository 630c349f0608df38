"""Everything about a valuation that stays the same while the lattice is refined."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.estimate import ExactSummary
from jaxrisk.engine.question import Focus, PointQuestion, Question, RangeQuestion
from jaxrisk.methods.lattice.placement.pilot import Pilot
from jaxrisk.methods.lattice.placement.region import Region, bracket, choose_rung, choose_tilt
from jaxrisk.methods.lattice.placement.spacing import is_discrete
from jaxrisk.methods.lattice.placement.summary import summarise
from jaxrisk.methods.lattice.transform.erlang import common_rate
from jaxrisk.runtime.program import program
from jaxrisk.runtime.staging import is_staging

# The whole range is covered by windows: downwards from the median, then upwards.
WINDOWS_BELOW, WINDOWS_ABOVE = 40, 44
# It takes so many to see how fast a tail decays.
FEWEST_ABOVE = 4
_DEEPEST_TAIL = 1e-40
# Windows above the median grow by a factor in this range. Narrow ones reach deeper into the tail.
_GROWTH = np.log([1.3, 2.5])
# A discrete model is valued for exactness, unless it has too many lines for so fine a lattice.
_EXACT_TOLERANCE, _MOST_EXACT_LINES = 1e-13, 4096
# Shares of rtol: for round-off and wrap-around, and for atoms that are left in the smooth law.
_NOISE_SHARE, _ATOM_SHARE = 1 / 30, 1e-2
# Reading a law at an atom extrapolates, which magnifies round-off. So where atoms have this much
# mass, round-off gets only this share.
_LARGE_ATOMS, _NOISE_SHARE_AT_ATOMS = 1e-3, 1e-3
# A range has no one point of interest, so its atoms are judged as at a tail of this probability.
_RANGE_RARITY = 1e-6


class Windows(NamedTuple):
    """Window i is `(lows[i], highs[i]]`. Of those above the median, `needed` reach the far tail."""

    lows: Array
    highs: Array
    needed: Array


class Placement(NamedTuple):
    summary: ExactSummary
    extent: Region | Windows | None
    tolerance: Array
    atoms_matter: Array
    discrete: Array
    erlang_rate: Array


class _Target(NamedTuple):
    """A question in plain numbers, so that all measures share one compiled search."""

    orders: Any
    valid: Any
    focus: Focus | None


class _Bracketed(NamedTuple):
    summary: ExactSummary
    found: tuple[Pilot, Array] | None
    discrete: Array
    erlang_rate: Array


@program
def _target(question: Question, top: Any) -> _Target:
    question, focus = stop_gradient(question), None
    orders = question.each(lambda one: one.needed_moment()).astype(float)
    if isinstance(question, PointQuestion):
        foci = jax.tree.map(lambda x: x.astype(float), question.each(lambda one: one.focus()))
        amount = jnp.where(top > 0, top, foci.amount.max())
        focus, orders = Focus(foci.tail.min(), amount, foci.given_loss[0]), orders[:1]
    return _Target(orders, question._is_valid(), focus)


@program
def _bracket_target(model: Model, target: _Target) -> _Bracketed:
    model = stop_gradient(model)
    summary = summarise(model, target.orders)
    summary = summary._replace(valid=summary.valid & target.valid)
    found = target.focus and bracket(model, summary, target.focus)
    discrete = model._line_count <= _MOST_EXACT_LINES and is_discrete(model)
    return _Bracketed(summary, found, jnp.array(discrete), common_rate(model))


def _placement(bracketed: _Bracketed, extent: Any, rarity: Any, rtol: Any) -> Placement:
    atoms_matter = bracketed.summary.atomic > _ATOM_SHARE * rtol * rarity
    tolerance = _tolerance(bracketed, rtol)
    return Placement(
        bracketed.summary,
        extent,
        tolerance,
        atoms_matter,
        bracketed.discrete,
        bracketed.erlang_rate,
    )


def _tolerance(bracketed: _Bracketed, rtol: Any) -> Array:
    return jnp.where(bracketed.discrete, _EXACT_TOLERANCE, jnp.maximum(rtol * _NOISE_SHARE, 1e-15))


@program(static_argnums=4)
def _place_point(
    bracketed: _Bracketed, focus: Focus | None, rtol: Any, size: Any, on_ladder: bool
) -> Placement:
    if focus is None or bracketed.found is None:
        return _placement(bracketed, None, jnp.inf, rtol)
    tolerance = _tolerance(bracketed, rtol)
    at_atoms = jnp.minimum(tolerance, rtol * _NOISE_SHARE_AT_ATOMS)
    strict = jnp.where(bracketed.summary.atomic > _LARGE_ATOMS, at_atoms, tolerance)
    region = (choose_rung if on_ladder else choose_tilt)(*bracketed.found, focus, strict, size)
    return _placement(bracketed, region, region.rarity, rtol)


@program
def _place_range(median: _Bracketed, deepest: _Bracketed, rtol: Any) -> Placement:
    assert median.found and deepest.found
    low, body = median.found[0].low, median.found[1]
    length = jnp.log(jnp.maximum((deepest.found[0].low + deepest.found[1] - low) / body, 1.0))
    growth = jnp.clip(length / WINDOWS_ABOVE, *_GROWTH)
    below = (low + body * 4.0 ** -np.arange(WINDOWS_BELOW + 1)).at[-1].set(low)
    above = low + body * jnp.exp(growth * np.arange(WINDOWS_ABOVE + 1))
    needed = jnp.nan_to_num(jnp.ceil(length / growth)) + 1
    needed = jnp.clip(needed, FEWEST_ABOVE, WINDOWS_ABOVE).astype(int)
    windows = Windows(jnp.append(below[1:], above[:-1]), jnp.append(below[:-1], above[1:]), needed)
    return _placement(median, windows, _RANGE_RARITY * median.summary.positive, rtol)


def locate(
    model: Model, question: Question, rtol: Any, size: int, top: Any = 0.0, on_ladder: bool = False
) -> Placement:
    """The placement for lattices of `size` points or more.

    A positive `top` is the highest amount to be read, in place of the question's own focus.
    A region `on_ladder` has one of a few widths and tilts, which models can then share.
    """
    target, rtol = _target(question, top), rtol * question.strictness(model._line_count)
    if not isinstance(question, RangeQuestion):
        return _place_point(_bracket_target(model, target), target.focus, rtol, size, on_ladder)

    def at(tail: Any) -> _Bracketed:
        return _bracket_target(model, target._replace(focus=Focus(tail, np.zeros(()), np.ones(()))))

    tails = np.array([0.5, _DEEPEST_TAIL])
    if not is_staging() and not is_traced((model, target)):
        return _place_range(*map(at, tails), rtol)
    both = jax.lax.map(at, tails)
    return _place_range(*(jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1)), rtol)


def window_region(model: Model, placement: Placement, size: int, low: Any, high: Any) -> Region:
    """The place for a lattice that is to be read from `low` to `high`."""
    focus = Focus(np.zeros(()), high, np.zeros(()))
    bracketed = _bracket_target(model, _Target(np.ones(1), placement.summary.valid, focus))
    assert bracketed.found
    return _choose_tilt(*bracketed.found, focus, placement.tolerance, size, low)


_choose_tilt = program(choose_tilt)
