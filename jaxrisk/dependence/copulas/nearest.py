"""Repairing a matrix that is not positive semi-definite."""

import numpy as np
import scipy

from jaxrisk.dependence.copulas.correlation import SLACK, matrix_conditions, tidied
from jaxrisk.dependence.copulas.elliptical import Correlations
from jaxrisk.dependence.copulas.named_matrix import CorrelationMatrix, Names, as_matrix
from jaxrisk.dependence.copulas.ranks import from_ranks

_MOST_STEPS, _MOST_NAMED = 2000, 3


def _nearest(matrix: np.ndarray) -> np.ndarray:
    """The nearest semi-definite matrix with the same diagonal, by the problem's smooth dual."""

    def positive_part(shifts: np.ndarray) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix + np.diag(shifts))
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def dual(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        part = positive_part(shifts)
        # The distance moved keeps its digits near the solution, as the part's own norm does not.
        gaps = part.diagonal() - matrix.diagonal()
        return shifts @ gaps - np.sum((part - matrix) ** 2) / 2, gaps

    options = {"maxiter": _MOST_STEPS, "ftol": 0.0, "gtol": 1e-11}
    start = np.zeros(len(matrix))
    part = positive_part(
        scipy.optimize.minimize(dual, start, (), "L-BFGS-B", True, options=options).x
    )
    scales = np.sqrt(matrix.diagonal() / part.diagonal())
    return part * scales * scales[:, None]


def _changes(before: np.ndarray, after: np.ndarray, least: float, names: Names) -> str:
    rows, columns = np.triu_indices(len(before), 1)
    moves = np.abs(after - before)[rows, columns]
    largest = [
        f"{names[i] if names else i} with {names[j] if names else j} from {before[i, j]:.4g} to "
        f"{after[i, j]:.4g}"
        for k in np.argsort(-moves, kind="stable")[:_MOST_NAMED]
        for i, j in [(rows[k], columns[k])]
    ]
    return (
        f"The smallest eigenvalue was {least:.3g}. The correlations moved by at most "
        f"{moves.max():.3g}, and by {np.linalg.norm(after - before):.3g} in the Frobenius norm. "
        f"The largest changes: {'; '.join(largest)}."
    )


def nearest_correlation(
    matrix: Correlations, *, rank: str | None = None, least_eigenvalue: float = 0.0
) -> CorrelationMatrix:
    """The valid correlation matrix with the least sum of squared changes (Higham 2002).

    Args:
        matrix: In any form that `GaussianCopula` takes.
        rank: With "kendall" or "spearman", the entries are first turned into a Gaussian copula's
            correlations.
        least_eigenvalue: From 0 up to 1. A repaired matrix is singular unless this is above zero.

    Returns:
        A NumPy array that keeps any `names`, and whose `note` says what changed.

    Example:
        >>> repaired = rk.nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
        >>> print(f"{repaired[0, 1]:.4f}")
        0.7607
    """
    if not 0 <= least_eigenvalue < 1:
        raise ValueError(f"least_eigenvalue must be from 0 up to 1, but is {least_eigenvalue!r}.")
    given = as_matrix(matrix)
    values = np.asarray(given)
    if not (largest := np.abs(values).max()) <= 1 + 1e-4 and np.allclose(values.diagonal(), 1):
        raise ValueError(f"A correlation lies between -1 and 1, but one is {largest:.12g}.")
    *of_form, _ = matrix_conditions(np.nan_to_num(values), given.names)
    for holds, explain in of_form:
        if not np.all(holds):
            raise ValueError(f"nearest_correlation: {explain()}")
    values = tidied(values if rank is None else np.asarray(from_ranks(values, rank)))
    if (least := np.linalg.eigvalsh(values)[0]) >= least_eigenvalue - SLACK:
        return CorrelationMatrix.of(values, given.names, "The matrix was valid, and is unchanged.")
    found = tidied(_nearest(values - least_eigenvalue * np.eye(len(values))))
    return CorrelationMatrix.of(found, given.names, _changes(values, found, least, given.names))
