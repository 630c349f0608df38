"""Rays as a method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen
from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.method import FINE_RTOL, Support
from jaxrisk.engine.question import DirectQuestion, PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.methods.rays.source import RaySource, block_length
from jaxrisk.methods.rays.units import RayBook, tabulate_book
from jaxrisk.methods.sampling.method import RunningSums, SamplingMethod, SamplingPlan, histograms
from jaxrisk.methods.sampling.whole import binned_profile
from jaxrisk.models.copula_portfolio import CopulaPortfolio, equicorrelated
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.numerics.looping import pick
from jaxrisk.numerics.replicates import REPLICATES
from jaxrisk.runtime.program import program

# The most rays times lines in one round, counting a ray's own work as four lines. A first try,
# which the lattice can follow, gets a share of it.
_BUDGET, _RAY_WORK, _SHARE_OF_A_TRY = 1 << 26, 4, 1 / 8
# From this tolerance up, rays are quicker than quadrature for matrices, compound lines and groups.
# A rule may ask for a third of the user's.
_LOOSE = 3e-5
# One round nearly always reaches it.
_DEFAULT_RTOL = 1e-3
# Where nothing is refined, there are this many rays for each point of the lattice asked for.
_RAYS_A_POINT, _UNREFINED_SIZE = 32, 2048

_orders = program(lambda question: question.each(lambda one: one.needed_moment()).astype(float))


def _joined(model: Any) -> CopulaPortfolio:
    return model._under_matrix() or equicorrelated(model.lines, 0.0)


def _support(model: Any, rtol: float) -> Support:
    if model._lacks_factors:
        return Support.YES if _joined(model)._unit_count <= MAX_FACTORS else Support.NO
    if model._under_matrix() is not model or model._unit_count > MAX_FACTORS:
        return Support.NO
    # Two factors over tabulated lines take minutes, which the finest default must not.
    if model._factor_count > 1 and rtol <= FINE_RTOL and needs_tabulating(model):
        return Support.YES
    quicker = rtol >= _LOOSE and (model.copula._has_matrix or needs_tabulating(model))
    return Support.FIRST_TRY if quicker else Support.NO


def book_of(model: Model, orders: Any, fineness: int, rtol: float) -> RayBook:
    """A group that rays would value alone is tabulated from its own histogram."""

    def sampler(group: Model, lines: bool, orders: Any) -> Any:
        if _support(group, rtol) is Support.NO:
            return None
        book, plan = book_of(group, orders, 0, rtol), SamplingPlan(2 * 8**fineness, 0, fineness)
        return *binned_profile(
            *histograms(RaySource(book), plan, lines, RunningSums())
        ), book.summary

    return tabulate_book(_joined(model), orders, fineness, sampler)


def needed_orders(question: Question) -> Any:
    """Of the moments that the questions need. Those that are read one by one need the same."""
    orders = _orders(frozen(question))
    return (
        pick(orders, np.arange(1))
        if isinstance(question, PointQuestion) and question.is_local
        else orders
    )


def _source(task: Task, fineness: int) -> RaySource:
    return RaySource(book_of(task.model, needed_orders(task.question), fineness, task.rtol))


@program
def _where_infinite(apart: Estimate, joined: Estimate) -> Estimate:
    """What is infinite for independent lines is so under any copula."""
    endless = jnp.isinf(apart.total)
    return jax.tree.map(lambda a, b: jnp.where(endless, a.T, b.T).T, apart, joined)


def _if_independent(task: Task) -> Estimate:
    return task.solve(task.but(model=task.model._independent())).estimate


class Rays(SamplingMethod):
    """Gaussian and t copulas with any matrix: Sobol points across rays, quadrature along each."""

    name, rate, has_two_aims = "rays", 0.9, True

    def supports(self, task: Task) -> Support:
        support, pairs = _support(task.model, task.rtol), task.question.layout.second == "pairs"
        lacks_pairs = support is not Support.NO and pairs and _joined(task.model)._has_groups
        return Support.NO if lacks_pairs else support

    def default_rtol(self, task: Task) -> float:
        return _DEFAULT_RTOL

    def source(self, task: Task, fineness: int) -> RaySource:
        return task.once_for_model(_source, fineness)

    def size(self, task: Task, plan: SamplingPlan) -> int:
        return plan.blocks * REPLICATES * block_length(task.model._line_count)

    def affordable_blocks(self, task: Task) -> float:
        share = 1 if _support(task.model, task.rtol) is Support.YES else _SHARE_OF_A_TRY
        work = self.size(task, SamplingPlan()) * (task.model._line_count + _RAY_WORK)
        return share * _BUDGET / work

    def unrefined_blocks(self, task: Task) -> float:
        rays = _RAYS_A_POINT * (task.lattice.size if task.lattice else _UNREFINED_SIZE)
        return rays / self.size(task, SamplingPlan())

    def has_atoms(self, task: Task) -> bool:
        """For that, every unit needs one."""
        table = self.source(task, 0).book.table
        amounts, chances = np.asarray(table.amounts), np.asarray(table.chances)
        flat = (np.diff(amounts) == 0) * -np.diff(chances)
        return bool(flat.sum(axis=1).min() > 1e-9 and (flat * (amounts[:, 1:] != 0)).max() > 1e-9)

    def attempt(self, task: Task, plan: SamplingPlan) -> Checks:
        found = super().attempt(task, plan)
        if not isinstance(task.question, DirectQuestion):
            return found
        return found._replace(estimate=_where_infinite(task.once(_if_independent), found.estimate))
