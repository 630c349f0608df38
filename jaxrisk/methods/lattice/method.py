"""The three lattices as methods: of money, of Erlang shapes, and of the user's own points.

1. `placement/`: exact moments and a tiny pilot lattice say where the answer lies, and so fix the
   lattice's origin, step and tilt.
2. `discretise/`: each claim size becomes masses on the lattice.
3. `transform/`: the masses become transforms, and the model combines them. Its derivatives are the
   transforms of the lines' moments.
4. `read/`: they are inverted to tail sums, from which the question reads its answer. This is done
   in several versions at once: coarser, noisier, and with cruder quadrature.
5. The versions' spread is the error, and `refine.py` looks up the remedy for its largest cause.
"""

import math
from collections.abc import Sequence

from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model, is_simulated
from jaxrisk.core.parameters import frozen
from jaxrisk.dependence.copulas.factor_rule import MAX_QUADRATURE_FACTORS, sampling_remark
from jaxrisk.dependence.copulas.factor_rule import check_count as checks_of_factors
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import LATTICE
from jaxrisk.engine.method import FINE_RTOL, Attempt, Method, Sharing, Support
from jaxrisk.engine.question import DirectQuestion, PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.methods.lattice.attempt import (
    LatticeChoice,
    as_summarised,
    attempt,
    place_lattice,
    spacing_of,
)
from jaxrisk.methods.lattice.fixed import beside_automatic, value_on_step, value_statically
from jaxrisk.methods.lattice.placement.limits import (
    MANY_LINES,
    MAX_TABLE_VALUES,
    check_size,
    largest_size,
    layout_for,
    refinement_limit,
    starting_size,
    static_size,
)
from jaxrisk.methods.lattice.placement.placement import Placement
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.lattice.recipe import Recipe, gradient_margin, recipe_for
from jaxrisk.methods.lattice.refine import next_lattice
from jaxrisk.methods.lattice.settings import MAX_SIZE, Lattice, size_for
from jaxrisk.methods.lattice.transform.erlang import points_needed
from jaxrisk.models.totals_within import needs_tabulating

# Exact lattices take at least the default tolerance's size, whose programs they then share.
_SHARED_SIZE = 2048
# The Erlang lattice needs no quadrature, so it is the quicker up to this size.
_CHEAP_ERLANG = 8192
# The money lattice reaches this. Above it, a plan for other models need not rest on whole shapes.
_FINEST_MONEY = 1e-9
# A discrete model's answers are exact, so a shared lattice serves them only if it is this good.
_EXACT = 1e-10
# What sampling over a model's shared factors reaches in some seconds.
_SAMPLED_RTOL = 1e-2

# A lattice that is placed already; one that each attempt places; or one that also decides on atoms.
LatticePlan = LatticeChoice | Recipe | Lattice


def _placement(task: Task) -> Placement:
    model, question, rtol = task.model, task.question, task.rtol
    return place_lattice(model, question, rtol, starting_size(model, question, rtol))


def _first_resolution(task: Task) -> Resolution:
    size, atoms = starting_size(task.model, task.question, task.rtol), task.once(_placement)
    return Resolution(size, layout_for(task.model, task.question), bool(atoms.atoms_matter))


