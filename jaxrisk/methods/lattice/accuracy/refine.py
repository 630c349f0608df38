"""Refining the lattice on the host, for as long as the values are concrete."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.estimate import (
    ATOMS,
    INVALID,
    LATTICE,
    QUADRATURE,
    ROUND_OFF,
    UNREACHED,
    Estimate,
)
from jaxrisk.engine.question import Question
from jaxrisk.methods.lattice.accuracy.history import cross_checked, unconverged
from jaxrisk.methods.lattice.accuracy.start import first_choices
from jaxrisk.methods.lattice.attempt import LatticeChoice, attempt, place_lattice
from jaxrisk.methods.lattice.placement.limits import deepens, refinement_limit, starting_size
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
# What twice the points gain, which is all that a derivative is given.
_GAIN_BY_DOUBLING = 16.0


class Iterate(NamedTuple):
    """`error` and `cause` are those of the worst of the questions that drive the refinement."""

    error: float
    cause: int
    at: float
    estimate: Estimate
    choice: LatticeChoice


@dataclasses.dataclass
class _Search:
    """What has been tried, and the `top` and `safety` with which the lattice is now placed."""

    model: Model
    question: Question
    rtol: float
    driving: slice
    tried: list[Iterate] = dataclasses.field(default_factory=list)
    top: float = 0.0
    safety: float = 1.0
    moves: int = 0

    def run(self, choice: LatticeChoice) -> Iterate:
        estimate = attempt(self.model, self.question, self.rtol, choice)
        pairs = [cross_checked(estimate, old.estimate) for old in self.tried]
        self.tried = [
            self.judged(doubted, old.choice)
            for old, (_, doubted) in zip(self.tried, pairs, strict=True)
        ]
        views = [self.judged(new, choice) for new, _ in pairs or [(estimate, None)]]
        self.tried.append(max(views, key=lambda iterate: iterate.error))
        return self.tried[-1]

    def judged(self, estimate: Estimate, choice: LatticeChoice) -> Iterate:
        errors, at = (np.asarray(x)[self.driving] for x in (estimate.errors, estimate.at))
        worst = errors[errors.sum(axis=1).argmax()]
        return Iterate(float(worst.sum()), int(worst.argmax()), at.max(), estimate, choice)

    @property
    def limit(self) -> int:
        return refinement_limit(self.model, self.question)

    @property
    def first(self) -> Iterate:
        """The first on the money lattice."""
        return next(iterate for iterate in self.tried if not iterate.choice.erlang)

    @property
    def gain(self) -> float | None:
        """How many times smaller the last error is than the best on a coarser lattice, if any."""
        last = self.tried[-1]
        coarser = [
            other.error
            for other in self.tried
            if _work(other.choice.resolution) < _work(last.choice.resolution)
            and not other.choice.erlang
        ]
        return min(coarser) / last.error if coarser else None

    def placed_again(self) -> LatticeChoice:
        choice, size = self.tried[-1].choice, self.first.choice.resolution.size
        moved = place_lattice(self.model, self.question, self.rtol, size, self.top, self.safety)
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
            left = math.log(self.limit**2 / _work(last.choice.resolution), growth)
            hoped = min(max(gain, 1.0), 1e9) ** (2 * left)
            if last.cause == QUADRATURE and last.error / self.rtol > hoped:
                return None
        return last.choice._replace(resolution=resolution)


def _work(resolution: Resolution) -> int:
    """The points times the fineness of any quadrature."""
    return resolution.size**2 * resolution.depth


def _is_misplaced(search: _Search, last: Iterate) -> bool:
    """Whether the pilot made the region too short, or far too long."""
    region = last.choice.placement.extent
    if not isinstance(region, Region) or search.moves == _MOST_MOVES:
        return False
    return math.isnan(last.at) or (0 < last.at < float(region.width) / 4 and not float(region.low))


def _move(search: _Search, last: Iterate) -> LatticeChoice:
    region = last.choice.placement.extent
    assert isinstance(region, Region)
    longer = float(region.low) + 4 * float(region.width)
    shorter = 1.1 * float(last.at) + 4 * float(region.span) / last.choice.resolution.size
    search.top, search.moves = longer if math.isnan(last.at) else shorter, search.moves + 1
    return search.placed_again()


def _is_noisy(search: _Search, last: Iterate) -> bool:
    """Round-off can also pass for coarseness that more points do not cure."""
    if search.safety >= _MOST_SAFETY or last.choice.placement.extent is None:
        return False
    worse = search.gain is not None and search.gain < 1
    return last.cause in (ROUND_OFF, ATOMS) or (last.cause == LATTICE and worse)


def _retilt(search: _Search, last: Iterate) -> LatticeChoice:
    search.safety *= _SAFETY_STEP
    return search.placed_again()


def _only_quadrature_lags(search: _Search, last: Iterate) -> bool:
    of_lattice = np.asarray(last.estimate.errors)[:, LATTICE].max()
    return last.cause == QUADRATURE and of_lattice < search.rtol / 2 and deepens(search.model)


def _deepen(search: _Search, last: Iterate) -> LatticeChoice | None:
    resolution = last.choice.resolution
    return search.resolved(resolution._replace(depth=4 * resolution.depth), 4)


def _is_coarse(search: _Search, last: Iterate) -> bool:
    return last.choice.placement.extent is not None or last.cause == QUADRATURE


def _add_points(search: _Search, last: Iterate) -> LatticeChoice | None:
    resolution = last.choice.resolution
    size, depth = size_for(4 * resolution.size), max(1, resolution.depth // 4)
    far_off = last.cause == LATTICE and _FAR_OFF * search.rtol < last.error < _UNRESOLVED
    if far_off and 4 * size <= search.limit:
        size, depth = 4 * size, 1
    return search.resolved(resolution._replace(size=size, depth=depth), 16)


Symptom = Callable[[_Search, Iterate], bool]
Remedy = Callable[[_Search, Iterate], LatticeChoice | None]

# The first symptom that is seen gets its remedy. A remedy that gives None ends the search.
_REMEDIES: tuple[tuple[Symptom, Remedy], ...] = (
    (_is_misplaced, _move),
    (_is_noisy, _retilt),
    (_only_quadrature_lags, _deepen),
    (_is_coarse, _add_points),
)


def gradient_margin(choice: LatticeChoice) -> float:
    """An elasticity's error over the value's estimate, which grows with the depth of the tail."""
    if not isinstance(region := choice.placement.extent, Region):
        return _GAIN_BY_DOUBLING
    return min(2 - math.log(max(float(region.rarity), 1e-300)), _GAIN_BY_DOUBLING)


def refine(model: Model, question: Question, rtol: float, lead: int | None = None) -> Iterate:
    """The best valuation found. With `lead`, only that one of the questions must meet `rtol`."""
    if not is_traced((model, question)):
        return _search(model, question, rtol, lead)
    # Only the last valuation needs derivatives.
    best = _search(*frozen((model, question)), rtol, lead)
    choice, size = best.choice, 2 * best.choice.resolution.size
    narrowly = best.cause == LATTICE and rtol / gradient_margin(choice) < best.error <= rtol
    if narrowly and not choice.erlang and size <= refinement_limit(model, question):
        choice = choice._replace(resolution=choice.resolution._replace(size=size))
    estimate = attempt(model, question, rtol, choice)
    if choice is best.choice:
        estimate = estimate._replace(errors=best.estimate.errors)
    return best._replace(estimate=estimate, choice=choice)


def _search(model: Model, question: Question, rtol: float, lead: int | None) -> Iterate:
    search = _Search(model, question, rtol, slice(None) if lead is None else slice(lead, lead + 1))
    placement = place_lattice(model, question, rtol, starting_size(model, question, rtol))
    for choice in first_choices(model, question, rtol, placement):
        if (last := search.run(choice)).error <= rtol or last.cause == INVALID:
            return last
    while (last := search.tried[-1]).error > rtol:
        remedy = next((remedy for seen, remedy in _REMEDIES if seen(search, last)), None)
        if (choice := remedy and remedy(search, last)) is None:
            break
        search.run(choice)
    # Ringing at the end of a bounded law hides a quantile too, and only more points cure that.
    start = search.first.choice
    for factor in (16, 256) if math.isnan(search.first.at) else ():
        size = size_for(factor * start.resolution.size)
        if search.tried[-1].error > rtol and size <= search.limit:
            search.run(start._replace(resolution=start.resolution._replace(size=size)))
    best, *others = sorted(reversed(search.tried), key=lambda iterate: iterate.error)
    if best.error <= rtol or not others:
        return best
    return search.judged(unconverged(best.estimate, others[0].estimate, rtol), best.choice)
