"""The next lattice to try: each symptom of a missed tolerance has its remedy."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.engine.estimate import ATOMS, LATTICE, QUADRATURE, ROUND_OFF, UNREACHED
from jaxrisk.engine.method import Attempt
from jaxrisk.engine.task import Task
from jaxrisk.methods.lattice.attempt import LatticeChoice, place_lattice
from jaxrisk.methods.lattice.placement.limits import deepens, refinement_limit
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.lattice.settings import size_for

# A region that has been moved this often is chasing a point that is not there.
_MOST_MOVES = 4
# Each step trades resolution for less round-off. Two use up all that a tilt can give.
_SAFETY_STEP, _MOST_SAFETY = 100.0, 1e4
# Four times the points gain 256 at fourth order. An error this many times rtol needs sixteen,
# unless it is so large that it says nothing of the order.
_FAR_OFF, _UNRESOLVED = 2000, 1e-2
# A gain smaller than this is no sign of convergence.
_LEAST_GAIN = 1.5
# Ringing at the end of a bounded law hides a quantile, and only so many more points cure that.
_AGAINST_RINGING = (16, 256)

Tried = Attempt[LatticeChoice]


class _Refinement(NamedTuple):
    task: Task
    tried: Sequence[Tried]

    @property
    def limit(self) -> int:
        return refinement_limit(self.task.model, self.task.question)

    def at(self, attempt: Tried) -> float:
        """The highest amount that was read."""
        at = np.asarray(attempt.estimate.at)
        return float(at.max() if self.task.lead is None else at[self.task.lead])

    @property
    def gain(self) -> float | None:
        """How many times smaller the last error is than the best on a coarser lattice, if any."""
        last = self.tried[-1]
        work = _work(last.plan.resolution)
        coarser = [other.error for other in self.tried if _work(other.plan.resolution) < work]
        return min(coarser) / last.error if coarser else None

    def placed_again(self, choice: LatticeChoice) -> LatticeChoice:
        task, size = self.task, self.tried[0].plan.resolution.size
        moved = place_lattice(task.model, task.question, task.rtol, size, choice.top, choice.safety)
        return choice._replace(placement=moved._replace(atoms_matter=choice.placement.atoms_matter))

    def resolved(self, resolution: Resolution, growth: int) -> LatticeChoice | None:
        """None if it is too large, or if steps that multiply the work by `growth` do not pay."""
        last, gain = self.tried[-1], self.gain
        if _work(resolution) > self.limit**2:
            return None
        if gain is not None:
            if last.cause in (ROUND_OFF, UNREACHED) and not gain > _LEAST_GAIN:
                return None
            # Stop if the steps left would fall short even gaining twice as fast as the last did.
            left = math.log(self.limit**2 / _work(last.plan.resolution), growth)
            hoped = min(max(gain, 1.0), 1e9) ** (2 * left)
            if last.cause == QUADRATURE and last.error / self.task.rtol > hoped:
                return None
        return last.plan._replace(resolution=resolution)


def _work(resolution: Resolution) -> int:
    """The points times the fineness of any quadrature."""
    return resolution.size**2 * resolution.depth


def _is_misplaced(search: _Refinement, last: Tried) -> bool:
    """Whether the pilot made the region too short, or far too long."""
    region = last.plan.placement.extent
    if not isinstance(region, Region) or last.plan.moves == _MOST_MOVES:
        return False
    at = search.at(last)
    return math.isnan(at) or (0 < at < float(region.width) / 4 and not float(region.low))


def _move(search: _Refinement, last: Tried) -> LatticeChoice:
    region = last.plan.placement.extent
    assert isinstance(region, Region)
    longer = float(region.low) + 4 * float(region.width)
    shorter = 1.1 * search.at(last) + 4 * float(region.span) / last.plan.resolution.size
    top = longer if math.isnan(search.at(last)) else shorter
    return search.placed_again(last.plan._replace(top=top, moves=last.plan.moves + 1))


def _is_noisy(search: _Refinement, last: Tried) -> bool:
    """Round-off can also pass for coarseness that more points do not cure."""
    if last.plan.safety >= _MOST_SAFETY or last.plan.placement.extent is None:
        return False
    worse = search.gain is not None and search.gain < 1
    return last.cause in (ROUND_OFF, ATOMS) or (last.cause == LATTICE and worse)


def _retilt(search: _Refinement, last: Tried) -> LatticeChoice:
    return search.placed_again(last.plan._replace(safety=last.plan.safety * _SAFETY_STEP))


def _only_quadrature_lags(search: _Refinement, last: Tried) -> bool:
    of_lattice = np.asarray(last.estimate.errors)[:, LATTICE].max()
    return (
        last.cause == QUADRATURE
        and of_lattice < search.task.rtol / 2
        and deepens(search.task.model)
    )


def _deepen(search: _Refinement, last: Tried) -> LatticeChoice | None:
    resolution = last.plan.resolution
    return search.resolved(resolution._replace(depth=4 * resolution.depth), 4)


def _is_coarse(search: _Refinement, last: Tried) -> bool:
    return last.plan.placement.extent is not None or last.cause == QUADRATURE


def _add_points(search: _Refinement, last: Tried) -> LatticeChoice | None:
    resolution = last.plan.resolution
    size, depth = size_for(4 * resolution.size), max(1, resolution.depth // 4)
    far_off = last.cause == LATTICE and _FAR_OFF * search.task.rtol < last.error < _UNRESOLVED
    if far_off and 4 * size <= search.limit:
        size, depth = 4 * size, 1
    return search.resolved(resolution._replace(size=size, depth=depth), 16)


Symptom = Callable[[_Refinement, Tried], bool]
Remedy = Callable[[_Refinement, Tried], LatticeChoice | None]

# The first symptom that is seen gets its remedy. A remedy that gives None ends the search.
_REMEDIES: tuple[tuple[Symptom, Remedy], ...] = (
    (_is_misplaced, _move),
    (_is_noisy, _retilt),
    (_only_quadrature_lags, _deepen),
    (_is_coarse, _add_points),
)


def _against_ringing(search: _Refinement) -> LatticeChoice | None:
    first, done = search.tried[0], search.tried[-1].plan.retries
    if not math.isnan(search.at(first)) or done == len(_AGAINST_RINGING):
        return None
    size = size_for(_AGAINST_RINGING[done] * first.plan.resolution.size)
    resolution = first.plan.resolution._replace(size=size)
    return (
        first.plan._replace(resolution=resolution, retries=done + 1)
        if size <= search.limit
        else None
    )


def _only_worsens(tried: Sequence[Tried]) -> bool:
    """Between atoms that no affordable lattice parts, a finer one only shows more roughness."""
    by_size = {one.plan.resolution.size: one.error for one in tried}
    errors = [by_size[size] for size in sorted(by_size)][-3:]
    rising = len(errors) == 3 and errors[0] < errors[1] < errors[2] < math.inf
    return rising and bool(tried[-1].plan.placement.discrete)


def next_lattice(task: Task, tried: Sequence[Tried]) -> LatticeChoice | None:
    if _only_worsens(tried):
        return None
    search, last = _Refinement(task, tried), tried[-1]
    remedies = (
        remedy for seen, remedy in _REMEDIES if not last.plan.retries and seen(search, last)
    )
    remedy = next(remedies, None)
    return (remedy and remedy(search, last)) or _against_ringing(search)
