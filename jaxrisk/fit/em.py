"""EM iterations, sped up by extrapolation that is kept only where it raises the likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.fit.expectation import MixtureEstimate, Statistics, expect, in_blocks
from jaxrisk.fit.losses import Losses
from jaxrisk.fit.maximisation import maximise, round_shapes

# Below this many rows compiling costs more than iterating, so all counts share one padding.
_FEW_ROWS = 1 << 13
_LONGEST_LEAP = 1024.0


class State(NamedTuple):
    """A mixture, its statistics, and the log-likelihood after each iteration that led to it."""

    mixture: MixtureEstimate
    statistics: Statistics
    history: tuple[float, ...]
    whole: bool = False
    converged: bool = False

    @property
    def likelihood(self) -> float:
        return self.history[-1]

    @property
    def count(self) -> int:
        return len(self.mixture.weights)


class EM:
    """The compiled E and M steps on one data set. Components are padded to a few fixed counts."""

    def __init__(self, losses: Losses, least_scales: np.ndarray, tick: Callable[[], Any]) -> None:
        self.rows = len(losses.amounts)
        self.least_scales = least_scales
        self._blocks = in_blocks(losses)
        self._tick = tick

    def _padded(self, values: Any, fill: float) -> np.ndarray:
        unit = 48 if self.rows <= _FEW_ROWS else 8 if len(values) <= 24 else 16
        return np.concatenate([values, np.full((-len(values) % unit, *values.shape[1:]), fill)])

    def evaluate(self, mixture: MixtureEstimate, whole: bool = False) -> State:
        shapes, scales, weights, zero = mixture
        pad = self._padded
        padded = MixtureEstimate(pad(shapes, 1.0), scales, pad(weights, 0.0), pad(zero, 0.0))
        likelihood, (*sums, totals) = jax.device_get(expect(padded, self._blocks))
        zeros, positives, logs = (each[: len(weights)] for each in sums)
        statistics = Statistics(zeros, positives, logs, totals)
        return State(mixture, statistics, (float(np.nan_to_num(likelihood, nan=-np.inf)),), whole)

    def best_for(self, statistics: Statistics, whole_shapes: Any = None) -> MixtureEstimate:
        zeros, positives, logs = (self._padded(each, 0.0) for each in statistics[:3])
        padded = Statistics(zeros, positives, logs, statistics.totals)
        best = maximise(padded, self.least_scales)
        if whole_shapes is not None:
            best = round_shapes(best, padded, self.least_scales, self._padded(whole_shapes, 1.0))
        shapes, scales, weights, zero = jax.device_get(best)
        count = len(statistics.zeros)
        return MixtureEstimate(shapes[:count], scales, weights[:count], zero[:count])

    def _next(self, state: State) -> MixtureEstimate:
        return self.best_for(state.statistics, state.mixture.shapes if state.whole else None)

    def step(self, state: State) -> State:
        return self.evaluate(self._next(state), state.whole)

    def _iterate(self, state: State, reach: float) -> tuple[State, float]:
        """Two EM steps, a leap along their curve (Varadhan and Roland's SQUAREM), and a third."""
        first = self.step(state)
        second = self._next(first)
        leap, length = _extrapolate(state.mixture, first.mixture, second, reach)
        leap = leap._replace(
            shapes=second.shapes if state.whole else leap.shapes,
            scales=np.maximum(leap.scales, self.least_scales),
        )
        landed = self.evaluate(leap, state.whole)
        if not landed.likelihood >= first.likelihood:
            return self.evaluate(second, state.whole), max(1.0, length / 4)
        return self.step(landed), min(4 * reach if length == reach else reach, _LONGEST_LEAP)

    def run(self, state: State, iterations: int, least_gain: float) -> State:
        """Iterate until two iterations in a row gain less than `least_gain`."""
        history, reach, quiet = list(state.history), 4.0, 0
        for _ in range(iterations):
            state, reach = self._iterate(state, reach)
            quiet = quiet + 1 if abs(state.likelihood - history[-1]) < least_gain else 0
            history.append(state.likelihood)
            self._tick()
            if quiet == 2:
                break
        return state._replace(history=tuple(history), converged=quiet == 2)


def _unbounded(mixture: MixtureEstimate) -> list[np.ndarray]:
    shapes, scales, weights, zero = mixture
    return [np.log(shapes), np.log(scales), np.sqrt(weights), np.arcsin(np.sqrt(zero))]


def _extrapolate(
    start: MixtureEstimate, first: MixtureEstimate, second: MixtureEstimate, reach: float
) -> tuple[MixtureEstimate, float]:
    path = list(zip(_unbounded(start), _unbounded(first), _unbounded(second), strict=True))
    moved = sum(np.sum((b - a) ** 2) for a, b, _ in path)
    bent = sum(np.sum((c - 2 * b + a) ** 2) for a, b, c in path)
    length = float(np.clip(np.sqrt(moved / (bent + 1e-300)), 1.0, reach))
    shapes, scales, roots, angles = (
        np.clip(a + 2 * length * (b - a) + length**2 * (c - 2 * b + a), -20, 20) for a, b, c in path
    )
    weights = roots**2 / np.sum(roots**2)
    return MixtureEstimate(np.exp(shapes), np.exp(scales), weights, np.sin(angles) ** 2), length
