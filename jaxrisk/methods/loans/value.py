"""Valuing a loan book: more nodes or more points, until `rtol` or the budget."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS, sampling_remark
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import LATTICE, only_if
from jaxrisk.engine.method import FINE_RTOL, Attempt, Method, Support
from jaxrisk.engine.task import Task
from jaxrisk.methods.lattice.placement.spacing import common_unit
from jaxrisk.methods.loans.attempt import (
    FILTER,
    STAIRS,
    LoanBook,
    LoanPlan,
    attempt,
    highest_loss,
    node_count,
    span_of,
)
from jaxrisk.methods.loans.nodes import MAIN, MINOR, MOST_MINOR_LEVEL, Obligors, bare, has_own_rule
from jaxrisk.methods.loans.spectra import SERIES_REACH
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.loans import Loans, loans_of
from jaxrisk.runtime.program import program

# The most work in one attempt, in nodes times small classes. A large class has a term for each
# frequency, and on a small lattice a few of those cost as much as a small class.
BUDGET, _WAVES_A_SMALL_CLASS = 1 << 28, 4
# An exact lattice is the first choice up to this work for each node, and these points.
_CHEAP, _MOST_POINTS = 1 << 17, 1 << 18
_FIRST_SIZE, _FEWEST_LARGE, _MOST_MAIN_LEVEL = 1024, 4, 6
# Where the exposures are not known, so many classes enter exactly.
_UNKNOWN_LARGE = 256
_MANY = 10_000
# So few loans have atoms that the lattice can hold apart, at a bearable cost.
_FEW_LOANS = 12
_UNREFINED_SIZE = 2048
# What a book reaches in seconds if its exposures have no common unit, or it has several factors.
_SMOOTHED_RTOL = 1e-4
# With more nodes than one factor takes, a book this large starts on half the points. That leaves
# several times fewer loans to enter exactly, and so more of the budget for the other factors.
_SMOOTH_FROM, _MANY_NODES = 500, 300


@program
def _obligors(model: CopulaPortfolio, loans: Loans) -> LoanBook:
    count = model._line_count
    factors = model.copula._factors(count, 64)  # pyright: ignore[reportAttributeAccessIssue]
    obligors = Obligors.of(model.copula, factors, loans)
    valid = stop_gradient(model)._is_valid_loss()
    return LoanBook(model.copula, bare(factors), obligors, jnp.arange(count), valid)


@program
def _by_exposure(book: LoanBook) -> LoanBook:
    order = jnp.argsort(-stop_gradient(book.obligors.exposures))
    obligors = jax.tree.map(lambda x: x[order], book.obligors)
    return book._replace(obligors=obligors, classes=jnp.argsort(order))


def _in_classes(book: LoanBook) -> LoanBook:
    """Like obligors are valued once, unless each needs a derivative of its own."""
    if is_traced(book):
        return _by_exposure(book)
    obligors = jax.tree.map(np.asarray, book.obligors)
    keys = np.column_stack([-obligors.exposures, *jax.tree.leaves(obligors[3:])])
    _, firsts, classes, counts = np.unique(keys, True, True, True, axis=0)
    obligors = jax.tree.map(lambda x: x[firsts], obligors)._replace(counts=counts.astype(float))
    return book._replace(obligors=jax.device_put(obligors), classes=classes.ravel())


@program
def _unit(exposures: Any) -> Any:
    unit = common_unit(exposures)
    # A lattice is exact only for a unit that divides to the last digits.
    left = jnp.abs(exposures - unit * jnp.round(exposures / unit)) <= 1e-12 * exposures
    return jnp.where(left.all(), unit, 0.0)


def _ceiling(x: float) -> int:
    return 1 << (max(int(np.ceil(x)), 1) - 1).bit_length()


class _Planner:
    """Plans for a book whose exposures are known."""

    def __init__(self, book: LoanBook, top: Any, unit: Any) -> None:
        self.book, self.top = book, float(top)
        self.exposures = np.asarray(book.obligors.exposures)
        self.exact_size = max(_ceiling(self.top / float(unit) + 1.5), 16) if unit > 0 else None

    def smooth(self, size: int) -> LoanPlan:
        small = SERIES_REACH * span_of(self.top) / (np.pi * size)
        large = max(_ceiling(np.sum(self.exposures > small)), _FEWEST_LARGE)
        return LoanPlan(size, min(large, len(self.exposures)))

    def terms(self, plan: LoanPlan) -> int:
        return (plan.large + 2) * plan.size // 2 + len(self.exposures) - plan.large

    def exact(self, most_terms: float) -> LoanPlan | None:
        if self.exact_size is None or self.exact_size > _MOST_POINTS:
            return None
        plan = LoanPlan(self.exact_size, len(self.exposures), exact=True)
        return plan if self.terms(plan) <= most_terms else None

    def first(self) -> LoanPlan:
        if exact := self.exact(_CHEAP):
            return exact
        if len(self.exposures) > _SMOOTH_FROM and node_count(self.book, (0, 0)) > _MANY_NODES:
            return self.smooth(_FIRST_SIZE // 2)
        # A coarse attempt on very many obligors would cost nearly as much, and fail.
        fine = self.smooth(2 * _FIRST_SIZE)._replace(levels=(2, 0))
        many = len(self.exposures) > _MANY and node_count(self.book, fine.levels) < _FIRST_SIZE
        return fine if many and self.affords(fine) else self.smooth(_FIRST_SIZE)

    def affords(self, plan: LoanPlan) -> bool:
        main, minor = plan.levels
        within = (
            plan.size <= _MOST_POINTS and main <= _MOST_MAIN_LEVEL and minor <= MOST_MINOR_LEVEL
        )
        # One node's terms are held at once.
        within = within and self.terms(plan) <= BUDGET >> 6
        small = len(self.exposures) - plan.large
        cheap = _WAVES_A_SMALL_CLASS if plan.size <= _FIRST_SIZE else 1
        work = small + (self.terms(plan) - small) / cheap
        return within and work * node_count(self.book, plan.levels) <= BUDGET

    def after(self, plan: LoanPlan, spreads: np.ndarray, rtol: float) -> LoanPlan | None:
        """Each cause of error has its remedy. None if the largest has none within the budget."""
        worst = int(spreads.argmax())
        for floor in (max(rtol / 4, spreads[worst] / 30), spreads[worst]):
            matters, better = spreads >= floor, plan
            if matters[[FILTER, STAIRS]].any() and not plan.exact:
                finer = self.smooth(2 * plan.size)
                cheap = np.inf if matters[STAIRS] else 4 * self.terms(finer)
                exact = self.exact(cheap)
                affordable = exact and self.affords(exact._replace(levels=plan.levels))
                better = exact if exact and affordable else finer if matters[FILTER] else plan
            levels = (
                plan.levels[MAIN] + int(matters[MAIN]),
                plan.levels[MINOR] + int(matters[MINOR]),
            )
            if (better := better._replace(levels=levels)) != plan and self.affords(better):
                return better
        return None


class _Tabulated(NamedTuple):
    """The book in classes, an amount that its loss never passes, and its exposures' unit."""

    book: LoanBook
    top: Array
    unit: Array


