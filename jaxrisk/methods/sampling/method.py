"""Valuing from weighted outcomes: more points, finer tables or narrower kernels, until `rtol`."""

import abc
import collections
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import frozen
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.method import FINE_RTOL, Attempt, Method, Sharing
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.several import distinct
from jaxrisk.engine.task import Task
from jaxrisk.methods.sampling.near import (
    CENTRING,
    KERNEL,
    SAMPLING,
    TABLES,
    Centre,
    Kernels,
    centre_of,
    read_near,
)
from jaxrisk.methods.sampling.outcomes import ModelOutline, Sample
from jaxrisk.methods.sampling.whole import Histogram, bins_for, read_whole
from jaxrisk.numerics.looping import each, summed
from jaxrisk.numerics.replicates import REPLICATES, STANDARD_ERRORS, Net
from jaxrisk.runtime.program import program

# The kernel's first bandwidth, as a share of the tail's scale. Its bias is then about 1e-5.
_BANDWIDTH = 0.1
_BINS = 2048
# The share of the budget that is spent where all of it would not reach the tolerance, as for a
# part that is nearly zero; and on a tolerance as fine as the lattice's, which is seldom reached.
_SHARE_IF_HOPELESS, _SHARE_IF_FINE = 1 / 8, 1 / 32
_MOST_FINENESS, _MOST_SHARPNESS, _MOST_LOST = 2, 4, 3
# A centre that costs less than this share of the tolerance stays, and so do the points around it.
_CENTRED = 0.02
# More amounts or levels than this share one histogram, where the total has no atoms to blur.
_MOST_POINTS_ALONE = 8

Reading = Kernels | Histogram
# Where a source puts its points. Only that source reads it.
Aim = Any


class SamplingPlan(NamedTuple):
    """Each replicate has `blocks` of points, from tables of this `fineness`.

    Kernels and bins have `2^-sharpness` of the usual width. `contrary` asks the source for its
    other way of aiming. If `halved`, only half the replicates are drawn. If `binned`, even one
    point is read from a histogram. Without a `centre`, a pilot finds one.
    """

    blocks: int = 1
    fineness: int = 0
    sharpness: int = 0
    contrary: bool = False
    halved: bool = False
    binned: bool = False
    centre: Centre | None = None


class OutcomeSource(abc.ABC):
    """One model's weighted outcomes, a block at a time."""

    outline: ModelOutline

    @abc.abstractmethod
    def aim(self, centre: Centre | None, squares: bool = False, contrary: bool = False) -> Aim:
        """At the outcomes near and above a centre, or at the whole range."""

    @abc.abstractmethod
    def pilot(self, aim: Aim, amount: Array | None) -> Sample:
        """Outcomes that have no derivative, and no part in the answer."""

    @abc.abstractmethod
    def nets(self, blocks: int) -> Sequence[Net]: ...

    @abc.abstractmethod
    def block(self, aim: Aim, reading: Reading, points: Sequence[Net]) -> Array:
        """The reading's sums over one block of one replicate of each net."""

    @abc.abstractmethod
    def changes(self, aim: Aim, reading: Reading, nets: Sequence[Net]) -> Array:
        """How each cruder version of the source's tables changes a block's sums, on average."""


class RunningSums:
    """Each replicate's sum over its first `blocks`, so that a later round only adds to it."""

    def __init__(self) -> None:
        self.blocks, self.sums = 0, 0.0


_divided = program(lambda x, by: x / by)
_added = program(lambda x, more: x + more)
_times = program(lambda x, by: x * by)


def over_blocks(block: Any, nets: Sequence[Net]) -> Array:
    """The sum of `block(points)` over the blocks of one replicate."""
    bases, flips = zip(*nets, strict=True)
    return summed(lambda own: block([*map(Net, bases, own)]), flips)


@program
def _as_if_whole(half: Array) -> Array:
    """Half the replicates twice over, spread to give the error of so few."""
    mean = half.mean(axis=0)
    return jnp.concatenate([mean + 1.8 * (half - mean)] * 2)


