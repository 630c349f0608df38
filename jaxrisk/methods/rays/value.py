"""Valuing by rays: more points, finer tables or narrower kernels, until `rtol` or the budget."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.estimate import INVALID, Estimate
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.methods.rays import rounds
from jaxrisk.methods.rays.near import CENTRING, KERNEL, SAMPLING, TABLES
from jaxrisk.methods.rays.points import REPLICATES, STANDARD_ERRORS
from jaxrisk.methods.rays.rounds import Plan, Tally
from jaxrisk.methods.rays.units import Book, tabulate_book
from jaxrisk.methods.rays.whole import binned_profile
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.numerics.looping import each, pick, stacked
from jaxrisk.runtime.program import program

# The most rays times lines in one round, counting a ray's own work as four lines. Sampling seldom
# reaches the default tolerance, so that and any tighter one get only a short try.
BUDGET, SHORT_BUDGET, _RAY_WORK, DEFAULT_RTOL = 1 << 26, 1 << 21, 4, 1e-6
# Where even the whole budget would not reach the tolerance, as for a part that is nearly zero.
_BUDGET_IF_HOPELESS = BUDGET // 8
# The error falls as a power of the points, from 1/2 to 1. Too few points cost little, since the
# next round keeps them, so the guess is a hopeful one.
_RATE = 0.9
_MOST_ROUNDS, _MOST_FINENESS, _MOST_SHARPNESS = 14, 2, 4
# A centre that costs less than this share of the tolerance stays, and so do the points around it.
_CENTRED = 0.02
# More amounts or levels than this share one histogram, where the total has no atoms to blur.
_MOST_POINTS_ALONE = 8

# A model that is to be valued by rays, in the form that they take; or None.
Chooser = Callable[[Model], CopulaPortfolio | None]

_orders = program(lambda question: question.each(lambda one: one.needed_moment()).astype(float))


def _book(model: CopulaPortfolio, orders: Any, choose: Chooser, fineness: int) -> Book:
    def sampler(group: Model, lines: bool, orders: Any) -> Any:
        if (inner := choose(group)) is None:
            return None
        book, plan = _book(inner, orders, choose, 0), Plan(2 * 8**fineness, 0, fineness)
        return *binned_profile(*rounds.histograms(book, plan, lines, Tally())), book.summary

    return tabulate_book(model, orders, fineness, sampler)


def _rays_in_a_block(model: Model) -> int:
    return REPLICATES * rounds.block_length(model._line_count)


def _power_of_two(x: float) -> int:
    return 1 << max(0, int(x).bit_length() - 1)


def _next_plan(plan: Plan, spreads: np.ndarray, rtol: float, most_blocks: int) -> Plan | None:
    """Each cause of error has its remedy. None if there is nothing left to try."""
    sampling, blocks, fineness, sharpness = spreads[SAMPLING], *plan[:3]
    last = blocks >= most_blocks
    matters = spreads > max(rtol / 4, sampling / (1 if last else 2))
    if matters[TABLES] and fineness < _MOST_FINENESS:
        fineness += 1
    elif matters[KERNEL] and sharpness < _MOST_SHARPNESS:
        sharpness += 1
    elif last or not spreads[TABLES] + spreads[KERNEL] < 20 * max(rtol, sampling):
        return plan if matters[CENTRING] else None
    room = max(rtol - spreads[TABLES] - spreads[KERNEL], 0.6 * rtol)
    wanted = min(sampling / room, 100.0) ** (1 / _RATE)
    least = 2 if (fineness, sharpness) == plan[1:3] and not matters[CENTRING] else 1
    growth = min(max(_power_of_two(1.7 * wanted), least), 16)
    return Plan(min(blocks * growth, most_blocks), fineness, sharpness, plan.contrary)


def _sampling(spreads: Any) -> float:
    return np.asarray(spreads)[SAMPLING].max()


def _is_far(spreads: Any, rtol: float) -> bool:
    return _sampling(spreads) > 4 * rtol


class _Valuation:
    """`book(fineness)` has any derivatives, and the rounds that only refine run without them."""

    def __init__(self, model: CopulaPortfolio, orders: Any, choose: Chooser, rtol: float) -> None:
        self.model, self.rtol, self.rays = model, rtol, 0
        self.book = functools.cache(functools.partial(_book, model, orders, choose))

    def _round(self, book: Book, question: Question, plan: Plan, centre: Any, tally: Tally) -> Any:
        self.rays = max(self.rays, plan.blocks * _rays_in_a_block(self.model))
        if centre is None:
            return rounds.value_whole(book, question, plan, tally), None
        assert isinstance(question, PointQuestion)
        return rounds.value_near(book, question, plan, centre, tally)

    def refined(self, question: Any, near: bool, budget: float) -> Estimate:
        work = _rays_in_a_block(self.model) * (self.model._line_count + _RAY_WORK)
        plan, fixed, tried = Plan(), frozen(question), []
        centre = rounds.first_centre(frozen(self.book(0)), fixed) if near else None
        tallies: dict[Any, Tally] = collections.defaultdict(Tally)

        def round_of(plan: Plan) -> Any:
            return self._round(book, fixed, plan, centre, tallies[plan[1:]])

        for _ in range(_MOST_ROUNDS):
            book = frozen(self.book(plan.fineness))
            (estimate, spreads), above = round_of(plan)
            if (
                not tried
                and near
                and question.layout.second == "none"
                and _is_far(spreads, self.rtol)
            ):
                # Much work lies ahead, so it pays to measure which way of aiming is the better.
                other = round_of(plan._replace(contrary=True))
                if _sampling(other[0].spreads) < _sampling(spreads):
                    plan, ((estimate, spreads), above) = plan._replace(contrary=True), other
            errors = np.asarray(estimate.errors)
            error = errors.sum(axis=1).max()
            tried.append((error, -len(tried), estimate, plan, centre))
            if error <= self.rtol or errors[:, INVALID].any():
                break
            spreads = np.nan_to_num(np.asarray(spreads).max(axis=1), nan=np.inf)
            hopeless = spreads[SAMPLING] * (plan.blocks * work / budget) ** _RATE > self.rtol
            allowed = min(budget, _BUDGET_IF_HOPELESS) if hopeless else budget
            most = max(_power_of_two(allowed / work), plan.blocks)
            if (plan := _next_plan(plan, spreads, self.rtol, most)) is None:
                break
            if centre is not None and not spreads[CENTRING] < _CENTRED * self.rtol:
                centre = rounds.recentred(book, fixed, centre, above)
                tallies.clear()
        *_, estimate, plan, centre = min(tried, key=lambda attempt: attempt[:2])
        if is_traced((self.model, question)):
            return self._round(self.book(plan.fineness), question, plan, centre, Tally())[
                0
            ].estimate
        return estimate

    def fixed(self, question: Any, near: bool, rays: int) -> Estimate:
        book, centre = self.book(0), None
        plan = Plan(_power_of_two(rays / _rays_in_a_block(self.model)))
        if near:
            centre = rounds.first_centre(frozen(book), frozen(question))
        return self._round(book, question, plan, centre, Tally())[0].estimate


_spread = program(lambda question: question._broadcast(*question._batch_shape))
_flat = program(lambda stack: jax.tree.map(lambda x: x[:, 0], stack))


def _has_atoms(book: Book) -> bool:
    """Whether the total can have an atom other than at zero, for which every unit needs one."""
    amounts, chances = np.asarray(book.table.amounts), np.asarray(book.table.chances)
    flat = (np.diff(amounts) == 0) * -np.diff(chances)
    return bool(flat.sum(axis=1).min() > 1e-9 and (flat * (amounts[:, 1:] != 0)).max() > 1e-9)


def _at_each_point(valuation: _Valuation, question: PointQuestion, budget: float) -> Estimate:
    spread = _spread(question)
    rows = np.column_stack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(frozen(spread))])
    _, firsts, same = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    if is_traced(question):
        firsts = same = np.arange(len(rows))
    many = len(firsts) > _MOST_POINTS_ALONE and question.layout.second == "none"
    if many and not _has_atoms(frozen(valuation.book(0))):
        return valuation.refined(question, False, budget)
    found = [valuation.refined(pick(spread, i), True, budget / len(firsts)) for i in firsts]
    return _flat(stacked([found[i] for i in same.ravel()]))


def ray_remark(rtol: float) -> str:
    remark = (
        f"The copula is integrated by seeded randomised quasi-Monte Carlo. The error includes "
        f"{STANDARD_ERRORS} standard errors, from {REPLICATES} replicates."
    )
    if rtol > DEFAULT_RTOL:
        return remark
    return (
        f"{remark} Sampling seldom reaches rtol={rtol:g}, so it stops early. Ask for rtol=1e-3 or "
        f"1e-4, which may take up to {BUDGET // SHORT_BUDGET} times the work."
    )


def value_by_rays(
    model: CopulaPortfolio,
    question: Question,
    rtol: float,
    rays: int | None,
    choose: Chooser,
    budget: float = BUDGET,
) -> tuple[Estimate, int]:
    """The estimate, and the rays that it took. If their number is given, nothing is refined."""
    near = isinstance(question, PointQuestion) and question.is_local
    orders = _orders(frozen(question))
    valuation = _Valuation(model, pick(orders, np.arange(1)) if near else orders, choose, rtol)
    budget = min(budget, SHORT_BUDGET) if rtol <= DEFAULT_RTOL else budget
    if not (near and question._batch_shape):
        if rays is None:
            return valuation.refined(question, near, budget), valuation.rays
        return valuation.fixed(question, near, rays), valuation.rays
    assert isinstance(question, PointQuestion)
    if rays is None:
        return _at_each_point(valuation, question, budget), valuation.rays
    valuation.book(0)
    found = each(lambda one: valuation.fixed(one, True, rays), _spread(question))
    return _flat(found), valuation.rays
