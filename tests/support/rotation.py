"""A share of the slow tests: as many as fit in a time, in an order that a seed fixes."""

import collections
import math
import os
import random
import signal
import threading
import time

import pytest

_DEADLINE = pytest.StashKey[float]()
# Seconds: enough for most slow tests that begin just before the deadline.
_GRACE = 60


def shuffled(names, seed):
    """A test with n cases comes up about sqrt(n) times as often as a test with one."""
    sizes = collections.Counter(name.partition("[")[0] for name in names)

    def turn(name):
        return random.Random(f"{seed} {name}").random() * math.sqrt(sizes[name.partition("[")[0]])

    return sorted(names, key=turn)


def pytest_addoption(parser):
    parser.addoption("--seed", help="run the tests in an order that this text fixes")
    parser.addoption("--seconds", type=float, help="skip the tests not begun within this time")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if (seed := config.getoption("--seed")) is not None:
        places = {name: i for i, name in enumerate(shuffled([x.nodeid for x in items], seed))}
        items.sort(key=lambda item: places[item.nodeid])


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if (seconds := item.config.getoption("--seconds")) is not None:
        deadline = item.config.stash.setdefault(_DEADLINE, time.monotonic() + seconds)
        if time.monotonic() > deadline:
            pytest.skip("left for a run with another seed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A test that is still running well past the deadline is left too, so the time is bounded."""
    deadline = item.config.stash.get(_DEADLINE, None)
    if deadline is None or threading.current_thread() is not threading.main_thread():
        return (yield)
    # The alarm signal is pytest-timeout's.
    signal.signal(signal.SIGUSR1, lambda *_: pytest.skip("too long for the time that was left"))
    timer = threading.Timer(
        deadline + _GRACE - time.monotonic(), os.kill, [os.getpid(), signal.SIGUSR1]
    )
    timer.start()
    try:
        return (yield)
    finally:
        timer.cancel()
