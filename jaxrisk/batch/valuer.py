"""Valuing a chunk: a quick pass over all of it, then dearer ones over what that missed.

On a lattice a scenario's route depends on its own results alone, so no neighbour can change its
value. Other methods follow the first scenario's plan, and plan again for the rows that outgrow it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.batch.devices import Devices, describe_devices
from jaxrisk.batch.job import Build, ByPlans, Job, Values, first_model, method_of, value_row
from jaxrisk.batch.kernel import Kernel, Pass
from jaxrisk.batch.notes import notes_for
from jaxrisk.batch.packing import joined
from jaxrisk.batch.scenarios import Columns, row_count, take
from jaxrisk.batch.sharing import is_worth_sharing, place_on_ladder, rungs, value_on_rung
from jaxrisk.core.lines import pack
from jaxrisk.engine.estimate import ATOMS, CAUSES, INVALID, LATTICE, QUADRATURE
from jaxrisk.methods.lattice.placement.limits import refinement_limit, starting_size
from jaxrisk.methods.lattice.placement.spacing import is_discrete
from jaxrisk.methods.lattice.settings import size_for
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.risk.planned import make_plans

_SETTLED, _ALONE = -1, 4
# These need no plan from the first scenario; nor does a batch whose first scenario is invalid.
_ON_LADDER = ("lattice", "finite", "")
# Threads take several blocks at once to spare Python, while there are tasks enough to share out.
_MOST_BLOCKS_A_TASK, _FEWEST_TASKS = 8, 32

Each = Callable[..., Any]


class Outcome(NamedTuple):
    values: Values
    notes: np.ndarray
    device: str


def _error(values: Values) -> np.ndarray:
    return values.errors.sum(axis=-1).max(axis=-1)


class Valuer:
    """Stage `2 * finer + atoms` is prepared when first needed. Stage 4 is `allocate` itself."""

    def __init__(self, job: Job, build: Build, rows: Columns, devices: Devices, due: int) -> None:
        """`rows` is a sample of the table, of which about `due` rows are to be valued."""
        self.job, self._build, self._devices, self._left = job, build, devices, due
        model, question = job.build.outline(), job.measure._question(True)
        self._size = starting_size(model, question, job.rtol)
        # Derivatives need more points than the value does.
        self._size *= 1 + (job.gradients and 2 * self._size <= refinement_limit(model, question))
        self._can_refine = size_for(4 * self._size) <= refinement_limit(model, question)
        self._lines, self._cases = model._line_count, (job.measure._batch_shape or (1,))[0]
        self._kernels: dict[Pass, Kernel] = {}
        self._first = first = first_model(job.build, rows)
        self._is_planned = method_of(first, job.measure, job.rtol) not in _ON_LADDER
        with jax.transfer_guard("allow"):
            self._start = int(not needs_tabulating(first) and is_discrete(pack(first)))
            self._shares = not (self._start or self._is_planned) and is_worth_sharing(job, first)

    def __call__(
        self, rows: Columns, each: Each = map, advance: Callable[[int], Any] = int
    ) -> Outcome:
        """`each` maps over blocks, and `advance` hears how many scenarios were just settled."""
        best, stages = self._blank(rows), np.full(row_count(rows), self._start)
        refusals: dict[int, str] = {}

        def take_in(blocks: Any, stage: int) -> None:
            for block, found in blocks:
                _keep_better(best, block, found)
                stages[block] = self._next(found, stage)
                advance(int(np.sum(stages[block] == _SETTLED)))

        take_in(self._on_rungs(rows, each) if self._shares else (), 0)
        for stage in range(_ALONE):
            take_in(self._blocks(rows, np.flatnonzero(stages == stage), stage, each), stage)
        self._left -= row_count(rows)
        for index in np.flatnonzero(stages == _ALONE):
            try:
                _keep_better(best, np.array([index]), self._alone(take(rows, index)))
            except ValueError as error:
                refusals[int(index)] = str(error)
            advance(1)
        for slopes in best.gradients.values():
            slopes[~np.isfinite(best.total)] = np.nan
        notes = notes_for(self.job, self._build, rows, best.errors, refusals)
        return Outcome(best, notes, describe_devices(self._devices))

    def _blank(self, rows: Columns) -> Values:
        shape = (row_count(rows), self._cases)
        blank = functools.partial(np.full, fill_value=np.nan)
        slopes = {
            name: blank(shape + x.shape[1:]) for name, x in rows.items() if self.job.gradients
        }
        errors = np.full((*shape, len(CAUSES)), np.inf)
        return Values(blank(shape), blank((*shape, self._lines)), errors, slopes)

    @functools.cached_property
    def _planned_pass(self) -> Pass:
        job = self.job
        with jax.transfer_guard("allow"), jax.default_device(self._devices[0]):
            plans, solution = make_plans(self._first, job.measure, job.rule, job.rtol)
        return Pass(ByPlans(plans), max(solution.size, self._size))

    def _blocks(self, rows: Columns, due: np.ndarray, stage: int, each: Each) -> Any:
        size = size_for(4 * self._size) if stage // 2 else self._size
        step = Pass(value_row, size, bool(stage % 2))
        step = self._planned_pass if self._is_planned and len(due) else step
        return self._in_blocks(step, rows, [(np.zeros(0), due)], each)

    def _on_rungs(self, rows: Columns, each: Each) -> Any:
        """The first stage, for the scenarios that can share a lattice."""
        everyone = [(np.zeros(0), np.arange(row_count(rows)))]
        placed = self._in_blocks(Pass(place_on_ladder, self._size), rows, everyone, each)
        placements = jax.tree.map(lambda *parts: np.concatenate(parts), *(p for _, p in placed))
        step = Pass(value_on_rung, self._size)
        return self._in_blocks(step, (rows, placements), list(rungs(placements)), each)

    def _in_blocks(self, step: Pass, rows: Any, groups: list[Any], each: Each) -> Any:
        """Each block's positions and results. A group is some shared numbers, and its positions."""
        if not (count := sum(len(due) for _, due in groups)):
            return ()
        if step not in self._kernels:
            self._kernels[step] = Kernel(self.job, step, rows, len(groups[0][0]), self._devices)
        matrix = joined(rows)
        run, width = self._kernels[step].for_rows(count * max(1, self._left / len(matrix)))
        width *= min(max(count // (width * _FEWEST_TASKS), 1), _MOST_BLOCKS_A_TASK)
        blocks = [
            (shared, due[start : start + width])
            for shared, due in groups
            for start in range(0, len(due), width)
        ]
        return each(lambda block: (block[1], run(block[0], matrix[block[1]])), blocks)

    def _next(self, found: Values, stage: int) -> np.ndarray:
        """The stage that each scenario needs after this one."""
        errors, rtol = found.errors.max(axis=1), self.job.rtol
        coarse = np.isin(errors.argmax(axis=1), (LATTICE, QUADRATURE, ATOMS))
        routes = (
            ((_error(found) <= rtol) | (errors[:, INVALID] > 0), _SETTLED),
            (np.full(len(errors), self._is_planned), _ALONE),
            ((errors[:, ATOMS] > rtol / 2) & (stage % 2 == 0), stage + 1),
            (coarse & (stage < 2) & self._can_refine, stage + 2),
        )
        return np.select([when for when, _ in routes], [to for _, to in routes], _ALONE)

    def _alone(self, row: Columns) -> Values:
        """Refinement is steered from the host, which reads each attempt's error."""
        with jax.transfer_guard("allow"), jax.default_device(self._devices[0]):
            return jax.tree.map(lambda x: np.asarray(x)[None], self.job.value(row, None))


def _keep_better(best: Values, rows: np.ndarray, found: Values) -> None:
    better = ~(found.errors.sum(axis=-1) > best.errors[rows].sum(axis=-1))
    for kept, new in zip(jax.tree.leaves(best), jax.tree.leaves(found), strict=True):
        kept[rows] = np.where(better.reshape(better.shape + (1,) * (new.ndim - 2)), new, kept[rows])
