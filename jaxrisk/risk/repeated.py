"""A valuation that is called in a loop, as one program.

The engine's stages are separate programs so that models and measures can share them. On a small
lattice, passing from stage to stage takes as long as their arithmetic, and far longer under `grad`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.lax import stop_gradient

from jaxrisk.core.lines import pack
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.methods.lattice.method import first_choice, gradient_margin
from jaxrisk.methods.lattice.settings import Preset
from jaxrisk.methods.solve import solve
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Fields, fields_of
from jaxrisk.runtime.keys import Origin, origin_of
from jaxrisk.runtime.program import is_for_jax_alone, program, spec_of
from jaxrisk.runtime.staging import is_staging, is_transformed

# Well before the stages would be compiled, so that they never are.
_CALLS_BEFORE_JOINING = 3
_MOST_HABITS = 256


@program(static_argnums=(2, 3, 4))
def _whole(model: Model, measure: Measure, rtol: float, size: int, atoms: bool) -> Fields:
    lattice = Preset(size, atoms=atoms, as_first=True)
    return fields_of(solve(model, measure._question(True), rtol, lattice).estimate, rtol, True)


class Habit:
    """The recent valuations of one structure of model and measure, at one tolerance."""

    def __init__(self) -> None:
        self.most_error = 0.0
        self.calls, self.needed = 0, _CALLS_BEFORE_JOINING
        self.whole: Callable[[list[Any]], Fields] | None = None
        self.size = 0

    def answer(self, leaves: list[Any]) -> Fields | None:
        """The fields that refining would give, if its first lattice is the usual one and serves."""
        if (whole := self.whole) is None:
            return None
        fields = whole(leaves)
        error = stop_gradient(fields.error) if is_transformed() else fields.error
        if not isinstance(error, Tracer) and np.asarray(error) <= self.most_error:
            return fields
        self._wait_longer()
        return None

    def note(self, model: Model, measure: Measure, rtol: float, size: int) -> None:
        """Count a valuation by stages, which ended on `size` points."""
        self.calls += 1
        if self.calls < self.needed:
            return
        if (choice := first_choice(model, measure._question(True), rtol, size)) is None:
            self._wait_longer()
        else:
            spare = is_traced(model) and size == choice.resolution.size
            self.size, self.most_error = size, rtol / gradient_margin(choice) if spare else rtol
            atoms = choice.resolution.atoms
            self.whole = _whole.for_leaves(_as_given(model), measure, rtol, size, atoms)

    def _wait_longer(self) -> None:
        self.whole, self.calls, self.needed = None, 0, 4 * self.needed


def _as_given(model: Model) -> Model:
    """Under `grad`, packing is left to the program, where it takes no time."""
    return model if is_traced(model) else pack(model)


@functools.lru_cache(_MOST_HABITS)
def _habit(*_: Any) -> Habit:
    return Habit()


class _Token:
    """Stands for a structure and its shapes, and is quicker to compare."""

    def __init__(self, structure: Any, *_: Any) -> None:
        self.origin: Origin = origin_of(structure)


_token = functools.lru_cache(_MOST_HABITS)(_Token)


def _flattened(module: Any) -> tuple[list[Any], _Token]:
    leaves, structure = jax.tree.flatten(module)
    return leaves, _token(structure, *map(spec_of, leaves))


@remembered
def _flattened_once(module: Any) -> tuple[list[Any], _Token] | None:
    """None where the result cannot be kept: tracers expire, and NumPy arrays can be changed."""
    leaves = jax.tree.leaves(module)
    if all(isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer) for leaf in leaves):
        leaves, token = _flattened(pack(module))
        return None if is_traced(leaves) else (jax.device_put(leaves), token)
    return None


def habit_of(model: Model, measure: Measure, rtol: float) -> tuple[Habit | None, list[Any]]:
    """With the leaves to give it. None for a call that is not of the kind to be joined."""
    if measure._batch_shape or is_staging():
        return None, []
    try:
        leaves, of_model = _flattened_once(model) or _flattened(_as_given(model))
        more, of_measure = _flattened(measure)
    except AttributeError:
        return None, []
    if is_for_jax_alone(leaves := [*leaves, *more]):
        return None, []
    versions = of_model.origin.version(), of_measure.origin.version()
    return _habit(of_model, of_measure, versions, rtol, is_transformed()), leaves
