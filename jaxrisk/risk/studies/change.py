"""Why capital changed between two models."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrisk.core.leaves import parameter_leaves
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.reinsurance.results import as_frame
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe, warn
from jaxrisk.risk.studies.differences import require_one_structure
from jaxrisk.risk.studies.line_integral import Point, integrate
from jaxrisk.risk.studies.valuing import capital_and_gradient, require_one_measure, value_quietly
from jaxrisk.risk.studies.variables import (
    Subject,
    VariableEntry,
    Variables,
    View,
    require_subject,
    viewed,
)
from jaxrisk.runtime.tiers import task

if TYPE_CHECKING:
    import pandas

MAX_JUMPS = 256
_ROUGH = (
    "The capital jumps or bends sharply between the two models, as a VaR does from atom to atom, "
    "so its gradient does not account for the change."
)


class CapitalChange(Result):
    """The change in capital between two models, and each parameter's part of it.

    Attributes:
        parameters: A label for each number in the model, as in `sensitivities`.
        contribution: Each one's part of `change`, which is 0 if it did not move.
        values_before: The parameters' values in the first model.
        values_after: Their values in the second.
        before: The first model's `Allocation`.
        after: The second model's.
        error: The estimated error of a contribution, relative to the larger capital.
        ok: Whether `error` is within `rtol`.
        note: Why it is not `ok`, and how the models were valued if that was unusual.
    """

    contribution: Array
    values_before: Array
    values_after: Array
    before: Allocation
    after: Allocation
    error: Array
    ok: Array
    parameters: tuple[str, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def change(self) -> Array:
        """`after.total - before.total`, which the contributions add up to."""
        return self.after.total - self.before.total

    @property
    def method(self) -> str:
        """The name of the method that valued the two models."""
        return " and ".join(dict.fromkeys([self.before.method, self.after.method]))

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each parameter, with its values before and after, and its contribution."""
        columns = {"before": self.values_before, "after": self.values_after}
        return as_frame("parameter", self.parameters, columns | {"contribution": self.contribution})

    def _table(self) -> Table:
        old, new, parts = map(
            np.asarray, (self.values_before, self.values_after, self.contribution)
        )
        rows = [
            [self.parameters[i], number(old[i]), number(new[i]), number(parts[i])]
            for i in np.argsort(-np.abs(parts), kind="stable")
            if old[i] != new[i]
        ]
        start, end = float(self.before.total), float(self.after.total)
        rows.append(["capital", number(start), number(end), number(end - start)])
        title = f"The change in {describe(self.before._method[0])}"
        footer = (
            f"{accuracy(self.error, self.ok, self.before._rtol, self.method)} {self.note}".rstrip()
        )
        return title, ["parameter", "before", "after", "contribution"], rows, footer


class _Path:
    """The models between two. `sliding` entries move evenly, and `jumping` ones at the middle."""

    def __init__(
        self,
        before: Subject,
        entries: list[VariableEntry],
        old: np.ndarray,
        new: np.ndarray,
        view: View,
        start: Allocation,
    ) -> None:
        slides = np.array([entry.leaf.continuous for entry in entries], bool)
        slides &= np.isfinite(old) & np.isfinite(new)
        self.sliding, self.jumping = (np.flatnonzero((old != new) & x) for x in (slides, ~slides))
        if len(self.jumping) > MAX_JUMPS:
            raise ValueError(
                f"{len(self.jumping):,} whole numbers or infinite limits differ, and each needs "
                f"valuations of its own. The limit is {MAX_JUMPS}."
            )
        self._jumps = Variables(before, [entries[i] for i in self.jumping])
        self._entries, self._old, self._new = [entries[i] for i in self.sliding], old, new
        self._view: View = view
        self._measure, self._rtol = start._method[0], start._rtol
        self.worst = start

    def point(self, place: float, capital: Allocation) -> Point:
        value, error = float(capital.total), float(capital.error)
        if not np.isfinite(value):
            raise ValueError(
                f"The capital is {value} at {place:.0%} of the way from the first model to the "
                f"second, so there is no change to explain. {capital.note}".rstrip()
            )
        self.worst = max(self.worst, capital, key=lambda found: float(found.error))
        return Point(place, value, error * abs(value) if value else 0.0)

    def _at(self, place: float, jumped: np.ndarray) -> tuple[Variables, np.ndarray]:
        base = self._jumps.at(np.where(jumped, self._new[self.jumping], self._old[self.jumping]))
        old, new = self._old[self.sliding], self._new[self.sliding]
        variables, vector = Variables(base, self._entries), old + place * (new - old)
        if problem := variables.at(vector)._problem():
            raise ValueError(
                f"The model is invalid {place:.0%} of the way between the two: {problem}"
            )
        return variables, vector

    def middle(self, jumped: np.ndarray) -> Point:
        variables, vector = self._at(0.5, jumped)
        model = viewed(variables.at(vector), self._view)
        return self.point(0.5, value_quietly(model, self._measure, self._rtol))

    def slopes(self, place: float) -> tuple[Point, np.ndarray]:
        variables, vector = self._at(place, np.array(place > 0.5))
        capital, gradient = capital_and_gradient(
            lambda x: viewed(variables.at(x), self._view), vector, self._measure, self._rtol
        )
        return self.point(place, capital), gradient * (
            self._new[self.sliding] - self._old[self.sliding]
        )


