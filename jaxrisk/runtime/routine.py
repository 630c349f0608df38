"""One function at one set of shapes, traced once, then evaluated on NumPy or compiled."""

import contextlib
import gc
import itertools
import logging
import math
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import numpy as np
from jax.core import Tracer

from jaxrisk.runtime import disk, tiers
from jaxrisk.runtime.evaluator import Listing, NeedsCompiling, evaluate, translate
from jaxrisk.runtime.executables import executable, kept_executable
from jaxrisk.runtime.keys import Spec
from jaxrisk.runtime.sparsity import dependencies
from jaxrisk.runtime.staging import is_known_jax, outside_transformations
from jaxrisk.runtime.waiting import doing

# NumPy holds whole every array that XLA would fuse away, so larger ones call for compiling.
_MOST_ELEMENTS = 1 << 24
# About a tenth of a second. Less work than this is never worth a line that says so.
_SLOW_WORK = 50_000
# The steps that all routines may hold, traced and compiled. Each compiled kernel also takes a few
# of the process's 65,530 memory maps, and LLVM aborts when they run out.
MOST_TRACED_STEPS, MOST_COMPILED_STEPS = 150_000, 100_000
_STEPS_OF_ANY_ROUTINE = 100

# Orders the uses of routines, so that the least recently used can be dropped.
next_use = itertools.count().__next__


class ClosesOverTracer(Exception):
    """The function holds a value of an enclosing transformation, so only JAX can run it."""


def note_failure(job: str, error: Exception) -> None:
    if not isinstance(error, ClosesOverTracer | NeedsCompiling):
        logging.getLogger("jaxrisk").info("Could not %s, so XLA will.", job, exc_info=error)


class TraceOutline(NamedTuple):
    """What is known of a routine without its trace. `listing` is None if it must be compiled.

    Bit i of `dependencies[j]` is set if output j may have a derivative in input i.
    """

    structure: Any
    outputs: list[Spec]
    dependencies: list[int]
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


class _kept:
    """`cached_property` without the lock that, before Python 3.12, all instances share."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __get__(self, instance: Any, _: Any = None) -> Any:
        return vars(instance).setdefault(self.function.__name__, self.function(instance))


class Routine:
    """`function` maps arrays like `specs` to a pytree. `key` names it on disk, unless None."""

    def __init__(
        self, function: Callable[..., Any], specs: Sequence[Spec], key: str | None
    ) -> None:
        self.function, self.specs, self.key = function, specs, key
        self.compiled: Callable[..., list[Any]] | None = None
        self.derived: dict[Hashable, Routine] = {}
        self.usage, self.last_used = tiers.Usage(), next_use()
        self.is_derived = self.has_failed = False

    @_kept
    def _traced(self) -> tuple[jax.stages.Traced, Any]:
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

    @_kept
    @_without_collecting()
    @tiers.task("working")
    def outline(self) -> TraceOutline:
        if (kept := disk.read(self.key)) is not None:
            outline = kept._replace(structure=jax.tree.structure(kept.structure))
        else:
            traced, structure = self._traced
            closed, listing = traced.jaxpr, None
            try:
                listing = translate(closed)
            except Exception as error:
                note_failure("translate a program for NumPy", error)
            outputs = [(aval.shape, aval.dtype) for aval in closed.out_avals]
            length = _STEPS_OF_ANY_ROUTINE + (listing.length if listing else len(closed.eqns))
            outline = TraceOutline(structure, outputs, dependencies(closed), listing, length)
            # A module's structure holds markers that would not survive on disk.
            skeleton = structure.unflatten(range(len(outputs)))
            disk.write(self.key, outline._replace(structure=skeleton))
        make_room(self, outline.length, compiled=False)
        return outline

    def staged(self, *inputs: Any) -> list[Any]:
        """The function as JAX's own operations, for transforming."""
        return jax.extend.core.jaxpr_as_fun(self._traced[0].jaxpr)(*inputs)

    def derive(self, how: Hashable, function: Any, specs: Sequence[Spec]) -> "Routine":
        """A transformation of this routine. `how` says which, in plain values."""
        if how not in self.derived:
            routine = Routine(function, specs, self.key and f"{how} of {self.key}")
            routine.is_derived = True
            self.derived.setdefault(how, routine)
        return self.derived[how]

    def compile(self) -> Any:
        if (code := self.compiled) is None:
            make_room(self, self.outline.length, compiled=True)
            with outside_transformations():
                code = kept_executable(self.key) or executable(self._traced[0].lower(), self.key)
            self.compiled = code
        return code

    def __call__(self, *inputs: Any) -> list[Any]:
        self.last_used = next_use()
        if (code := self.compiled) is None:
            return self._uncompiled(inputs)
        if not (listing := self.outline.listing) or listing.work > _SLOW_WORK:
            doing("computing")
        return code(*inputs)

    @property
    def compile_work(self) -> float:
        return tiers.COMPILE_WORK_PER_STEP * self.outline.length

    def _most_work(self) -> float:
        return {"auto": self.compile_work, "always": 0.0, "never": math.inf}[tiers.policy()]

    def suits_numpy(self, calls: float = 1) -> bool:
        """Whether so many more calls cost less on NumPy than compiling does."""
        if not (is_known_jax() and self._most_work()) or self.has_failed:
            return False
        if not (listing := self.outline.listing) or listing.largest > _MOST_ELEMENTS:
            return False
        is_cheap = calls * listing.work < self._most_work()
        return is_cheap and not tiers.has_earned_compiling(self, self.is_derived)

    def on_numpy(self, inputs: Sequence[Any]) -> list[np.ndarray] | None:
        """None if its loops cost more than compiling would, or if the evaluator fails."""
        doing("computing")
        outline = self.outline
        try:
            outputs, work = evaluate(outline.listing, inputs, self._most_work())
            if [(x.shape, x.dtype) for x in outputs] != outline.outputs:
                raise TypeError("The evaluator's results are not of the traced types.")
        except Exception as error:
            note_failure("run a program on NumPy", error)
            return None
        self.usage.work += work
        if task := tiers.current_task():
            task.evaluated[self] = task.evaluated.get(self, 0.0) + work
            task.transformed |= self.is_derived
        return outputs

    @tiers.task("working")
    def _uncompiled(self, inputs: Sequence[Any]) -> list[Any]:
        if self.suits_numpy() and (outputs := self.on_numpy(inputs)) is not None:
            return jax.device_put(outputs)
        code = self.compile()
        doing("computing")
        return code(*inputs)

    def forget(self, compiled: bool) -> None:
        """Drop the compiled code, or else the trace as well."""
        self.compiled, self.usage = None, tiers.Usage()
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
