"""One valuation of a loan book, with fixed numbers of nodes and points. It is differentiable."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.special import ndtri

from jaxrisk.core.complex_math import expm1
from jaxrisk.core.parameters import frozen
from jaxrisk.dependence.copulas.copula import Factors
from jaxrisk.engine.checks import Checks, bare_summary, checked
from jaxrisk.engine.estimate import ATOMS, LATTICE, QUADRATURE, ROUND_OFF
from jaxrisk.engine.question import Answer, PointQuestion, Question
from jaxrisk.methods.loans.nodes import MAIN, MINOR, FactorNodes, Obligors, has_own_rule, nodes_for
from jaxrisk.methods.loans.read import (
    FILTER_REACH,
    SPREAD,
    WIDER,
    LoanGrid,
    Stairs,
    frequencies,
    read_spectra,
)
from jaxrisk.methods.loans.spectra import (
    SERIES_REACH,
    BookTransform,
    contributions,
    spectra,
    values_a_node,
)
from jaxrisk.numerics.looping import each, summed
from jaxrisk.runtime.program import program

# The kinds of check after those of the quadrature, and the cause that each kind counts under.
FILTER, NOISE, STAIRS = MINOR + 1, MINOR + 2, MINOR + 3
_CAUSES = (QUADRATURE, QUADRATURE, LATTICE, ROUND_OFF)
# Nodes are taken so many numbers at a time.
_BLOCK_VALUES = 1 << 22
# The lattice ends where the loss has less than exp(-this) of its mass above.
_LOG_RARITY = 36.0
_PROBES = 7
# If doubling the frequency multiplies the transform's log by more than this, it is on its first
# fall. That is no stair, and the wider kernels show what the filter takes from it.
_STILL_FALLING = 2.0
# The parts of all versions and questions, as numbers of 8 bytes.
_MOST_PARTS = 1 << 26


class LoanBook(NamedTuple):
    """Line k is one of class `classes[k]`. The classes come in order of falling exposure."""

    copula: Any
    factors: Factors
    obligors: Obligors
    classes: Array
    valid: Array


class LoanPlan(NamedTuple):
    """The lattice's points, the classes that enter exactly, and the levels of the quadrature.

    If `exact`, the lattice's step is the exposures' common unit; None leaves that to the graph.
    `repeats` is False if each of those classes is known to be one loan.
    """

    size: int
    large: int
    levels: tuple[int, int] = (0, 0)
    exact: bool | None = False
    repeats: bool = True


@program
def _depth(question: Question) -> Array:
    if (
        not isinstance(question, PointQuestion)
        or question._batch_shape
        or not question.is_local
        or question.reads_amount
    ):
        return jnp.full((), jnp.nan)
    return -ndtri(jnp.clip(stop_gradient(question).focus().tail, 1e-15, 1 - 1e-6))


@program(static_argnums=(2, 3))
def _blocks(loans: LoanBook, depth: Array, levels: tuple[int, int], per_node: int) -> FactorNodes:
    """Nodes in blocks of a length that does not depend on their number, padded with no weight."""
    nodes = nodes_for(loans.copula, len(loans.classes), loans.obligors, levels, depth)
    length = min(96, 3 << (_BLOCK_VALUES // per_node // 4).bit_length() >> 1)
    index = np.arange(-(-len(nodes.weights) // length) * length).reshape(-1, length)
    places, weights = jax.tree.map(lambda x: x[np.minimum(index, len(x) - 1)], nodes)
    return FactorNodes(places, weights * (index < len(nodes.weights))[..., None])


@program
def _reach(loans: LoanBook, nodes: FactorNodes) -> Array:
    """An amount that the loss all but never passes at these nodes, by Bernstein's inequality."""
    counts, _, exposures, *_ = loans.obligors
    defaults = loans.obligors.tails(loans.factors, nodes.places)[1]
    rarity = jnp.maximum(_LOG_RARITY + jnp.log(jnp.abs(nodes.weights[:, 0]) + 1e-300), 0.0)
    spread = jnp.sqrt(2 * rarity * (defaults @ (counts * exposures**2)))
    bounds = defaults @ (counts * exposures) + spread + rarity * exposures[0] * 2 / 3
    return jnp.minimum(jnp.max(bounds * (rarity > 0)), counts @ exposures)


def highest_loss(loans: LoanBook) -> Any:
    loans = frozen(loans)
    nodes = _blocks(loans, np.float64(np.nan), (0, 0), 4 * len(loans.obligors.counts))
    return _largest(each(lambda block: _reach(loans, block), nodes))


_largest = program(lambda amounts: jnp.where(amounts.max() > 0, amounts.max(), 1.0))


def span_of(top: Any) -> Any:
    """The filter's spread at both ends takes less than this room on 1,024 points."""
    return 1.15 * top


