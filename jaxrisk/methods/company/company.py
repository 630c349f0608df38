"""A model as units, the copulas that join them, and the terms on top."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model
from jaxrisk.core.module import Module, assemble
from jaxrisk.dependence.copulas.copula import FactorCopula
from jaxrisk.methods.company.aim import Directions, PilotPoints, unit_rows
from jaxrisk.methods.company.copulas import Independent, Scores, elliptical_scores, factor_scores
from jaxrisk.methods.company.derivatives import slope_of
from jaxrisk.methods.company.steps import (
    Amounts,
    CutLayers,
    MarkGross,
    Shift,
    Steps,
    for_lines,
    split_at_join,
    tails_through,
    through,
    within_event,
)
from jaxrisk.methods.company.tables import UnitTable
from jaxrisk.methods.company.unwrap import has_treaties, is_stack, unwrapped
from jaxrisk.methods.rays.table import QuantileTable
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.cession import has_counts
from jaxrisk.numerics.looping import pick
from jaxrisk.runtime.program import program

MAX_DRAWN_UNITS, MAX_UNITS = 256, 1024


class CompanyPart(Module):
    """`steps` on one drawn unit, on some plain lines, or on `parts` whose lines go in `order`."""

    steps: Steps
    parts: tuple["CompanyPart", ...] = ()
    order: tuple[int, ...] = eqx.field(static=True, default=())
    drawn: int | None = eqx.field(static=True, default=None)
    plain: tuple[int, int] = eqx.field(static=True, default=(0, 0))

    def fold(self, drawn: Sequence, plain: Callable, finish: Callable) -> object:
        """`finish(steps, value)` at each level. Values have the lines on their second axis."""
        if not self.parts:
            own = plain(slice(*self.plain)) if self.drawn is None else drawn[self.drawn]
            return finish(self.steps, own)

        def side_by_side(*pieces: Array) -> Array:
            joined = jnp.concatenate(pieces, axis=1)
            # Layers in place of lines keep the order of their treaties.
            return joined[:, np.array(self.order)] if self.order else joined

        found = [part.fold(drawn, plain, finish) for part in self.parts]
        return finish(self.steps, jax.tree.map(side_by_side, *found))


class Company(Module):
    """A plain unit is a function of its score, and a drawn one needs a second, for its column.

    The `copulas` give scores in turn, of which the plain and the drawn units take those at
    `plain_scores` and `drawn_scores`. The columns' variables come after all the copulas'.
    """

    whole: CompanyPart
    copulas: tuple[Scores, ...]
    plain_scores: tuple[int, ...] = eqx.field(static=True)
    drawn_scores: tuple[int, ...] = eqx.field(static=True)

    @property
    def dimensions(self) -> int:
        return sum(copula.dimensions for copula in self.copulas) + len(self.drawn_scores)

    def directions(self) -> Directions:
        own, common = zip(*(x.directions() for x in stop_gradient(self.copulas)), strict=True)
        count, order = len(self.drawn_scores), np.array(self.plain_scores + self.drawn_scores)
        ways = jnp.vstack([jax.scipy.linalg.block_diag(*own)[order], jnp.concatenate(common)])
        columns = np.zeros((len(order), self.dimensions))
        columns[len(order) - count :, self.dimensions - count :] = np.eye(count)
        return Directions(unit_rows(jnp.pad(ways, ((0, 0), (0, count)))), jnp.asarray(columns))

    def outcomes(
        self, plain: QuantileTable | None, tables: Sequence[UnitTable], normals: Array, slopes: bool
    ) -> tuple[Amounts, Array, PilotPoints]:
        """The amounts at these variables, the weights that they need, and what a pilot reads."""
        *variables, columns = jnp.split(normals, np.cumsum([x.dimensions for x in self.copulas]))
        each, weights = zip(*map(lambda x, y: x.at(y), self.copulas, variables), strict=True)
        scores, weight = (
            jnp.concatenate(each),
            math.prod(weights, start=jnp.ones(normals.shape[1])),
        )
        lines, units = jnp.zeros((0, normals.shape[1])), []
        if plain is not None:
            amounts, cells, factor = plain.look_up(scores[np.array(self.plain_scores)])
            lines, weight, units = plain.lines(amounts, cells), weight * factor, [amounts]
        places = zip(tables, self.drawn_scores, columns, strict=True)
        found = [table.look_up(scores[place], column) for table, place, column in places]
        if slopes:
            log = sum(x.scores for x in found if x.scores is not None)
            for place, own in zip(self.drawn_scores, found, strict=True):
                scores = scores if own.shifts is None else scores.at[place].add(own.shifts)
            moved = jnp.split(scores, np.cumsum([len(x) for x in each])[:-1])
            log += sum(map(lambda x, *own: x.log_density(*own), self.copulas, variables, moved))
            weight *= 1 + slope_of(log + jnp.zeros_like(weight))
        amounts = self.whole.fold(
            [x.amounts for x in found], lambda s: Amounts.of(lines[s]), through
        )
        units += [x.amounts.parts[0].sum(axis=0, keepdims=True) for x in found]
        return amounts, weight, PilotPoints(normals, stop_gradient(jnp.concatenate(units)))  # pyright: ignore[reportReturnType]

    def tails(self, plain: Array, drawn: Sequence[Array]) -> Array:
        return self.whole.fold(drawn, lambda lines: plain[:, lines], tails_through)  # pyright: ignore[reportReturnType]


class Drawn(NamedTuple):
    """A unit whose years are drawn. If `marked`, a copula ranks them by the first amounts held."""

    model: Model
    steps: Steps
    marked: bool


class Description(NamedTuple):
    company: Company
    plain: list[Model]
    drawn: list[Drawn]


_in_full = program(lambda member: member._broadcast(member._line_count))


def single_lines(stack: Model) -> list[Model]:
    return [pick(full, i) for full in [_in_full(stack)] for i in range(stack._line_count)]


def units_of_lines(lines: Lines) -> np.ndarray:
    """For each line, the position of the first line of its unit."""
    units = np.arange(lines.count)
    for member, index in lines.groups():
        if not member._stacks:
            units[index] = units[index].min()
    return units


class _Describer:
    """With `pairs`, a group's lines need their joint law, and not only their means."""

    def __init__(self, pairs: bool) -> None:
        self.pairs, self.scores, self.lines = pairs, 0, 0
        self.copulas: list[Scores] = []
        self.plain: list[tuple[Model, np.ndarray]] = []
        self.drawn: list[tuple[Drawn, int]] = []

    def is_plain(self, model: Model, steps: Steps) -> bool:
        """Whether a table of the total, with each line's mean given it, is all the steps need."""
        cuts = [step for step in steps if isinstance(step, CutLayers) and np.any(step.stage.covers)]
        if has_treaties(model) or (any(cut.on_claims for cut in cuts) and has_counts(model)):
            return False
        if model._stacks or model._line_count == 1:
            return True
        on_total = all(not any(x.stage.cuts) and np.all(x.stage.covers) for x in cuts)
        return on_total and not self.pairs

    def joined_by(self, copula: Scores, units: int) -> np.ndarray:
        self.copulas.append(copula)
        self.scores += units
        return np.arange(self.scores - units, self.scores)

    def unit(self, model: Model, steps: Steps, scores: np.ndarray | None) -> CompanyPart:
        """A member of a copula has its `scores`. Any other is independent of all else."""
        count, marked = model._line_count, scores is not None
        if not self.is_plain(model, steps):
            own = Drawn(model, (MarkGross(), *steps) if marked else steps, marked)
            self.drawn.append(
                (own, (self.joined_by(Independent(), 1) if scores is None else scores)[0])
            )
            return CompanyPart((), drawn=len(self.drawn) - 1)
        if scores is None:
            units = count if model._stacks else 1
            scores = np.concatenate([self.joined_by(Independent(), 1) for _ in range(units)])
        self.lines += count
        if model._floor() is not None:
            model, floors = model._lifted()
            steps = (Shift(floors), *steps)
        self.plain.append((model, scores))
        return CompanyPart(steps, plain=(self.lines - count, self.lines))

    def members(self, lines: Lines, steps: Steps, copula: Scores | None) -> CompanyPart:
        units, everywhere = units_of_lines(lines), np.arange(lines.count)
        apart, together = split_at_join(steps, units)
        firsts = np.unique(units)
        scores = None if copula is None else self.joined_by(copula, len(firsts))
        found: list[tuple[Model, np.ndarray]] = []
        for member, index in lines.groups():
            places = everywhere[index]
            if is_stack(member) and not self._is_whole(member, apart, places):
                found += zip(single_lines(member), places[:, None], strict=True)
            else:
                found.append((member, places))
        found = sorted(found if copula else self._pooled(found, apart), key=lambda x: x[1][0])
        parts = []
        for member, places in found:
            own = for_lines(apart, places)
            if scores is None:
                is_whole = is_stack(member) and self.is_plain(member, own)
                parts.append(self.unit(member, own, None) if is_whole else self.part(member, own))
            else:
                parts.append(
                    self.unit(
                        member, own, scores[np.searchsorted(firsts, np.unique(units[places]))]
                    )
                )
        order = np.argsort(np.concatenate([places for _, places in found]))
        in_place = (order == everywhere).all() or _gives_layers(apart)
        return CompanyPart(together, tuple(parts), () if in_place else tuple(order.tolist()))

    def _is_whole(self, stack: Model, steps: Steps, places: np.ndarray) -> bool:
        return self.is_plain(stack, for_lines(steps, places)) and not _gives_layers(steps)

    def _pooled(self, found: list[tuple[Model, np.ndarray]], steps: Steps) -> list:
        """Independent members that the steps treat alike have one table, that of their total."""
        plain = [x for x in found if self.is_plain(x[0], for_lines(steps, x[1]))]
        plain = [x for x in plain if not x[0]._lacks_factors]
        if not plain or _gives_layers(steps):
            return found
        places = np.concatenate([own for _, own in plain])
        book = assemble(Portfolio, Lines([member for member, _ in plain]))
        own = for_lines(steps, places)
        if len(places) == 1 or any(isinstance(x, CutLayers) and any(x.stage.annual) for x in own):
            return found
        others = [x for x in found if not any(x is y for y in plain)]
        return [(book, places), *others] if self.is_plain(book, own) else found

    def part(self, model: Model, steps: Steps) -> CompanyPart:
        if has_treaties(model):
            model, steps = unwrapped(model, steps)
        if isinstance(model, CopulaPortfolio):
            by_event = not has_counts(model) and any(
                isinstance(x, CutLayers)
                and x.stage.joins(units_of_lines(model.lines), x.stage.by_event)
                for x in steps
            )
            return self.members(
                model.lines, within_event(steps) if by_event else steps, _scores_of(model)
            )
        if is_stack(model) and (model._line_count > 1 or not self.is_plain(model, steps)):
            return self.members(Lines(model), steps, None)
        if isinstance(model, Portfolio) and not self._is_group(model, steps):
            return self.members(model.lines, steps, None)
        return self.unit(model, steps, None)

    def _is_group(self, book: Portfolio, steps: Steps) -> bool:
        return self.is_plain(book, steps) and not book._lacks_factors


def _gives_layers(steps: Steps) -> bool:
    return any(getattr(step, "by_layer", False) for step in steps)


def _scores_of(model: CopulaPortfolio) -> Scores:
    if (elliptical := model._under_matrix()) is not None:
        return elliptical_scores(elliptical.copula, model._unit_count)
    assert isinstance(model.copula, FactorCopula)
    return factor_scores(model.copula, model._unit_count)


def describe(model: Model, steps: Steps, pairs: bool) -> Description:
    found = _Describer(pairs)
    whole = found.part(model, steps)
    if len(found.drawn) > MAX_DRAWN_UNITS or found.scores > MAX_UNITS:
        raise ValueError(
            f"These treaties need {len(found.drawn):,} of {found.scores:,} units to be drawn, and "
            f"the limits are {MAX_DRAWN_UNITS} of {MAX_UNITS:,}. Write like lines as one Compound "
            f"of a Mixture, or leave small lines out of the treaties."
        )
    plain_scores = tuple(int(place) for _, places in found.plain for place in places)
    drawn_scores = tuple(int(place) for _, place in found.drawn)
    company = Company(whole, tuple(found.copulas), plain_scores, drawn_scores)
    return Description(company, [x for x, _ in found.plain], [x for x, _ in found.drawn])
