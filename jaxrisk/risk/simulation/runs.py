"""Years are drawn in runs of a length that the gross model sets, each from its own key."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.origin import as_written
from jaxrisk.distributions.terms.ramps import Ramps
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.reinsurance import cession
from jaxrisk.models.reinsurance.layers import Layers, Tower
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.sampled_stage import Placed, SampledStage
from jaxrisk.models.reinsurance.treaty import Side, Treaty
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import tally
from jaxrisk.risk.simulation.results import SimulatedEvents, Simulation
from jaxrisk.runtime.program import program

# A run draws about this many amounts, and holds at most this many, in at most this many years.
_DRAWN_A_RUN, _HELD_A_RUN, _LONGEST_RUN = 1 << 21, 1 << 22, 1 << 14
# The sums that listing a run's events may hold: a gigabyte.
_MOST_EVENT_SUMS, _FIRST_SLOTS = 1 << 27, 16
_SIDES: tuple[Side, ...] = ("ceded", "net", "result")


def amounts_a_year(model: object) -> float:
    """Roughly how many amounts a year's claims come to. Treaties do not change it."""
    if isinstance(model, Conditional):
        return amounts_a_year(model._given(model.mixing.quantile(0.75)))
    if isinstance(model, Compound):
        lines = model.severity._line_count
        each = max(amounts_a_year(model.severity), lines) / lines
        return float(np.mean(model.count.mean())) * model._line_count * each
    if isinstance(model, MultiCompound):
        return float(np.sum(model.counts.mean())) * max(1, *map(amounts_a_year, model.severities))
    children = getattr(model, "_children", tuple)()
    return sum(amounts_a_year(child) for _, child in children)


def run_length(model: Model) -> int:
    """A copula puts a run's years in order, which keeps more of its dependence in a long run."""
    parts = [part for part in model._walk() if isinstance(part, Model)]
    years = min(_LONGEST_RUN, _HELD_A_RUN / max(part._line_count for part in parts))
    if not any(isinstance(part, CopulaPortfolio) for part in parts):
        years = min(years, _DRAWN_A_RUN / max(amounts_a_year(model), 1))
    return 1 << int(np.log2(max(years, 1)))


class _Drawn(NamedTuple):
    """`gross`, `ceded` and `net` have a tally's columns. `cost` is the result, less fixed costs."""

    gross: Tally
    ceded: Array
    net: Array
    by_treaty: Array
    cost: Array


def _key(seed: Array, run: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), run)


@program(static_argnums=(2, 6))
def _run(
    model: Model,
    treaties: list[Tower],
    lines: tuple[tuple[int, ...], ...],
    request: Request,
    seed: Array,
    run: Array,
    years: int,
) -> _Drawn:
    towers = list(map(Placed, treaties, lines))
    sides = [SampledStage(towers, side, float(side != "ceded")) for side in _SIDES]
    if towers:
        request = request.under(sides[0].cut(model._line_count))
    found = tally(model, _key(seed, run), years, request)
    ceded, net, cost = (side.amounts(found) for side in sides)
    paid = [jnp.zeros((0, years))]
    for own in towers:
        sums = own.inside(found)[1].sum(axis=2)
        paid.append(jax.vmap(Ramps.apply)(Layers.of(own.tower, "ceded").terms, sums))
    gross = found.with_sums(found.sums[:, 0])
    return _Drawn(gross, ceded, net, jnp.concatenate(paid).T, cost.sum(axis=1))


@program(static_argnums=3)
def _totals(model: Model, seed: Array, run: Array, years: int) -> Array:
    return model._sample(_key(seed, run), years).sum(axis=1)


def _towers_of(cover: Reinsured) -> list[Placed]:
    towers = cover._towers()
    if None in towers:
        return [Placed(towers[None], tuple(range(cover.model._line_count)))]
    covered = cession.covered(cover.model, [name for name in towers if name is not None])
    return [Placed(towers[name], lines) for name, (lines, _) in covered.items()]


def _has_premiums(model: Model) -> bool:
    parts = jax.tree.leaves(as_written(model), is_leaf=lambda node: isinstance(node, Treaty))
    return any(isinstance(part, Treaty) and part.premium is not None for part in parts)


