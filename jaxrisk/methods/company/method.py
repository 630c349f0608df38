"""The company as a method."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model, is_simulated
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import ATOMS, LATTICE, ROUND_OFF, UNREACHED
from jaxrisk.engine.method import Support
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.task import Task
from jaxrisk.methods.company.source import CompanySource, Limits, block_length
from jaxrisk.methods.company.tables import TableSizes
from jaxrisk.methods.lattice.placement.spacing import is_discrete
from jaxrisk.methods.rays.value import needed_orders
from jaxrisk.methods.sampling.method import SamplingMethod, SamplingPlan
from jaxrisk.methods.sampling.near import TABLES
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.numerics.replicates import REPLICATES
from jaxrisk.runtime.program import program

# One block in each replicate nearly always reaches it, and that takes about a second.
_DEFAULT_RTOL = 1e-2
# So loose a tolerance starts on half the replicates, as a check of derivatives does.
_HALVED_FROM = 4e-2
# The most blocks times units in a replicate, counting a block's own work as four units.
_BUDGET, _BLOCK_WORK = 320, 4
# Where nothing is refined, one block is taken to give this error.
_ERROR_OF_A_BLOCK, _MOST_UNREFINED_BLOCKS = 4e-3, 16
# What is left of the bias from a finite block of years and from the sum of the smaller claims.
_BIAS = 1e-4
# No point is rarer than about this, relative to the tail that is asked about.
_REACH = 1e-12
# Years are pushed far enough to be trusted up to this chance.
_RAREST = 1e-8


def _is_discrete(model: Model) -> bool:
    return not any(map(needs_tabulating, model._claim_sizes())) and is_discrete(model)


def _source(task: Task, fineness: int) -> CompanySource:
    fixed = None if task.frozen is task else task.frozen.once_for_model(_source, fineness)
    orders, pairs = needed_orders(task.question), task.question.layout.second == "pairs"
    return CompanySource(
        task.model, orders, pairs, TableSizes(fineness), _is_discrete(task.model), fixed
    )


@program
def _with_limits(
    found: Checks, question: Question, limits: Limits, bias: float, discrete: bool
) -> Checks:
    """Adds the errors on which all replicates agree."""
    question, estimate = jax.lax.stop_gradient(question), found.estimate
    index, certain, decay = limits.tails

    def unseen(one: Question) -> Array:
        order = one.needed_moment()
        beyond = jnp.where((order > 0) & (certain > order), _REACH ** (1 - order / index), 0.0)
        return jnp.where(
            (one.growth_rate() > 0) & (decay <= one.growth_rate()).any(),
            jnp.inf,
            beyond.max(initial=0.0),
        )

    endless = jnp.isinf(estimate.total)
    estimate = estimate.plus(ROUND_OFF, jnp.where(endless, 0.0, question.each(unseen)))
    if isinstance(question, PointQuestion) and not question.reads_amount:
        rare = question.each(lambda one: one.focus().tail < _RAREST)
        estimate = estimate.plus(UNREACHED, jnp.where(rare, jnp.inf, 0.0))
    if isinstance(question, PointQuestion):
        on_step = question.each(lambda one: one.jumps_at_atoms | (one.needed_moment() == 0))
        stairs = limits.stair / (jnp.abs(estimate.at) + 1e-300)
        estimate = estimate.plus(ATOMS, jnp.where(discrete & on_step, stairs, 0.0))
    tables = (bias + limits.error) * jnp.ones_like(estimate.total)
    return Checks(estimate.plus(LATTICE, tables), found.spreads.at[TABLES].add(tables))  # pyright: ignore[reportOptionalMemberAccess]


class WholeCompany(SamplingMethod):
    """Each unit is reduced to a table, Sobol points of the copula join them, and terms follow."""

    name, rate, bias_share = "company", 0.7, 0.4

    def supports(self, task: Task) -> Support:
        return Support.YES if is_simulated(task.model) else Support.NO

    def default_rtol(self, task: Task) -> float:
        return _DEFAULT_RTOL

    def source(self, task: Task, fineness: int) -> CompanySource:
        return task.once_for_model(_source, fineness)

    def first_plan(self, task: Task) -> SamplingPlan:
        return super().first_plan(task)._replace(halved=task.rtol >= _HALVED_FROM)

    def seldom_refines(self, task: Task) -> bool:
        return task.rtol > _ERROR_OF_A_BLOCK

    def size(self, task: Task, plan: SamplingPlan) -> int:
        return plan.blocks * (REPLICATES >> plan.halved) * block_length(task.model._line_count)

    def affordable_blocks(self, task: Task) -> float:
        return _BUDGET / (len(self.source(task, 0).units) + _BLOCK_WORK)

    def unrefined_blocks(self, task: Task) -> float:
        return min(1.7 * (_ERROR_OF_A_BLOCK / task.rtol) ** 2, _MOST_UNREFINED_BLOCKS)

    def has_atoms(self, task: Task) -> bool:
        return _is_discrete(task.model)

    def attempt(self, task: Task, plan: SamplingPlan) -> Checks:
        source = self.source(task, plan.fineness)
        bias = _BIAS / 2**plan.fineness + source.sizes.row_error * any(
            x.marked for x in source.drawn
        )
        return _with_limits(
            super().attempt(task, plan),
            task.question,
            source.limits,
            bias,
            source.outline.is_discrete,
        )
