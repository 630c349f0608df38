"""Models with simulated parts: each run of years is a table, and their spread is the error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model, Outcomes, default_names, is_simulated
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.checks import Checks
from jaxrisk.engine.estimate import QUADRATURE, UNREACHED, Estimate
from jaxrisk.engine.method import Method, Support
from jaxrisk.engine.question import PointQuestion, Question
from jaxrisk.engine.task import Task, is_concrete
from jaxrisk.methods.lattice.totals.tabulate import tail_index
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.reinsurance.simulated import SimulatedView
from jaxrisk.runtime.program import program

# The runs made in all after each round, and the standard errors that then count as the error:
# Student's t at about 1 in 2,000.
_ROUNDS = ((8, 6.0), (32, 3.9), (128, 3.6), (512, 3.5))
# Later rounds are made only if the last could reach the tolerance. Under `jit` this is the last.
_USUAL_ROUND = _ROUNDS[1]
# The first runs are valued again on a quarter of their years, which shows a bias from their length.
_SHORTENED = 8
# Years of like totals are pooled in this many rows, which narrow towards the tail.
_ROWS, _GRADING = 1024, 3
# A run's lattice need not be much finer than its sampling.
_FINEST_RTOL = 1e-4


def _is_view(node: Any) -> bool:
    return isinstance(node, SimulatedView)


@program(static_argnums=3)
def _rows(years: Outcomes, share: Any, offset: Any, pooled: bool) -> Outcomes:
    """The first `share` of the years. Pooling keeps every tail mean at the rows' edges."""
    amounts, weights = years
    weights = jnp.where(np.arange(len(weights)) < share * len(weights), weights, 0.0)
    if not pooled:
        return Outcomes(amounts, weights)
    totals = stop_gradient(amounts.sum(axis=1))
    order = jnp.argsort(-totals)
    amounts, weights, totals = amounts[order], weights[order], totals[order]
    tails = (jnp.cumsum(weights) - weights / 2) / weights.sum()
    row = (tails ** (1 / _GRADING) * (_ROWS - 2) + offset).astype(int)
    row = jnp.where(totals == 0, _ROWS - 1, jnp.minimum(row, _ROWS - 2))
    mass = jnp.zeros(_ROWS).at[row].add(weights)
    sums = jnp.zeros((_ROWS, amounts.shape[1])).at[row].add(weights[:, None] * amounts)
    return Outcomes(sums / jnp.where(mass > 0, mass, 1.0)[:, None], mass)


@program(static_argnums=2)
def _combined(runs: Estimate, short: Estimate, spread: float) -> Estimate:
    """The mean of the runs, which are on the first axis."""
    mean = jax.tree.map(lambda x: x.mean(axis=0), runs)
    values, cut = (
        stop_gradient(jnp.concatenate([x.total[..., None], x.parts], axis=-1))
        for x in (runs, short)
    )

    def standard_error(x: Array) -> Array:
        return x.std(axis=0, ddof=1) / len(x) ** 0.5

    drift = cut - values[: len(cut)]
    bias = jnp.maximum(jnp.abs(drift.mean(axis=0)) - 3 * standard_error(drift), 0.0)
    error = spread * standard_error(values) + bias
    floor = jnp.pad(jnp.broadcast_to(mean.floor, mean.parts.shape), ((0, 0), (1, 0)))
    scale = jnp.maximum(jnp.abs(values.mean(axis=0)), jnp.nan_to_num(floor))
    settled = (error == 0) | ~jnp.isfinite(values).all(axis=0)
    return mean.plus(QUADRATURE, jnp.where(settled, 0.0, error / scale).max(axis=1))


