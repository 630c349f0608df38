"""A change in capital as a waterfall: plotted, in a table, and as a page."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrisk.files.presentation import Presentation
from jaxrisk.report.canvas import (
    BLUE,
    GREY,
    ORANGE,
    amounts_on,
    axes_or_new,
    bars_height,
    plain,
    require,
    short_amount,
)
from jaxrisk.report.capital.summary import in_a_row, measure_name
from jaxrisk.report.changes.steps import Bridge, ChangeStep
from jaxrisk.report.page import RowMark, Section, render
from jaxrisk.report.record import record_sheet
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.report.style import Measured, Style
from jaxrisk.report.views import parts_of, total_of
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import accuracy

_ENDS = ("old capital", "new capital")
_TEXT_WIDTH = 24
# The axis starts this share of the steps' range below them, and not at 0, so that they can be seen.
_MARGIN = 0.25


def _levels(start: float, changes: Sequence[float]) -> list[float]:
    return list(itertools.accumulate(changes, initial=start))


def _spans(start: float, changes: Sequence[float]) -> list[tuple[float, float]]:
    """Where each bar starts and its length, from 0 to 1, with the two capitals at the ends."""
    levels = _levels(start, changes)
    if not np.isfinite(levels).all():
        return [(0.0, 0.0)] * (len(changes) + 2)
    reach = max(levels) - min(levels) or 1.0
    places = [((x - min(levels)) / reach + _MARGIN) / (1 + _MARGIN) for x in levels]
    steps = [(min(a, b), abs(b - a)) for a, b in itertools.pairwise(places)]
    return [(0.0, places[0]), *steps, (0.0, places[-1])]


def waterfall(result: Any, *, top: int = 15, ax: Any = None) -> Any:
    """The capital before, each parameter's part of the change, and the capital after.

    Args:
        result: The result of `rk.explain_change`.
        top: How many of the largest parts to draw. The rest are summed.
        ax: matplotlib's axes to draw on. By default, those of a new figure.

    Returns:
        The axes. They start near the smaller capital, and not at 0.
    """
    require(result, "contribution", "rk.explain_change")
    if top < 1:
        raise ValueError(f"top must be 1 or more, but is {top}.")
    parts, start = np.asarray(result.contribution), float(result.before.total)
    order = [i for i in np.argsort(-np.abs(parts), kind="stable").tolist() if parts[i]]
    steps = {result.parameters[i]: float(parts[i]) for i in order[:top]}
    if rest := order[top:]:
        steps[f"{len(rest):,} others"] = float(parts[rest].sum())
    if not np.isfinite(levels := _levels(start, list(steps.values()))).all():
        raise ValueError("The change is not finite, so there is nothing to draw.")
    reach = max(levels) - min(levels) or abs(start) or 1.0
    floor = min(levels) - _MARGIN * reach
    ax = axes_or_new(ax, bars_height(len(steps) + 2))
    bars = ax.barh(
        range(len(steps) + 2),
        [start - floor, *steps.values(), levels[-1] - floor],
        left=[floor, *levels[:-1], floor],
        color=[GREY, *(ORANGE if x > 0 else BLUE for x in steps.values()), GREY],
    )
    moves = ["+" * (x > 0) + short_amount(x, 3) for x in steps.values()]
    ax.bar_label(bars, [short_amount(start), *moves, short_amount(levels[-1])], padding=3)
    ax.set_yticks(range(len(bars)), ["before", *map(plain, steps), "after"])
    ax.set(xlim=(floor, max(levels) + _MARGIN * reach), ylim=(len(bars) - 0.4, -0.6))
    amounts_on(ax.xaxis, "capital")
    if not result.ok:
        ax.set_title("NOT ok", loc="left", color="red")
    return ax


def _rows(found: Bridge) -> list[ChangeStep]:
    """With each change's error."""
    size = max(abs(float(each.total)) for each in (found.before, found.after))
    return [x._replace(change=Measured(x.change, found.error * size)) for x in found.steps]


