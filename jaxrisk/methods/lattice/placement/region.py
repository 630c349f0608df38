"""Where the lattice goes, and how it is tilted. All of it is chosen inside the graph."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import ExactSummary
from jaxrisk.engine.question import Focus
from jaxrisk.methods.lattice.placement.pilot import CELLS, RISING, Pilot, run_pilot

# Cells kept past the region, so that the coarsest version's stencil sees no dropped claim.
MARGIN = 32
# Enough to cross the range of floats and then bisect.
_MOST_PILOTS = 60
# An FFT's error, relative to the size of its input.
_ROUND_OFF = 3e-16
# The share of a pilot that the focus is aimed to fill, and the least that will do. A pilot that
# starts above zero is not narrowed afterwards, so it must fit more closely.
_AIMED_FILL, _LEAST_FILL, _LEAST_SHIFTED_FILL = 0.85, 0.4, 0.7
# The search ends once it has the width to this factor.
_BRACKET = 1.3
# A width is about this many times the amount that it was chosen to hold.
_HEADROOM = 1.1
# Chernoff's bound is about so many times the true tail.
_CHERNOFF_EXCESS = 30
# An upward tilt needs room above the region for the sums that would wrap around.
_RISING_SPAN = 4.0
# Less lets a body wrap that the pilot underrated. More lifts round-off to the size of the law.
_LEAST_TILT, _MOST_TILT = 9.0, 34.0
# The region's possible shares of the span. A longer span needs less tilt, and magnifies less noise.
_SHARES = np.geomspace(0.8, 0.2, 15)
# The first few cost little resolution, so they are spent on results that are smooth in a parameter.
_NOISE_ALLOWED = np.where(_SHARES > 0.7, 3e-4, 1.0)
# The pilot's bounds are themselves approximate, and moments wrap more than probabilities do.
_SAFETY = np.log(1e3)
# A ladder's widths to each doubling, which at most doubles the error; and the step of its tilts.
_RUNGS, _TILT_STEP = 4, 1.5


class Region(NamedTuple):
    """The lattice is read from `low` to `low + width`, and is `span` long.

    It is damped by `exp(-tilt)` over its length. A negative tilt lifts the far tail above
    round-off. Mass wrapped onto x is below `exp(wrap_log - wrap_rate * x)`. `rarity` is about
    the smaller of the probabilities above and below the point of interest.

    Where `local` is 1, moments leave out the outcomes with a dropped claim. Their differences are
    unchanged, and keep their digits however near zero the region is.
    """

    low: Array
    width: Array
    span: Array
    tilt: Array
    wrap_log: Array
    wrap_rate: Array
    rarity: Array
    local: Any


def _needed_width(pilot: Pilot, focus: Focus) -> Array:
    above = jnp.where(pilot.survival > focus.tail, np.arange(CELLS), -1).max()
    seen = jnp.where(above < CELLS - 2, (above + 2.5) / CELLS * pilot.width, jnp.inf)
    bound = pilot.chernoff_quantile(focus.tail) - pilot.low
    # Many claims far smaller than a cell make the FFT ring, and there the bound is the tighter.
    quantile = jnp.where(pilot.resolves(focus.tail), jnp.minimum(seen, bound), bound)
    return jnp.where(focus.amount > 0, 1.03 * (focus.amount - pilot.low), quantile)


class _Bracketing(NamedTuple):
    count: Array
    width: Array
    too_narrow: Array
    growth: Array
    done: Array
    best: Pilot
    needed: Array


def bracket(model: Model, summary: ExactSummary, focus: Focus) -> tuple[Pilot, Array]:
    """The narrowest pilot that holds the focus, and the width that the focus needs."""
    # A quantile on the atom at zero needs no lattice, so any part of the rest will do.
    tail = focus.tail * jnp.where(focus.given_loss > 0, summary.positive, 1.0)
    on_zero = summary.positive <= tail * (1 + 1e-12)
    focus = Focus(jnp.where(on_zero, summary.positive / 2, tail), focus.amount)
    guess = jnp.where(
        focus.amount > 0, _HEADROOM * focus.amount, 2.5 * summary.mean / summary.positive
    )
    guess = jnp.where((guess > 0) & jnp.isfinite(guess), guess, 1.0)
    hopeless = ~summary.valid | ~(summary.positive > 0)

    def narrow(state: _Bracketing) -> _Bracketing:
        pilot = run_pilot(model, state.width)
        needed = _needed_width(pilot, focus)
        fits = needed < 0.98 * state.width
        keep = fits | jnp.isinf(state.needed)
        best = jax.tree.map(lambda new, old: jnp.where(keep, new, old), pilot, state.best)
        best_needed = jnp.where(fits, needed, state.needed)
        too_narrow = jnp.where(fits, state.too_narrow, state.width)
        too_wide = jnp.where(jnp.isinf(best_needed), jnp.inf, best.width)
        snug = fits & (
            needed > jnp.where(pilot.low > 0, _LEAST_SHIFTED_FILL, _LEAST_FILL) * state.width
        )
        aim = jnp.where(jnp.isfinite(needed), needed / _AIMED_FILL, state.width * state.growth)
        aim = jnp.clip(aim, state.width / 32, state.width * state.growth)
        aim = jnp.where(fits, aim, jnp.maximum(aim, 1.5 * state.width))
        bracketed = (aim > 1.2 * too_narrow) & (aim < too_wide / 1.2)
        width = jnp.where(bracketed, aim, jnp.sqrt(too_narrow) * jnp.sqrt(too_wide))
        growth = jnp.where(fits, 4.0, jnp.minimum(state.growth**2, 1e12))
        in_range = (width > 1e-250) & (width < 1e250)
        done = snug | hopeless | (too_wide < _BRACKET * too_narrow) | ~in_range
        return _Bracketing(state.count + 1, width, too_narrow, growth, done, best, best_needed)

    zero = jnp.zeros(())
    blank = Pilot(zero, zero, jnp.zeros(CELLS), jnp.zeros(len(RISING)), zero)
    start = _Bracketing(zero, guess, zero, zero + 4, jnp.array(False), blank, zero + jnp.inf)
    end = jax.lax.while_loop(lambda s: ~s.done & (s.count < _MOST_PILOTS), narrow, start)
    # Narrowing would drop claims that the lower bound counted on.
    return end.best, jnp.where(
        (end.best.low > 0) | jnp.isinf(end.needed), end.best.width, end.needed
    )


def _survival_at(pilot: Pilot, x: Any) -> Array:
    cell = jnp.clip((x - pilot.low) / pilot.width * CELLS, 0, CELLS - 1).astype(int)
    seen = pilot.survival[cell]
    bound = pilot.chernoff_survival(x)
    trusted = pilot.resolves(seen) & (seen < pilot.lost + bound)
    guess = jnp.where(trusted, seen, pilot.lost + bound / _CHERNOFF_EXCESS)
    # The pilot cannot tell how thin a lower tail is, so it is taken to be very thin.
    return jnp.where(
        (guess > 0.99) | (bound > 0.99) & ~trusted, 1 - 1e-5, jnp.maximum(guess, 1e-250)
    )


def _highest_read(pilot: Pilot, width: Array, focus: Focus) -> Array:
    return jnp.where(focus.amount > 0, focus.amount, pilot.low + width / _HEADROOM)


def choose_tilt(
    pilot: Pilot, width: Array, focus: Focus, tolerance: Any, size: Any, floor: Any = None
) -> Region:
    """Choose the span and tilt that keep wrap-around and round-off under `tolerance`.

    They are judged at the focus, and also at `floor` if the lattice is to be read down to there.
    The lattice has at least `size` points.
    """
    highest = _highest_read(pilot, width, focus)
    tail = jnp.where(focus.amount > 0, _survival_at(pilot, highest), focus.tail)
    rarity = jnp.minimum(tail, 1 - tail)
    rates, lowest = RISING / pilot.width, highest if floor is None else floor
    # What wraps onto an amount is the chance that the kept claims sum to a whole span more.
    past_spans = pilot.cumulants_to(width) - rates * (width / _SHARES[:, None]) + _SAFETY
    wrapping = jnp.minimum(jnp.min(past_spans - rates * lowest, axis=1), jnp.log(tail))
    tilts = jnp.clip(wrapping - jnp.log(rarity * tolerance), _LEAST_TILT, _MOST_TILT)
    noise = _ROUND_OFF * (pilot.amplitude + 30 * pilot.low / width) / rarity
    noise *= jnp.exp(tilts * _SHARES)
    pick = jnp.argmax((noise <= tolerance * _NOISE_ALLOWED) | (_SHARES[-1] == _SHARES))
    share, falling, falling_cost = jnp.stack([_SHARES, tilts, noise])[:, pick]
    past_span = past_spans[pick]
    steepest = jnp.argmin(past_span - rates * lowest)

    # An upward tilt weighs the largest claims most, and those lie in the margin.
    cumulants = pilot.cumulants_to(width * (1 + MARGIN * _RISING_SPAN / size))
    # Row: the tilt. Column: the steeper rate at which Chernoff bounds what wraps.
    wraps = cumulants - (rates - rates[:, None]) * _RISING_SPAN * width
    wraps = jnp.where(RISING[:, None] < RISING, wraps, jnp.inf)

    log_size = jnp.maximum(cumulants, rates * pilot.low)
    log_size = jnp.where(log_size < 1, jnp.log(pilot.amplitude + log_size), log_size)

    def cost(x: Any, survival: Any) -> Array:
        round_off = _ROUND_OFF * jnp.exp(log_size - rates * x)
        return (round_off + jnp.exp(jnp.min(wraps - rates * x, axis=1))) / survival

    costs = cost(highest, rarity)
    if floor is not None:
        at_floor = cost(floor, _survival_at(pilot, floor))
        costs = jnp.where(at_floor <= jnp.maximum(tolerance, 2 * at_floor.min()), costs, jnp.inf)
    best = jnp.argmin(costs)
    rise = (falling_cost > 3 * tolerance) & (costs[best] < falling_cost)
    bound = jnp.argmin(wraps[best] - rates * lowest)
    return Region(
        pilot.low,
        width,
        width * jnp.where(rise, _RISING_SPAN, 1 / share),
        jnp.where(rise, -rates[best] * _RISING_SPAN * width, falling),
        jnp.where(rise, wraps[best, bound], past_span[steepest] - falling),
        rates[jnp.where(rise, bound, steepest)],
        rarity,
        jnp.zeros(()),
    )


def choose_rung(pilot: Pilot, width: Array, focus: Focus, tolerance: Any, size: Any) -> Region:
    """`choose_tilt` at the next width of a fixed ladder, with a downward tilt rounded up."""
    rung = 2 ** (jnp.ceil(_RUNGS * jnp.log2(width)) / _RUNGS)
    region = choose_tilt(pilot, rung, focus, tolerance, size, _highest_read(pilot, width, focus))
    tilt = jnp.where(region.tilt > 0, _TILT_STEP * jnp.ceil(region.tilt / _TILT_STEP), region.tilt)
    return region._replace(tilt=tilt, wrap_log=region.wrap_log - (tilt - region.tilt))
