"""A valuation that is called in a loop follows its plan, as one program.

The engine's stages are separate programs so that models and measures can share them. On a small
lattice, passing from stage to stage takes as long as their arithmetic, and far longer under `grad`.
The plan answers only where refining would end on the same lattice, so no result depends on history.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from jaxrisk.core.lines import pack
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced, known
from jaxrisk.engine.plans import Plans
from jaxrisk.engine.task import Solution, is_concrete
from jaxrisk.methods.lattice.method import is_one_lattice
from jaxrisk.methods.lattice.recipe import Recipe
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.planned import follow_plans, make_plans
from jaxrisk.risk.results.allocation import Fields
from jaxrisk.risk.rules.rules import EULER
from jaxrisk.runtime.keys import origin_of
from jaxrisk.runtime.program import is_for_jax_alone, spec_of
from jaxrisk.runtime.staging import is_staging, is_transformed
from jaxrisk.runtime.tiers import CALLS_IN_A_LOOP, Usage, count_as_loop

# Just before the stages would be compiled, so that they never are.
CALLS_BEFORE_PLANNING = CALLS_IN_A_LOOP - 1
# A plan that has failed took a trace for nothing, so the next waits this many times as long.
_BACKING_OFF = 4
_MOST_LOOPS = 256


class Loop:
    """The calls of `allocate` on one structure of model and measure, at one tolerance."""

    def __init__(self, *_: Hashable) -> None:
        self.usage, self.needed, self.size = Usage(), CALLS_BEFORE_PLANNING, 0
        self.program: Callable[[list[Any]], Fields] | None = None

    def answer(self, leaves: list[Any]) -> Fields | None:
        """The fields that refining would give, if there is a plan and it serves."""
        if (program := self.program) is None:
            return None
        fields = program(leaves)
        if known(fields.ok) if is_transformed() else np.asarray(fields.ok):
            count_as_loop()
            return fields
        self._back_off()
        return None

    def note(self, model: Model, measure: Measure, rtol: float, solution: Solution) -> None:
        """Count a valuation by stages."""
        self.usage.count_call()
        if self.usage.streak < self.needed:
            return
        if (plans := _repeatable(model, measure, rtol, solution)) is None:
            self._back_off()
        else:
            self.size = solution.size
            self.program = follow_plans.for_leaves(_as_given(model), measure, EULER, rtol, plans)

    def _back_off(self) -> None:
        self.program, self.usage, self.needed = None, Usage(), _BACKING_OFF * self.needed


def _repeatable(model: Model, measure: Measure, rtol: float, solution: Solution) -> Plans | None:
    if not (is_concrete(model, measure) and is_one_lattice(model, measure._question(True))):
        return None
    plans = make_plans(frozen(model), frozen(measure), EULER, rtol, margin=1.0)[0]
    ((structure, choice),) = plans.choices
    if not (isinstance(recipe := choice.plan, Recipe) and recipe.stands_for):
        return None
    if solution.size > recipe.size:
        recipe = recipe._replace(resolution=recipe.resolution._replace(size=solution.size))
    elif is_traced((model, measure)):
        recipe = recipe._replace(stands_for="derivative")
    return Plans(((structure, choice._replace(plan=recipe)),))


def _as_given(module: Any) -> Any:
    """Under `grad`, packing is left to the program, where it takes no time."""
    return module if is_traced(module) or not isinstance(module, Model) else pack(module)


class _Structure:
    """Stands for a pytree's structure and shapes, and is quicker to compare."""

    def __init__(self, tree: Any, *_: Hashable) -> None:
        self.version = origin_of(tree).version


_structure, _loop = (functools.lru_cache(_MOST_LOOPS)(kind) for kind in (_Structure, Loop))


def _flattened(module: Any) -> tuple[list[Any], Any]:
    leaves, tree = jax.tree.flatten(_as_given(module))
    return leaves, _structure(tree, *map(spec_of, leaves))


@remembered
def _flattened_once(module: Any) -> tuple[list[Any], Any] | None:
    """None where the result cannot be kept: tracers expire, and NumPy arrays can be changed."""
    leaves = jax.tree.leaves(module)
    if all(isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) for leaf in leaves):
        leaves, structure = _flattened(module)
        return None if is_traced(leaves) else (jax.device_put(leaves), structure)
    return None


def loop_of(model: Model, measure: Measure, rtol: float) -> tuple[Any, list[Any]]:
    """The `Loop`, and the leaves to give it. None for a call of a kind that is never planned."""
    if measure._batch_shape or is_staging():
        return None, []
    try:
        leaves, first = _flattened_once(model) or _flattened(model)
        more, second = _flattened(measure)
    except AttributeError:
        return None, []
    if is_for_jax_alone(leaves := [*leaves, *more]):
        return None, []
    return _loop(first, second, first.version(), second.version(), rtol, is_transformed()), leaves
