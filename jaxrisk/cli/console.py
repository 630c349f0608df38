"""Messages for the person at the terminal. They go to standard error, and results never do."""

import argparse
import contextlib
import re
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

OK, BAD_INPUT, NOT_OK, INTERRUPTED, CLOSED_PIPE = 0, 2, 3, 130, 141

_OPTION = re.compile(
    r"`(sheet|header|rows|delimiter|decimal|encoding|blank|columns|date|date_order|censored|limits)"
    r"=([^`]*)`"
)


def _flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    if value == "{}":
        return "--uncensored"
    value = re.sub(r'^\{"(.*)": "(.*)"\}$', r'"\1=\2"', value)
    value = re.sub(r'^"([\w.,=-]+)"$', r"\1", value)
    return f"--{name.replace('_', '-')} {'NAME' if value == '...' else value}"


def say(message: str, label: str = "") -> None:
    """Print a message, with the Python options that it mentions spelt as flags."""
    text = _OPTION.sub(_flag, message)
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    print(f"{label}: {text}" if label else text, file=sys.stderr)


def tell(options: argparse.Namespace, *messages: str) -> None:
    for message in () if options.quiet else messages:
        say(message)


def wants_progress(options: argparse.Namespace) -> bool:
    return options.progress or (not options.quiet and sys.stderr.isatty())


@contextlib.contextmanager
def working(options: argparse.Namespace, task: str) -> Iterator[Callable[[str], Any]]:
    """Show a task and its running time. Yields a function that names the current step."""
    if not wants_progress(options):
        yield str
        return
    from tqdm import tqdm

    done = threading.Event()
    with tqdm(desc=task, bar_format="{desc} [{elapsed}]", leave=False) as line:

        def tick() -> None:
            while not done.wait(1):
                line.refresh()

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield lambda step: line.set_description_str(f"{task}: {step.lower()}")
        finally:
            done.set()
            clock.join()