def bridge_sheet(
    found: Bridge, title: str, show: Callable[[float], str] = number, drawn: bool = False
) -> Sheet:
    """`drawn` adds the waterfall in characters."""
    rows, start = _rows(found), total_of(found.before)
    changes = [row.change for row in rows]
    levels = [Measured(x, rows[0].change.error) for x in _levels(start, changes)[1:]]  # pyright: ignore[reportAttributeAccessIssue]
    end = total_of(found.after)
    columns = [
        Column("step", [_ENDS[0], *(row.label for row in rows), _ENDS[1]]),
        Column("from", ["", *(row.before for row in rows), ""]),
        Column("to", ["", *(row.after for row in rows), ""]),
        Column("change", [None, *changes, None], lambda x: "+" * (x > 0) + show(x)),
        Column("capital", [start, *levels[:-1], *[end] * (1 + bool(rows))], show),
    ]
    if drawn:
        signs = ["=", *("+" if x > 0 else "-" for x in changes), "="]
        bars = [
            " " * round(_TEXT_WIDTH * left) + sign * math.ceil(_TEXT_WIDTH * length - 0.1)
            for sign, (left, length) in zip(signs, _spans(start, changes), strict=True)
        ]
        columns.append(Column("", bars))
    verdict = accuracy(found.error, found.ok, found.after._rtol, found.after.method)
    return Sheet(title, columns, f"{verdict} {found.note}".rstrip())


def line_sheet(found: Bridge, title: str, show: Callable[[float], str] = number) -> Sheet:
    old, new = (parts_of(x) if len(x.names) > 1 else {} for x in (found.before, found.after))
    names = list(dict.fromkeys([*old, *new]))
    was = [*map(old.get, names), total_of(found.before)]
    now = [*map(new.get, names), total_of(found.after)]
    nothing = Measured(0.0)
    changes = [(b or nothing).less(a or nothing) for a, b in zip(was, now, strict=True)]
    columns = [
        Column("line", [*names, "total"]),
        Column("old", was, show),
        Column("new", now, show),
        Column("change", changes, lambda x: "+" * (x > 0) + show(x)),
    ]
    return Sheet(title, columns)


def _opening(found: Bridge, name: str, style: Style) -> Section:
    section, before, after = Section("Summary"), total_of(found.before), total_of(found.after)
    if not found.ok:
        section.add("caution", f"These figures missed their tolerance. {found.note}")
    text = f"The {name} goes from {style.phrase(before)} to {style.phrase(after)}."
    if largest := sorted(_rows(found), key=lambda step: -abs(np.nan_to_num(step.change)))[:3]:
        steps = [f"{x.label} ({'+' * (x.change > 0)}{style.phrase(x.change)})" for x in largest]
        text += f" The largest {'steps are' if len(steps) > 1 else 'step is'} {in_a_row(steps)}."
    section.add("text", text)
    return section


def change_page(found: Bridge, view: str, shown: Presentation, record: Mapping[str, object]) -> str:
    before, after = total_of(found.before), total_of(found.after)
    sizes = parts_of(found.before) | parts_of(found.after)
    names = list(dict.fromkeys([*found.after.names, *sizes]))
    style = Style.for_capital(shown, after or before).with_colours(names, [sizes[x] for x in names])
    name = f"{view} {measure_name(found.after._method[0])}".strip()
    title = style.titled(name[0].upper() + name[1:])
    sections = [Section(x) for x in ("From the old capital to the new", "By line", "Record")]
    colours = [GREY, *(style.colour(step.line) for step in found.steps), GREY]
    spans = _spans(before, [step.change for step in found.steps])
    marks = [RowMark(c, 100 * a, 100 * b) for c, (a, b) in zip(colours, spans, strict=True)]
    sheet = bridge_sheet(found, title, style.cell)
    first, was, now, *amounts = sheet.columns
    sections[0].table(sheet._replace(columns=[first, *amounts, was, now]), len(marks), marks)
    sections[0].add(
        "small",
        "The bars do not start at 0. Changed numbers move together, so their parts depend on no "
        "order. Lines and treaties that came or went are taken one after another, as listed.",
    )
    lines = line_sheet(found, title, style.cell)
    sections[1].table(lines, marks=[RowMark(style.colour(x)) for x in lines.columns[0].values])
    sections[2].table(record_sheet(record))
    change = after.less(before)
    figures = {
        "Old": style.phrase(before),
        "New": style.phrase(after),
        "Change": "+" * (change > 0) + style.phrase(change),
    }
    return render(shown.title, figures, sections, _opening(found, name, style))
