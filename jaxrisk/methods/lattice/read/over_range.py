"""Answering a question by integrating over every window of the total's range."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import ATOMS, ROUND_OFF, Estimate, estimate_error
from jaxrisk.engine.low_end import low_end_error
from jaxrisk.engine.moments import Moments
from jaxrisk.engine.question import SMALL_PART, Answer, Cells, RangeQuestion
from jaxrisk.methods.lattice.placement.placement import WINDOWS_BELOW, Placement, Windows
from jaxrisk.methods.lattice.read.at_point import by_reverse_pass, is_wide
from jaxrisk.methods.lattice.read.cells import cut_into_cells, end_cells, far_cells
from jaxrisk.methods.lattice.read.money_law import MoneyLaw
from jaxrisk.methods.lattice.read.stitch import Visits, Weights, visit_windows
from jaxrisk.methods.lattice.read.table import NOISE_VERSION, Resolution
from jaxrisk.runtime.program import program

# The share of the tolerance that the windows left out may hold. Their gradients hold more.
_NEGLIGIBLE = 0.01
# A quantile tends to lie on a large atom, which was up to 7 times the mean stair.
_LUMPINESS = 8


def coarseness(laws: MoneyLaw) -> Array:
    return jax.lax.stop_gradient(laws.step / laws.step[0])


@program
def _window_sums(question: RangeQuestion, laws: MoneyLaw, low: Array, high: Array) -> Any:
    """For each version and question: the window's sums, and those of the three `end_cells`.

    Then, for each version, the moments above the window's two ends; and for each question,
    whether its cut is in the window.
    """

    def sums(one: RangeQuestion, law: MoneyLaw, coarse: Array) -> tuple[Array, ...]:
        cut = one.cut(law) if one.cut_moves else jax.lax.stop_gradient(one.cut(law))
        whole, halves = (
            one.integrand(c).sum(axis=1) for c in cut_into_cells(law, low, high, cut, coarse)
        )
        # Richardson's extrapolation of the midpoint rule.
        inside, is_cut = (4 * halves - whole) / 3, jnp.any((cut > low) & (cut <= high))
        return inside, one.integrand(end_cells(law, low, high)), is_cut

    def above_ends(law: MoneyLaw) -> Moments:
        rows = jax.vmap(law.rows_above, out_axes=1)(jnp.array([low, high]))
        return Moments.unpack(rows, law.layout)

    inside, ends, is_cut = laws.each_version(
        lambda law, coarse: question.each(lambda one: sums(one, law, coarse)), coarseness(laws)
    )
    return inside, ends, laws.each_version(above_ends), is_cut[0]


@program
def _weigh(
    question: RangeQuestion, placement: Placement, share: Any, laws: MoneyLaw, high: Any, sums: Any
) -> Weights:
    """What lies above a window is negligible at `share` of the tolerance."""
    assert isinstance(placement.extent, Windows)
    question, law, sums = jax.lax.stop_gradient((question, laws.version(0), sums))
    inside, lump = sums[0][0], sums[1][0, ..., 1]
    cells = far_cells(law, high, placement.extent.highs[-1])
    rest = question.each(lambda one: jnp.abs(one.integrand(cells)).max(axis=1))
    rest = jnp.where(placement.summary.meanless.any(), jnp.nan, rest)
    return Weights(
        jnp.abs(inside), *(x / placement.tolerance for x in (jnp.abs(lump), rest / share))
    )


def _seam_sums(question: RangeQuestion, visits: Visits, meanless: Array) -> Array:
    """For each window above the median, the sums over what lies between it and the one below.

    Two lattices disagree on the mass above their common end, most of all beside an atom. Left
    out, that mass would be lost or counted twice.
    """
    ends, amounts, active = jax.tree.map(
        lambda x: x[WINDOWS_BELOW:], (visits.values[2], visits.lows, visits.active)
    )

    def of_version(ends: Moments) -> Array:
        upper = jax.tree.map(lambda x: x[:-1, ..., 1].T, ends)
        lower = jax.tree.map(lambda x: x[1:, ..., 0].T, ends)
        moments = jax.tree.map(jnp.subtract, upper, lower)
        # Each lattice leaves out its own part of an infinite mean, so there the lines take the
        # shares that they have in the window below.
        below = jax.tree.map(lambda x: (x[:-1, ..., 0] - x[:-1, ..., 1]).T, ends)
        total = moments.probability * amounts[1:]
        lines = below.lines * (total / jnp.where(below.total == 0, 1.0, below.total))
        moments = moments._replace(
            total=jnp.where(meanless, total, moments.total),
            lines=jnp.where(meanless, lines, moments.lines),
        )
        no_atoms = jnp.zeros(len(amounts) - 1, bool)
        cells = Cells(amounts[1:], upper.probability, lower.probability, no_atoms, moments)
        # Where no window follows, an amount may be too large to weigh.
        cells = jax.tree.map(lambda x: jnp.where(active[1:], x, x[..., :1]), cells)
        return jnp.where(active[1:], question.each(lambda one: one.integrand(cells)), 0.0)

    sums = jnp.moveaxis(jax.vmap(of_version, 1)(ends), -1, 0)
    return jnp.pad(sums, ((1, 0), (0, 0), (0, 0), (0, 0)))


def _shares(sums: Array) -> Array:
    """Each window's part of each sum, without its sign. They pass 1 where the windows cancel."""
    sums = jnp.nan_to_num(jax.lax.stop_gradient(sums), posinf=0.0, neginf=0.0)
    whole = jnp.abs(sums.sum(axis=0))
    return jnp.abs(sums) / (jnp.maximum(whole, SMALL_PART * whole[:, :1]) + 1e-300)


