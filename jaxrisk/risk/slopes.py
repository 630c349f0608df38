"""Derivatives with an error of their own, from two valuations of different fineness.

It asks nothing of a method but that a smaller tolerance gives a finer valuation.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.parameters import frozen
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.task import Solution
from jaxrisk.methods.lattice.settings import MIN_SIZE, Lattice
from jaxrisk.runtime.program import program

# The elasticities of a line under this share of the total are judged against that share.
SMALL_LINE = 1e-3
# These many times `rtol` take the lattice one size down, and one size up.
_COARSER, _FINER = 16.0, 1 / 100
# A valuation with less error is exact but for round-off, and so are its derivatives.
_EXACT, _LEAST_RTOL = 1e-11, 1e-13
# Two valuations check each other if their points, or their errors, differ by this factor.
_DISTINCT = 1.5
# The finer's error as a share of their distance: at best that of a second-order method on four
# times the points, and at worst about three standard errors of a sample four times as large.
_LEAST_SHARE, _MOST_SHARE = 1 / 15, 2.0
# With nothing to check it, an elasticity is taken to be so many times worse than the capital.
_UNCHECKED = 30.0
_MOST_REFINEMENTS = 3
# The points of the check where nothing is refined, for tight tolerances and for loose ones.
_STATIC_CHECKS, _LOOSE = (1024, 512), 1e-5

# From parameters, a tolerance and a lattice, to the total and its parts, and their solution.
Valuation = Callable[[Array, float, Lattice | None], tuple[Array, Solution]]


class Slopes(NamedTuple):
    """`derivatives[output, parameter]` and their absolute `errors`. The total is the first output.

    `error` is the largest, as an error of an elasticity.
    """

    solution: Solution
    derivatives: Array
    errors: Array
    error: Array


@program
def _scales(values: Array, levels: Array, amounts: Array, derivatives: Array) -> Array:
    """The derivative that gives an elasticity of 1, or the derivative itself if that is larger."""
    sizes = jnp.maximum(jnp.abs(amounts), SMALL_LINE * jnp.abs(amounts[0]))[: len(derivatives)]
    steps = jnp.where((values == 0) | jnp.isinf(values), 1.0, jnp.abs(values))
    # A level near 1 cannot move by a share of itself, only by a share of its tail.
    steps = jnp.where(levels, jnp.minimum(values, 1 - values), steps)
    return jnp.maximum(sizes[:, None] / steps, jnp.abs(derivatives))


class _Derivatives(NamedTuple):
    """`gaps` are what had to be added to the lines' derivatives for them to sum to the total's."""

    found: Array
    gaps: Array


@program
def _reconciled(amounts: Array, rows: list[Array] | Array) -> _Derivatives:
    found = jnp.where(jnp.isfinite(amounts[: len(rows), None]), jnp.asarray(rows), jnp.nan)
    sizes = jax.lax.stop_gradient(jnp.abs(amounts[1 : len(rows), None]))
    missing = jnp.nan_to_num(sizes / sizes.sum() * (found[0] - found[1:].sum(axis=0)))
    gaps = jnp.pad(missing, ((1, 0), (0, 0)))
    return _Derivatives(found + gaps, gaps)


@program
def _errors(
    scales: Array, ours: _Derivatives, theirs: _Derivatives, share: Array, least: Array
) -> tuple[Array, Array]:
    """A finer lattice's derivatives have more round-off, which shows in their gaps."""
    errors = share * jnp.abs(ours.found - theirs.found) + jnp.abs(ours.gaps)
    errors = jnp.maximum(errors, least * scales)
    relative = jnp.nan_to_num(
        jnp.where(errors == 0, 0.0, errors / scales), nan=np.inf, posinf=np.inf
    )
    return jax.lax.stop_gradient((errors, relative.max()))