def _sums(
    source: OutcomeSource, aim: Aim, reading: Reading, plan: SamplingPlan, tally: RunningSums
) -> tuple[Any, Any]:
    nets, count = source.nets(blocks := plan.blocks), REPLICATES >> plan.halved
    if blocks > tally.blocks:
        new = [Net(basis[:count], flips[:count, tally.blocks :]) for basis, flips in nets]
        more = each(lambda own: over_blocks(lambda x: source.block(aim, reading, x), own), new)
        tally.blocks, tally.sums = blocks, _added(tally.sums, more) if tally.blocks else more
    spare = [Net(basis[-1], flips[-1]) for basis, flips in nets]
    means = _divided(tally.sums, float(blocks))
    return _as_if_whole(means) if plan.halved else means, source.changes(aim, reading, spare)


def histograms(
    source: OutcomeSource, plan: SamplingPlan, lines: bool, tally: RunningSums
) -> tuple[Any, ...]:
    """The replicates' histograms, the changes in them, and their bins."""
    aim = source.aim(None)
    bins = bins_for(source.pilot(aim, None), frozen(source.outline.ends))
    reading = assemble(Histogram, bins, _BINS << plan.sharpness, lines)
    return *_sums(source, aim, reading, plan, tally), bins


@program
def _target(question: PointQuestion) -> tuple[Array, Array]:
    focus = (question := jax.lax.stop_gradient(question)).focus()
    amount = focus.amount if question.reads_amount else jnp.nan
    return jnp.asarray(focus.tail, float), jnp.asarray(amount, float)


def _recentred(
    source: OutcomeSource, question: Question, centre: Centre, above: Any = None
) -> Centre:
    """A better centre, from outcomes near this one and any good value of the chance above it."""
    outcomes = source.pilot(source.aim(centre, question.layout.second != "none"), centre.amount)
    known = None if above is None else (centre.amount, above)
    return centre_of(outcomes, *_target(frozen(question)), known)


def _power_of_two(x: float) -> int:
    return 1 << max(0, int(x).bit_length() - 1)


def _is_local(question: Question) -> bool:
    return isinstance(question, PointQuestion) and question.is_local


def _tallies(task: Task) -> dict[Hashable, RunningSums]:
    return collections.defaultdict(RunningSums)


def _chances_above(task: Task) -> list[Array]:
    """Each attempt's estimate of the probability above its centre."""
    return []


