"""One function at one set of shapes, traced once, then evaluated on NumPy or compiled."""

import contextlib
import functools
import gc
import math
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import jaxpr_as_fun

from jaxrisk.runtime import disk, tiers
from jaxrisk.runtime.dependence import inputs_felt
from jaxrisk.runtime.evaluator import Listing, Unsuited, evaluate, translate
from jaxrisk.runtime.executables import executable, kept_executable
from jaxrisk.runtime.waiting import doing

Spec = tuple[tuple[int, ...], Any]

# Measured seconds: NumPy's for a step and for an element, and XLA's for a program and for a step.
_RUN_SECONDS, _COMPILE_SECONDS = np.array([1.5e-6, 2e-9]), (0.05, 1e-3)
# NumPy holds whole every array that XLA would fuse away, so larger ones call for compiling.
_MOST_ELEMENTS = 1 << 24
_SLOW = 0.1
# The steps that all routines may hold, traced and compiled. Each compiled kernel also takes a few
# of the process's 65,530 memory maps, and LLVM aborts when they run out.
MOST_TRACED_STEPS, MOST_COMPILED_STEPS = 150_000, 100_000
_STEPS_OF_ANY_ROUTINE = 100


class ClosesOverTracer(Exception):
    """The function holds a value of an enclosing transformation, so only JAX can run it."""


class Outline(NamedTuple):
    """What is known of a routine without its trace. `listing` is None if it must be compiled.

    Bit i of `felt[j]` is set if output j may have a derivative in input i.
    """

    structure: Any
    outputs: list[Spec]
    felt: list[int]
    listing: Listing | None
    length: int


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """A trace is very many objects that all live on, and Python would search them repeatedly."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class Routine:
    """`function` maps arrays like `specs` to a pytree. `key` names it on disk, unless None."""

    def __init__(self, function: Any, specs: Sequence[Spec], key: str | None) -> None:
        self.function, self.specs, self.key = function, specs, key
        self.compiled: Any = None
        self.derived: dict[Any, Routine] = {}
        self.streak, self.spent, self.last_evaluated = 0, 0.0, -math.inf
        self.last_used = time.monotonic()

    @functools.cached_property
    def _traced(self) -> tuple[Any, Any]:
        structures = []

        def flat(*inputs: Any) -> list[Any]:
            leaves, structure = jax.tree.flatten(self.function(*inputs))
            structures.append(structure)
            return leaves

        doing("tracing the model")
        traced = jax.jit(flat).trace(*[jax.ShapeDtypeStruct(*spec) for spec in self.specs])
        closed = traced.jaxpr
        if len(closed.in_avals) != len(self.specs) or any(
            isinstance(value, Tracer) for value in closed.consts
        ):
            raise ClosesOverTracer
        return traced, structures[0]

    @functools.cached_property
    @_without_collecting()
    def outline(self) -> Outline:
        if (kept := disk.read(self.key)) is not None:
            outline = kept._replace(structure=jax.tree.structure(kept.structure))
        else:
            closed, structure = self._traced[0].jaxpr, self._traced[1]
            try:
                listing = translate(closed)
            except Unsuited:
                listing = None
            outputs = [(aval.shape, aval.dtype) for aval in closed.out_avals]
            length = _STEPS_OF_ANY_ROUTINE + (listing.length if listing else len(closed.eqns))
            outline = Outline(structure, outputs, inputs_felt(closed), listing, length)
            # A module's structure holds markers that would not survive on disk.
            skeleton = structure.unflatten(range(len(outputs)))
            disk.write(self.key, outline._replace(structure=skeleton))
        make_room(self, outline.length, compiled=False)
        return outline

    def staged(self, *inputs: Any) -> list[Any]:
        """The function as JAX's own operations, for transforming."""
        return jaxpr_as_fun(self._traced[0].jaxpr)(*inputs)

    def derive(self, how: Any, function: Any, specs: Sequence[Spec]) -> "Routine":
        """A transformation of this routine. `how` says which, in plain values."""
        if how not in self.derived:
            self.derived[how] = Routine(function, specs, self.key and f"{how} of {self.key}")
        return self.derived[how]

    def compile(self) -> None:
        if self.compiled is None:
            make_room(self, self.outline.length, compiled=True)
            with eval_context(), tiers.off_the_clock():
                kept = kept_executable(self.key)
                self.compiled = kept or executable(self._traced[0].lower(), self.key)

    def __call__(self, *inputs: Any) -> list[Any]:
        self.last_used = time.monotonic()
        if (compiled := self.compiled) is None:
            return self._first_calls(inputs)
        if self.is_slow:
            doing("computing")
        return compiled(*inputs)

    @functools.cached_property
    def is_slow(self) -> bool:
        return not (listing := self.outline.listing) or float(listing.work @ _RUN_SECONDS) > _SLOW

    @property
    def compile_seconds(self) -> float:
        return _COMPILE_SECONDS[0] + _COMPILE_SECONDS[1] * self.outline.length

    def _allowance(self) -> float:
        """Evaluating until that has cost as much as compiling never wastes more than half."""
        left = self.compile_seconds - self.spent
        return {"auto": left, "always": 0.0, "never": math.inf}[tiers.policy()]

    def suits_numpy(self, calls: float = 1, repeated: bool = False) -> bool:
        """Whether so many calls are best evaluated. Calls that are `repeated` have no end."""
        if (repeated and tiers.policy() == "auto") or not (allowance := self._allowance()):
            return False
        if not (listing := self.outline.listing) or listing.largest > _MOST_ELEMENTS:
            return False
        return calls * float(listing.work @ _RUN_SECONDS) < allowance

    def on_numpy(self, inputs: Sequence[Any]) -> list[Any]:
        """Raises `Unsuited` if its loops outlast the allowance."""
        assert self.outline.listing is not None
        doing("computing")
        began = time.thread_time()
        outputs = evaluate(self.outline.listing, inputs, self._allowance())
        self.spent += time.thread_time() - began
        return [np.asarray(value) for value in outputs]

    @tiers.task("working")
    def _first_calls(self, inputs: Sequence[Any]) -> list[Any]:
        if self.suits_numpy():
            with contextlib.suppress(Unsuited):
                before, outputs = self.spent, self.on_numpy(inputs)
                tiers.note_evaluation(self, self.spent - before)
                return jax.device_put(outputs)
        self.compile()
        return self(*inputs)

    def forget(self, compiled: bool) -> None:
        """Drop the compiled code, or else the trace as well."""
        self.compiled, self.streak, self.spent = None, 0, 0.0
        for name in () if compiled else ("_traced", "outline"):
            vars(self).pop(name, None)


_holding: dict[bool, Any] = {kind: weakref.WeakKeyDictionary() for kind in (False, True)}
_lock = threading.RLock()
# Called when traces are dropped, since JAX keeps those of inner calls in caches of its own.
on_forgetting: list[Callable[[], Any]] = []


def make_room(routine: Any, length: int, compiled: bool) -> None:
    """Past a limit, the half that has gone unused the longest is dropped, to be made again."""
    limit, holding = MOST_COMPILED_STEPS if compiled else MOST_TRACED_STEPS, _holding[compiled]
    with _lock:
        if (total := sum(holding.values()) + length) > limit:
            for old in sorted(holding, key=lambda other: other.last_used):
                if total <= limit / 2:
                    break
                total -= holding.pop(old)
                old.forget(compiled)
            for forget in () if compiled else on_forgetting:
                forget()
        holding[routine] = length
