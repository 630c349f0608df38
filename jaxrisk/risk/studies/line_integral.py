"""A function's change along a line, split by coordinate by integrating its gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Kronrod's seven-point extension of the three-point Gauss rule, on -1 to 1. No node is at an end,
# where a parameter on its bound may have no finite derivative.
_NODES = np.array([0.9604912687080203, 0.7745966692414834, 0.43424374934680254, 0.0])
_KRONROD = np.array(
    [0.10465622602646726, 0.26848808986833345, 0.40139741477596225, 0.45091653865847414]
)
_GAUSS = np.array([0.0, 5 / 9, 0.0, 8 / 9])
_MOST_PANELS = 32
# Halving closes in on a corner, but never on a jump. It stops when so many have gained little.
_PATIENCE, _LEAST_GAIN = 5, 0.7


class Point(NamedTuple):
    """The function at one place on the line, and the absolute error of that value."""

    place: float
    value: float
    error: float


Slopes = Callable[[float], tuple[Point, np.ndarray]]


class Panel(NamedTuple):
    start: Point
    middle: Point
    end: Point
    parts: np.ndarray
    error: float


def _mirrored(half: np.ndarray, sign: int = 1) -> np.ndarray:
    return np.concatenate([sign * half[:-1], half[::-1]])


def _panel(slopes: Slopes, start: Point, end: Point) -> Panel:
    half = (end.place - start.place) / 2
    found = [slopes(start.place + half * (1 + node)) for node in _mirrored(_NODES, -1)]
    rows = np.array([row for _, row in found])
    fine, coarse = (half * _mirrored(weights) @ rows for weights in (_KRONROD, _GAUSS))
    gap = end.value - start.value - fine.sum()
    error = np.abs(fine - coarse).max() + max(abs(gap) - start.error - end.error, 0.0)
    # The parts take up the gap by their sizes, so that they add up to the change.
    sizes = np.abs(fine) if np.any(fine) else np.ones(len(fine))
    return Panel(start, found[len(found) // 2][0], end, fine + gap * sizes / sizes.sum(), error)


def integrate(slopes: Slopes, start: Point, end: Point, atol: float) -> tuple[np.ndarray, float]:
    """The parts, and the absolute error that the integration adds to them.

    `slopes(t)` gives the function at `t`, and each coordinate's part of its derivative in `t`.
    """
    panels = [_panel(slopes, start, end)]
    errors = [np.inf] * _PATIENCE + [panels[0].error]
    while len(panels) < _MOST_PANELS and atol < errors[-1] < _LEAST_GAIN * errors[-1 - _PATIENCE]:
        worst = panels.pop(int(np.argmax([panel.error for panel in panels])))
        panels += _panel(slopes, worst.start, worst.middle), _panel(slopes, worst.middle, worst.end)
        errors.append(sum(panel.error for panel in panels))
    return np.sum([panel.parts for panel in panels], axis=0), errors[-1]
