"""The report's section on what moves the capital."""

import math
from collections.abc import Callable

import numpy as np

from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.page import MAX_REPORT_ROWS, Section
from jaxrisk.report.plain_labels import PlainLabel, plain_driver, plain_labels
from jaxrisk.report.printing import figure, law_columns
from jaxrisk.report.sheets import Column, Sheet, by_influence
from jaxrisk.report.style import Measured
from jaxrisk.risk.drivers import Drivers, drivers, drivers_of_table, explanation
from jaxrisk.risk.sensitivities import Sensitivities, sensitivities

_SHOWN = 12
# An elasticity is shown to at most three decimals.
_DRIVERS_RTOL = 1e-3


def _gathered(found: Drivers, named: dict[str, PlainLabel]) -> list[tuple[tuple[str, str], float]]:
    """Each driver's line and words, with its elasticity. A correlation's two entries are one."""
    sums: dict[tuple[str, str], float] = {}
    for label, ratio in zip(found.parameters, np.asarray(found.elasticity).tolist(), strict=True):
        key = plain_driver(label, named)
        sums[key] = sums.get(key, 0.0) + ratio
    return sorted(sums.items(), key=lambda item: 1.0 if math.isnan(item[1]) else -abs(item[1]))


def _percentages(error: float) -> Callable[[float], str]:
    """With the decimals that an elasticity's error supports."""
    places = 3 if error < 3e-3 else 2 if error < 3e-2 else 1
    return lambda ratio: f"{ratio:+.{places}f}%" if math.isfinite(ratio) else "n/a"


def _every_parameter(slopes: Sensitivities, named: dict[str, PlainLabel]) -> Sheet:
    order = [place for place in by_influence(slopes) if slopes.parameters[place] in named]
    rows = [named[slopes.parameters[place]] for place in order]
    ratios = np.asarray(slopes.elasticity)[order].tolist()
    columns = [
        Column("parameter", [row.text for row in rows]),
        Column("value", np.asarray(slopes.values)[order].tolist(), lambda x: figure(x, ",")),
        *law_columns([row.leaf.steps[-1].owner for row in rows], "its law's "),
        Column("capital, for 1% more", ratios, _percentages(float(slopes.error))),
    ]
    return Sheet("", columns)


def fill(section: Section, figures: ReportFigures) -> None:
    model, slopes = figures.subject.model, None
    if (found := drivers_of_table(model, figures.capital)) is None:
        rtol = max(figures.rtol, _DRIVERS_RTOL)
        slopes = sensitivities(model, figures.measure, figures.rule, rtol=rtol, by_line=False)
        found = drivers(model, slopes)
    named = plain_labels(model, MAX_REPORT_ROWS)
    rows = _gathered(found, named)
    figures.drivers = {text: ratio for (_, text), ratio in rows}
    ratios = [ratio for _, ratio in rows]
    error = float((figures.capital if slopes is None else slopes).error)
    columns = [
        Column("driver", [text for (_, text), _ in rows]),
        Column("capital, for 1% more", ratios, _percentages(error)),
    ]
    if figures.is_money:
        step = float(figures.capital.total) / 100
        changes = [Measured(ratio * step, error * abs(step)) for ratio in ratios]
        finer = figures.style._replace(decimals=figures.style.decimals + 1)
        columns.append(Column(finer.titled("change"), changes, finer.change))
    marks = figures.marks([line for (line, _), _ in rows], ratios)
    section.table(Sheet("", columns, explanation(found)), _SHOWN, marks)
    if slopes is not None and len(slopes.parameters) <= MAX_REPORT_ROWS:
        section.add("folded", ("Every parameter", _every_parameter(slopes, named)))
