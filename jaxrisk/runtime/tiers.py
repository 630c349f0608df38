"""When to compile. It is decided by counted work and never by the clock, so that a script gives
the same digits each time. The unit of work is one NumPy operation on a small array.
"""

import contextlib
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Literal, Protocol, TypeVar, cast

from jaxrisk.runtime import waiting
from jaxrisk.runtime.staging import is_transformed

Function = TypeVar("Function", bound=Callable[..., Any])
Policy = Literal["auto", "always", "never"]

# Measured: XLA compiles an operation in the time that NumPy runs it this often.
COMPILE_WORK_PER_STEP = 800
# Work that has gone on for this share of the cost of compiling is likely to go on as long again.
_SHARE_EARNED = 0.4
# About a second of compiling. Under `grad` a longer wait must be earned that many times over.
_SHORT_WAIT, _MOST_TIMES_OVER = 400_000, 8
# So many tasks, with no more than so many others between any two, are a loop.
CALLS_IN_A_LOOP, _MOST_BETWEEN = 12, 16
# A loop of plain calls is compiled ahead of its earnings, if that takes no more than this work.
_MOST_ADVANCED = 6000 * COMPILE_WORK_PER_STEP
# A compiled call costs a good part of this much work too.
_TOO_QUICK_TO_GAIN = 150


@dataclasses.dataclass
class Usage:
    """The `work` done on NumPy so far, and a `streak` of calls that ended in task `last_task`."""

    work: float = 0.0
    streak: int = 0
    last_task: int = 0

    def count_call(self) -> None:
        is_recent = 0 <= _state.tasks_begun - self.last_task <= _MOST_BETWEEN + 1
        self.streak, self.last_task = 1 + self.streak * is_recent, _state.tasks_begun


class Compilable(Protocol):
    usage: Usage

    @property
    def compile_work(self) -> float: ...

    def compile(self) -> None: ...


@dataclasses.dataclass
class UserCall:
    """One call by the user: each routine's work on NumPy, and the versions of the user's code."""

    evaluated: dict[Compilable, float] = dataclasses.field(default_factory=dict)
    versions: dict[Hashable, Any] = dataclasses.field(default_factory=dict)
    transformed: bool = False
    is_loop: bool = False


class _State(threading.local):
    task: UserCall | None = None
    policy: Policy | None = None
    tasks_begun: int = 0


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


def current_task() -> UserCall | None:
    return _state.task


def count_as_loop() -> None:
    """For a caller that has counted its own calls, and has just changed routines."""
    if _state.task is not None:
        _state.task.is_loop = True


def task(name: str) -> Callable[[Function], Function]:
    """Make a function count as one call, however many programs it runs, and name its waits."""

    def decorate(function: Function) -> Function:
        @functools.wraps(function)
        def run(*args: Any, **kwargs: Any) -> Any:
            if _state.task is not None:
                return function(*args, **kwargs)
            _state.task = own = UserCall(transformed=is_transformed())
            _state.tasks_begun += 1
            waiting.begin(name)
            try:
                result = function(*args, **kwargs)
                if own.evaluated:
                    _compile_if_loop(own)
                return result
            finally:
                _state.task = None
                waiting.end()

        return cast(Function, run)

    return decorate


def has_earned_compiling(routine: Compilable, is_derived: bool) -> bool:
    """Whether NumPy has cost enough. An optimiser is stopped for long only once it has run long."""
    share = _SHARE_EARNED
    if is_derived or (_state.task is not None and _state.task.transformed):
        share = min(max(routine.compile_work / _SHORT_WAIT, 1), _MOST_TIMES_OVER)
    return policy() == "auto" and routine.usage.work >= share * routine.compile_work


def _compile_if_loop(done: UserCall) -> None:
    """Models share some routines, so a task is repeated only if all of its routines are.

    A loop under `grad` is an optimiser's, and seldom lasts the hundreds of steps that would pay.
    """
    for routine in done.evaluated:
        routine.usage.count_call()
        routine.usage.streak *= not done.transformed
    is_loop = done.is_loop and len(done.evaluated) == 1 and not done.transformed
    if (
        policy() == "auto"
        and (is_loop or all(routine.usage.streak >= CALLS_IN_A_LOOP for routine in done.evaluated))
        and sum(done.evaluated.values()) > _TOO_QUICK_TO_GAIN
        and sum(routine.compile_work for routine in done.evaluated) <= _MOST_ADVANCED
    ):
        for routine in list(done.evaluated):
            routine.compile()
