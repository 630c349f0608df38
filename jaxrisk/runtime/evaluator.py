"""Running a traced program on NumPy, which needs no compiling.

The program is first made into a flat listing. Calls are written out, constants folded, repeated
and unused work dropped, and broadcasting left to NumPy. An operation without a rule is compiled
on its own.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxrisk.runtime.operations import ELEMENTWISE, WHOLE_ARRAY

_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(("closed_call", "eval_jaxpr"), "call_jaxpr")
_CALLS |= dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), "call_jaxpr")
_IDENTITIES = {"stop_gradient", "copy", "optimization_barrier", "name"}
_RESHAPES = {"reshape", "squeeze", "transpose", "slice", "rev"}
# Larger constants are made anew at each run, which keeps a listing small.
_LARGEST_FOLDED = 64
# Measured: NumPy writes this many elements in the time that it takes to start an operation.
_ELEMENTS_PER_STEP = 1500


class _Meter(threading.local):
    work: float = 0.0
    limit: float = math.inf


_meter = _Meter()


class NeedsCompiling(Exception):
    """The program must be compiled: it has effects or random keys, or its loops take too long."""


class Listing(NamedTuple):
    """Steps `(function, slots read, slot written)` over slots, of which the first are the inputs.

    `own_work` counts its steps and the elements that they write, and `work` adds what its loops
    are sure to do. `length` counts the steps as written, and `largest` is the size of the largest
    array.
    """

    slots: list[Any]
    steps: list[tuple[Callable[..., Any], tuple[int, ...], int]]
    outputs: list[int]
    own_work: float
    work: float
    length: int
    largest: int

    def __call__(self, *inputs: Any) -> list[Any]:
        _meter.work += self.own_work
        if _meter.work > _meter.limit:
            raise NeedsCompiling
        slots = self.slots.copy()
        slots[: len(inputs)] = inputs
        for function, reads, written in self.steps:
            slots[written] = function(*[slots[slot] for slot in reads])
        return [slots[slot] for slot in self.outputs]


def evaluate(
    listing: Listing, inputs: Sequence[Any], most_work: float = math.inf
) -> tuple[list[np.ndarray], float]:
    """The outputs and the work done. Raises `NeedsCompiling` once that passes `most_work`."""
    _meter.work, _meter.limit = 0.0, most_work
    with np.errstate(all="ignore"):
        outputs = listing(*[np.asarray(value)[()] for value in inputs])
    return [np.asarray(value) for value in outputs], _meter.work


def _cond(branches: list[Listing], index: Any, *inputs: Any) -> list[Any]:
    return branches[min(max(int(index), 0), len(branches) - 1)](*inputs)


def _while(test: Listing, body: Listing, counts: tuple[int, int], *inputs: Any) -> Sequence[Any]:
    for_test, for_body = inputs[: counts[0]], inputs[counts[0] : sum(counts)]
    state = inputs[sum(counts) :]
    # Under vmap the test is a vector, and members that have finished keep their state.
    while (going := test(*for_test, *state)[0]).any():
        after = body(*for_body, *state)
        pairs = zip(after, state, strict=True)
        state = after if going.all() else [np.where(going.T, a.T, b.T).T for a, b in pairs]
    return state


def _scan(body: Listing, layout: Any, order: range, *inputs: Any) -> list[Any]:
    fixed, carried, blanks = layout
    state, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    results = [np.empty(shape, dtype) for shape, dtype in blanks]
    for index in order:
        found = body(*inputs[:fixed], *state, *[row[index] for row in rows])
        state = found[:carried]
        for result, value in zip(results, found[carried:], strict=True):
            result[index] = value
    return [*state, *results]


def _compiled_alone(equation: Any) -> Callable[..., Any]:
    if equation.effects or any(
        not isinstance(var.aval.dtype, np.dtype) for var in (*equation.invars, *equation.outvars)
    ):
        raise NeedsCompiling
    compiled = jax.jit(partial(equation.primitive.bind, **equation.params))
    return lambda *inputs: jax.tree.map(np.asarray, compiled(*inputs))


class _Translation:
    """Values are numbers. One that is constant along an axis keeps length 1 there, or no axes."""

    def __init__(self) -> None:
        self.shapes: list[Any] = []
        self.constants: dict[int, Any] = {}
        self.steps: list[tuple[Any, tuple[int, ...], int, Any]] = []
        self.known: dict[Any, Any] = {}

    def new(self, shape: Any) -> int:
        self.shapes.append(shape)
        return len(self.shapes) - 1

    def constant(self, given: Any, dtype: Any) -> int:
        if not isinstance(dtype, np.dtype):
            raise NeedsCompiling
        value = np.asarray(given, dtype)
        key = (dtype, value.shape, value.tobytes())
        if (number := self.known.get(key)) is None:
            number = self.known[key] = self.new(value.shape)
            self.constants[number] = value[()]
        return number

    def step(self, function: Any, reads: tuple[int, ...], shape: Any, inner: Any = None) -> int:
        """`shape` is None for a list of results. `inner` has listings, and how often each runs."""
        small = shape is not None and math.prod(shape) <= _LARGEST_FOLDED
        if small and all(read in self.constants for read in reads):
            value = function(*[self.constants[read] for read in reads])
            return self.constant(value, value.dtype)
        self.steps.append((function, reads, number := self.new(shape), inner))
        return number

    def reshaped(self, value: int, shape: tuple[int, ...], spread: bool = False) -> int:
        if self.shapes[value] == shape:
            return value
        if (key := (value, shape, spread)) not in self.known:
            how = (
                partial(np.broadcast_to, shape=shape) if spread else methodcaller("reshape", shape)
            )
            self.known[key] = self.step(how, (value,), shape)
        return self.known[key]

    def in_full(self, values: Sequence[int], variables: Sequence[Any]) -> tuple[int, ...]:
        pairs = zip(values, variables, strict=True)
        return tuple([self.reshaped(value, var.aval.shape, True) for value, var in pairs])

    def call(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, given in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            values[var] = self.constant(given, var.aval.dtype)

        def read(var: Any) -> int:
            return self.constant(var.val, var.aval.dtype) if _is_literal(var) else values[var]

        for equation in jaxpr.eqns:
            reads = tuple([read(var) for var in equation.invars])
            key = (equation.primitive, reads, *[var.aval.shape for var in equation.invars])
            for params, found in (seen := self.known.setdefault(key, [])):  # noqa: B007
                if _alike(params, equation.params):
                    break
            else:
                seen.append((equation.params, found := self.apply(equation, reads)))
            values.update(zip(equation.outvars, found, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def apply(self, equation: Any, reads: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if name in ELEMENTWISE and (function := ELEMENTWISE[name](equation)):
            return [self.elementwise(equation, function, reads)]
        if name in _CALLS and _CALLS[name] in params:
            return self.call(params[_CALLS[name]], reads)
        if name in _IDENTITIES:
            return reads
        if (name == "broadcast_in_dim" or name in _RESHAPES) and not self.shapes[reads[0]]:
            return reads[:1]
        if name == "broadcast_in_dim":
            sizes = dict(zip(params["broadcast_dimensions"], self.shapes[reads[0]], strict=True))
            shape = tuple([sizes.get(axis, 1) for axis in range(len(params["shape"]))])
            return [self.reshaped(reads[0], shape)]
        composite: Any = params.get("_prim")
        if hasattr(composite, "expand"):
            specs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
            expanded = jax.make_jaxpr(composite.expand)(*composite.in_tree.unflatten(specs))
            return self.call(expanded, reads)
        function, inner = _control_flow(equation)
        function = function or (name in WHOLE_ARRAY and WHOLE_ARRAY[name](equation))
        function = function or _compiled_alone(equation)
        reads = self.in_full(reads, equation.invars)
        if not equation.primitive.multiple_results:
            return [self.step(function, reads, equation.outvars[0].aval.shape)]
        results = (self.step(function, reads, None, inner),)
        shapes = [var.aval.shape for var in equation.outvars]
        return [self.step(itemgetter(i), results, shape) for i, shape in enumerate(shapes)]

    def elementwise(self, equation: Any, function: Any, reads: tuple[int, ...]) -> int:
        name, first = equation.primitive.name, reads[0]
        if name == "select_n" and first in self.constants and not self.shapes[first]:
            return reads[1 + int(self.constants[first])]
        if name == "convert_element_type" and (
            equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
        ):
            return first
        shapes = {self.shapes[read] for read in reads} - {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()
        return self.step(function, reads, shape)

    def listing(self, inputs: int, outputs: Sequence[int]) -> Listing:
        """Going backwards, a slot is free for another value once its own has been written."""
        slot_of = {value: value for value in range(inputs)}
        slots, steps, free = [None] * inputs, [], []
        count = elements = length = largest = 0

        def slot(value: int) -> int:
            if value not in slot_of:
                reuse = free and value not in self.constants
                slot_of[value] = free.pop() if reuse else len(slots)
                slots.extend([] if reuse else [self.constants.get(value)])
            return slot_of[value]

        results, nested = [slot(value) for value in outputs], 0.0
        for function, reads, value, inner in reversed(self.steps):
            if value in slot_of:
                free.append(slot_of[value])
                steps.append((function, tuple([slot(read) for read in reads]), slot_of[value]))
                size = math.prod(self.shapes[value] or ())
                count, elements, largest = count + 1, elements + size, max(largest, size)
                for part, times in inner or ():
                    nested += times * part.work
                    length, largest = length + part.length, max(largest, part.largest)
        work = count + elements / _ELEMENTS_PER_STEP
        return Listing(slots, steps[::-1], results, work, work + nested, length + count, largest)


def _is_literal(var: Any) -> bool:
    return type(var) is Literal


def _alike(ours: dict[str, Any], theirs: dict[str, Any]) -> bool:
    return all(
        value is (other := theirs.get(name)) or (isinstance(value, int | tuple) and value == other)
        for name, value in ours.items()
    )


def _control_flow(equation: Any) -> tuple[Any, Any]:
    """The function, and its listings with how often each is sure to run."""
    name, params = equation.primitive.name, equation.params
    if name == "cond" and not params.get("branches_platforms"):
        branches = [translate(branch) for branch in params["branches"]]
        return partial(_cond, branches), [(branch, 0) for branch in branches]
    if name == "while":
        test, body = translate(params["cond_jaxpr"]), translate(params["body_jaxpr"])
        counts = params["cond_nconsts"], params["body_nconsts"]
        return partial(_while, test, body, counts), [(test, 1), (body, 1)]
    if name != "scan":
        return None, None
    closed, order = params["jaxpr"], range(params["length"])[:: -1 if params["reverse"] else 1]

    def unmapped(outer: Any, inner: Any) -> int:
        return sum(var.aval.ndim == aval.ndim for var, aval in zip(outer, inner, strict=True))

    body, carried = translate(closed), unmapped(equation.outvars, closed.out_avals)
    blanks = [(var.aval.shape, var.aval.dtype) for var in equation.outvars[carried:]]
    layout = unmapped(equation.invars, closed.in_avals) - carried, carried, blanks
    return partial(_scan, body, layout, order), [(body, len(order))]


def translate(closed: Any) -> Listing:
    """The listing of a closed jaxpr. Raises `NeedsCompiling` for one that must be compiled."""
    translation = _Translation()
    inputs = [translation.new(aval.shape) for aval in closed.in_avals]
    with np.errstate(all="ignore"):
        outputs = translation.in_full(translation.call(closed, inputs), closed.jaxpr.outvars)
    return translation.listing(len(inputs), outputs)
