"""A few weighted points that stand for correlated normal errors."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

# Seven nodes reach 3.75 standard errors. More would only find tails that have no mean.
_MOST_NODES, _FEWEST_NODES = 7, 4
# What is left of a variable that others determine, after correlations were rounded for a file.
_NO_VARIANCE = 1e-7
Correlation = tuple[tuple[float, ...], ...] | None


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


def _grid(nodes: int, variables: int) -> ParameterSets:
    scores, weights = np.polynomial.hermite_e.hermegauss(nodes)
    index = np.array(list(itertools.product(range(nodes), repeat=variables)))
    return ParameterSets(scores[index], (weights / weights.sum())[index].prod(axis=1))


def _mirrored_hypercube(count: int, variables: int) -> ParameterSets:
    """A Latin hypercube and its mirror image, turned to have exactly unit covariance."""
    from scipy.special import ndtri

    half = max(count // 2, 2 * variables)
    # NumPy promises this generator's stream for ever, so a saved model keeps its points.
    random = np.random.RandomState(0)
    sizes = ndtri(0.5 + (np.arange(half) + 0.5) / (2 * half))
    scores = np.column_stack([random.permutation(sizes) for _ in range(variables)])
    scores *= random.choice([-1, 1], scores.shape)
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    scores = left @ right * np.sqrt(half)
    return ParameterSets(np.vstack([scores, -scores]), np.full(2 * half, 0.5 / half))


@functools.lru_cache(maxsize=256)
def parameter_sets(size: int, correlation: Correlation, count: int) -> ParameterSets:
    """About `count` sets at most: a Gauss-Hermite grid if it fits, and otherwise a sample.

    Either has exactly the normal law's moments up to the third.
    """
    root = _root(np.eye(size) if correlation is None else np.array(correlation, float))
    variables = root.shape[1]
    nodes = min(int(count ** (1 / variables) + 1e-9), _MOST_NODES)
    found = (
        _grid(nodes, variables) if nodes >= _FEWEST_NODES else _mirrored_hypercube(count, variables)
    )
    return found._replace(scores=found.scores @ root.T)