class SamplingMethod(Method[SamplingPlan]):
    """A question about one amount is read by kernels around it, and any other from a histogram."""

    # The error falls as this power of the points. Too few points cost little, since the next round
    # keeps them, so the guess is a hopeful one.
    rate: ClassVar[float]
    has_two_aims: ClassVar[bool] = False
    # Finer tables or kernels are tried once their error passes this share of the tolerance.
    bias_share: ClassVar[float] = 1 / 4

    @abc.abstractmethod
    def source(self, task: Task, fineness: int) -> OutcomeSource: ...

    @abc.abstractmethod
    def affordable_blocks(self, task: Task) -> float: ...

    @abc.abstractmethod
    def unrefined_blocks(self, task: Task) -> float: ...

    def has_atoms(self, task: Task) -> bool:
        """Whether the total is known to have an atom other than at zero."""
        return False

    def sharing(self, task: Task) -> Sharing:
        question = task.frozen.question
        if not _is_local(question):
            return Sharing.ALL
        many = task.refines and len(distinct(question)[0]) > _MOST_POINTS_ALONE
        binned = many and question.layout.second == "none" and not self.has_atoms(task.frozen)
        return Sharing.ALL if binned else Sharing.NONE

    def _first_centre(self, task: Task) -> Centre:
        source = self.source(task, 0)
        rough = centre_of(source.pilot(source.aim(None), None), *_target(frozen(task.question)))
        return _recentred(source, task.question, rough)

    def first_plan(self, task: Task) -> SamplingPlan:
        return SamplingPlan(1 if task.refines else _power_of_two(self.unrefined_blocks(task)))

    def attempt(self, task: Task, plan: SamplingPlan) -> Checks:
        source, question = self.source(task, plan.fineness), task.question
        tally = task.once(_tallies)[*plan[1:-1], id(plan.centre)]
        if plan.binned or question._batch_shape or not _is_local(question):
            found = histograms(source, plan, question.layout.lines, tally)
            return read_whole(question, *found, source.outline.summary)
        centre = plan.centre or task.frozen.once(self._first_centre)
        aim = source.aim(centre, question.layout.second != "none", plan.contrary)
        bandwidth = _times(centre.scale, _BANDWIDTH / 2**plan.sharpness)
        reading = assemble(Kernels, centre.amount, bandwidth, question.layout)
        sums = _sums(source, aim, reading, plan, tally)
        checks, above = read_near(question, *sums, source.outline, centre, bandwidth)
        task.once(_chances_above).append(above)
        return checks

    def next_plan(self, task: Task, tried: Sequence[Attempt[SamplingPlan]]) -> SamplingPlan | None:
        above, place = task.once(_chances_above), len(tried) - 1
        if self.has_two_aims and above and task.question.layout.second == "none":
            first = tried[0].worst_spreads[SAMPLING]
            # Much work lies ahead, so it pays to measure which way of aiming is the better.
            if first > 4 * task.rtol and len(tried) == 1:
                return tried[0].plan._replace(contrary=True)
            if len(tried) == 2 and first > 4 * task.rtol:
                place = int(tried[1].worst_spreads[SAMPLING] < first)
        plan, spreads = tried[place].plan, tried[place].worst_spreads
        if sum(x.worst_spreads[CENTRING] >= 1 for x in tried) >= _MOST_LOST and not plan.binned:
            # Pilots cannot find the point, but a histogram needs no centre.
            return plan._replace(binned=True) if task.question.layout.second == "none" else None
        better = self._remedied(plan, spreads, task.rtol, self._most_blocks(task, plan, spreads))
        if better is None or plan.binned or not above or spreads[CENTRING] < _CENTRED * task.rtol:
            return better
        source, centre = (
            self.source(task, plan.fineness),
            plan.centre or task.once(self._first_centre),
        )
        return better._replace(centre=_recentred(source, task.question, centre, above[place]))

    def _most_blocks(self, task: Task, plan: SamplingPlan, spreads: np.ndarray) -> int:
        budget = self.affordable_blocks(task) / task.sisters
        if task.rtol <= FINE_RTOL:
            budget *= _SHARE_IF_FINE
        elif spreads[SAMPLING] * (plan.blocks / budget) ** self.rate > task.rtol:
            budget *= _SHARE_IF_HOPELESS
        return max(_power_of_two(budget), plan.blocks)

    def _remedied(
        self, plan: SamplingPlan, spreads: np.ndarray, rtol: float, most_blocks: int
    ) -> SamplingPlan | None:
        """Each cause of error has its remedy. None if there is nothing left to try."""
        sampling, blocks, fineness, sharpness = spreads[SAMPLING], *plan[:3]
        last = blocks >= most_blocks
        matters = spreads > max(self.bias_share * rtol, sampling / (1 if last else 2))
        if matters[TABLES] and fineness < _MOST_FINENESS:
            fineness += 1
        elif matters[KERNEL] and sharpness < _MOST_SHARPNESS:
            sharpness += 1
        elif last or not spreads[TABLES] + spreads[KERNEL] < 20 * max(rtol, sampling):
            return plan if matters[CENTRING] else None
        room = max(rtol - spreads[TABLES] - spreads[KERNEL], 0.6 * rtol)
        wanted = min(sampling / room, 100.0) ** (1 / self.rate)
        least = 2 if (fineness, sharpness) == plan[1:3] and not matters[CENTRING] else 1
        blocks = min(blocks * min(max(_power_of_two(1.7 * wanted), least), 16), most_blocks)
        return plan._replace(blocks=blocks, halved=False, fineness=fineness, sharpness=sharpness)

    def reusable(self, task: Task, best: Attempt[SamplingPlan]) -> SamplingPlan:
        narrowly = task.rtol / 1.3 < best.error <= task.rtol
        return best.plan._replace(blocks=best.plan.blocks * (1 + narrowly), centre=None)

    def remark(self, task: Task) -> str:
        remark = (
            f"It is sampled by seeded randomised quasi-Monte Carlo. The error includes "
            f"{STANDARD_ERRORS} standard errors, from {REPLICATES} replicates."
        )
        if task.rtol > FINE_RTOL:
            return remark
        return (
            f"{remark} Sampling seldom reaches rtol={task.rtol:g}, so it stops early. Ask for "
            f"rtol=1e-3 or 1e-4, which may take up to {1 / _SHARE_IF_FINE:.0f} times the work."
        )
