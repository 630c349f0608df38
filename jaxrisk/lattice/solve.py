"""The driver: choose a lattice, and refine it for as long as the values are concrete."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_staging, is_traced
from jaxrisk.lattice.attempt import Setup, attempt, fixed_setup, grain_of
from jaxrisk.lattice.erlang import points_needed
from jaxrisk.lattice.granularity import may_have_atoms
from jaxrisk.lattice.question import DirectQuestion, PointQuestion, Question, RangeQuestion
from jaxrisk.lattice.region import Region
from jaxrisk.lattice.settings import MAX_SIZE, Lattice, first_size, size_for
from jaxrisk.lattice.site import Site, locate
from jaxrisk.lattice.survey import check_count
from jaxrisk.lattice.table import Plan
from jaxrisk.lattice.tabulated import tabulate_totals
from jaxrisk.lattice.verdict import INVALID, LATTICE, QUADRATURE, ROUND_OFF, UNREACHED, Verdict

_LARGEST_REFINED = 1 << 19
# Refinement stops before the lattice's points times the rows or lines pass these.
MAX_TABLE_VALUES, MAX_LINE_POINTS = 1 << 25, 1 << 31


class Solution(NamedTuple):
    """`size` is the number of lattice points that gave the verdict."""

    verdict: Verdict
    size: int


def site_of(model: Model, question: Question, rtol: float, zoom: float = 0.0) -> Site:
    frozen = stop_gradient(model) if is_traced(model) else model
    return locate(tabulate_totals(frozen, first_size(rtol), rtol)[0], question, rtol, zoom)


def starting_size(model: Model, question: Question, rtol: float) -> int:
    """The whole range takes many lattices, each of which covers little and can be small."""
    size = first_size(rtol) // (4 if isinstance(question, RangeQuestion) else 1)
    return max(512, size if size <= 512 else min(size, refinement_limit(model, question)))


def largest_size(model: Model, question: Question) -> int:
    lines = model._line_count
    rows = 3 if question.is_linear and lines > 64 else question.layout.count(lines)
    return min(MAX_SIZE, MAX_TABLE_VALUES // max(rows, 8), MAX_LINE_POINTS // lines)


def _check_size(model: Model, question: Question, size: int) -> None:
    if size > (largest := largest_size(model, question)):
        raise ValueError(
            f"{model._line_count:,} lines on {size:,} points pass the memory limit. "
            f"At most {largest:,} points would fit; or value fewer lines together."
        )


def value_statically(
    model: Model, question: Question, rtol: float, size: int, atoms: bool | None = None
) -> Verdict:
    """A valuation that works on traced values. With `atoms` None, the graph decides on them."""
    _check_size(model, question, size)
    site = site_of(model, question, rtol)

    def run(atoms: bool) -> Verdict:
        return attempt(model, question, rtol, Setup(site, Plan(size, question.layout, atoms)))

    if atoms is not None:
        return run(atoms)
    if isinstance(question, DirectQuestion):
        return run(False)
    if not is_traced(site.atoms_matter):
        return run(bool(site.atoms_matter))
    if not may_have_atoms(model):
        return run(False)
    return jax.lax.cond(site.atoms_matter, lambda: run(True), lambda: run(False))


def first_setups(model: Model, question: Question, rtol: float, site: Site) -> Iterator[Setup]:
    """The Erlang lattice if it is cheap, and then the money lattice."""
    size, largest = starting_size(model, question, rtol), largest_size(model, question)
    plan = Plan(size, question.layout, bool(site.atoms_matter) and site.place is not None)
    region = site.place
    if isinstance(region, Region) and math.isfinite(rate := float(site.erlang_rate)):
        points = size_for(points_needed(rate, float(region.low) + float(region.width)))
        if points <= min(
            max(size, 8192), MAX_TABLE_VALUES // 4 // plan.layout.count(model._line_count)
        ):
            yield Setup(site, plan._replace(size=points), erlang=True)
    if plan.atoms and isinstance(region, Region) and bool(site.discrete):
        unit = float(grain_of(model, Setup(site, plan)).unit)  # pyright: ignore
        exact = size_for(float(region.span) / unit) if unit > 0 else math.inf
        if exact * (model._line_count + 2) <= 4 * MAX_SIZE and exact <= largest:
            size = max(int(exact), min(size, 2048))
    elif plan.atoms and bool(site.discrete):
        size = min(size, 2048)
    while size > largest and size > 512:
        size //= 4
    _check_size(model, question, size)
    yield Setup(site, plan._replace(size=size))


def refinement_limit(model: Model, question: Question) -> int:
    # The whole range, and a model's own quadrature, each multiply the work of one lattice.
    costly = isinstance(question, RangeQuestion) + (check_count(model) > 0)
    own_limits = [getattr(module, "_max_size", None) or MAX_SIZE for module in model._walk()]
    return min(_LARGEST_REFINED >> (0, 4, 6)[costly], largest_size(model, question), *own_limits)


def _refine(model: Model, question: Question, rtol: float) -> tuple[Verdict, Setup]:
    site = site_of(model, question, rtol)
    tried: list[tuple[float, Verdict, Setup]] = []

    def run(setup: Setup) -> tuple[float, int]:
        verdict = attempt(model, question, rtol, setup)
        errors = np.asarray(verdict.errors)
        worst = errors[errors.sum(axis=1).argmax()]
        tried.append((float(worst.sum()), verdict, setup))
        return tried[-1][0], int(worst.argmax())

    error, cause = math.inf, UNREACHED
    for setup in first_setups(model, question, rtol, site):
        error, cause = run(setup)
        if error <= rtol or cause == INVALID:
            return tried[-1][1:]
    setup, limit, moves = tried[-1][2], refinement_limit(model, question), 0
    while error > rtol:
        zoom = _better_zoom(tried[-1][1], setup, cause) if moves < 3 else 0.0
        if zoom:
            setup, moves = setup._replace(site=site_of(model, question, rtol, zoom)), moves + 1
        elif (
            (cause in (ROUND_OFF, UNREACHED) and _stalled(tried))
            or setup.plan.size * 4 > limit
            or (cause == QUADRATURE and _out_of_reach(tried, rtol, limit))
        ):
            break
        else:
            # Skip a size that even fourth-order convergence could not satisfy.
            leap = cause == LATTICE and 2000 * rtol < error < 1e-2 and setup.plan.size * 16 <= limit
            setup = setup._replace(
                plan=setup.plan._replace(size=setup.plan.size * (16 if leap else 4))
            )
        error, cause = run(setup)
    return min(reversed(tried), key=lambda entry: entry[0])[1:]


def _better_zoom(verdict: Verdict, setup: Setup, cause: int) -> float:
    """A new top for a region that the pilot made too short or far too long; else 0."""
    region = setup.site.place
    if not isinstance(region, Region):
        return 0.0
    low, width, at = float(region.low), float(region.width), float(np.max(verdict.at))
    if math.isnan(at):
        return low + 4 * width
    if 0 < at < low + width / 4 and low == 0:
        return 1.1 * at + 4 * float(region.span) / setup.plan.size
    return 0.0


def _stalled(tried: list[tuple[float, Verdict, Setup]]) -> bool:
    return len(tried) > 1 and not tried[-1][0] < tried[-2][0] / 1.5


def _out_of_reach(tried: list[tuple[float, Verdict, Setup]], rtol: float, limit: int) -> bool:
    """Whether the remaining sizes would miss `rtol`, even gaining twice as fast as the last did."""
    if len(tried) < 2:
        return False
    error, gain = tried[-1][0], max(tried[-2][0] / tried[-1][0], 1.0)
    remaining = math.log(limit / tried[-1][2].plan.size, 4)
    return math.log(error / rtol) > 2 * remaining * math.log(gain)


def _on_fixed_step(model: Model, question: Question, rtol: float, lattice: Lattice) -> Solution:
    if isinstance(question, DirectQuestion):
        raise ValueError("This measure is exact without a lattice. Leave `lattice` out.")
    automatic = solve(*stop_gradient((model, question)), rtol, None).verdict
    plan = Plan(lattice.size, question.layout, may_have_atoms(model))
    setup = fixed_setup(site_of(model, question, rtol), plan, lattice)
    _check_size(model, question, setup.plan.size)
    verdict = attempt(model, question, rtol, setup)
    errors = jnp.where(np.arange(INVALID + 1) >= UNREACHED, verdict.errors, automatic.errors)
    gap = jnp.where(jnp.isnan(verdict.total), 0.0, verdict.distance(automatic))
    return Solution(verdict._replace(errors=errors).plus(LATTICE, gap), lattice.size)


def _one_by_one(model: Model, question: Question, rtol: float, first: Solution) -> Solution:
    """Give each question that one shared lattice could not settle a lattice of its own."""
    verdict, size = first
    stack = question._broadcast(*question._batch_shape)
    for index in np.flatnonzero(~(np.asarray(stop_gradient(verdict.error)) <= rtol)):
        own = solve(model, jax.tree.map(lambda x, i=index: x[i], stack), rtol, None)
        verdict = jax.tree.map(lambda a, b, i=index: a.at[i].set(b[0]), verdict, own.verdict)
        size = max(size, own.size)
    return Solution(verdict, size)


def solve(model: Model, question: Question, rtol: float, lattice: Lattice | None) -> Solution:
    """Answer a question about a model, to `rtol` if that can be done."""
    model = pack(model)
    if lattice is not None and lattice.step is not None:
        return _on_fixed_step(model, question, rtol, lattice)
    if lattice is not None:
        return Solution(value_statically(model, question, rtol, lattice.size), lattice.size)
    traced = is_traced((model, question))
    # Under `grad` alone the values are still known, so the lattice can be refined for them.
    frozen = stop_gradient((model, question)) if traced else (model, question)
    if is_traced(frozen) or is_staging():
        size = 2 * starting_size(model, question, rtol)
        return Solution(value_statically(model, question, rtol, size), size)
    verdict, setup = _refine(*frozen, rtol)
    if traced:
        verdict = attempt(model, question, rtol, setup)
    solution = Solution(verdict, setup.plan.size)
    if question._batch_shape and isinstance(question, PointQuestion):
        return _one_by_one(model, question, rtol, solution)
    return solution
