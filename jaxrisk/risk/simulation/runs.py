"""Years are drawn in runs of a length that the gross model sets, each from its own key."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.origin import as_written
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.multiples import without_multiples
from jaxrisk.models.reinsurance import cession
from jaxrisk.models.reinsurance.layers import Tower
from jaxrisk.models.reinsurance.premiums import fixed_cost
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.sampled_stage import Placed, SampledStage
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import tally
from jaxrisk.risk.simulation.results import SimulatedEvents, Simulation
from jaxrisk.runtime.program import program

# A run draws about this many amounts, and holds at most this many, in at most this many years.
_DRAWN_A_RUN, _HELD_A_RUN, _LONGEST_RUN = 1 << 21, 1 << 22, 1 << 14
# The sums that listing a run's events may hold: a gigabyte.
_MOST_EVENT_SUMS, _FIRST_SLOTS = 1 << 27, 16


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
    """`gross`, `ceded` and `net` have a tally's columns."""

    gross: Tally
    ceded: Array
    net: Array
    by_treaty: Array
    result: Array


def _key(seed: Array, run: Array) -> Array:
    return jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), run)


@program(static_argnums=(2, 6))
def _run(
    model: Model,
    treaties: list[list[Tower]],
    lines: tuple[tuple[tuple[int, ...], ...], ...],
    request: Request,
    seed: Array,
    run: Array,
    years: int,
) -> _Drawn:
    """`treaties` and `lines` have the towers of each stage, from the first to apply."""
    stages = [list(map(Placed, *stage)) for stage in zip(treaties, lines, strict=True)]
    nets, requests = [SampledStage(towers, "net", 1.0) for towers in stages], [request]
    for net in reversed(nets):
        requests.insert(0, requests[0].under(net.cut(model._line_count)))
    found = tally(model, _key(seed, run), years, requests[0])
    gross = found.with_sums(found.sums[:, 0])
    ceded, paid, premiums = jnp.zeros_like(gross.sums), [jnp.zeros((0, years))], jnp.zeros(years)
    for towers, net, later in zip(stages, nets, requests[1:], strict=True):
        ceded += SampledStage(towers, "ceded", 0.0).amounts(found)
        premiums += (SampledStage(towers, "result", 1.0).amounts(found) - net.amounts(found)).sum(1)
        for own in towers:
            paid.append(own.recoveries(found))
            premiums += sum(fixed_cost(x) for x in own.tower if x.premium is not None)
        found = net.applied(found, later)
    left = found.sums[:, 0]
    return _Drawn(gross, ceded, left, jnp.concatenate(paid).T, left.sum(axis=1) + premiums)


@program(static_argnums=3)
def _totals(model: Model, seed: Array, run: Array, years: int) -> Array:
    return model._sample(_key(seed, run), years).sum(axis=1)


def _towers_of(cover: Reinsured, gross: Model) -> list[Placed]:
    towers, model = cover._towers(), without_multiples(cover.model)
    if None in towers:
        return [Placed(towers[None], tuple(range(gross._line_count)))]
    # An earlier stop loss may have made one line of a member's several.
    is_merged = model._line_count < gross._line_count
    named = cession.named_parts(without_multiples(gross) if is_merged else model)
    return [Placed(towers[name], part.places) for name, part in named.items() if name in towers]


def _labels(covers: Sequence[Reinsured]) -> tuple[str, ...]:
    """A name that treaties of two stages share is followed by the stage's number."""
    each = [(label, k) for k, cover in enumerate(covers, 1) for label, _, _ in cover._each()]
    counts = Counter(label for label, _ in each)
    return tuple(label if counts[label] == 1 else f"{label} (stage {k})" for label, k in each)


def _has_premiums(model: Model) -> bool:
    parts = jax.tree.leaves(as_written(model), is_leaf=lambda node: isinstance(node, Treaty))
    return any(isinstance(part, Treaty) and part.premium is not None for part in parts)


class Runs:
    """The endless years of a model under covers in turn, with the events that `request` lists."""

    def __init__(
        self, model: Model, covers: Sequence[Reinsured], seed: int, request: Request
    ) -> None:
        self.model, self.treaties = model, _labels(covers)
        self.stages = [_towers_of(cover, model) for cover in covers]
        # Premiums of covers inside the model need the years of the result itself.
        self.result = covers[-1].result if covers and _has_premiums(model) else None
        self.seed, self.length = np.uint64(seed), run_length(model)
        self.request = request.with_slots(_FIRST_SLOTS) if request.listed else request

    def _drawn(self, request: Request, run: int) -> _Drawn:
        towers = [[own.tower for own in stage] for stage in self.stages]
        lines = tuple(tuple(own.lines for own in stage) for stage in self.stages)
        return _run(self.model, towers, lines, request, self.seed, np.uint32(run), self.length)

    def lines_with_events(self) -> tuple[int, ...]:
        """The lines of the sources that are listed. Nothing is drawn."""
        return jax.eval_shape(lambda: self._drawn(self.request.with_slots(1), 0)).gross.event_lines

    def _with_room_for(self, events: int) -> Request:
        slots = 1 << (events - 1).bit_length()
        parts = 1 + sum(max(own.depth for own in stage) for stage in self.stages)
        if self.length * parts * slots * len(self.lines_with_events()) > _MOST_EVENT_SUMS:
            raise ValueError(
                f"simulate: a year has {events:,} events from one source, which are too many to "
                "list. In `events`, name only the lines of large claims or catastrophes."
            )
        return self.request.with_slots(slots)

    def _draw(self, run: int) -> Simulation:
        drawn = self._drawn(self.request, run)
        if (busiest := int(drawn.gross.busiest)) > self.request.slots:
            self.request = self._with_room_for(busiest)
            drawn = self._drawn(self.request, run)
        if self.result is not None:
            totals = _totals(self.result, self.seed, np.uint32(run), self.length)
            drawn = drawn._replace(result=totals)
        found, year = drawn.gross, run * self.length + np.arange(self.length)
        sides = [np.asarray(x) for x in (found.sums, drawn.ceded, drawn.net)]
        events = self._events(found, sides, year) if self.request.listed else None
        gross, ceded, net = (_by_line(found, side) for side in sides)
        paid, result = np.asarray(drawn.by_treaty), np.asarray(drawn.result)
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