def _exact_size(task: Task, choice: LatticeChoice) -> int:
    """Enough points to put each of a discrete model's atoms on one, if that is affordable."""
    model, least = as_summarised(task.model, task.rtol), min(choice.resolution.size, _SHARED_SIZE)
    spacing = spacing_of(model, choice)
    if spacing is None or not isinstance(choice.placement.extent, Region):
        return least
    unit = float(spacing.unit)
    exact = size_for(float(choice.placement.extent.span) / unit) if unit > 0 else MAX_SIZE + 1
    affordable = min(4 * MAX_SIZE // (model._line_count + 2), largest_size(model, task.question))
    return max(exact, least) if exact <= affordable else choice.resolution.size


def _parts(model: Model) -> list[Model]:
    return [part for part in model._walk() if isinstance(part, Model)]


@remembered
def _problems(model: Model) -> tuple[str | None, ...]:
    """Why the transform cannot serve: at all, and for the lines' covariances."""
    parts = _parts(model)
    found = ((part._transform_problem(pairs) for part in parts) for pairs in (False, True))
    return tuple(next(filter(None, problems), None) for problems in found)


@remembered
def factor_remark(model: Model) -> str:
    counts = (getattr(part, "_factor_count", 0) for part in _parts(model))
    return sampling_remark(max(count for count in counts if isinstance(count, int)))


class _OnLattice(Method[LatticePlan]):
    def attempt(self, task: Task, plan: LatticePlan) -> Checks:
        model, question, rtol = task.model, task.question, task.rtol
        if isinstance(plan, Lattice):
            return Checks(value_statically(model, question, rtol, plan))
        if isinstance(plan, Recipe):
            return Checks(plan.follow(model, question, rtol))
        return Checks(attempt(model, question, rtol, plan))

    def reusable(self, task: Task, best: Attempt) -> Recipe:
        return recipe_for(task, best)

    def size(self, task: Task, plan: LatticePlan) -> int:
        return (plan.resolution if isinstance(plan, LatticeChoice) else plan).size


class MoneyLattice(_OnLattice):
    """The model's transform on evenly spaced amounts, inverted by FFT."""

    name = "lattice"
    cross_checks = True

    def supports(self, task: Task) -> Support:
        return Support.YES

    def default_rtol(self, task: Task) -> float:
        sampled = check_count(task.model) >= checks_of_factors(MAX_QUADRATURE_FACTORS + 1)
        own = (getattr(part, "_default_rtol", 0.0) for part in _parts(task.model))
        return max(_SAMPLED_RTOL if sampled else FINE_RTOL, *own)

    def sharing(self, task: Task) -> Sharing:
        return Sharing.NEIGHBOURS if isinstance(task.question, PointQuestion) else Sharing.ALL

    def settles(self, task: Task, lead: Attempt) -> float:
        exact = min(task.rtol, max(_EXACT, 3 * lead.error))
        return exact if lead.plan.placement.discrete else task.rtol

    def first_plan(self, task: Task) -> LatticePlan:
        model, question = task.model, task.question
        if problem := _problems(model)[question.layout.second == "pairs"]:
            raise ValueError(problem)
        if isinstance(task.lattice, Lattice):
            return task.lattice
        if not task.refines:
            return Lattice(static_size(model, question, task.rtol))
        choice = LatticeChoice(task.once(_placement), _first_resolution(task))
        size = choice.resolution.size
        if choice.resolution.atoms and bool(choice.placement.discrete):
            size = _exact_size(task, choice)
        check_size(model, question, size)
        return choice._replace(resolution=choice.resolution._replace(size=size))

    def next_plan(self, task: Task, tried: Sequence[Attempt]) -> LatticePlan | None:
        return next_lattice(task, tried)

    def for_derivatives(self, task: Task, best: Attempt) -> LatticePlan:
        choice, size = best.plan, 2 * best.plan.resolution.size
        narrowly = task.rtol / gradient_margin(choice.placement) < best.error <= task.rtol
        if (
            narrowly
            and best.cause == LATTICE
            and size <= refinement_limit(task.model, task.question)
        ):
            return choice._replace(resolution=choice.resolution._replace(size=size))
        return choice

    def remark(self, task: Task) -> str:
        return factor_remark(task.model)


def _erlang_points(task: Task) -> int | None:
    """None unless every claim size is mixed Erlang, and the lattice would be a cheap one."""
    placement, lines = task.once(_placement), task.model._line_count
    region, rate = placement.extent, float(placement.erlang_rate)
    if not (isinstance(region, Region) and math.isfinite(rate)):
        return None
    needed, first = points_needed(rate, float(region.low + region.width)), _first_resolution(task)
    points = size_for(max(_SHARED_SIZE * (lines <= MANY_LINES), needed))
    fitting = MAX_TABLE_VALUES // first.layout.count(lines)
    return points if points <= min(max(first.size, _CHEAP_ERLANG), fitting) else None


class ErlangLattice(_OnLattice):
    """Point k is an Erlang law of shape k, so the same FFT is exact for mixed Erlang claims."""

    name = "erlang"

    def supports(self, task: Task) -> Support:
        if not (task.refines and isinstance(task.question, PointQuestion)):
            return Support.NO
        if task.margin > 1 and task.rtol >= _FINEST_MONEY:
            return Support.NO
        if any(_problems(task.model)) or check_count(task.model):
            return Support.NO
        return Support.FIRST_TRY if task.once(_erlang_points) else Support.NO

    def first_plan(self, task: Task) -> LatticePlan:
        resolution = _first_resolution(task)._replace(size=task.once(_erlang_points))
        return LatticeChoice(task.once(_placement), resolution, erlang=True)


class TextbookLattice(Method[Lattice]):
    """The user's own points. The error is the distance from the engine's own answer."""

    name = "fixed lattice"

    def supports(self, task: Task) -> Support:
        if task.lattice is None or task.lattice.step is None:
            return Support.NO
        if isinstance(task.question, DirectQuestion):
            raise ValueError("This measure is exact without a lattice. Leave `lattice` out.")
        return Support.YES

    def first_plan(self, task: Task) -> Lattice:
        assert isinstance(task.lattice, Lattice)
        return task.lattice

    def attempt(self, task: Task, plan: Lattice) -> Checks:
        estimate = value_on_step(task.model, task.question, task.rtol, plan)
        model, question = frozen((task.model, task.question))
        automatic = task.solve(task.but(model=model, question=question, lattice=None))
        return Checks(beside_automatic(estimate, automatic.estimate))

    def size(self, task: Task, plan: Lattice) -> int:
        return plan.size


def is_one_lattice(model: Model, question: Question) -> bool:
    """Whether a single lattice gives the answer, with no other table or quadrature before it."""
    if not isinstance(question, PointQuestion) or model._is_finite or model._floor() is not None:
        return False
    if any(part._is_approximate for part in _parts(model)):
        return False
    return not any(has(model) for has in (is_simulated, check_count, needs_tabulating))
