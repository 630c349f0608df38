"""Routines under `grad`, `jvp` and `vmap` without `jit`.

A routine is one operation to JAX, whose derivatives and maps are further routines. They too start
on NumPy, and are traced only once. A derivative works its routine's values out again, so that
nothing need be kept for it.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive, primal_dtype_to_tangent_dtype
from jax.interpreters import ad, batching, mlir

from jaxrisk.runtime.routine import Routine

Places = tuple[int, ...]


def _picked(values: Sequence[Any], places: Sequence[int]) -> list[Any]:
    return [values[place] for place in places]


def _output_types(*_: Any, routine: Routine, slope_of: Any) -> list[Any]:
    """A forward derivative that is only to be transposed is never traced."""
    specs = _picked(slope_of[0].outline.outputs, slope_of[2]) if slope_of else None
    return [ShapedArray(shape, dtype) for shape, dtype in specs or routine.outline.outputs]


# For a forward derivative, `slope_of` holds its routine, the inputs moved and the outputs wanted.
_call = Primitive("routine")
_call.multiple_results = True
_call.def_impl(lambda *inputs, routine, slope_of: routine(*inputs))
_call.def_abstract_eval(_output_types)


def call(routine: Routine, inputs: Sequence[Any], slope_of: Any = None) -> list[Any]:
    return _call.bind(*inputs, routine=routine, slope_of=slope_of)


def _derivative(routine: Routine, moved: Places, wanted: Places, forward: bool) -> Routine:
    """It takes the inputs, then tangents of those `moved` or cotangents of the outputs `wanted`."""

    def derivative(*values: Any) -> list[Any]:
        inputs, directions = values[: len(routine.specs)], list(values[len(routine.specs) :])

        def restricted(*changed: Any) -> list[Any]:
            given = dict(enumerate(inputs)) | dict(zip(moved, changed, strict=True))
            return _picked(routine.staged(*given.values()), wanted)

        if forward:
            return jax.jvp(restricted, _picked(inputs, moved), directions)[1]
        return list(jax.vjp(restricted, *_picked(inputs, moved))[1](directions))

    more = _picked(routine.specs, moved) if forward else _picked(routine.outline.outputs, wanted)
    return routine.derive(("slope", moved, wanted, forward), derivative, [*routine.specs, *more])


def _placed(values: Sequence[Any], places: Places, blanks: Sequence[Any]) -> list[Any]:
    found = dict(zip(places, values, strict=True))
    return [found.get(place, blank) for place, blank in enumerate(blanks)]


def _jvp(inputs: Any, tangents: Any, *, routine: Routine, slope_of: Any) -> tuple[Any, Any]:
    moved = tuple(i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero)
    bits = sum(1 << place for place in moved)
    wanted = tuple(j for j, own in enumerate(routine.outline.dependencies) if own & bits)
    outputs, forward = call(routine, inputs, slope_of), _derivative(routine, moved, wanted, True)
    values = [*inputs, *_picked(tangents, moved)]
    pushed = call(forward, values, (routine, moved, wanted)) if wanted else []
    zeros = [
        ad.Zero(ShapedArray(shape, primal_dtype_to_tangent_dtype(dtype)))
        for shape, dtype in routine.outline.outputs
    ]
    return outputs, _placed(pushed, wanted, zeros)


def _transpose(cotangents: Any, *inputs: Any, routine: Routine, slope_of: Any) -> list[Any]:
    unknown = tuple(i for i, value in enumerate(inputs) if ad.is_undefined_primal(value))
    given = tuple(j for j, value in enumerate(cotangents) if type(value) is not ad.Zero)
    if not given:
        return [None] * len(inputs)
    if slope_of and unknown[0] >= (count := len(slope_of[0].specs)):
        routine, point = slope_of[0], inputs[:count]
        moved = tuple(slope_of[1][place - count] for place in unknown)
        wanted = tuple(_picked(slope_of[2], given))
    else:
        zeros = [np.zeros(*routine.specs[place]) for place in unknown]
        point, moved, wanted = _placed(zeros, unknown, inputs), unknown, given
    pulled = call(_derivative(routine, moved, wanted, False), [*point, *_picked(cotangents, given)])
    return _placed(pulled, unknown, [None] * len(inputs))


def _map(_: Any, inputs: Any, axes: Any, *, routine: Routine, slope_of: Any) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        outputs = call(routine, inputs, slope_of)
        return outputs, [None] * len(outputs)
    specs = [
        (np.shape(value), dtype) for value, (_, dtype) in zip(inputs, routine.specs, strict=True)
    ]
    size = next(np.shape(x)[axis] for x, axis in zip(inputs, axes, strict=True) if axis is not None)
    mapped = routine.derive(("map", size, *axes), jax.vmap(routine.staged, tuple(axes)), specs)
    outputs = call(mapped, inputs)
    return outputs, [0] * len(outputs)


ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _map
mlir.register_lowering(_call, mlir.lower_fun(lambda *xs, routine, slope_of: routine.staged(*xs)))