def _hidden_stairs(loans: LoanBook, unit: Array, bandwidth: Array) -> Stairs:
    """Stairs as wide as the unit or a common exposure are as sharp as the transform is large."""
    obligors = stop_gradient(loans.obligors)
    middle = nodes_for(loans.copula, len(loans.classes), obligors, (0, 0), jnp.nan)
    place = jax.tree.map(lambda x: x[middle.weights[:, 0].argmax()][None], middle.places)
    rates = obligors.counts * jnp.prod(jnp.stack(obligors.tails(loans.factors, place)), 0)[0]
    likeliest = jax.lax.top_k(rates, min(_PROBES, len(rates)))[1]
    periods = jnp.append(obligors.exposures[likeliest], unit)
    turns = obligors.exposures / jnp.where(periods > 0, periods, 1.0)[:, None]
    usual = obligors.counts @ obligors.tails(loans.factors, place)[1][0] * obligors.exposures[0]
    decays, before = ((jnp.cos(angle * turns) - 1) @ rates for angle in (2 * np.pi, np.pi))
    hidden = (periods < 2 * bandwidth) & (decays >= _STILL_FALLING * before)
    return Stairs(periods * hidden, decays, usual + 1e-300)


@program(static_argnums=3)
def _book(loans: LoanBook, top: Array, unit: Array, plan: LoanPlan) -> Any:
    size, large, _, exact, repeats = plan
    obligors, scale, zero = loans.obligors, top, jnp.zeros(())
    first, small = jax.tree.map(lambda x: x[:large], obligors), None
    powers = first.counts if repeats else None
    if exact:
        steps = jnp.round(stop_gradient(first.exposures) / unit) * unit
        s = frequencies(size, size * unit)
        book = BookTransform(
            loans.factors, first, None, expm1(-steps[:, None] * s), s, scale, zero, powers
        )
        return book, LoanGrid(zero, size * unit, None, None)
    span = span_of(top)
    bandwidth = FILTER_REACH * span / (np.pi * size)
    if large < len(obligors.counts):
        small = jax.tree.map(lambda x: x[large:], obligors)
        # The filter must remove the waves that are too short for the small obligors' series.
        wanted = FILTER_REACH * stop_gradient(small.exposures[0]) / SERIES_REACH
        bandwidth = jnp.maximum(bandwidth, wanted)
        scale = bandwidth * SERIES_REACH / FILTER_REACH
    span = jnp.maximum(span, top + 2 * SPREAD * bandwidth)
    bandwidth = jnp.maximum(bandwidth, FILTER_REACH * span / (np.pi * size))
    shift, s = obligors.counts @ obligors.bases, frequencies(size, span)
    grid = LoanGrid(-SPREAD * bandwidth, span, bandwidth, _hidden_stairs(loans, unit, bandwidth))
    waves = expm1(-first.exposures[:, None] * s)
    return BookTransform(loans.factors, first, small, waves, s, scale, shift, powers), grid


@program(static_argnums=5)
def _estimate(
    question: Question,
    answers: Answer,
    parts: Any,
    stairs: Array,
    rest: Any,
    kinds: tuple[int, ...],
) -> Checks:
    classes, valid = rest
    if parts is not None:
        answers = answers._replace(parts=parts.reshape(*answers.total.shape, -1)[..., classes])
    none = np.zeros(len(classes), bool)
    estimate, spreads = checked(question, answers, bare_summary(valid, none, none), kinds, _CAUSES)
    assert spreads is not None
    stairs = jnp.broadcast_to(jnp.nan_to_num(stairs), spreads.shape[1:])
    return Checks(estimate.plus(ATOMS, stairs), jnp.vstack([spreads, stairs]))


_as_rows = program(lambda cotangents: cotangents.reshape(-1, cotangents.shape[-1]))


def attempt(loans: LoanBook, question: Question, plan: LoanPlan, top: Any, unit: Any) -> Checks:
    book, grid = _book(loans, top, unit, plan._replace(levels=(0, 0)))
    nodes = _blocks(loans, _depth(question), plan.levels, values_a_node(book))
    checks, wider = nodes.weights.shape[-1] - 1, () if plan.exact else WIDER
    own = has_own_rule(loans.copula, len(loans.classes))
    kinds = (*([MAIN, MINOR][:checks] if own else [MAIN] * checks), *[FILTER] * len(wider), NOISE)
    rules = np.array([*range(checks + 1), *[0] * len(wider), 0])
    settings = np.array([*[(1, 0)] * (checks + 1), *((w, 0) for w in wider), (1, 1)], float)
    lines, count = question.layout.lines, (question._batch_shape or (1,))[0]
    if lines and len(rules) * count * max(len(loans.classes), 16 * plan.size) > _MOST_PARTS:
        raise ValueError(
            f"{count:,} answers for each of {len(loans.classes):,} obligors pass the memory "
            f"limit. Ask for fewer at a time."
        )
    found, parts = summed(lambda block: spectra(book, block), nodes), None
    answers, stairs, cotangents = read_spectra(question, found, grid, (rules, settings), lines)
    if lines:
        cotangents, rules = _as_rows(cotangents), np.repeat(rules, count)
        parts = summed(lambda block: contributions(book, block, cotangents, rules), nodes)
    return _estimate(question, answers, parts, stairs, (loans.classes, loans.valid), kinds)


def node_count(loans: LoanBook, levels: tuple[int, int]) -> int:
    def weights(own: LoanBook) -> Array:
        return nodes_for(own.copula, len(own.classes), own.obligors, levels, jnp.nan).weights

    return len(jax.eval_shape(weights, loans))
