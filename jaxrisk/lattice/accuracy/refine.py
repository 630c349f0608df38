"""Refining the lattice on the host, for as long as the values are concrete."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.lattice.accuracy.estimate import (
    ATOMS,
    INVALID,
    LATTICE,
    QUADRATURE,
    ROUND_OFF,
    UNREACHED,
    Estimate,
)
from jaxrisk.lattice.attempt import LatticeChoice, as_summarised, attempt, place_lattice, spacing_of
from jaxrisk.lattice.first_try import first_try
from jaxrisk.lattice.placement.limits import (
    MAX_TABLE_VALUES,
    check_size,
    deepens,
    largest_size,
    layout_for,
    refinement_limit,
    starting_size,
)
from jaxrisk.lattice.placement.placement import Placement
from jaxrisk.lattice.placement.region import Region
from jaxrisk.lattice.question import Question
from jaxrisk.lattice.read.table import Resolution
from jaxrisk.lattice.settings import MAX_SIZE, size_for
from jaxrisk.lattice.transform.erlang import points_needed

_MOST_SAFETY = 1e4


class Iterate(NamedTuple):
    """`error` and `cause` are those of the worst of the questions that drive the refinement."""

    error: float
    cause: int
    at: float
    estimate: Estimate
    choice: LatticeChoice


def first_choices(
    model: Model, question: Question, rtol: float, placement: Placement
) -> Iterator[LatticeChoice]:
    """The Erlang lattice if it is cheap, and then the money lattice."""
    size, region = starting_size(model, question, rtol), placement.extent
    resolution = Resolution(size, layout_for(model, question), bool(placement.atoms_matter))
    if isinstance(region, Region) and math.isfinite(rate := float(placement.erlang_rate)):
        # A few lines cost little on a larger lattice, which saves compiling a second size later.
        least = 2048 if model._line_count <= 64 else 0
        points = size_for(max(least, points_needed(rate, float(region.low) + float(region.width))))
        if points <= min(
            max(size, 8192), MAX_TABLE_VALUES // resolution.layout.count(model._line_count)
        ):
            yield LatticeChoice(placement, resolution._replace(size=points), erlang=True)
    if resolution.atoms and bool(placement.discrete):
        size = _exact_size(
            as_summarised(model, rtol), question, LatticeChoice(placement, resolution)
        )
    check_size(model, question, size)
    yield LatticeChoice(placement, resolution._replace(size=size))


def _exact_size(model: Model, question: Question, choice: LatticeChoice) -> int:
    """Enough points to put each of a discrete model's atoms on one, if that is affordable."""
    least, spacing = min(choice.resolution.size, 2048), spacing_of(model, choice)
    if spacing is None or not isinstance(choice.placement.extent, Region):
        return least
    unit = float(spacing.unit)
    exact = size_for(float(choice.placement.extent.span) / unit) if unit > 0 else MAX_SIZE + 1
    affordable = min(4 * MAX_SIZE // (model._line_count + 2), largest_size(model, question))
    return max(exact, least) if exact <= affordable else choice.resolution.size


def _iterate(choice: LatticeChoice, estimate: Estimate, driving: slice) -> Iterate:
    errors, at = np.asarray(estimate.errors)[driving], np.asarray(estimate.at)[driving]
    worst = errors[errors.sum(axis=1).argmax()]
    return Iterate(float(worst.sum()), int(worst.argmax()), at.max(), estimate, choice)


def refine(model: Model, question: Question, rtol: float, lead: int | None = None) -> Iterate:
    """The best valuation found. With `lead`, only that one of the questions must meet `rtol`."""
    tried, driving = [], slice(None) if lead is None else slice(lead, lead + 1)

    def run(choice: LatticeChoice) -> Iterate:
        tried.append(_iterate(choice, attempt(model, question, rtol, choice), driving))
        return tried[-1]

    if first := first_try(model, question, rtol):
        if (last := _iterate(*first, driving)).error <= rtol or last.cause == INVALID:
            return last
        placement = last.choice.placement
        tried = [] if placement.atoms_matter else [last]
    else:
        placement = place_lattice(model, question, rtol, starting_size(model, question, rtol))
    for choice in () if tried else first_choices(model, question, rtol, placement):
        if (last := run(choice)).error <= rtol or last.cause == INVALID:
            return last
    limit, top, moves, safety = refinement_limit(model, question), 0.0, 0, 1.0
    start = tried[-1]
    while (last := tried[-1]).error > rtol:
        choice = last.choice
        if moves < 4 and (better := _better_top(last)):
            top, moves = better, moves + 1
        elif safety < _MOST_SAFETY and placement.extent is not None and _is_noisy(tried):
            safety *= 100
        elif resolution := _finer_resolution(tried, rtol, limit, deepens(model)):
            run(choice._replace(resolution=resolution))
            continue
        else:
            break
        moved = place_lattice(model, question, rtol, start.choice.resolution.size, top, safety)
        run(choice._replace(placement=moved._replace(atoms_matter=placement.atoms_matter)))
    if math.isnan(start.at):
        # Ringing at the end of a bounded law hides a quantile too, and only more points cure that.
        for size in (16 * start.choice.resolution.size, 256 * start.choice.resolution.size):
            if tried[-1].error > rtol and size <= limit:
                run(start.choice._replace(resolution=start.choice.resolution._replace(size=size)))
    return min(reversed(tried), key=lambda iterate: iterate.error)


def _better_top(iterate: Iterate) -> float:
    """A new top for a region that the pilot made too short or far too long; else 0."""
    region = iterate.choice.placement.extent
    if not isinstance(region, Region):
        return 0.0
    low, width = float(region.low), float(region.width)
    if math.isnan(iterate.at):
        return low + 4 * width
    if 0 < iterate.at < width / 4 and low == 0:
        return float(1.1 * iterate.at + 4 * float(region.span) / iterate.choice.resolution.size)
    return 0.0


def _work(resolution: Resolution) -> int:
    """The points times the fineness of any quadrature."""
    return resolution.size**2 * resolution.depth


def _gain(tried: list[Iterate]) -> float | None:
    """How many times smaller the last error is than the best on a coarser lattice, if any."""
    work = _work(tried[-1].choice.resolution)
    coarser = [t.error for t in tried if _work(t.choice.resolution) < work and not t.choice.erlang]
    return min(coarser) / tried[-1].error if coarser else None


def _is_noisy(tried: list[Iterate]) -> bool:
    """Round-off can also pass for coarseness that more points do not cure."""
    cause, gain = tried[-1].cause, _gain(tried)
    return cause in (ROUND_OFF, ATOMS) or (cause == LATTICE and gain is not None and gain < 1)


def _finer_resolution(
    tried: list[Iterate], rtol: float, limit: int, can_deepen: bool
) -> Resolution | None:
    """The next resolution to try, or None if none would help."""
    last, resolution = tried[-1], tried[-1].choice.resolution
    of_lattice = np.asarray(last.estimate.errors)[:, LATTICE].max()
    deeper = can_deepen and last.cause == QUADRATURE and of_lattice < rtol / 2
    if deeper:
        finer = resolution._replace(depth=4 * resolution.depth)
    else:
        finer = resolution._replace(size=4 * resolution.size, depth=max(1, resolution.depth // 4))
    if _work(finer) > limit**2 or (
        last.choice.placement.extent is None and last.cause != QUADRATURE
    ):
        return None
    if (gain := _gain(tried)) is not None:
        if last.cause in (ROUND_OFF, UNREACHED) and not gain > 1.5:
            return None
        # Stop if the remaining plans would fall short even gaining twice as fast as the last did.
        left = math.log(limit**2 / _work(resolution), 4 if deeper else 16)
        if last.cause == QUADRATURE and last.error / rtol > min(max(gain, 1.0), 1e9) ** (2 * left):
            return None
    # Skip a size that even fourth-order convergence could not satisfy.
    leap = (
        last.cause == LATTICE and 2000 * rtol < last.error < 1e-2 and 16 * resolution.size <= limit
    )
    return resolution._replace(size=16 * resolution.size, depth=1) if leap else finer
