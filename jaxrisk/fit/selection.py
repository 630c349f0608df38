"""Fitting each number of components in turn, and choosing among them by BIC."""

from typing import Any, NamedTuple

import numpy as np

from jaxrisk.fit.em import EM, State
from jaxrisk.fit.losses import Losses
from jaxrisk.fit.result import Candidate
from jaxrisk.fit.search import (
    first_state,
    with_each_split,
    with_one_fewer,
    with_shapes_nudged,
    with_whole_shapes,
)
from jaxrisk.runtime.progress import progress_bar
from jaxrisk.runtime.waiting import told_to

# Iterations after a fresh start, for a count only on the way, and for one that BIC will judge.
_SETTLING, _PASSING, _JUDGED = 20, 1, 40
_ESCAPES = 3


class Plan(NamedTuple):
    counts: range
    whole: bool
    tolerance: float
    max_iterations: int
    seed: int
    progress: bool | None


def judge(state: State, losses: Losses) -> Candidate:
    """The state's row of the BIC table. A line that is always zero has no parameters."""
    live = losses.amounts.any(axis=0)
    lines, with_zeros = live.sum(), (live & ~losses.amounts.all(axis=0)).sum()
    parameters = int(state.count * (1 + lines + with_zeros) + lines - 1)
    bic = parameters * np.log(len(losses.amounts)) - 2 * state.likelihood
    return Candidate(state.count, state.likelihood, parameters, float(bic))


class _Search:
    """The likeliest fit found so far for each count, with free shapes."""

    def __init__(self, em: EM, losses: Losses, plan: Plan, bar: Any) -> None:
        self.em, self.losses, self.plan, self.bar = em, losses, plan, bar
        self.fits: dict[int, State] = {}
        self.budget = min(_JUDGED, plan.max_iterations)
        # Differences in BIC that matter are far larger than this.
        self.rough = max(0.01, 2e-6 * em.rows)

    def bic(self, state: State) -> float:
        return judge(state, self.losses).bic

    def best(self) -> State:
        return min(self.fits.values(), key=self.bic)

    def descend(self, state: State, counts: range) -> None:
        """Merge down to the least of `counts`, and fit each of them on the way."""
        self.bar.reset(state.count - counts[0] + 1)
        iterations = _SETTLING
        while True:
            if state.count not in counts:
                state = self.em.run(state, iterations, self.rough)
            else:
                state = self.em.run(state, self.budget, self.rough)
                rival = self.fits.get(state.count, state)
                self.fits[state.count] = min(state, rival, key=self.bic)
            self.bar.update()
            if state.count == counts[0]:
                return
            state, iterations = with_one_fewer(self.em, state), _PASSING

    def escape(self, random: np.random.Generator) -> None:
        """Split the best fit and merge it down again, for as long as that finds a better one."""
        for _ in range(_ESCAPES):
            best, counts = self.best(), self.plan.counts
            near = range(max(best.count - 1, counts[0]), min(best.count + 2, counts[-1]) + 1)
            self.descend(with_each_split(self.em, best, random), near)
            if self.bic(self.best()) > self.bic(best) - 2:
                return


def select(losses: Losses, least_scales: np.ndarray, plan: Plan) -> tuple[State, list[State]]:
    """The fit with the lowest BIC, and the fit for each count."""
    random = np.random.default_rng(plan.seed)
    shown = progress_bar(plan.progress, desc="Fitting", unit="fit", leave=False, miniters=0)
    with shown as bar, told_to():
        em = EM(losses, least_scales, lambda: bar.update(0))
        start = first_state(em, losses, max(12, plan.counts[-1] * 3 // 2 + 2), random)
        if start.count < plan.counts[0]:
            raise ValueError(
                f"{plan.counts[0]} components need as many distinct rows, "
                f"but data has {start.count}."
            )
        search = _Search(em, losses, plan, bar)
        search.descend(start, plan.counts)
        search.escape(random)
        fits = list(search.fits.values())
        if plan.whole:
            fits = [em.run(with_whole_shapes(em, fit), search.budget, search.rough) for fit in fits]
        fits.sort(key=search.bic)
        fits[:3] = [_finish(em, fit, plan, search.rough) for fit in fits[:3]]
    return min(fits, key=search.bic), sorted(fits, key=lambda fit: fit.count)


def _finish(em: EM, state: State, plan: Plan, rough: float) -> State:
    if plan.whole and len(state.history) < plan.max_iterations:
        state = with_shapes_nudged(em, state, rough)
    left = plan.max_iterations - (len(state.history) - 1)
    return em.run(state, left, plan.tolerance * em.rows)
