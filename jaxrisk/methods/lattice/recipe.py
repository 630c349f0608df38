"""A lattice for any model of one structure: its static choices, without its place.

The pilot still runs on each model, so the origin, step and tilt follow the parameters.
"""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.estimate import LATTICE, Estimate
from jaxrisk.engine.method import Attempt
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.methods.lattice.attempt import (
    LatticeChoice,
    as_summarised,
    attempt,
    place_lattice,
    spacing_of,
)
from jaxrisk.methods.lattice.placement.limits import largest_size, refinement_limit, starting_size
from jaxrisk.methods.lattice.placement.placement import Placement
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.numerics.looping import each

# What twice the points gain, which is all that a derivative is given.
_GAIN_BY_DOUBLING = 16.0
# Sizes within one doubling whose FFTs are quick.
_RUNGS = np.array([1, 1.25, 1.5, 2])
# The range of a model may grow this much before its atoms outgrow the plan.
_ROOM_TO_GROW = 1.5


class Recipe(NamedTuple):
    """`safety` is as in `place_lattice`. A positive `reach` is the region's width over the pilot's.

    With `apart`, each of several questions gets a lattice of its own. With a `stands_for`, the
    error is infinite unless refining would have ended on this same lattice, at its first attempt.
    """

    resolution: Resolution
    erlang: bool = False
    safety: float = 1.0
    reach: float = 0.0
    apart: bool = False
    stands_for: Literal["value", "derivative"] | None = None

    @property
    def size(self) -> int:
        return self.resolution.size

    def covering(self, smaller: "Recipe") -> "Recipe":
        """This recipe, with what another for the same structure needs."""
        ours, theirs = self.resolution, smaller.resolution
        return self._replace(
            resolution=ours._replace(
                atoms=ours.atoms or theirs.atoms, depth=max(ours.depth, theirs.depth)
            ),
            safety=max(self.safety, smaller.safety),
            apart=self.apart or smaller.apart,
        )

    def follow(self, model: Model, question: Question, rtol: float) -> Estimate:
        if self.apart:
            questions = question._broadcast(*question._batch_shape)
            alone = self._replace(apart=False)
            stack = each(lambda one: alone.follow(model, one, rtol), questions)
            return jax.tree.map(lambda x: x[:, 0], stack)
        placement = place_lattice(model, question, rtol, self.size, safety=self.safety)
        if self.reach and isinstance(region := placement.extent, Region):
            top = region.low + self.reach * region.width
            placement = place_lattice(model, question, rtol, self.size, top, self.safety)
        choice = LatticeChoice(placement, self.resolution, self.erlang)
        estimate = attempt(model, question, rtol, choice)
        if self.stands_for is None:
            return estimate
        exact = placement.discrete | jnp.isfinite(placement.erlang_rate)
        differs = exact | (placement.atoms_matter != self.resolution.atoms)
        if self.stands_for == "derivative":
            differs |= frozen(estimate.error) > rtol / gradient_margin(placement)
        return estimate.plus(LATTICE, jnp.where(differs, jnp.inf, 0.0))


def gradient_margin(placement: Placement) -> Array | float:
    """An elasticity's error over the value's estimate, which grows with the depth of the tail."""
    if not isinstance(region := placement.extent, Region):
        return _GAIN_BY_DOUBLING
    xp: Any = jnp if is_traced(region.rarity) else np
    return xp.minimum(2 - xp.log(xp.maximum(region.rarity, 1e-300)), _GAIN_BY_DOUBLING)


def _rounded_up(points: float) -> int:
    base = 2 ** math.floor(math.log2(points))
    return int(base * _RUNGS[np.argmax(base * _RUNGS >= points)])


def _roomy_size(task: Task, best: Attempt[LatticeChoice]) -> int:
    """The error falls as the fourth power of the step; but atoms must each keep their point."""
    model, question, choice = task.model, task.question, best.plan
    size, limit = choice.resolution.size, refinement_limit(model, question)
    growth = (task.margin * best.error / task.rtol) ** 0.25 if best.error <= task.rtol else 1.0
    region, spacing = choice.placement.extent, spacing_of(as_summarised(model, task.rtol), choice)
    if spacing and isinstance(region, Region) and float(spacing.unit) * size >= float(region.span):
        growth = max(growth, _ROOM_TO_GROW * float(region.span / spacing.unit) / size)
        limit = largest_size(model, question)
    grown = _rounded_up(size * max(growth, _ROOM_TO_GROW * choice.erlang, 1.0))
    return grown if grown <= limit else size


def _reach(task: Task, choice: LatticeChoice) -> float:
    if not choice.top:
        return 0.0
    pilots = place_lattice(task.model, task.question, task.rtol, choice.resolution.size).extent
    assert isinstance(pilots, Region)
    return 2.0 ** math.ceil(math.log2((choice.top - float(pilots.low)) / float(pilots.width)))


def recipe_for(task: Task, best: Attempt[LatticeChoice]) -> Recipe:
    """With no margin it repeats the attempt, and otherwise it leaves room for other models."""
    choice = best.plan
    recipe = Recipe(choice.resolution, choice.erlang, choice.safety, _reach(task, choice))
    if task.margin == 1:
        first = starting_size(task.model, task.question, task.rtol)
        placement = choice.placement
        is_usual = recipe == Recipe(choice.resolution._replace(size=first, depth=1))
        is_exact = bool(placement.discrete) or math.isfinite(placement.erlang_rate)
        return recipe._replace(stands_for="value" if is_usual and not is_exact else None)
    recipe = recipe._replace(resolution=choice.resolution._replace(size=_roomy_size(task, best)))
    if not (task.question._batch_shape and isinstance(task.question, PointQuestion)):
        return recipe
    together = np.asarray(recipe.follow(task.model, task.question, task.rtol).error)
    return recipe._replace(apart=not (together <= task.rtol / 2).all())
