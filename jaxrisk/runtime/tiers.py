"""When to compile. Programs start on NumPy; a task that is repeated has all of its compiled."""

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar, cast

from jaxrisk.runtime import waiting

Function = TypeVar("Function", bound=Callable[..., Any])
Policy = Literal["auto", "always", "never"]

# So many calls, each within so many seconds of the last, are a loop and not a person's edits.
CALLS_IN_A_LOOP, PAUSE = 8, 2.0
# A compiled call takes a good part of this many seconds too.
_TOO_QUICK_TO_GAIN = 3e-4
# A loop is stopped for so many seconds of compiling. A longer stop must first have been earned, by
# this share of it spent on NumPy.
_LONGEST_STOP, _SHARE_EARNED = 15.0, 0.5


class _State(threading.local):
    evaluated: dict[Any, float] | None = None
    policy: Policy | None = None
    compiled_for: float = 0.0


_state = _State()


def policy() -> Policy:
    chosen = _state.policy or os.environ.get("JAXRISK_COMPILE") or "auto"
    if chosen not in ("auto", "always", "never"):
        raise ValueError(f"JAXRISK_COMPILE must be auto, always or never, but is {chosen!r}.")
    return chosen


@contextlib.contextmanager
def compiling(chosen: Policy) -> Iterator[None]:
    """Override `JAXRISK_COMPILE` in this thread."""
    before, _state.policy = _state.policy, chosen
    try:
        yield
    finally:
        _state.policy = before


def _clock() -> float:
    return time.monotonic() - _state.compiled_for


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """Compiling one task of a loop is no pause for the others."""
    began = time.monotonic()
    try:
        yield
    finally:
        _state.compiled_for += time.monotonic() - began


def task(name: str) -> Callable[[Function], Function]:
    """Make a function count as one call, however many programs it runs, and name its waits."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            if _state.evaluated is not None:
                return function(*args, **kwargs)
            _state.evaluated, began = {}, _clock()
            waiting.begin(name)
            try:
                result = function(*args, **kwargs)
                if _state.evaluated:
                    _compile_if_repeated(_state.evaluated, began)
                return result
            finally:
                _state.evaluated = None
                waiting.end()

        return cast(Function, run)

    return decorate


def note_evaluation(routine: Any, seconds: float) -> None:
    assert _state.evaluated is not None
    _state.evaluated[routine] = _state.evaluated.get(routine, 0.0) + seconds


def _compile_if_repeated(evaluated: dict[Any, float], began: float) -> None:
    """Models share some routines, so a task is repeated only if all of its routines are."""
    for routine in evaluated:
        routine.streak = routine.streak + 1 if began - routine.last_evaluated < PAUSE else 1
        routine.last_evaluated = _clock()
    if policy() != "auto" or any(routine.streak < CALLS_IN_A_LOOP for routine in evaluated):
        return
    stop = sum(routine.compile_seconds for routine in evaluated)
    earned = sum(routine.spent for routine in evaluated) > _SHARE_EARNED * stop
    if sum(evaluated.values()) > _TOO_QUICK_TO_GAIN and (stop < _LONGEST_STOP or earned):
        for routine in list(evaluated):
            routine.compile()
