"""Messages for the person at the terminal. They go to standard error, and results never do."""

import argparse
import contextlib
import re
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

OK, BAD_INPUT, NOT_OK, INTERRUPTED, CLOSED_PIPE = 0, 2, 3, 130, 141

_PLACEHOLDERS = {
    "NAME": "sheet header rows delimiter decimal encoding blank columns date_order censored limits "
    "count sample misfits kind secondary",
    "NAME=VALUE": "roles where",
    "COLUMN": "amount line date combine",
    "AMOUNT": "cap threshold tail_from",
    "FILE": "exposures curve severity",
    "RATE": "loss_ratio",
    "YEAR": "to_year",
    "N": "years claims_per_year mixing_cv inflation trend per_event",
}
_OPTIONS = {name: shown for shown, names in _PLACEHOLDERS.items() for name in names.split()}
_OPTION = re.compile(rf"`({'|'.join(_OPTIONS)})=([^`]*)`")


def _flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    if value == "{}":
        return "--uncensored"
    if value == "False":
        return f"--no-{name}"
    value = re.sub(r'^\{"(.*)": "(.*)"\}$', r'"\1=\2"', value)
    value = re.sub(r'^"([\w.,=-]+)"$', r"\1", value)
    value = {"...": _OPTIONS[name], "True": ""}.get(value, value)
    return f"--{name.replace('_', '-')} {value}".rstrip()


def with_flags(message: str) -> str:
    """The message, with the Python options that it mentions spelt as flags."""
    return _OPTION.sub(_flag, message)


def say(message: str, label: str = "") -> None:
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in with_flags(message))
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