@program(static_argnums=3)
def _doubted(estimate: Estimate, views: Any, question: Question, years: int) -> Estimate:
    """Where the runs would agree on what none of them has seen."""
    views, question = stop_gradient((views, question))
    index = jnp.array([jnp.where(v._is_endless(), tail_index(v.model), jnp.inf) for v in views])
    unseen = question.each(lambda one: one.needed_moment() >= index.min())
    if isinstance(question, PointQuestion) and question.reads_amount:
        unseen |= (estimate.parts == 0).all(axis=1)
    elif isinstance(question, PointQuestion):
        unseen |= question.each(lambda one: one.focus().tail * years < 2)
    return estimate.plus(UNREACHED, jnp.where(unseen, jnp.inf, 0.0))


def value_by_runs(
    model: Model,
    question: Question,
    rtol: float,
    value: Callable[[Model, float], Estimate],
    concrete: bool,
) -> Estimate:
    """`value(model, rtol)` answers the question for a model with nothing left to simulate."""
    nodes, structure = jax.tree.flatten(model, is_leaf=_is_view)
    views = {place: node for place, node in enumerate(nodes) if _is_view(node)}
    years = {place: view._run_length() for place, view in views.items()}
    reads_amount = isinstance(question, PointQuestion) and question.reads_amount
    pooled = not reads_amount and question.layout.second != "pairs"

    def draw(run: Any) -> dict[int, Outcomes]:
        return {k: view._run(run * len(nodes) + k, years[k]) for k, view in views.items()}

    def valued(drawn: dict[int, Outcomes], run: Any, share: Any) -> Estimate:
        # The golden ratio spreads the runs' edges evenly.
        rows = {k: _rows(x, share, run * 0.6180339887 % 1, pooled) for k, x in drawn.items()}
        tables = {
            k: assemble(YearTable, *x, default_names(x.amounts.shape[1]), None)
            for k, x in rows.items()
        }
        parts = [tables.get(place, node) for place, node in enumerate(nodes)]
        return value(jax.tree.unflatten(structure, parts), max(rtol / 3, _FINEST_RTOL))

    if concrete:
        estimate = _in_rounds(draw, valued, rtol)
    else:
        count, spread = _USUAL_ROUND
        runs = np.append(np.arange(count), np.arange(_SHORTENED))
        shares = np.where(np.arange(len(runs)) < count, 1.0, 0.25)
        found = jax.lax.map(lambda x: valued(draw(x[0]), *x), (runs, shares))
        halves = (jax.tree.map(lambda x, s=s: x[s], found) for s in (np.s_[:count], np.s_[count:]))
        estimate = _combined(*halves, spread)
    return _doubted(estimate, list(views.values()), question, min(years.values()))


def _in_rounds(draw: Any, valued: Any, rtol: float) -> Estimate:
    def stacked(estimates: list[Estimate]) -> Estimate:
        stack = jnp.stack if is_traced(estimates) else np.stack
        return jax.tree.map(lambda *rows: stack(rows), *estimates)

    runs, short, estimate = [], [], None
    for count, spread in _ROUNDS:
        for run in range(len(runs), count):
            runs.append(valued(drawn := draw(run), run, 1.0))
            if run < _SHORTENED:
                short.append(valued(stop_gradient(drawn), run, 0.25))
        estimate = _combined(stacked(runs), stacked(short), spread)
        error = np.asarray(stop_gradient(estimate.errors)).sum(axis=1).max()
        at_best = error * _ROUNDS[-1][1] / spread * (count / _ROUNDS[-1][0]) ** 0.5
        if not rtol < error < np.inf or (count >= _USUAL_ROUND[0] and at_best > rtol):
            break
    assert estimate is not None
    return estimate


class Runs(Method[tuple[()]]):
    name = "simulation"

    def supports(self, task: Task) -> Support:
        return Support.YES if is_simulated(task.model) else Support.NO

    def default_rtol(self, task: Task) -> float:
        return 1e-2

    def first_plan(self, task: Task) -> tuple[()]:
        return ()

    def attempt(self, task: Task, plan: tuple[()]) -> Checks:
        def value(tabulated: Model, rtol: float) -> Estimate:
            return task.solve(task.but(model=tabulated, rtol=rtol)).estimate

        known = is_concrete(task.model, task.question)
        return Checks(value_by_runs(task.model, task.question, task.rtol, value, known))
