"""The steps from one model's capital to another's.

Lines that went come first, then all the changed numbers at once, by `explain_change`, and then
the new parts one by one. Only the steps of that last kind depend on their order.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.model import Model
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.report.changes.outline import WHOLE, ChangeOutline, Place
from jaxrisk.report.plain_labels import PlainLabel, plain_labels
from jaxrisk.report.printing import figure, mean_and_cv
from jaxrisk.report.views import Subject
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.studies.change import CapitalChange, explain_change

Key = TypeVar("Key")
Part = TypeVar("Part")
# A part in which more numbers moved is a new table, and takes one step.
_MOST_MOVED = 400
_ROUND_OFF = 1e-12


class ChangeStep(NamedTuple):
    """What changed, in which line, from what to what, and its part of the change in capital."""

    label: str
    line: str
    before: str
    after: str
    change: float


class Bridge(NamedTuple):
    """The steps add up to the change. `error` is relative to the larger capital."""

    before: Allocation
    after: Allocation
    steps: list[ChangeStep]
    error: float
    ok: bool
    note: str


def _moved(old: object, new: object) -> int | None:
    """How many numbers differ, or None if more than numbers does."""
    (was, structure), (now, other) = jax.tree.flatten(old), jax.tree.flatten(new)
    if structure != other or list(map(np.shape, was)) != list(map(np.shape, now)):
        return None
    return sum(int(np.sum(np.asarray(a) != np.asarray(b))) for a, b in zip(was, now, strict=True))


def _is_alike(old: object, new: object) -> bool:
    return (count := _moved(old, new)) is not None and count <= _MOST_MOVED


def _described(named: PlainLabel, value: float) -> tuple[str, str]:
    """A claim size's parameters move together, and are told by its mean and cv."""
    law = named.leaf.steps[-1].owner
    is_size = isinstance(law, Severity) and not isinstance(law, Count | Piecewise)
    if is_size and not law._batch_shape and "(" not in named.meaning and (both := mean_and_cv(law)):
        is_claim = any(str(step.key).startswith("severit") for step in named.leaf.steps)
        text = f"mean {figure(float(both[0]), ',')}, cv {float(both[1]):.4g}"
        return named._replace(meaning="claim size" if is_claim else "yearly loss").text, text
    return named.text, figure(value, ",")


def parameter_steps(
    change: CapitalChange, before: Model | Reinsured, after: Model | Reinsured
) -> list[ChangeStep]:
    """From the largest down."""
    old, new = (plain_labels(model, _MOST_MOVED) for model in (before, after))
    columns = (change.values_before, change.values_after, change.contribution)
    steps: dict[str, ChangeStep] = {}
    for label, was, now, part in zip(
        change.parameters, *(x.tolist() for x in columns), strict=True
    ):
        if was == now:
            continue
        step = ChangeStep(label, "", figure(was, ","), figure(now, ","), 0.0)
        if label in old:
            (text, first), (_, last) = _described(old[label], was), _described(new[label], now)
            step = ChangeStep(text, old[label].line, first, last, 0.0)
        step = steps.get(step.label, step)
        steps[step.label] = step._replace(change=step.change + part)
    return sorted(steps.values(), key=lambda step: -abs(np.nan_to_num(step.change)))


def _updated(ours: Mapping[Key, Part], theirs: Mapping[Key, Part]) -> dict[Key, Part]:
    return {key: theirs[key] if _is_alike(x, theirs.get(key)) else x for key, x in ours.items()}


def _with_numbers_of(state: ChangeOutline, new: ChangeOutline) -> ChangeOutline:
    """Each part that differs in its numbers alone, as it is in the new model."""
    lines, towers = _updated(state.lines, new.lines), _updated(state.towers, new.towers)
    was, now = (each.dependence.among(tuple(lines)) for each in (state, new))
    joined = now if _is_alike(was.copula, now.copula) else was
    return ChangeOutline(lines, joined, towers, state.keep_lines)


def _kind(part: object) -> str:
    if isinstance(part, tuple):
        return ", ".join(treaty.name or "a treaty" for treaty in part)
    return "none" if part is None else type(part).__name__