class Runs:
    """The endless years of a model or a cover, with the events that `request` lists."""

    def __init__(self, subject: Model | Reinsured, seed: int, request: Request) -> None:
        self.cover = subject if isinstance(subject, Reinsured) else None
        self.model = subject.model if isinstance(subject, Reinsured) else subject
        self.towers = [] if self.cover is None else _towers_of(self.cover)
        self.treaties = () if self.cover is None else tuple(x[0] for x in self.cover._each())
        self.seed, self.length = np.uint64(seed), run_length(self.model)
        self.request = request.with_slots(_FIRST_SLOTS) if request.listed else request

    def _arguments(self, request: Request, run: int) -> tuple[object, ...]:
        towers, lines = [x.tower for x in self.towers], tuple(x.lines for x in self.towers)
        return self.model, towers, lines, request, self.seed, np.uint32(run), self.length

    def outline(self, slots: int = 1) -> Tally:
        """The shapes of a run's losses, with nothing drawn."""
        request = self.request.with_slots(slots)
        return jax.eval_shape(lambda: _run(*self._arguments(request, 0))).gross

    def _with_room_for(self, events: int) -> Request:
        slots = 1 << (events - 1).bit_length()
        parts = 1 + max((own.depth for own in self.towers), default=0)
        if self.length * parts * slots * len(self.outline().event_lines) > _MOST_EVENT_SUMS:
            raise ValueError(
                f"simulate: a year has {events:,} events from one source, which are too many to "
                "list. In `events`, name only the lines of large claims or catastrophes."
            )
        return self.request.with_slots(slots)

    @functools.cached_property
    def _whole_result(self) -> Model | None:
        """Premiums of covers inside the model need the years of the result itself."""
        return self.cover.result if self.cover and _has_premiums(self.model) else None

    def _result(self, cost: np.ndarray, run: int) -> np.ndarray:
        if self._whole_result is not None:
            return np.asarray(_totals(self._whole_result, self.seed, np.uint32(run), self.length))
        return cost + (0.0 if self.cover is None else sum(self.cover._fixed_costs().values()))

    def _draw(self, run: int) -> Simulation:
        drawn = _run(*self._arguments(self.request, run))
        if (busiest := int(drawn.gross.busiest)) > self.request.slots:
            self.request = self._with_room_for(busiest)
            drawn = _run(*self._arguments(self.request, run))
        found, year = drawn.gross, run * self.length + np.arange(self.length)
        sides = [np.asarray(x) for x in (found.sums, drawn.ceded, drawn.net)]
        events = self._events(found, sides, year) if self.request.listed else None
        gross, ceded, net = (_by_line(found, side) for side in sides)
        paid, result = np.asarray(drawn.by_treaty), self._result(np.asarray(drawn.cost), run)
        return Simulation(
            year, gross, ceded, net, paid, result, events, self.model.names, self.treaties
        )

    def _events(self, found: Tally, sides: list[np.ndarray], year: np.ndarray) -> SimulatedEvents:
        lines, count = np.array(found.event_lines), found.line_count
        is_listed = np.isin(lines, list(self.request.listed))
        rows, columns = np.nonzero((sides[0][:, count:] != 0) & is_listed)
        new_year = np.diff(rows, prepend=-1) > 0
        seen = np.cumsum(new_year | (np.diff(np.take(found.event_numbers, columns), prepend=0) > 0))
        numbers = seen - np.maximum.accumulate(np.where(new_year, seen, 0))
        names = np.array(self.model.names, object)[lines[columns]]
        amounts = (side[rows, count + columns] for side in sides)
        return SimulatedEvents(year[rows], numbers, names, *amounts)

    def blocks(self, years: int, block: int) -> Iterator[Simulation]:
        """The first `years`, cut into blocks whose size has no bearing on what is drawn."""
        held: list[Simulation] = []
        runs = 0
        for first in range(0, years, block):
            stop = min(first + block, years)
            held = [run for run in held if run.year[-1] >= first]
            while runs * self.length < stop:
                held.append(self._draw(runs))
                runs += 1
            pieces = [run._between(first, stop) for run in held]
            yield pieces[0]._then(pieces[1:])


def _by_line(found: Tally, columns: np.ndarray) -> np.ndarray:
    lines = columns[:, : found.line_count].copy()
    np.add.at(lines.T, list(found.event_lines), columns[:, found.line_count :].T)
    return lines
