"""A top-down total shared out by bottom-up shares (Furman, Kye and Su 2019, equation 6)."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import LATTICE, ROUND_OFF, Estimate
from jaxrisk.engine.moments import Moments
from jaxrisk.engine.question import SMALL_PART, Cells
from jaxrisk.methods.solve import Solution, solve, tolerance_for
from jaxrisk.risk.allocate import as_allocation, require_method
from jaxrisk.risk.measures.distortions import DistortionMeasure, Weighted
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Esscher, Mean
from jaxrisk.risk.measures.tail import CTE, TVaR
from jaxrisk.risk.readings import ask_at
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import report, require_model
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

_WEIGHTED_MEANS = (TVaR, CTE, DistortionMeasure, Weighted, Esscher, Mean)
# Both totals are cut into slices at these levels, which are densest where most measures look.
_LEVELS = 1 / (1 + np.exp(-2.5 - 4 * np.sinh(np.linspace(-2.0, 2.45, 1021))))
_TIE = 1e-8
# About what that many slices can give.
_DEFAULT_RTOL = 1e-4


def _average(first: Array, second: Array) -> Array:
    return (first + second) / 2


def _tail_sums(model: Model, rtol: float) -> tuple[Array, Array]:
    """`E[X_k; the worst 1 - level of outcomes]` from level 0 to 1, and their errors."""
    tails = ask_at(model, lambda level: TVaR(level)._question(True), _LEVELS, rtol, None)
    mean = solve(model, Mean()._question(True), rtol, None).estimate
    sums = jnp.concatenate([mean.parts, tails.parts * (1 - _LEVELS)[:, None], 0 * mean.parts])
    return sums, jnp.concatenate([mean.errors, tails.errors])


def _weighted_parts(
    measure: Measure,
    v: Callable[..., Array],
    independent: bool,
    top: Array,
    lines: Array,
    tails: np.ndarray,
) -> Array:
    chance = -np.diff(tails)
    top, lines = -jnp.diff(top) / chance, -jnp.diff(lines, axis=0) / chance[:, None]
    bottom = lines.sum(axis=1)
    some = bottom > 1e-9 * (chance @ bottom)
    shares = jnp.where(some[:, None], lines / jnp.where(some, bottom, 1.0)[:, None], 0.0)
    if independent:
        top, chance = top[:, None], chance[:, None] * chance
    amounts = jnp.broadcast_to(v(jnp.maximum(top, 0), jnp.maximum(bottom, 0)), chance.shape).ravel()
    order = jnp.argsort(-amounts)
    ranked = amounts[order]
    above = jnp.append(0.0, jnp.cumsum(jnp.asarray(chance).ravel()[order]))
    # Slices with one amount are one atom, and share its weight.
    starts = jnp.append(True, ranked[1:] < ranked[:-1] * (1 - _TIE))
    index = jnp.arange(len(ranked))
    first = jax.lax.cummax(jnp.where(starts, index, 0))
    last = jax.lax.cummin(jnp.where(jnp.roll(starts, -1), index + 1, len(ranked)), reverse=True)
    mass = above[last] - above[first]
    cells = Cells(ranked, above[last], above[first], last - first > 2, Moments(mass, *[mass] * 4))
    weights = (
        jnp.zeros(len(ranked)).at[order].set(measure._weights(cells)).reshape(chance.shape) * chance
    )
    weighted = (weights * top).reshape(-1, len(shares)).sum(axis=0) / weights.sum()
    parts = weighted @ shares
    return parts * weighted.sum() / jnp.where(parts.sum() > 0, parts.sum(), 1.0)


@program(static_argnums=(1, 2))
def _estimate(
    measure: Measure,
    v: Callable[..., Array],
    independent: bool,
    top: tuple[Array, Array],
    lines: tuple[Array, Array],
) -> Estimate:
    def with_slices(kept: np.ndarray) -> Array:
        index = np.concatenate([[0], 1 + kept, [len(_LEVELS) + 1]])
        tails = np.concatenate([[1.0], 1 - _LEVELS[kept], [0.0]])
        return _weighted_parts(
            measure, v, independent, top[0][index].sum(axis=1), lines[0][index], tails
        )

    # The coarsest also stops short, so that a tail which matters past the last level shows.
    fine, half, quarter = (
        with_slices(np.arange(0, len(_LEVELS) - cut, gap)) for gap, cut in ((1, 0), (2, 0), (4, 24))
    )
    parts, rougher = (4 * fine - half) / 3, (4 * half - quarter) / 3
    floor = SMALL_PART * parts.sum()
    scale = jnp.maximum(jnp.abs(parts), floor) + 1e-300
    error = jnp.maximum(jnp.abs(parts - rougher) / 2, jnp.abs(fine - half) / 3) / scale
    inputs = jnp.concatenate([top[1], lines[1]])
    errors = inputs[inputs.sum(axis=1).argmax()]
    estimate = Estimate(
        parts.sum()[None], parts[None], floor[None, None], jnp.zeros(1), errors[None]
    )
    return estimate.plus(LATTICE, error.max()).plus(ROUND_OFF, 1e-15)


@task("valuing")
def allocate_top_down(
    top_down: Model,
    bottom_up: Model,
    measure: Measure,
    *,
    v: Callable[[Array, Array], Array] = _average,
    coupling: Literal["comonotone", "independent"] = "comonotone",
    rtol: float | None = None,
) -> Allocation:
    """Line k gets the mean of `T * X_k / S`, under the weight that `measure` gives to `v(T, S)`.

    T is the total of `top_down`, and S that of the lines `X_k` of `bottom_up`. Where `S = 0`, T is
    shared out in proportion to the rest. This is equation 6 of Furman, Kye and Su (2019).

    Args:
        top_down: The model whose total is shared out.
        bottom_up: The model whose lines give the shares.
        measure: One weighted mean: `TVaR`, `CTE`, `Mean`, `Esscher`, `Weighted` or a distortion.
        v: A JAX function with `v(s, s) = s`. By default it is the average.
        coupling: How T and S depend on each other.
        rtol: The relative error allowed: by default 1e-4, or `allocate`'s if that is larger.

    Returns:
        An `Allocation` to the lines of `bottom_up`.

    Example:
        >>> lines = rk.Gamma([3, 1], scale=[1, 1])
        >>> capital = rk.allocate_top_down(rk.Gamma(4, scale=2), lines, rk.TVaR(0.99))
        >>> print(f"{capital.total:.2f}", capital.shares.round(2))
        22.73 [0.75 0.25]
    """
    for model in (top_down, bottom_up):
        require_model(model)
    require_method(measure)
    if not isinstance(measure, _WEIGHTED_MEANS) or measure._batch_shape:
        raise ValueError(
            "The measure must be one weighted mean: TVaR, CTE, Mean, Esscher, Weighted or a "
            "distortion."
        )
    if coupling not in ("comonotone", "independent"):
        raise ValueError(f"coupling must be 'comonotone' or 'independent', but is {coupling!r}.")
    with jax.ensure_compile_time_eval():
        probe = jnp.array([0.5, 3.0, 1e6])
        if not np.allclose(v(probe, probe), probe, rtol=1e-9):
            raise ValueError(f"v(s, s) must be s, but v(3, 3) is {v(probe, probe)[1]}.")
    least = _DEFAULT_RTOL if rtol is None else 0.0
    rtol = max(least, *(tolerance_for(model, rtol) for model in (top_down, bottom_up)))
    sums = [_tail_sums(model, max(rtol / 100, 1e-12)) for model in (top_down, bottom_up)]
    estimate = _estimate(measure, v, coupling == "independent", *sums)
    report(estimate.errors, rtol, top_down, bottom_up, measure)
    return as_allocation(
        bottom_up, (measure,), Solution(estimate, len(_LEVELS), "quadrature"), rtol
    )