def _new_parts(
    state: ChangeOutline, new: ChangeOutline
) -> Iterator[tuple[ChangeStep, ChangeOutline]]:
    """Each step, still without its change, and the model after it."""
    for name in state.lines.keys() - new.lines.keys():
        state = state.without(name)
    was, now = (each.dependence.among(tuple(state.lines)).copula for each in (state, new))
    state = state._replace(dependence=new.dependence)
    if _moved(was, now) != 0:
        yield ChangeStep("dependence", "", _kind(was), _kind(now), 0.0), state
    for name, line in new.lines.items():
        if _moved(old := state.lines.get(name), line) != 0:
            lines = {**state.lines, name: line}
            state = state._replace(lines={key: lines[key] for key in new.lines if key in lines})
            label = f"{name or 'the model'}: {'line added' if old is None else 'new losses'}"
            yield ChangeStep(label, name, "", "", 0.0), state
    places: list[Place] = list(dict.fromkeys([*state.towers, *new.towers]))
    for place in places:
        if _moved(was := state.towers.get(place), now := new.towers.get(place)) != 0:
            towers = {key: x for key, x in {**state.towers, place: now}.items() if x is not None}
            state, line = state._replace(towers=towers), place.line or ""
            label = f"{line or 'all lines'}: treaties"
            yield ChangeStep(label, line, _kind(was), _kind(now), 0.0), state


class _Stepper:
    """Values each model on the way. One that is no model shares its step with the next."""

    def __init__(self, start: Allocation, view: str, value: Callable[[Model], Allocation]) -> None:
        self.capital, self.view, self.value = float(start.total), view, value
        self.steps, self.pending = list[ChangeStep](), list[ChangeStep]()
        self.results: list[Allocation | CapitalChange] = [start]

    def take(self, step: ChangeStep, state: ChangeOutline) -> None:
        self.pending.append(step)
        try:
            model = state.built()
            if isinstance(model, Reinsured):
                model = getattr(model, self.view)
            elif self.view == "ceded":
                return self.arrive(0.0)
            self.results.append(result := self.value(model))
        except ValueError:
            return None
        return self.arrive(float(result.total))

    def arrive(self, capital: float) -> None:
        step, *others = self.pending
        if others:
            step = ChangeStep("; ".join(each.label for each in self.pending), "", "", "", 0.0)
        self.steps.append(step._replace(change=capital - self.capital))
        self.capital, self.pending = capital, []


def bridge(old: Subject, new: Subject, measure: Measure, rtol: float | None) -> Bridge:
    """Both subjects are in one view, unless one of them has no treaties."""
    view, value = old.view or new.view or "net", functools.partial(allocate, rtol=rtol)
    before, after = value(old.model, measure), value(new.model, measure)
    walk = _Stepper(before, view, lambda model: value(model, measure))
    state, goal = ChangeOutline.of(old), ChangeOutline.of(new)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        for name in [name for name in state.lines if name not in goal.lines]:
            label = f"{name}: line removed" if name != WHOLE else "the old model removed"
            walk.take(ChangeStep(label, name, "", "", 0.0), state := state.without(name))
        if not walk.pending:
            moved = _with_numbers_of(state, goal)
            # Where there is no line to follow between the two, each part takes a step instead.
            with contextlib.suppress(ValueError):
                first, last = state.built(), moved.built()
                if _moved(first, last) != 0 and (view != "ceded" or isinstance(first, Reinsured)):
                    side = view if isinstance(first, Reinsured) else "net"
                    change = explain_change(first, last, measure, view=side, rtol=rtol)  # pyright: ignore[reportArgumentType]
                    if np.isfinite(change.contribution).all():
                        walk.steps += parameter_steps(change, first, last)
                        walk.results.append(change)
                        state, walk.capital = moved, walk.capital + float(change.change)
        for step in _new_parts(state, goal):
            walk.take(*step)
    return _closed(walk, before, after)


def _closed(walk: _Stepper, before: Allocation, after: Allocation) -> Bridge:
    results, size = [*walk.results, after], max(abs(float(x.total)) for x in (before, after))
    if walk.pending:
        walk.arrive(float(after.total))
    left = float(after.total) - float(before.total) - sum(step.change for step in walk.steps)
    if abs(left) > _ROUND_OFF * size:
        walk.steps.append(ChangeStep("all else, and numerical error", "", "", "", left))
    notes = [each.note for each in results]
    if not (is_finite := bool(np.isfinite([size, *(x.change for x in walk.steps)]).all())):
        notes.append("A capital on the way is infinite, so the steps do not add up.")
    return Bridge(
        before,
        after,
        walk.steps,
        max(float(each.error) for each in results),
        is_finite and all(bool(each.ok) for each in results),
        " ".join(dict.fromkeys(filter(None, notes))),
    )
