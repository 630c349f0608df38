"""A fit's sampling error, set beside a capital figure and its numerical error."""

import math
from collections.abc import Sequence

from jaxrisk.report.page import Section
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.report.style import Style, measured
from jaxrisk.risk.interval import CapitalInterval


def with_intervals(sheet: Sheet, intervals: Sequence[CapitalInterval]) -> Sheet:
    several = len(intervals) > 1
    sentences = [f"{each._measure}. " * several + each._sentence() for each in intervals]
    return sheet._replace(footer=" ".join([sheet.footer, *sentences]).strip())


def _range(interval: CapitalInterval, style: Style) -> str:
    """Its ends are approximate, so they get about three digits."""
    ends = measured([interval.low, interval.high], 1e-3)
    return " to ".join(style.phrase(end).replace("infinite", "infinity") for end in ends)


def interval_figures(intervals: Sequence[CapitalInterval], style: Style) -> dict[str, str]:
    known = (each for each in intervals if not math.isnan(each.low))
    return {f"{100 * x.probability:.4g}% interval, from the fit": _range(x, style) for x in known}


def interval_section(interval: CapitalInterval, style: Style) -> Section:
    section = Section("What the data cannot tell")
    sentence = interval._sentence().replace(interval._range, _range(interval, style))
    section.add("caution" if interval.note else "text", sentence)
    if interval.sources:
        columns = [
            Column("fitted law", list(interval.sources)),
            Column("relative standard error", list(interval.sources.values()), "{:.1%}".format),
        ]
        section.table(Sheet("Where the doubt about the capital comes from", columns), shown=8)
        section.add(
            "text",
            "The numerical error says how well this model was computed, and the interval how well "
            "the data pin it down. It takes the fitted families, any cap and the dependence "
            "between lines as right, and the future as like the past.",
        )
    return section
