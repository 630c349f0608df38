"""Correlations between normal scores, written as loadings on independent factors."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import SUM_TOLERANCE, Condition, is_traced, on_host

Matrix = TypeVar("Matrix", Array, np.ndarray)

# Round-off in a correlation matrix may take an eigenvalue this far below zero.
SLACK = 1e-9
# Keeps the gradient of a square root finite at independence.
_LEAST_CORRELATION = 1e-14


def tidied(matrix: Matrix) -> Matrix:
    """The matrix made exactly symmetric, with ones on its diagonal."""
    identity = np.eye(len(matrix))
    return (matrix + matrix.T) / 2 * (1 - identity) + identity


def least_eigenvalue(matrix: Matrix) -> Array | np.ndarray:
    if is_traced(matrix):
        return jnp.linalg.eigvalsh(tidied(stop_gradient(matrix)))[0]
    return np.linalg.eigvalsh(tidied(np.asarray(matrix)))[0]


def _indefinite(matrix: np.ndarray, names: Sequence[str] | None) -> str:
    values, vectors = np.linalg.eigh(tidied(matrix))
    culprits = sorted(int(i) for i in np.argsort(-np.abs(vectors[:, 0]))[:3])
    culprits = [names[i] for i in culprits] if names else culprits
    return (
        f"correlation is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}, "
        f"so some mix of the lines would have a negative variance. Lines {culprits} weigh most in "
        f"it. Check their signs, or repair it with nearest_correlation(matrix), which says what it "
        f"changed."
    )


def matrix_conditions(
    correlation: Matrix, names: Sequence[str] | None = None
) -> Iterator[Condition]:
    matrix = on_host(correlation)
    yield Condition(
        abs(matrix.diagonal() - 1) <= SUM_TOLERANCE,
        lambda: "correlation must have ones on its diagonal. Was a covariance matrix given?",
    )
    gaps = abs(matrix - matrix.T)

    def asymmetry() -> str:
        i, j = np.unravel_index(np.argmax(gaps), gaps.shape)
        a, b = (repr(names[int(k)]) if names else k for k in (i, j))
        return (
            f"correlation must be symmetric, but [{a}, {b}] is {matrix[i, j]:.12g} and "
            f"[{b}, {a}] is {matrix[j, i]:.12g}. Make them agree, or leave one triangle blank."
        )

    yield Condition(gaps <= SUM_TOLERANCE, asymmetry)
    yield Condition(least_eigenvalue(correlation) >= -SLACK, lambda: _indefinite(matrix, names))


def equal_loadings(correlation: Array, lines: int) -> Array:
    """One factor that gives every pair the same correlation. It may be negative for two lines."""
    negative = correlation < 0
    size = jnp.sqrt(jnp.where(negative, -correlation, correlation) + _LEAST_CORRELATION)
    return jnp.where(negative & (np.arange(lines) == 1), -size, size)[:, None]


def matrix_loadings(correlation: Array) -> Array:
    """Loadings on one factor fewer than there are lines, leaving each line much of its own.

    Most of the smallest eigenvalue is set aside, and the rest is factored by Cholesky, whose last
    column touches only the last line. Unlike eigenvectors, this is smooth where eigenvalues tie.
    """
    matrix, lines = tidied(correlation), len(correlation)
    own = 0.9 * least_eigenvalue(matrix) - 2 * SLACK
    loadings = jnp.linalg.cholesky(matrix - own * np.eye(lines))[:, : max(lines - 1, 1)]
    return by_importance(loadings)


def by_importance(loadings: Array) -> Array:
    """Any rotation gives the same law. This one puts the factors in order of importance."""
    fixed = stop_gradient(loadings)
    return loadings @ jnp.linalg.eigh(fixed.T @ fixed)[1][:, ::-1]
