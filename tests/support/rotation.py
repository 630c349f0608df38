"""A share of the slow tests: as many as fit in a time, in an order that a seed fixes.

A test that has begun is never skipped: it runs to its end, or fails at the usual timeout.
"""

import collections
import math
import random
import time

import pytest

_DEADLINE = pytest.StashKey[float]()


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
