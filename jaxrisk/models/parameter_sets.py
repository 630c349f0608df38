"""A few weighted points that stand for correlated normal errors."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

# With fewer nodes a variable, a grid does not reach far enough, and a sample does better.
_FEWEST_NODES = 5
# A sample is this much wider in the direction that matters most, and is weighted back.
_WIDENING = 1.6
# One variable gets even steps out to this many standard errors.
_REACH = 5.0
# What is left of a variable that others determine, after correlations were rounded for a file.
_NO_VARIANCE = 1e-7
Correlation = tuple[tuple[float, ...], ...] | None
Direction = tuple[float, ...] | None


class ParameterSets(NamedTuple):
    """`scores` has a row for each set, in standard errors. The weights sum to 1."""

    scores: np.ndarray
    weights: np.ndarray


def _root(correlation: np.ndarray) -> np.ndarray:
    """Cholesky's, without the columns of variables that earlier ones determine."""
    rest, columns = correlation.copy(), []
    for place in range(len(rest)):
        if rest[place, place] > _NO_VARIANCE:
            columns.append(column := rest[:, place] / np.sqrt(rest[place, place]))
            rest -= np.outer(column, column)
    return np.column_stack(columns)


def _line(count: int) -> ParameterSets:
    scores = np.linspace(-_REACH, _REACH, count)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    return ParameterSets((scores / np.sqrt(weights @ scores**2))[:, None], weights)


def _grid(nodes: int, variables: int) -> ParameterSets:
    """Gauss-Hermite's, turned so that each parameter takes many values and not only `nodes`."""
    scores, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=variables)))
    halves = np.arange(variables) + 0.5
    turn = np.sqrt(2 / variables) * np.cos(np.pi * np.outer(halves, halves) / variables)
    points, weights = scores[index] @ turn, (weights / weights.sum())[index].prod(axis=1)
    # The far corners weigh nothing, and would only find tails that have no mean.
    near = np.linalg.norm(points, axis=1) < _REACH + 0.5
    return ParameterSets(points[near], weights[near] / weights[near].sum())


def _mirrored_hypercube(count: int, variables: int) -> ParameterSets:
    """A Latin hypercube and its mirror image, with exactly unit covariance.

    The first variable is evenly stratified, and reaches furthest.
    """
    from scipy.special import ndtri

    half = max(count // 2, 2 * variables)
    # NumPy promises this generator's stream for ever, so a saved model keeps its points.
    random = np.random.RandomState(0)
    sizes = ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    scores = np.column_stack([random.permutation(sizes) for _ in range(variables)])
    scores *= random.choice([-1, 1], scores.shape)
    weights = np.exp((1 - _WIDENING**2) * scores[:, 0] ** 2 / 2)
    weights /= weights.sum()
    scores = np.linalg.solve(np.linalg.cholesky(scores.T * weights @ scores), scores.T).T
    return ParameterSets(np.vstack([scores, -scores]), np.tile(weights / 2, 2))


def _turned(scores: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Reflected so that the first variable lies along a direction."""
    normal = direction.copy()
    normal[0] += np.copysign(np.linalg.norm(direction), direction[0])
    return scores - 2 * np.outer(scores @ normal, normal) / (normal @ normal or 1.0)


def fits_a_grid(variables: int, count: int) -> bool:
    return _FEWEST_NODES**variables <= count


@functools.lru_cache(maxsize=256)
def parameter_sets(
    size: int, correlation: Correlation, count: int, direction: Direction
) -> ParameterSets:
    """At most `count` sets, or four for each variable: a grid if it fits, or else a sample."""
    root = _root(np.eye(size) if correlation is None else np.array(correlation, float))
    variables = root.shape[1]
    if variables == 1:
        found = _line(count)
    elif fits_a_grid(variables, count):
        found = _grid(int(count ** (1 / variables) + 1e-9), variables)
    else:
        found = _mirrored_hypercube(count, variables)
        if direction is not None:
            found = found._replace(scores=_turned(found.scores, np.array(direction) @ root))
    return found._replace(scores=found.scores @ root.T)
