"""Valuing a loan book: more nodes or more points, until `rtol` or the budget."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.estimate import INVALID, Estimate
from jaxrisk.engine.question import Question
from jaxrisk.methods.lattice.placement.spacing import common_unit
from jaxrisk.methods.loans.attempt import (
    FILTER,
    STAIRS,
    LoanBook,
    Plan,
    attempt,
    highest_loss,
    node_count,
    span_of,
)
from jaxrisk.methods.loans.nodes import MAIN, MINOR, MOST_MINOR_LEVEL, Obligors, bare
from jaxrisk.methods.loans.spectra import SERIES_REACH
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.loans import Loans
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
# With more nodes than one factor takes, a book this large starts on half the points. That leaves
# several times fewer loans to enter exactly, and so more of the budget for the other factors.
_SMOOTH_FROM, _MANY_NODES = 500, 300


@program
def _obligors(model: CopulaPortfolio, loans: Loans) -> LoanBook:
    count = model._line_count
    factors = model.copula._factors(count, 64)  # pyright: ignore[reportAttributeAccessIssue]
    scores = jax.vmap(factors.score)(factors.lines, 1 - loans.chances, loans.chances)
    obligors = Obligors(jnp.ones(count), loans.bases, loans.exposures, factors.lines, scores)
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

    def smooth(self, size: int) -> Plan:
        small = SERIES_REACH * span_of(self.top) / (np.pi * size)
        large = max(_ceiling(np.sum(self.exposures > small)), _FEWEST_LARGE)
        return Plan(size, min(large, len(self.exposures)))

    def terms(self, plan: Plan) -> int:
        return (plan.large + 2) * plan.size // 2 + len(self.exposures) - plan.large

    def exact(self, most_terms: float) -> Plan | None:
        if self.exact_size is None or self.exact_size > _MOST_POINTS:
            return None
        plan = Plan(self.exact_size, len(self.exposures), exact=True)
        return plan if self.terms(plan) <= most_terms else None

    def first(self) -> Plan:
        if exact := self.exact(_CHEAP):
            return exact
        if len(self.exposures) > _SMOOTH_FROM and node_count(self.book, (0, 0)) > _MANY_NODES:
            return self.smooth(_FIRST_SIZE // 2)
        # A coarse attempt on very many obligors would cost nearly as much, and fail.
        fine = self.smooth(2 * _FIRST_SIZE)._replace(levels=(2, 0))
        many = len(self.exposures) > _MANY and node_count(self.book, fine.levels) < _FIRST_SIZE
        return fine if many and self.affords(fine) else self.smooth(_FIRST_SIZE)

    def affords(self, plan: Plan) -> bool:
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

    def after(self, plan: Plan, spreads: np.ndarray, rtol: float) -> Plan | None:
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


def value_loans(
    model: CopulaPortfolio, loans: Loans, question: Question, rtol: float, size: int | None
) -> tuple[Estimate, int]:
    """The estimate and its lattice's points. With a `size`, nothing is refined."""
    moving = _obligors(model, loans)
    book = _in_classes(moving if size else frozen(moving))
    top, unit = highest_loss(book), _unit(frozen(book.obligors.exposures))
    if size:
        return _unrefined(book, question, rtol, size, top, unit)
    planner, tried = _Planner(book, top, unit), []
    plan = planner.first()
    while plan is not None:
        plan = plan._replace(repeats=bool(np.asarray(book.obligors.counts)[: plan.large].max() > 1))
        estimate, spreads = attempt(book, frozen(question), plan, top, unit)
        errors = np.asarray(estimate.errors)
        tried.append((errors.sum(axis=1).max(), -len(tried), estimate, plan))
        if tried[-1][0] <= rtol or errors[:, INVALID].any():
            break
        plan = planner.after(plan, np.nan_to_num(np.asarray(spreads).max(axis=1), nan=np.inf), rtol)
    *_, estimate, plan = min(tried, key=lambda found: found[:2])
    if is_traced((moving, question)):
        large = int(np.asarray(book.obligors.counts)[: plan.large].sum())
        plan = plan._replace(large=large, repeats=False) if is_traced(moving) else plan
        estimate = attempt(_in_classes(moving), question, plan, top, unit).estimate
    return estimate, plan.size


def _unrefined(
    book: LoanBook, question: Question, rtol: float, size: int, top: Any, unit: Any
) -> tuple[Estimate, int]:
    """The graph itself takes the exact lattice, where the book is small and has one."""
    size, classes = max(size, _FIRST_SIZE), len(book.obligors.counts)
    levels = (1 + (size > _FIRST_SIZE), 1 + (rtol < 1e-4))
    repeats = classes < len(book.classes)

    def run(exact: bool) -> Estimate:
        plan = Plan(size, min(classes, _UNKNOWN_LARGE), levels, exact, repeats)
        return attempt(book, question, plan, top, unit).estimate

    if classes > _UNKNOWN_LARGE:
        return run(False), size
    fits = top + unit < size * unit
    if not is_traced(fits):
        return run(bool(fits)), size
    return jax.lax.cond(fits, lambda: run(True), lambda: run(False)), size
