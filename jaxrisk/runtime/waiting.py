"""A line that says what a long wait is for, in a terminal or a notebook."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from jaxrisk.runtime.progress import is_watched

PATIENCE = 2.0


class _Line(threading.Thread):
    def __init__(self, task: str, began: float) -> None:
        super().__init__(daemon=True)
        self.task, self.began, self.step, self.over = task, began, "", threading.Event()

    def run(self) -> None:
        width, pause = 0, self.began + PATIENCE - time.monotonic()
        with contextlib.suppress(OSError, ValueError):
            while not self.over.wait(pause):
                text = f"jaxrisk: {self.task}: {self.step} [{time.monotonic() - self.began:.0f} s]"
                width, pause = max(width, len(text)), PATIENCE / 2
                print(f"\r{text:{width}}", end="", file=sys.stderr, flush=True)
            if width:
                print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


class _Wait(threading.local):
    task: str | None = None
    began: float = 0.0
    line: _Line | None = None
    listener: Callable[[str], Any] | None = None


_wait = _Wait()


def begin(task: str) -> None:
    _wait.task, _wait.began = task, time.monotonic()


def end() -> None:
    _wait.task = None
    if (line := _wait.line) is not None:
        _wait.line = None
        line.over.set()
        line.join()


def doing(step: str) -> None:
    """Name a step that may be slow. Quick calls never get here, and so start no thread."""
    if _wait.listener is not None:
        _wait.listener(step)
    elif _wait.line is not None:
        _wait.line.step = step
    elif _wait.task and is_watched():
        _wait.line = _Line(_wait.task, _wait.began)
        _wait.line.step = step
        _wait.line.start()


@contextlib.contextmanager
def told_to(listener: Callable[[str], Any] = id) -> Iterator[None]:
    """For a caller that shows its own progress, or was asked to show none."""
    before, _wait.listener = _wait.listener, listener
    try:
        yield
    finally:
        _wait.listener = before
