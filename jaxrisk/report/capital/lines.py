"""The report's tables by line."""

import numpy as np

from jaxrisk.pricing.returns import return_on_capital
from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.capital.summary import measure_name
from jaxrisk.report.page import Section
from jaxrisk.report.returns import return_sheets
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.report.style import Measured, measured
from jaxrisk.report.views import parts_of, side_by_side, total_of
from jaxrisk.risk.diversification import diversification
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import describe


def _capital_title(figures: ReportFigures) -> str:
    name = measure_name(figures.measure)
    return figures.style.titled(name) if figures.is_money else name


def fill_views(section: Section, figures: ReportFigures) -> None:
    figures.find_views(section)
    figures.find_means(section)
    style = figures.style
    for title, results, show, saving in (
        (_capital_title(figures), figures.capitals, figures.show_capital, True),
        (style.titled("Mean yearly loss"), figures.means, style.cell, False),
    ):
        if results:
            sheet = side_by_side(title, results, show, saving)._replace(footer="")
            marks = figures.marks(sheet.columns[0].values[:-1])
            section.table(sheet, marks=marks, half=len(figures.views) <= 3)
    section.add(
        "small",
        "Gross is before the treaties, ceded is what they pay, and net is what is left before "
        "their premiums. Mean losses add across. Capital does not, since each view has its own "
        "worst years. Saved is gross less net.",
    )


def _rows(result: Allocation) -> list[Measured]:
    return [*parts_of(result).values()] * (len(result.names) > 1) + [total_of(result)]


def _share(value: float) -> str:
    return f"{value:.1%}" if np.isfinite(value) else "n/a"


def _alone(figures: ReportFigures) -> list[Column]:
    spread = diversification(
        figures.subject.model, figures.measure, figures.rule, rtol=figures.rtol
    )
    alone = measured(np.append(spread.stand_alone, np.sum(spread.stand_alone)), spread.error)
    benefit = [own.less(part) for own, part in zip(alone, _rows(figures.capital), strict=True)]
    show = figures.show_capital
    return [Column("stand-alone", alone, show), Column("benefit", benefit, show)]


def fill_allocation(section: Section, figures: ReportFigures) -> None:
    capital, several = figures.capital, len(figures.capital.names) > 1
    if not figures.subject.stages:
        figures.find_means(section)
    names, parts = [*capital.names * several, "total"], _rows(capital)
    columns = [Column("line", names)]
    if (means := figures.means.get(figures.subject.column)) is not None:
        columns.append(Column("mean", _rows(means), figures.style.cell))
    columns.append(Column("capital", parts, figures.show_capital))
    footer = ""
    if several:
        shares = np.asarray(capital.shares)
        columns.append(Column("share", [*shares.tolist(), shares.sum()], _share))
        footer = f"The capital is split by the {describe(figures.rule).removesuffix('()')} rule."
    if several and figures.full:
        with section.attempt("Stand-alone capital"):
            columns += _alone(figures)
            footer += (
                " Stand-alone is what a line would need by itself, and the benefit is what it "
                "gains from being held with the others."
            )
    elif several:
        footer += " The full report adds each line's stand-alone capital."
    order = [*np.argsort(-np.nan_to_num(parts[:-1]), kind="stable").tolist(), -1]
    columns = [each._replace(values=[each.values[i] for i in order]) for each in columns]
    marks = figures.marks([names[i] for i in order[:-1]], [parts[i] for i in order[:-1]])
    section.table(Sheet(_capital_title(figures), columns, footer), marks=marks)


def fill_returns(section: Section, figures: ReportFigures) -> None:
    assert figures.subject.business is not None
    found = return_on_capital(figures.subject.business, figures.measure, rtol=figures.chosen_rtol)
    for sheet in return_sheets(found, figures.style.cell).values():
        title = figures.style.titled(sheet.title)
        section.table(sheet._replace(title=title), marks=figures.marks(found.names))
    section.add(
        "small",
        "The return is the profit over the capital beyond the mean loss, which the premium is "
        "there to pay."
        + " Net premiums are less the treaties' expected premiums and plus their commissions, and "
        "net capital here allows for reinstatement premiums." * (found.net is not None),
    )