def _stair_error(visits: Visits) -> Array:
    """The relative error from smoothing over stairs, in the sum that it harms most."""
    inside, _, ends, is_cut = jax.lax.stop_gradient(visits.values)
    shares = _shares(inside[:, 0])
    # A stair at a cut may fall on its wrong side, which moves the whole tail by the hazard rate.
    drop = -jnp.diff(jnp.log(jnp.abs(ends.probability[:, 0]) + 1e-300))[:, 0]
    hazard = jnp.nan_to_num(drop * visits.highs / (visits.highs - visits.lows))
    at_cut = jnp.where(visits.stairs > 0, visits.stairs * hazard, 0.0) @ is_cut
    return jnp.tensordot(visits.stairs, shares, 1).max(axis=1) + _LUMPINESS * jnp.abs(at_cut)


def _upper_sums(upper: Array, last: Array, rest: Array) -> tuple[Array, Array]:
    """The sums above the median, and their relative error. `rest` is the sums below it.

    Each window in turn is taken as the last, with the geometric decay of a power tail beyond it.
    Too early a window has not settled into that decay, and too late a one is lost in round-off.
    """
    previous = jnp.concatenate([upper[:1], upper[:-1]])
    partial = jnp.cumsum(upper, axis=0)
    decays = (jnp.abs(upper) < jnp.abs(previous)) & (jnp.abs(upper) > 1e-16 * jnp.abs(partial))
    ratio = jnp.where(decays, upper, 0.0) / jnp.where(decays, previous, 1.0)
    estimates = partial + upper * ratio / (1 - ratio)

    whole = jax.lax.stop_gradient(estimates + rest)
    best, noisy = whole[:, 0], whole[:, NOISE_VERSION]
    scale = jnp.maximum(jnp.abs(best), SMALL_PART * jnp.abs(best[..., :1])) + 1e-300
    # A window that does not decay may stand for any amount beyond it.
    rising = jnp.where(decays[:, 0], 0.0, 1e3 * jnp.abs(jax.lax.stop_gradient(upper[:, 0])))
    drift = jnp.abs(best - jnp.concatenate([rest[None, 0], best[:-1]])) * 3 + rising
    index = jnp.arange(len(upper))[:, None]
    drift, noise = ((x / scale).max(axis=-1) for x in (drift, jnp.abs(noisy - best)))
    doubt = jnp.where(
        (index <= last) & (index >= 2), jnp.nan_to_num(drift + noise, nan=1e300), 1e305
    )
    # A lull in the tail must not pass for its end, so later windows that are sound have a say.
    gaps = (jnp.abs(best - best[:, None]) / scale).max(axis=-1)
    later = jnp.where(
        (index > index.T)[..., None] & (doubt[:, None] < 1e300), gaps - 3 * doubt[:, None], 0.0
    )
    missed = jnp.maximum(jnp.nan_to_num(later).max(axis=0), 0.0)
    chosen = jnp.argmin(doubt + missed, axis=0)
    error = jnp.take_along_axis(drift + missed, chosen[None], axis=0)[0]
    return jnp.take_along_axis(estimates, chosen[None, None, :, None], axis=0)[0], error


