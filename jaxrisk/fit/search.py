"""Where EM starts: too many components at first, then merged a pair at a time.

The square root of a gamma variable has a spread that hardly depends on its shape. Components with
one scale are therefore equal balls among the roots of the losses, and distances are taken there.
"""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxrisk.fit.em import EM, State
from jaxrisk.fit.expectation import MixtureEstimate, Statistics
from jaxrisk.fit.losses import Losses

_PAIRS_TRIED = 3
_SCALES_TRIED = (0.5, 0.65, 0.8, 0.9, 1.0, 1.1, 1.25, 1.5)
# With more shapes than this, trying each one's neighbours costs more than it gains.
_MOST_SHAPES_NUDGED = 64


def _likeliest(states: Iterable[State]) -> State:
    return max(states, key=lambda state: state.likelihood)


def _clusters(points: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Labels from greedy k-means++ seeding. There are fewer if the distinct points run out."""
    labels = np.zeros(len(points), int)
    nearest = np.sum((points - points[random.integers(len(points))]) ** 2, axis=1)
    for label in range(1, count):
        if not nearest.any():
            break
        seeds = points[random.choice(len(points), 3, p=nearest / nearest.sum())]
        distances = [np.sum((points - seed) ** 2, axis=1) for seed in seeds]
        distance = min(distances, key=lambda each, best=nearest: np.minimum(each, best).sum())
        labels[distance < nearest] = label
        nearest = np.minimum(distance, nearest)
    return labels


def first_state(em: EM, losses: Losses, count: int, random: np.random.Generator) -> State:
    amounts, zeros = losses.amounts, losses.amounts == 0
    roots = np.sqrt(amounts)
    points = np.hstack([roots / np.maximum(roots.std(axis=0), 1e-6), zeros[:, zeros.any(axis=0)]])
    labels = _clusters(points, count, random)

    def sums(cells: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(labels, column) for column in cells.T], axis=1)

    logs = np.log(np.where(zeros, 1.0, amounts))
    mixture = em.best_for(Statistics(sums(zeros), sums(~zeros), sums(logs), amounts.sum(axis=0)))
    # EM never moves a probability away from exactly 0 or 1.
    return em.evaluate(mixture._replace(zero=0.9 * mixture.zero + 0.1 * zeros.mean(axis=0)))


def with_each_split(em: EM, state: State, random: np.random.Generator) -> State:
    """Twice the components. EM pulls apart the halves of any that covered two clusters."""
    shapes, scales, weights, zero = state.mixture
    apart = random.normal(size=shapes.shape)
    apart *= 0.4 / np.linalg.norm(apart, axis=1, keepdims=True) / np.sqrt(shapes + 1)
    shapes = np.vstack([shapes * np.exp(apart), shapes * np.exp(-apart)])
    return em.evaluate(
        MixtureEstimate(shapes, scales, np.tile(weights / 2, 2), np.tile(zero, (2, 1)))
    )


def with_one_fewer(em: EM, state: State) -> State:
    """The likeliest merger among the closest pairs and the pairs that are cheapest to merge."""
    shapes, _, weights, zero = state.mixture
    left, right = np.triu_indices(state.count, 1)
    roots, angles, kept = np.sqrt(shapes), np.arcsin(np.sqrt(zero)), 1 - zero
    apart = np.minimum(kept[left], kept[right]) * (roots[left] - roots[right]) ** 2
    distance = np.sum(apart + (angles[left] - angles[right]) ** 2, axis=1)
    cost = distance * weights[left] * weights[right] / (weights[left] + weights[right] + 1e-300)
    pairs = np.union1d(np.argsort(distance)[:_PAIRS_TRIED], np.argsort(cost)[:_PAIRS_TRIED])
    merged = (_merged(state.statistics, left[pair], right[pair]) for pair in pairs)
    return _likeliest(em.evaluate(em.best_for(statistics)) for statistics in merged)


def _merged(statistics: Statistics, left: Any, right: Any) -> Statistics:
    zeros, positives, logs = (
        np.vstack([np.delete(each, [left, right], axis=0), each[left] + each[right]])
        for each in statistics[:3]
    )
    return Statistics(zeros, positives, logs, statistics.totals)


def with_whole_shapes(em: EM, state: State) -> State:
    """The likeliest of several roundings, since EM itself seldom moves a whole shape."""
    mixture = state.mixture

    def rounded(factor: float) -> State:
        scales = np.maximum(factor * mixture.scales, em.least_scales)
        shapes = np.maximum(np.round(mixture.shapes * mixture.scales / scales), 1.0)
        start = em.evaluate(mixture._replace(shapes=shapes, scales=scales), whole=True)
        return em.step(em.step(start))

    return _likeliest(map(rounded, _SCALES_TRIED))


def with_shapes_nudged(em: EM, state: State, least_gain: float) -> State:
    """Move each whole shape by one for as long as that raises the likelihood."""
    if state.mixture.shapes.size > _MOST_SHAPES_NUDGED:
        return state
    moves = list(itertools.product(np.ndindex(state.mixture.shapes.shape), (1, -1)))
    for _ in range(20):
        before = state
        for place, change in moves:
            shapes = state.mixture.shapes.copy()
            shapes[place] = max(shapes[place] + change, 1)
            start = em.evaluate(state.mixture._replace(shapes=shapes), whole=True)
            trial = em.run(start, 1, least_gain)
            if trial.likelihood > state.likelihood + least_gain:
                state = trial._replace(history=(*state.history, trial.likelihood))
        if state is before:
            break
    return state