def _jump_parts(
    middle: Callable[[np.ndarray], Point], count: int, ends: tuple[Point, Point]
) -> np.ndarray:
    """The mean effect of making the jumps one by one, first to last and last to first."""
    order, steps = np.arange(count), range(1, count)
    up, down = (
        np.diff([ends[0].value, *(middle(rank < step).value for step in steps), ends[1].value])
        for rank in (order, order[::-1])
    )
    return (up + down[::-1]) / 2


def _split(
    path: _Path, start: Point, end: Point, atol: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """The parts of the sliding entries and of the jumping ones, and the integrals' error."""
    legs, jumps = [(start, end)], np.zeros(0)
    if count := len(path.jumping):
        ends = start, end
        if len(path.sliding):
            ends = path.middle(np.array(False)), path.middle(np.array(True))
        legs, jumps = [(start, ends[0]), (ends[1], end)], _jump_parts(path.middle, count, ends)
    if len(path.sliding) <= 1:
        return np.full(len(path.sliding), sum(b.value - a.value for a, b in legs)), jumps, 0.0
    found = [integrate(path.slopes, *leg, atol / len(legs)) for leg in legs]
    return np.sum([parts for parts, _ in found], axis=0), jumps, sum(error for _, error in found)


def _entries(before: Subject, after: Subject) -> tuple[list[VariableEntry], np.ndarray, np.ndarray]:
    """Every continuous parameter, and the whole numbers that differ, with their two values."""
    entries, old, new = [], [np.zeros(0)], [np.zeros(0)]
    for leaf, other in zip(parameter_leaves(before), parameter_leaves(after), strict=True):
        was, now = (np.asarray(x.value).ravel() for x in (leaf, other))
        kept = np.flatnonzero(leaf.continuous | (was != now))
        entries += [VariableEntry(leaf, int(position)) for position in kept]
        old.append(was[kept])
        new.append(now[kept])
    return entries, np.concatenate(old), np.concatenate(new)


@task("explaining the change")
def explain_change(
    before: Subject,
    after: Subject,
    measure: Measure,
    *,
    view: View = "net",
    rtol: float | None = None,
) -> CapitalChange:
    """Split the change in capital between two models among their parameters.

    With `a` and `b` the parameters before and after, and `C` the capital, the part of parameter
    `i` is `(b[i] - a[i])` times the mean of `dC/da[i]` along the straight line from `a` to `b`.
    These Aumann-Shapley parts add up to the change, and depend on no order of the parameters.
    A whole number, or a limit that becomes infinite, makes its whole move half way along.

    Args:
        before: A model, or a `Reinsured`.
        after: One of the same structure, with other values.
        measure: The risk measure that sets the capital.
        view: For a `Reinsured`, which to value: "gross", "ceded", "net" or "result".
        rtol: The error allowed in each part, relative to the capital. The default is `allocate`'s.

    Returns:
        A `CapitalChange`, with `parameters` and their `contribution`.

    Example:
        >>> before = rk.Compound(rk.Poisson(10), rk.Gamma(2, scale=100))
        >>> after = rk.Compound(rk.Poisson(12), rk.Gamma(2, scale=110))
        >>> change = rk.explain_change(before, after, rk.Mean())
        >>> for label, part in zip(change.parameters, change.contribution):
        ...     print(f"{label} {part:.0f}")
        count.rate 420
        severity.shape 0
        severity.scale 220
    """
    for subject in (before, after):
        require_subject(subject, "explain_change")
    require_one_measure(measure, "explain_change")
    require_one_structure(before, after)
    first, last = (value_quietly(viewed(x, view), measure, rtol) for x in (before, after))
    entries, old, new = _entries(before, after)
    path, rtol = _Path(before, entries, old, new, view, first), max(first._rtol, last._rtol)
    start, end = path.point(0.0, first), path.point(1.0, last)
    scale, parts = max(abs(start.value), abs(end.value)) or 1.0, np.zeros(len(entries))
    parts[path.sliding], parts[path.jumping], rough = _split(path, start, end, rtol * scale)
    error = max(float(path.worst.error), np.nan_to_num(rough / scale, nan=np.inf, posinf=np.inf))
    note = _ROUGH if error > max(rtol, float(path.worst.error)) else path.worst.note
    if error > rtol:
        warn(f"The parts have an estimated error of {error:.1e}, above rtol={rtol:g}. {note}")
    parts, old, new, error, ok = jax.device_put((parts, old, new, np.float64(error), error <= rtol))
    labels = tuple(entry.label for entry in entries)
    return CapitalChange(parts, old, new, first, last, error, ok, labels, note)