class _Run:
    """One valuation. Its reverse passes are made when they are first needed."""

    def __init__(self, search: "SlopeSearch", rtol: float, lattice: Lattice | None = None) -> None:
        self._search, self._derivatives, self.rtol = search, None, rtol
        solutions: list[Solution] = []

        def value(values: Array) -> tuple[Array, Estimate]:
            # A solution's words and sizes are no arrays, and cannot pass through `vjp`.
            amounts, solution = search.valuation(values, rtol, lattice)
            solutions.append(solution)
            return amounts, solution.estimate

        self.amounts, self._pull_back, estimate = jax.vjp(value, search.values, has_aux=True)
        self.solution = solutions[0]._replace(estimate=estimate)

    @property
    def error(self) -> float:
        return float(np.asarray(frozen(self.solution.estimate.errors)).sum())

    @property
    def derivatives(self) -> _Derivatives:
        if self._derivatives is None:
            units = np.eye(self._search.outputs, len(self.amounts))
            if self._search.concrete:
                rows = [self._pull_back(unit)[0] for unit in units]
            else:
                rows = jax.lax.map(lambda unit: self._pull_back(unit)[0], units)
            self._derivatives = _reconciled(self.amounts, rows)
        return self._derivatives

    def is_distinct(self, other: "_Run") -> bool:
        (few, many), errors = (
            sorted(x.solution.size for x in (self, other)),
            (self.error, other.error),
        )
        return np.isfinite(other.error) and (
            many > _DISTINCT * few or max(errors) > max(_DISTINCT * min(errors), _EXACT)
        )

    def against(self, other: "_Run", share: float, least: float | Array) -> Slopes:
        scales = _scales(
            self._search.values, self._search.levels, self.amounts, self.derivatives.found
        )
        found = _errors(scales, self.derivatives, other.derivatives, share, least)
        return Slopes(self.solution, self.derivatives.found, *found)


def _better_of(*pair: _Run) -> tuple[_Run, Slopes]:
    """Derivatives are taken to converge at half the order of the capital."""
    best, other = sorted(pair, key=lambda run: run.error)
    ratio = np.sqrt(best.error / other.error)
    share = np.clip(ratio / max(1 - ratio, 1e-3), _LEAST_SHARE, _MOST_SHARE)
    return best, best.against(other, share, best.error)


def _miss(slopes: Slopes) -> float:
    return float(frozen(slopes.error))


class SlopeSearch(NamedTuple):
    """The derivatives in `values` of a valuation's first so many `outputs`.

    `levels` marks the values that are levels of a quantile.
    """

    valuation: Valuation
    values: Array
    levels: np.ndarray
    outputs: int
    concrete: bool

    def slopes(self, rtol: float, lattice: Lattice | None) -> Slopes:
        first = _Run(self, rtol, lattice)
        if lattice is not None or not self.concrete:
            return self._unrefined(first, lattice)
        if not np.isfinite(first.error) or not np.isfinite(np.asarray(frozen(first.amounts))[0]):
            return first.against(first, 1.0, first.error)
        if (second := self._check_for(first)) is None:
            return first.against(first, 1.0, _UNCHECKED * first.error)
        best, slopes = _better_of(first, second)
        for _ in range(_MOST_REFINEMENTS):
            if not rtol < _miss(slopes) < np.inf or best.error > best.rtol:
                break
            wanted = best.error * max(rtol / _miss(slopes) / 2, _FINER)
            if not best.is_distinct(finer := _Run(self, max(wanted, _LEAST_RTOL))):
                break
            if not _miss((new := _better_of(best, finer))[1]) < _miss(slopes):
                break
            best, slopes = new
        return slopes

    def _check_for(self, first: _Run) -> _Run | None:
        """The cheapest valuation that is unlike the first."""
        rtols = [min(_COARSER * max(first.rtol, first.error), 0.5)]
        if first.error <= first.rtol:
            rtols.append(max(first.error / 2, _FINER * first.rtol))
            rtols += [first.error / 2] * (_EXACT < first.error < rtols[-1])
        runs = (_Run(self, max(rtol, _LEAST_RTOL)) for rtol in rtols)
        return next(filter(first.is_distinct, runs), None)

    def _unrefined(self, first: _Run, lattice: Lattice | None) -> Slopes:
        """The whole distance from a coarser lattice, or for a fixed step from the engine's own."""
        if lattice is None:
            check = Lattice(_STATIC_CHECKS[first.rtol >= _LOOSE])
        elif lattice.step is None:
            half = lattice.size // 16 * 8
            check = Lattice(half if half >= MIN_SIZE else 2 * lattice.size)
        else:
            check = None
        rtol = first.rtol if lattice else min(_COARSER * first.rtol, 0.5)
        share = 1.0 if lattice else 1 / 3
        return first.against(_Run(self, rtol, check), share, first.solution.estimate.error[0])
