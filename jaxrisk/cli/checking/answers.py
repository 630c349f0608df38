"""TVaR by series and quadrature, with NumPy and SciPy alone. Each gives the lines' parts."""

from typing import Any

import numpy as np
from scipy import optimize, special

LEVEL = 0.99
_TAIL = 1 - LEVEL
_SCORE = special.ndtri(LEVEL)


def gamma_mixture(weights: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
    """With chance `weights[c]`, line k is gamma with scale 1 and shape `shapes[k][c]`, or 0."""
    weights, *shapes = map(np.ravel, np.broadcast_arrays(weights, *shapes))  # pyright: ignore[reportAssignmentType]
    kept = np.sum(shapes, axis=0) > 0
    weights, own = weights[kept], np.array(shapes)[:, kept]
    total = own.sum(axis=0)
    var = optimize.brentq(
        lambda x: weights @ special.gammaincc(total, x) - _TAIL, 0, 1e4, xtol=1e-13
    )
    return own @ (weights * special.gammaincc(total + 1, var)) / _TAIL


def outcomes(weights: np.ndarray, *amounts: np.ndarray) -> np.ndarray:
    """With chance `weights[c]`, line k loses `amounts[k][c]`."""
    weights, *lines = map(np.ravel, np.broadcast_arrays(weights, *amounts))
    totals, place = np.unique(np.sum(lines, axis=0), return_inverse=True)
    masses = np.bincount(place, weights, len(totals))
    above = np.cumsum(masses[::-1])[::-1] - masses
    taken = np.clip(_TAIL - above, 0, masses) / np.maximum(masses, 1e-300)
    return np.array(lines) @ (weights * taken[place]) / _TAIL


def normal(means: np.ndarray, sds: np.ndarray) -> np.ndarray:
    density = np.exp(-(_SCORE**2) / 2) / np.sqrt(2 * np.pi)
    return means + sds**2 / np.sqrt(sds @ sds) * density / _TAIL


def lognormals(sigma: float, correlation: np.ndarray) -> np.ndarray:
    """Exchangeable lines `exp(sigma Z_k)`. Given the others, the last is lognormal."""
    lines, root = len(correlation), sigma * np.linalg.cholesky(correlation)
    axis = np.linspace(-8, 8, 161)
    scores = np.stack(np.meshgrid(*[axis] * (lines - 1))).reshape(lines - 1, -1)
    weights = special.softmax(-(scores**2).sum(axis=0) / 2)
    logs, spread = root[:, :-1] @ scores, root[-1, -1]
    others = np.exp(logs[:-1]).sum(axis=0)

    def room(x: Any) -> np.ndarray:
        return (logs[-1] - np.log(np.maximum(x - others, 1e-300))) / spread

    var = optimize.brentq(lambda x: weights @ special.ndtr(room(x)) - _TAIL, 0, 1e3, xtol=1e-13)
    last = np.exp(logs[-1] + spread**2 / 2) * special.ndtr(room(var) + spread)
    return np.full(lines, weights @ (others * special.ndtr(room(var)) + last) / _TAIL / lines)


def capped_pareto(shape: float, limit: float) -> np.ndarray:
    """Of scale 1, with a limit above the VaR."""
    var = _TAIL ** (-1 / shape) - 1
    excess = ((1 + var) ** (1 - shape) - (1 + limit) ** (1 - shape)) / (shape - 1)
    return np.array([var + excess / _TAIL])


def log_logistic(shape: float) -> np.ndarray:
    a, b = 1 - 1 / shape, 1 + 1 / shape
    return np.array([special.beta(a, b) * special.betainc(a, b, _TAIL) / _TAIL])
