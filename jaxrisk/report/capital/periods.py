"""The report's section on return periods."""

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.models.catastrophe.maximum import has_counted_events, lone_amounts
from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.capital.summary import level_of, period_of
from jaxrisk.report.law_plots import PLOT_RTOL, draw_density
from jaxrisk.report.page import Section
from jaxrisk.report.periods import draw_sides
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.report.style import Measured, measured
from jaxrisk.report.views import parts_of, total_of
from jaxrisk.risk.aggregate import aggregate
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.measures.tail import TVaR, VaR
from jaxrisk.risk.periods.results import ReturnPeriods, joined_notes
from jaxrisk.risk.periods.return_periods import PERIODS, period_table
from jaxrisk.risk.rules.rules import Euler

# Ten periods need more lattices than one level does, and the report shows four digits of them.
_PERIODS_RTOL = 1e-5
# A sampled table is taken at about its first attempt, and shown to the digits of its own error.
_SAMPLED_FROM, _SAMPLED_RTOL = 1e-3, 0.1
_USUAL_LEVEL = 0.995
_SPLIT_AT = (10, 50, 1000)
_KINDS = {
    "aggregate": "VaR",
    "aggregate_tvar": "TVaR",
    "occurrence": "largest event",
    "occurrence_tvar": "largest event's TVaR",
}
_MEASURES = {"aggregate": VaR, "aggregate_tvar": TVaR}


def _is_sampled(model: Model) -> bool:
    return tolerance_for(model, None) >= _SAMPLED_FROM


def _rtol(figures: ReportFigures, model: Model) -> float:
    return max(figures.rtol_for(model), _SAMPLED_RTOL if _is_sampled(model) else _PERIODS_RTOL)


class _Periods:
    def __init__(self, section: Section, figures: ReportFigures) -> None:
        self.figures, self.rtol = figures, _rtol(figures, figures.subject.model)
        self.level = level_of(figures.measure) or _USUAL_LEVEL
        self.period = period_of(self.level)
        self.years = sorted({*PERIODS, self.period})
        self.sides: dict[str, ReturnPeriods] = {}
        for name, model in figures.views.items():
            with section.attempt(f"The {name} return periods".replace("  ", " ")):
                # A line without a count, such as reserves, would pass for the largest event.
                events = has_counted_events(model) and next(lone_amounts(model), None) is None
                rtol = _rtol(figures, model)
                self.sides[name] = period_table(model, self.years, rtol, events)

    def amounts(self, view: str, kind: str) -> list[Measured]:
        """The capital itself stands in its own row, so that it is never two numbers."""
        side, capital = self.sides[view], self.figures.capitals.get(view)
        amounts = measured(getattr(side, kind), side.error)
        if capital is not None and type(self.figures.measure) is _MEASURES.get(kind):
            amounts[self.years.index(self.period)] = total_of(capital)
        return amounts

    def sheet(self, title: str, cells: dict[str, tuple[str, str]]) -> Sheet:
        """`cells` has each column's view and kind."""
        style = self.figures.style
        columns = [
            Column(name, self.amounts(view, kind), style.cell)
            for name, (view, kind) in cells.items()
            if kind in self.sides[view]._columns()
        ]
        years = Column("years", self.years, "{:,.6g}".format)
        return Sheet(style.titled(title), [years, *columns])

    def by_line(self) -> Sheet:
        figures, view = self.figures, self.figures.subject.column
        kind = "aggregate" if type(figures.measure) is VaR else "aggregate_tvar"
        totals = dict(zip(self.years, self.amounts(view, kind), strict=True))
        is_capital = type(figures.measure) is _MEASURES[kind] and isinstance(figures.rule, Euler)
        columns = [Column("line", [*figures.capital.names, "total"])]
        for years in sorted({*_SPLIT_AT, self.period}):
            split = figures.capital
            if not (is_capital and years == self.period):
                measure = _MEASURES[kind](1 - 1 / years)
                split = allocate(figures.subject.model, measure, rtol=self.rtol)
            parts = [*parts_of(split).values(), totals[years]]
            columns.append(Column(f"{years:,.6g} years", parts, figures.style.cell))
        title = f"Each line's part of the {figures.subject.view} {_KINDS[kind]}".replace("  ", " ")
        return Sheet(figures.style.titled(title), columns)


def _tables(section: Section, found: _Periods) -> None:
    if len(found.sides) == 1:
        (view,) = found.sides
        cells = {name: (view, kind) for kind, name in _KINDS.items()}
        section.table(found.sheet("Losses by return period", cells))
        return
    for kind, name in _KINDS.items():
        title = f"The year's total: {name}" if kind in _MEASURES else f"The {name}"
        sheet = found.sheet(title, {view: (view, kind) for view in found.sides})
        if len(sheet.columns) > 1 + (kind not in _MEASURES):
            section.table(sheet, half=True)


def _pictures(section: Section, found: _Periods) -> None:
    subject = found.figures.subject
    section.picture(
        f"The year's total loss by return period{', as a VaR' * (len(found.sides) > 1)}.",
        lambda figure: draw_sides(found.sides, figure.gca()),
        3.1,
        half=True,
    )
    if _is_sampled(subject.model):
        return
    row = found.years.index(found.period)
    var, tvar = (found.amounts(subject.column, kind)[row] for kind in _MEASURES)
    section.picture(
        f"The distribution of the year's {subject.view} loss.".replace("  ", " "),
        lambda figure: draw_density(
            aggregate(subject.model, rtol=max(PLOT_RTOL, found.rtol)),
            found.level,
            figure.gca(),
            (var, tvar),
        ),
        3.1,
        half=True,
    )


def fill(section: Section, figures: ReportFigures) -> None:
    if not (found := _Periods(section, figures)).sides:
        return
    has_events = any(np.isfinite(side.occurrence).any() for side in found.sides.values())
    section.add(
        "text",
        "The VaR at T years is the year's total loss that is passed with chance 1 in T. The TVaR "
        "is the average over the worst 1 in T of years, so it is the larger."
        + " The largest event is the year's occurrence loss."
        * has_events,
    )
    with section.attempt("These plots"):
        _pictures(section, found)
    _tables(section, found)
    if notes := joined_notes(found.sides):
        section.add("small", notes)
    if len(figures.capital.names) > 1:
        with section.attempt("The split by line"):
            section.table(found.by_line(), marks=figures.marks(figures.capital.names))