def _loans(task: Task) -> Loans:
    return loans_of(task.model.lines)  # pyright: ignore[reportAttributeAccessIssue]


def _tabulated(task: Task) -> _Tabulated:
    book = _in_classes(_obligors(task.model, task.once(_loans)))
    if task.frozen is not task:
        return task.frozen.once(_tabulated)._replace(book=book)
    return _Tabulated(book, highest_loss(book), _unit(frozen(book.obligors.exposures)))


def _planner(task: Task) -> _Planner:
    return _Planner(*task.once(_tabulated))


def are_loans(task: Task) -> bool:
    model: Any = task.model
    if not model._may_be_loans:
        return False
    sampled = model._lacks_factors and model._unit_count <= MAX_FACTORS
    if sampled and not has_own_rule(model.copula, model._line_count):
        return False
    holds = frozen(task.once(_loans).holds)
    return model._line_count > _FEW_LOANS if is_traced(holds) else bool(holds)


class LoanCumulants(Method[LoanPlan]):
    """Given the shared factors, the transform of very many defaults, inverted whole."""

    name = "loans"

    def supports(self, task: Task) -> Support:
        model, question = task.model, task.question
        if not ((question.is_linear or not question.layout.lines) and are_loans(task)):
            return Support.NO
        alone = model._line_count > _FEW_LOANS or model._lacks_factors
        return Support.YES if alone else Support.FIRST_TRY

    def default_rtol(self, task: Task) -> float:
        model: Any = task.model
        exact = task.refines and model._factor_count == 1 and task.once(_planner).first().exact
        return FINE_RTOL if exact else _SMOOTHED_RTOL

    def first_plan(self, task: Task) -> LoanPlan:
        if task.refines:
            return task.once(_planner).first()
        size = max(task.lattice.size if task.lattice else _UNREFINED_SIZE, _FIRST_SIZE)
        levels = (1 + (size > _FIRST_SIZE), 1 + (task.rtol < 1e-4))
        exact = None if len(task.once(_tabulated).book.obligors.counts) <= _UNKNOWN_LARGE else False
        return LoanPlan(size, _UNKNOWN_LARGE, levels, exact)

    def attempt(self, task: Task, plan: LoanPlan) -> Checks:
        book, top, unit = task.once(_tabulated)
        counts, fits = book.obligors.counts, top + unit < plan.size * unit
        repeats = len(counts) < len(book.classes) and np.asarray(counts)[: plan.large].max() > 1
        plan = plan._replace(large=min(plan.large, len(counts)), repeats=bool(repeats))

        def run(exact: bool) -> Checks:
            found = attempt(book, task.question, plan._replace(exact=exact), top, unit)
            holds = task.once(_loans).holds & (fits | (not exact))
            return found._replace(estimate=only_if(holds, found.estimate, LATTICE))

        if plan.exact is None and is_traced(fits):
            return Checks(jax.lax.cond(fits, lambda: run(True)[0], lambda: run(False)[0]))
        return run(bool(fits) if plan.exact is None else plan.exact)

    def next_plan(self, task: Task, tried: Sequence[Attempt[LoanPlan]]) -> LoanPlan | None:
        return task.once(_planner).after(tried[-1].plan, tried[-1].worst_spreads, task.rtol)

    def for_derivatives(self, task: Task, best: Attempt[LoanPlan]) -> LoanPlan:
        """Traced loans are each a class of their own."""
        counts = np.asarray(task.once(_tabulated).book.obligors.counts)
        return best.plan._replace(large=int(counts[: best.plan.large].sum()))

    reusable = for_derivatives

    def size(self, task: Task, plan: LoanPlan) -> int:
        return plan.size

    def remark(self, task: Task) -> str:
        model: Any = task.model
        own_rule = has_own_rule(model.copula, model._line_count)
        return "" if own_rule else sampling_remark(model._factor_count)
