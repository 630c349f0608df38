"""The sets that parameters live in, and what a value outside one probably meant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Domain(NamedTuple):
    """A test written with operators alone, so that it runs on NumPy and JAX arrays alike."""

    holds: Callable[[Any], Any]
    requirement: str
    hint: Callable[[float], str] = lambda value: ""


def _percent_hint(value: float) -> str:
    return f"If that is a percentage, write {value / 100:.12g}." if 1 < value <= 100 else ""


def _whole_hint(value: float) -> str:
    if not 0 < value < np.inf:
        return ""
    return f"Use {int(value)} or {int(value) + 1}, or Poisson({value:g}) for an average count."


REAL = Domain(lambda x: abs(x) < np.inf, "a finite number")
POSITIVE = Domain(lambda x: (x > 0) & (x < np.inf), "positive and finite")
NONNEGATIVE = Domain(lambda x: (x >= 0) & (x < np.inf), "zero or more, and finite")
LIMIT = Domain(lambda x: x >= 0, "zero or more (inf for none)")
PROBABILITY = Domain(lambda x: (x >= 0) & (x <= 1), "between 0 and 1", _percent_hint)
LEVEL = Domain(lambda x: (x > 0) & (x < 1), "strictly between 0 and 1", _percent_hint)
WHOLE = Domain(
    lambda x: (x >= 0) & (x < np.inf) & (x == x.round()),
    "a whole number, zero or more",
    _whole_hint,
)
NAMED = {
    "real": REAL,
    "positive": POSITIVE,
    "nonnegative": NONNEGATIVE,
    "probability": PROBABILITY,
    "whole": WHOLE,
}
