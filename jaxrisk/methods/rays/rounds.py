"""One valuation by rays, with a fixed number of points. It is differentiable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.engine.checks import Checked
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.methods.rays.aim import Aim, aim_at, following
from jaxrisk.methods.rays.near import Centre, centre_of, read_near, sums_near
from jaxrisk.methods.rays.outcomes import SPARE_DIMENSIONS, Sample, sample
from jaxrisk.methods.rays.points import REPLICATES, sobol_net
from jaxrisk.methods.rays.table import Table
from jaxrisk.methods.rays.units import Book
from jaxrisk.methods.rays.whole import Bins, bins_for, histogram, read_whole
from jaxrisk.numerics.looping import each, summed
from jaxrisk.runtime.program import program

# The kernel's first bandwidth, as a share of the tail's scale. Its bias is then about 1e-5.
_BANDWIDTH = 0.1
_BINS = 2048
# The normal score at which the whole range is aimed.
_USUAL_DEPTH = 2.0
# The tables that check the first are read at this share of the points, in all.
_CHECKED_SHARE = 1 / 16


class Plan(NamedTuple):
    """Each replicate has `blocks` of points. Tables have `4^fineness` times the usual cells, and
    kernels and bins `2^-sharpness` of the usual width. `contrary` is as for `aim_at`.
    """

    blocks: int = 1
    fineness: int = 0
    sharpness: int = 0
    contrary: bool = False


class Tally:
    """Each replicate's sum over its first `blocks`, so that a later round only adds to it."""

    def __init__(self) -> None:
        self.blocks, self.sums = 0, 0.0


def block_length(lines: int) -> int:
    """Blocks are small enough to stay in the processor's cache."""
    return 1024 if lines <= 32 else 256 if lines <= 256 else 64


def _net(book: Book, blocks: int) -> Any:
    units = book.table.units
    dimensions = len(units.lines) - 1 + SPARE_DIMENSIONS
    return sobol_net(dimensions, block_length(sum(units.lines)), blocks)


def _pilot(book: Book, aim: Aim, amount: Any) -> Sample:
    first, flips = _net(book, 1)
    return sample(frozen(book.table), aim, first[-1], flips[-1, 0], amount)


@program
def _changes(others: Array, own: Array, blocks: Array) -> Array:
    return jax.lax.stop_gradient(others - own) / blocks


_divided = program(lambda x, by: x / by)
_added = program(lambda x, more: x + more)


def _sums(
    book: Book, blocks: int, block: Callable[[Table, Any, Any], Array], tally: Tally
) -> tuple[Any, Any]:
    """Each replicate's mean over its blocks, and how each of the other tables changes the mean."""
    first, flips = _net(book, blocks)

    def over(table: Table, points: tuple[Any, Any]) -> Array:
        return summed(lambda flip: block(table, points[0], flip), points[1])

    if blocks > tally.blocks:
        more = each(
            lambda points: over(book.table, points), (first[:-1], flips[:-1, tally.blocks :])
        )
        tally.blocks, tally.sums = blocks, _added(tally.sums, more) if tally.blocks else more
    share = _CHECKED_SHARE * REPLICATES / 2 ** (len(book.checks.cells) - 1).bit_length()
    few = first[-1], flips[-1, : max(1, int(share * blocks))]
    others = each(lambda table: over(table, few), frozen(book.checks))
    changes = _changes(others, over(frozen(book.table), few), float(len(few[1])))
    return _divided(tally.sums, float(blocks)), changes


def _followed(aim: Aim, book: Book) -> Aim:
    return following(aim, book.matrix) if is_traced(book.matrix) else aim


def _aim_at_whole(book: Book) -> Aim:
    return aim_at(*frozen((book.table, book.matrix)), _USUAL_DEPTH, None, False)


def histograms(book: Book, plan: Plan, lines: bool, tally: Tally) -> tuple[Array, Array, Bins]:
    aim = _aim_at_whole(book)
    bins = bins_for(_pilot(book, aim, None), frozen(book.table))
    aim, count = _followed(aim, book), _BINS << plan.sharpness

    def block(table: Table, first: Any, flip: Any) -> Array:
        return histogram(table, aim, first, flip, bins, count, lines)

    return *_sums(book, plan.blocks, block, tally), bins


def value_whole(book: Book, question: Question, plan: Plan, tally: Tally) -> Checked:
    return read_whole(question, *histograms(book, plan, question.layout.lines, tally), book.summary)


@program
def _target(question: PointQuestion) -> tuple[Array, Array]:
    focus = (question := jax.lax.stop_gradient(question)).focus()
    return jnp.asarray(focus.tail, float), jnp.asarray(
        focus.amount if question.reads_amount else jnp.nan, float
    )


@program
def _depth(centre: Centre) -> Array:
    return jnp.clip(-ndtri(jnp.clip(centre.tail, 1e-16, 0.5)), 0.0, 7.0)


def _aim_near(book: Book, question: PointQuestion, centre: Centre, contrary: bool = False) -> Aim:
    # Squares are not cut off as means are, so their far tails need points too.
    amount = centre.amount if question.layout.second == "none" else None
    return aim_at(*frozen((book.table, book.matrix)), _depth(centre), amount, contrary)


def recentred(book: Book, question: PointQuestion, centre: Centre, above: Any = None) -> Centre:
    """A better centre, from outcomes near this one and any good value of the chance above it."""
    outcomes = _pilot(book, _aim_near(book, question, centre), centre.amount)
    return centre_of(
        outcomes, *_target(question), None if above is None else (centre.amount, above)
    )


def first_centre(book: Book, question: PointQuestion) -> Centre:
    rough = centre_of(_pilot(book, _aim_at_whole(book), None), *_target(question))
    return recentred(book, question, rough)


_times = program(lambda x, by: x * by)


def value_near(
    book: Book, question: PointQuestion, plan: Plan, centre: Centre, tally: Tally
) -> tuple[Checked, Array]:
    """The answer, and the probability above the centre."""
    aim = _followed(_aim_near(book, question, centre, plan.contrary), book)
    bandwidth = _times(centre.scale, _BANDWIDTH / 2**plan.sharpness)

    def block(table: Table, first: Any, flip: Any) -> Array:
        return sums_near(table, aim, first, flip, centre.amount, bandwidth, question.layout)

    sums = _sums(book, plan.blocks, block, tally)
    return read_near(question, *sums, book.table, centre, bandwidth, book.summary)
