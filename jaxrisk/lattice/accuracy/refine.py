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
    Verdict,
)
from jaxrisk.lattice.attempt import Setup, as_surveyed, attempt, grain_of, site_of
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
from jaxrisk.lattice.placement.placement import Site
from jaxrisk.lattice.placement.region import Region
from jaxrisk.lattice.question import Question
from jaxrisk.lattice.read.table import Plan
from jaxrisk.lattice.settings import MAX_SIZE, size_for
from jaxrisk.lattice.transform.erlang import points_needed

_MOST_CARE = 1e4


class Trial(NamedTuple):
    """`error` and `cause` are those of the worst of the questions that drive the refinement."""

    error: float
    cause: int
    at: float
    verdict: Verdict
    setup: Setup


def first_setups(model: Model, question: Question, rtol: float, site: Site) -> Iterator[Setup]:
    """The Erlang lattice if it is cheap, and then the money lattice."""
    size, region = starting_size(model, question, rtol), site.place
    plan = Plan(size, layout_for(model, question), bool(site.atoms_matter))
    if isinstance(region, Region) and math.isfinite(rate := float(site.erlang_rate)):
        # A few lines cost little on a larger lattice, which saves compiling a second size later.
        least = 2048 if model._line_count <= 64 else 0
        points = size_for(max(least, points_needed(rate, float(region.low) + float(region.width))))
        if points <= min(max(size, 8192), MAX_TABLE_VALUES // plan.layout.count(model._line_count)):
            yield Setup(site, plan._replace(size=points), erlang=True)
    if plan.atoms and bool(site.discrete):
        size = _exact_size(as_surveyed(model, rtol), question, Setup(site, plan))
    check_size(model, question, size)
    yield Setup(site, plan._replace(size=size))


def _exact_size(model: Model, question: Question, setup: Setup) -> int:
    """Enough points to put each of a discrete model's atoms on one, if that is affordable."""
    least, grain = min(setup.plan.size, 2048), grain_of(model, setup)
    if grain is None or not isinstance(setup.site.place, Region):
        return least
    unit = float(grain.unit)
    exact = size_for(float(setup.site.place.span) / unit) if unit > 0 else MAX_SIZE + 1
    affordable = min(4 * MAX_SIZE // (model._line_count + 2), largest_size(model, question))
    return max(exact, least) if exact <= affordable else setup.plan.size


def _trial(setup: Setup, verdict: Verdict, driving: slice) -> Trial:
    errors, at = np.asarray(verdict.errors)[driving], np.asarray(verdict.at)[driving]
    worst = errors[errors.sum(axis=1).argmax()]
    return Trial(float(worst.sum()), int(worst.argmax()), at.max(), verdict, setup)


def refine(model: Model, question: Question, rtol: float, lead: int | None = None) -> Trial:
    """The best valuation found. With `lead`, only that one of the questions must meet `rtol`."""
    tried, driving = [], slice(None) if lead is None else slice(lead, lead + 1)

    def run(setup: Setup) -> Trial:
        tried.append(_trial(setup, attempt(model, question, rtol, setup), driving))
        return tried[-1]

    if first := first_try(model, question, rtol):
        if (last := _trial(*first, driving)).error <= rtol or last.cause == INVALID:
            return last
        site = last.setup.site
        tried = [] if site.atoms_matter else [last]
    else:
        site = site_of(model, question, rtol, starting_size(model, question, rtol))
    for setup in () if tried else first_setups(model, question, rtol, site):
        if (last := run(setup)).error <= rtol or last.cause == INVALID:
            return last
    limit, zoom, moves, care = refinement_limit(model, question), 0.0, 0, 1.0
    start = tried[-1]
    while (last := tried[-1]).error > rtol:
        setup = last.setup
        if moves < 4 and (better := _better_zoom(last)):
            zoom, moves = better, moves + 1
        elif care < _MOST_CARE and site.place is not None and _is_noisy(tried):
            care *= 100
        elif plan := _finer_plan(tried, rtol, limit, deepens(model)):
            run(setup._replace(plan=plan))
            continue
        else:
            break
        moved = site_of(model, question, rtol, start.setup.plan.size, zoom, care)
        run(setup._replace(site=moved._replace(atoms_matter=site.atoms_matter)))
    if math.isnan(start.at):
        # Ringing at the end of a bounded law hides a quantile too, and only more points cure that.
        for size in (16 * start.setup.plan.size, 256 * start.setup.plan.size):
            if tried[-1].error > rtol and size <= limit:
                run(start.setup._replace(plan=start.setup.plan._replace(size=size)))
    return min(reversed(tried), key=lambda trial: trial.error)


def _better_zoom(trial: Trial) -> float:
    """A new top for a region that the pilot made too short or far too long; else 0."""
    region = trial.setup.site.place
    if not isinstance(region, Region):
        return 0.0
    low, width = float(region.low), float(region.width)
    if math.isnan(trial.at):
        return low + 4 * width
    if 0 < trial.at < width / 4 and low == 0:
        return float(1.1 * trial.at + 4 * float(region.span) / trial.setup.plan.size)
    return 0.0


def _work(plan: Plan) -> int:
    """The points times the fineness of any quadrature."""
    return plan.size**2 * plan.depth


def _gain(tried: list[Trial]) -> float | None:
    """How many times smaller the last error is than the best on a coarser lattice, if any."""
    work = _work(tried[-1].setup.plan)
    coarser = [t.error for t in tried if _work(t.setup.plan) < work and not t.setup.erlang]
    return min(coarser) / tried[-1].error if coarser else None


def _is_noisy(tried: list[Trial]) -> bool:
    """Round-off can also pass for coarseness that more points do not cure."""
    cause, gain = tried[-1].cause, _gain(tried)
    return cause in (ROUND_OFF, ATOMS) or (cause == LATTICE and gain is not None and gain < 1)


def _finer_plan(tried: list[Trial], rtol: float, limit: int, can_deepen: bool) -> Plan | None:
    """The next plan to try, or None if none would help."""
    last, plan = tried[-1], tried[-1].setup.plan
    of_lattice = np.asarray(last.verdict.errors)[:, LATTICE].max()
    deeper = can_deepen and last.cause == QUADRATURE and of_lattice < rtol / 2
    if deeper:
        finer = plan._replace(depth=4 * plan.depth)
    else:
        finer = plan._replace(size=4 * plan.size, depth=max(1, plan.depth // 4))
    if _work(finer) > limit**2 or (last.setup.site.place is None and last.cause != QUADRATURE):
        return None
    if (gain := _gain(tried)) is not None:
        if last.cause in (ROUND_OFF, UNREACHED) and not gain > 1.5:
            return None
        # Stop if the remaining plans would fall short even gaining twice as fast as the last did.
        left = math.log(limit**2 / _work(plan), 4 if deeper else 16)
        if last.cause == QUADRATURE and last.error / rtol > min(max(gain, 1.0), 1e9) ** (2 * left):
            return None
    # Skip a size that even fourth-order convergence could not satisfy.
    leap = last.cause == LATTICE and 2000 * rtol < last.error < 1e-2 and 16 * plan.size <= limit
    return plan._replace(size=16 * plan.size, depth=1) if leap else finer
