"""One valuation at one lattice size. It is differentiable, and never leaves the graph."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.lattice.accuracy.estimate import LATTICE, Verdict, judge
from jaxrisk.lattice.placement.granularity import Granularity, granularity
from jaxrisk.lattice.placement.placement import Site, locate
from jaxrisk.lattice.placement.region import Region
from jaxrisk.lattice.question import DirectQuestion, PointQuestion, Question, RangeQuestion
from jaxrisk.lattice.read.at_point import judge_law, value_at_point
from jaxrisk.lattice.read.over_range import value_over_range
from jaxrisk.lattice.read.table import Plan
from jaxrisk.lattice.settings import PADDING, SMALLEST, Lattice, first_size
from jaxrisk.lattice.totals.tabulate import tabulate_totals
from jaxrisk.lattice.transform.erlang import tabulate_erlang

_FIXED_TILT = 30.0


class Setup(NamedTuple):
    """A choice of lattice. `erlang` selects the Erlang lattice, and `unit` forces the step."""

    site: Site
    plan: Plan
    erlang: bool = False
    unit: Any = None


def as_surveyed(model: Model, rtol: float) -> Model:
    """The model as a lattice is chosen for it: without derivatives, and its totals tabulated."""
    frozen = stop_gradient(model) if is_traced(model) else model
    return tabulate_totals(frozen, first_size(rtol), rtol)[0]


def site_of(
    model: Model,
    question: Question,
    rtol: float,
    size: int = SMALLEST,
    zoom: float = 0.0,
    care: float = 1.0,
) -> Site:
    """A `care` above 1 gives up resolution for less round-off and wrap-around."""
    return locate(as_surveyed(model, rtol), question, rtol / care, size, zoom)


def fixed_setup(site: Site, plan: Plan, lattice: Lattice) -> Setup:
    """The user's own step and origin."""
    assert lattice.step is not None
    size = max(256, -(-lattice.size * PADDING // 8) * 8)
    step, origin = stop_gradient((lattice.step, lattice.origin))
    one: Any = np.ones(())
    tilt = _FIXED_TILT * one
    region = Region(
        origin, (lattice.size - 1) * step, size * step, tilt, 0 * one, 0 * one, one, 0 * one
    )
    plan = Plan(size, plan.layout, plan.atoms or lattice.scheme != "cubic", lattice.scheme)
    return Setup(site._replace(place=region), plan, unit=step)


def grain_of(model: Model, setup: Setup) -> Granularity | None:
    if not (setup.plan.atoms and isinstance(setup.site.place, Region)):
        return None
    grain = granularity(stop_gradient(model), setup.site.place.width * 1.1)
    return grain if setup.unit is None else grain._replace(unit=setup.unit)


@functools.partial(jax.jit, static_argnums=3)
def _direct(model: Model, question: DirectQuestion, site: Site, size: int) -> Verdict:
    answers = question.each(lambda one: one.versions(model, size))
    answers = jax.tree.map(lambda x: x.swapaxes(0, 1), answers)
    return judge(question, answers, site.survey, on_lattice=False)


def _value(model: Model, question: Question, rtol: Any, setup: Setup) -> Verdict:
    site, plan = setup.site, setup.plan
    if isinstance(question, DirectQuestion):
        return _direct(model, question, site, plan.size * plan.depth)
    if isinstance(question, RangeQuestion):
        return value_over_range(model, question, site, plan)
    assert isinstance(question, PointQuestion)
    if setup.erlang:
        laws = tabulate_erlang(model, site.erlang_rate, plan.size, plan.layout)
        return judge_law(question, laws, site)
    return value_at_point(model, question, site, grain_of(model, setup), rtol, plan)


def attempt(model: Model, question: Question, rtol: Any, setup: Setup) -> Verdict:
    fine, rough = tabulate_totals(model, setup.plan.size, rtol)
    verdict = _value(fine, question, rtol, setup)
    if rough is None:
        return verdict
    check = _value(*stop_gradient((rough, question)), rtol, setup)
    return verdict.plus(
        LATTICE, jnp.where(jnp.isnan(verdict.total), 0.0, check.distance(verdict) / 2)
    )
