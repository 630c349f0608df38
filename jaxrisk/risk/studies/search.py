"""A bounded search by SciPy's SLSQP, over figures that are dear and may not exist everywhere."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The figures at a point and their gradients, a row each; None where the model cannot be valued.
Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray] | None]
# Figures are scaled to about 1, so the line search backs away from this.
_WALL = 1e3


class Found(NamedTuple):
    """`problem` is empty if the search converged."""

    point: np.ndarray
    problem: str


def require_number(name: str, value: object, least: float = -np.inf) -> None:
    array = np.asarray(value)
    if array.ndim or array.dtype.kind not in "iuf" or not np.isfinite(array) or array < least:
        more = f" of {least:g} or more" * (least > -np.inf)
        raise ValueError(f"{name} must be one finite number{more}, but is {value!r:.80}.")


def require_steps(max_steps: int) -> None:
    if not isinstance(max_steps, int | np.integer) or max_steps < 1:
        raise ValueError(f"max_steps must be a whole number, 1 or more, but is {max_steps!r:.80}.")


def search(
    evaluate: Evaluate,
    start: np.ndarray,
    bounds: np.ndarray,
    kinds: list[str],
    tolerance: float,
    max_steps: int,
) -> Found:
    """Minimise the first figure. Each other is held at 0 ("eq") or above it ("ineq"), by `kinds`.

    `evaluate` must give figures at `start`. `bounds` has a row for each variable.
    """
    from scipy import optimize

    seen: dict[bytes, tuple[np.ndarray, np.ndarray] | None] = {}
    wall = np.array([_WALL, *[-_WALL] * len(kinds)]), np.zeros((1 + len(kinds), len(start)))
    last_valued = start

    def at(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nonlocal last_valued
        point = np.clip(point, *bounds.T)
        if (key := point.tobytes()) not in seen:
            found = evaluate(point)
            usable = found is not None and all(np.isfinite(x).all() for x in found)
            seen[key], last_valued = (found, point) if usable else (None, last_valued)
        return seen[key] or wall

    constraints = [
        {"type": kind, "fun": lambda x, i=i: at(x)[0][i], "jac": lambda x, i=i: at(x)[1][i]}
        for i, kind in enumerate(kinds, 1)
    ]
    result = optimize.minimize(
        lambda x: at(x)[0][0],
        start,
        jac=lambda x: at(x)[1][0].copy(),
        bounds=bounds,
        constraints=constraints,
        method="SLSQP",
        options={"ftol": tolerance, "maxiter": max_steps},
    )
    if at(result.x) is wall:
        return Found(last_valued, "it ran into values at which the model is invalid or infinite")
    point = np.clip(result.x, *bounds.T)
    if result.success:
        return Found(point, "")
    if result.nit >= max_steps:
        return Found(point, f"it took all of its max_steps={max_steps}")
    return Found(point, f"SLSQP stopped with '{result.message}'")
