"""Answering a question by integrating over every window of the total's range."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.lattice.cells import cut_into_cells, end_cells
from jaxrisk.lattice.money_law import MoneyLaw
from jaxrisk.lattice.point_route import by_reverse_pass, is_wide
from jaxrisk.lattice.question import Answer, RangeQuestion
from jaxrisk.lattice.site import Site
from jaxrisk.lattice.stitch import Visits, visit_windows
from jaxrisk.lattice.table import Plan
from jaxrisk.lattice.verdict import ATOMS, Verdict, judge

_NOISE_VERSION = 3


def coarseness(laws: MoneyLaw) -> Array:
    return jax.lax.stop_gradient(laws.step / laws.step[0])


def _window_sums(question: RangeQuestion, laws: MoneyLaw, low: Array, high: Array) -> Any:
    """For each version and question: the window's sums, and those of the three `end_cells`."""

    def sums(one: RangeQuestion, law: MoneyLaw, coarse: Array) -> tuple[Array, Array]:
        cut = jax.lax.stop_gradient(one.cut(law))
        whole, halves = (
            one.integrand(c).sum(axis=1) for c in cut_into_cells(law, low, high, cut, coarse)
        )
        # Richardson's extrapolation of the midpoint rule.
        return (4 * halves - whole) / 3, one.integrand(end_cells(law, low, high))

    return laws.each_version(
        lambda law, coarse: question.each(lambda one: sums(one, law, coarse)), coarseness(laws)
    )


def _remainder(inside: Array, last: Array) -> Array:
    """The sums past the last window, continuing the geometric decay of a power tail.

    The version with noise uses the decay one window earlier, so any other tail shows as error.
    """
    is_noise = (np.arange(inside.shape[1]) == _NOISE_VERSION)[:, None, None]
    final, earlier, earliest = inside[last], inside[last - 1], inside[last - 2]
    top, bottom = jnp.where(is_noise, earlier, final), jnp.where(is_noise, earliest, earlier)
    matters = jnp.abs(final) > 1e-15 * jnp.abs(inside).sum(axis=0)
    decays = matters & (jnp.abs(top) < jnp.abs(bottom))
    ratio = jnp.where(decays, top, 0.0) / jnp.where(decays, bottom, 1.0)
    return final * jnp.where(matters & ~decays & is_noise, 1e3, ratio / (1 - ratio))


def _add_up(visits: Visits) -> Array:
    inside, ends = visits.values
    zero, lump = ends[visits.lowest, ..., 0], ends[visits.lowest, ..., 1]
    if len(inside) == 1:
        return zero + lump + inside[0] + ends[0, ..., 2]
    # The lowest lump is one crude cell, so all of it counts as error.
    kept = (np.arange(inside.shape[1]) != _NOISE_VERSION)[:, None, None]
    return zero + kept * lump + inside.sum(axis=0) + _remainder(inside, visits.highest)


@functools.partial(jax.jit, static_argnums=3)
def value_over_range(model: Model, question: RangeQuestion, site: Site, plan: Plan) -> Verdict:
    def answers_for(probe: Array | None) -> tuple[Answer, Array]:
        visits = visit_windows(model, site, plan, functools.partial(_window_sums, question), probe)
        answers = jax.vmap(lambda sums: question.each(type(question).finish, sums))(_add_up(visits))
        weight = jnp.abs(visits.values[0][:, 0, :, 0])
        return answers, visits.stairs @ weight / (weight.sum(axis=0) + 1e-300)

    if is_wide(model, question, 8 * plan.size):
        answers, stairs = by_reverse_pass(answers_for, model._line_count)
    else:
        answers, stairs = answers_for(None)
    ignored = jnp.where(site.atoms_matter & (not plan.atoms), 1.0, 0.0)
    return judge(question, answers, site.survey).plus(ATOMS, stairs + ignored)