def _add_up(question: RangeQuestion, visits: Visits, placement: Placement) -> tuple[Array, Any]:
    inside, ends = visits.values[:2]
    zero, lump = ends[visits.lowest, ..., 0], ends[visits.lowest, ..., 1]
    if len(inside) == 1:
        return zero + lump + inside[0] + ends[0, ..., 2], 0.0
    # The lowest lump is one crude cell, so all of it counts as error.
    kept = (np.arange(inside.shape[1]) != NOISE_VERSION)[:, None, None]
    lower = zero + kept * lump + inside[:WINDOWS_BELOW].sum(axis=0)
    assert isinstance(placement.extent, Windows)
    # Where the rest was found negligible, the two empty windows that follow show it to be so.
    last = visits.highest - WINDOWS_BELOW
    cut_short = last + 1 < placement.extent.needed
    upper = inside[WINDOWS_BELOW:] + _seam_sums(question, visits, placement.summary.meanless.any())
    upper, error = _upper_sums(upper, last + 2 * cut_short, lower)
    cancelling = _shares(inside[:, 0]).sum(axis=0).max(axis=1)
    return lower + upper, error + cut_short * _NEGLIGIBLE * placement.tolerance * cancelling


def _low_end_error(
    question: RangeQuestion, visits: Visits, placement: Placement, sums: Array
) -> Array:
    means = jax.tree.map(lambda x: x[0, 0, ..., 0], visits.values[2])
    median, at_zero = visits.highs[0], 1 - placement.summary.positive
    return question.each(lambda one, own: low_end_error(one, own, means, median, at_zero), sums)


@program
def _answers(
    question: RangeQuestion, visits: Visits, placement: Placement
) -> tuple[Answer, tuple[Array, Any]]:
    sums, tail_error = _add_up(question, visits, placement)
    answers = jax.vmap(lambda version: question.each(type(question).finish, version))(sums)
    tail_error += _low_end_error(question, visits, placement, sums[0])
    return answers, (_stair_error(visits), tail_error)


@program
def _estimate(
    question: RangeQuestion,
    answers: Answer,
    errors: tuple[Array, Any],
    placement: Placement,
    atoms: Any,
) -> Estimate:
    estimate = estimate_error(question, answers, placement.summary)
    stairs = errors[0] + jnp.where(placement.atoms_matter & ~atoms, 1.0, 0.0)
    finite = jnp.isfinite(estimate.total)
    return estimate.plus(ATOMS, finite * stairs).plus(ROUND_OFF, jnp.where(finite, errors[1], 0.0))


def value_over_range(
    model: Model, question: RangeQuestion, placement: Placement, resolution: Resolution
) -> Estimate:
    def answers_for(probe: Array | None) -> tuple[Answer, Any]:
        visit = functools.partial(_window_sums, question)
        # A probe's lines are not among the sums, so the total answers for the smallest of them.
        share = _NEGLIGIBLE * (1.0 if probe is None else SMALL_PART)
        weigh = functools.partial(_weigh, question, placement, share)
        visits = visit_windows(model, placement, resolution, visit, probe, True, weigh)
        return _answers(question, visits, placement)

    wide = is_wide(model, question, 8 * resolution.size)
    found = by_reverse_pass(answers_for, model._line_count) if wide else answers_for(None)
    return _estimate(question, *found, placement, np.bool_(resolution.atoms))
