"""A fit's sampling error, set beside a capital figure and its numerical error."""

import math
from collections.abc import Sequence

from jaxrisk.report.page import Section
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.risk.interval import CapitalInterval


def with_intervals(sheet: Sheet, intervals: Sequence[CapitalInterval]) -> Sheet:
    several = len(intervals) > 1
    sentences = [f"{each._measure}. " * several + each._sentence() for each in intervals]
    return sheet._replace(footer=" ".join([sheet.footer, *sentences]).strip())


def interval_figures(intervals: Sequence[CapitalInterval]) -> dict[str, str]:
    known = (each for each in intervals if not math.isnan(each.low))
    return {f"{100 * each.probability:.4g}% interval, from the fit": each._range for each in known}


def interval_section(interval: CapitalInterval) -> Section:
    section = Section("What the data cannot tell")
    section.add("caution" if interval.note else "text", interval._sentence())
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
