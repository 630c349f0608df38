"""From a task to its solution: the rewrites in order, then the first method that supports it."""

import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen
from jaxrisk.engine.estimate import INVALID, Estimate, better
from jaxrisk.engine.method import FINE_RTOL, Method, Support
from jaxrisk.engine.plans import Choice, Plans, Recorder, structure_of
from jaxrisk.engine.question import Question
from jaxrisk.engine.several import answer, follow
from jaxrisk.engine.task import FixedLattice, Solution, Task
from jaxrisk.runtime.program import program

Solver = Callable[[Task], Solution]
# Solves a simpler task with the solver that it is given, or gives None to let the task pass.
Rewrite = Callable[[Task, Solver], Solution | None]
# What a caller may settle beforehand, or a recorder of what the engine settles.
Settings = FixedLattice | Plans | Recorder | None

_better = program(better)


class Engine(NamedTuple):
    rewrites: Sequence[Rewrite]
    methods: Sequence[Method]

    def task(
        self, model: Model, question: Question, rtol: float, lattice: FixedLattice | None = None
    ) -> Task:
        return Task(pack(model), question, rtol, lattice, self._solve)

    def solve(self, model: Model, question: Question, rtol: float, settings: Settings) -> Solution:
        if not isinstance(settings, Plans | Recorder):
            return self._solve(self.task(model, question, rtol, settings))
        task = self.task(model, question, rtol).but(margin=getattr(settings, "margin", 1.0))
        planned = functools.partial(
            self._planned, settings, structure_of(task.model, question, rtol)
        )
        return self._rewritten(self.rewrites, planned, task)

    def default_rtol(self, model: Model, question: Question) -> float:
        """That of the method which would have the last word at the finest default."""
        task = self.task(model, question, FINE_RTOL).frozen
        return self.last_method(task).default_rtol(task)

    def last_method(self, task: Task) -> Method:
        return list(self.candidates(task))[-1]

    def _solve(self, task: Task) -> Solution:
        return self._rewritten(self.rewrites, self._answered, task)

    def _rewritten(self, rewrites: Sequence[Rewrite], last: Solver, task: Task) -> Solution:
        if not rewrites:
            return last(task)
        rest = functools.partial(self._rewritten, rewrites[1:], last)
        return rewrites[0](task, rest) or rest(task)

    def candidates(self, task: Task) -> Iterator[Method]:
        for method in self.methods:
            if (support := method.supports(task.frozen)) is not Support.NO:
                yield method
            if support is Support.YES:
                return
        raise ValueError(f"No method can value a {type(task.model).__name__} in this way.")

    def _answered(self, task: Task, note: Callable[[Choice], None] | None = None) -> Solution:
        found = None
        for method in self.candidates(task):
            estimate, plan, best = answer(method, task)
            if found is not None and _error(found.estimate) < _error(estimate):
                found = found._replace(estimate=_better(estimate, found.estimate, task.rtol))
                continue
            merged = estimate if found is None else _better(estimate, found.estimate, task.rtol)
            found = Solution(merged, method.size(task, plan), method.name, method.remark(task))
            if note and best:
                kept = method.reusable(task.frozen, best)
                note(Choice(method, kept, method.size(task, kept)))
            if not task.refines or _is_settled(merged, task.rtol):
                break
        assert found is not None
        return found

    def _planned(self, plans: Plans | Recorder, structure: Hashable, task: Task) -> Solution:
        if isinstance(plans, Recorder):
            notes: list[Choice] = []
            solution = self._answered(task, notes.append)
            for choice in notes[-1:]:
                plans.note(structure, choice)
            return solution
        if (choice := plans.find(structure)) is None:
            return self._answered(task)
        method, plan, size = choice
        return Solution(follow(method, task, plan), size, method.name, method.remark(task))


def _error(estimate: Estimate) -> float:
    return np.asarray(frozen(estimate.errors)).sum(axis=1).max()


def _is_settled(estimate: Estimate, rtol: float) -> bool:
    return _error(estimate) <= rtol or bool(np.asarray(frozen(estimate.errors))[:, INVALID].all())
