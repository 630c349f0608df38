"""One valuation at one lattice size. It is differentiable, and never leaves the graph."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen
from jaxrisk.engine.estimate import LATTICE, Estimate, estimate_error
from jaxrisk.engine.question import DirectQuestion, PointQuestion, Question, RangeQuestion
from jaxrisk.engine.signed import require_unsigned
from jaxrisk.methods.lattice.placement.placement import Placement, locate
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.placement.spacing import AtomSpacing, find_spacing
from jaxrisk.methods.lattice.read.at_point import estimate_from_law, value_at_point
from jaxrisk.methods.lattice.read.over_range import value_over_range
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.lattice.settings import PADDING, SMALLEST, Lattice, first_size
from jaxrisk.methods.lattice.totals.tabulate import tabulate_totals
from jaxrisk.methods.lattice.transform.erlang import tabulate_erlang
from jaxrisk.runtime.program import program

_FIXED_TILT = 30.0


class LatticeChoice(NamedTuple):
    """A choice of lattice. `erlang` selects the Erlang lattice, and `unit` forces the step.

    It was placed with this `top` and `safety`, after so many `moves` and `retries`.
    """

    placement: Placement
    resolution: Resolution
    erlang: bool = False
    unit: Any = None
    top: float = 0.0
    safety: float = 1.0
    moves: int = 0
    retries: int = 0


def as_summarised(model: Model, rtol: float) -> Model:
    """The model as a lattice is chosen for it: without derivatives, and its totals tabulated."""
    return tabulate_totals(frozen(model), first_size(rtol), rtol)[0]


def place_lattice(
    model: Model,
    question: Question,
    rtol: float,
    size: int = SMALLEST,
    top: ArrayLike = 0.0,
    safety: float = 1.0,
) -> Placement:
    """A `safety` above 1 gives up resolution for less round-off and wrap-around."""
    require_unsigned(model)
    return locate(as_summarised(model, rtol), question, rtol / safety, size, top)


def fixed_choice(placement: Placement, resolution: Resolution, lattice: Lattice) -> LatticeChoice:
    """The user's own step and origin."""
    assert lattice.step is not None
    size = max(256, -(-lattice.size * PADDING // 8) * 8)
    step, origin = stop_gradient((lattice.step, lattice.origin))
    one: Any = np.ones(())
    tilt = _FIXED_TILT * one
    region = Region(
        origin, (lattice.size - 1) * step, size * step, tilt, 0 * one, 0 * one, one, 0 * one
    )
    resolution = Resolution(
        size, resolution.layout, resolution.atoms or lattice.scheme != "cubic", lattice.scheme
    )
    return LatticeChoice(placement._replace(extent=region), resolution, unit=step)


def spacing_of(model: Model, choice: LatticeChoice) -> AtomSpacing | None:
    if not (choice.resolution.atoms and isinstance(choice.placement.extent, Region)):
        return None
    spacing = find_spacing(frozen(model), choice.placement.extent.width)
    return spacing if choice.unit is None else spacing._replace(unit=choice.unit)


@program(static_argnums=3)
def _direct(model: Model, question: DirectQuestion, placement: Placement, size: int) -> Estimate:
    answers = question.each(lambda one: one.versions(model, size))
    answers = jax.tree.map(lambda x: x.swapaxes(0, 1), answers)
    return estimate_error(question, answers, placement.summary, on_lattice=False)


def _value(model: Model, question: Question, rtol: Any, choice: LatticeChoice) -> Estimate:
    placement, resolution = choice.placement, choice.resolution
    if isinstance(question, DirectQuestion):
        return _direct(model, question, placement, resolution.size * resolution.depth)
    if isinstance(question, RangeQuestion):
        return value_over_range(model, question, placement, resolution)
    assert isinstance(question, PointQuestion)
    if choice.erlang:
        laws = tabulate_erlang(model, placement.erlang_rate, resolution.size, resolution.layout)
        return estimate_from_law(question, laws, placement)
    return value_at_point(model, question, placement, spacing_of(model, choice), rtol, resolution)


def attempt(model: Model, question: Question, rtol: Any, choice: LatticeChoice) -> Estimate:
    fine, rough = tabulate_totals(model, choice.resolution.size, rtol)
    estimate = _value(fine, question, rtol, choice)
    if rough is None:
        return estimate
    return _checked_by(estimate, _value(*frozen((rough, question)), rtol, choice))


@program
def _checked_by(estimate: Estimate, rougher: Estimate) -> Estimate:
    gap = jnp.where(jnp.isnan(estimate.total), 0.0, rougher.distance(estimate))
    return estimate.plus(LATTICE, gap / 2)
