"""The report on a fit."""

import itertools

from jaxrisk.files.model_file import to_text
from jaxrisk.fit.book.result import BookFit, Part
from jaxrisk.fit.result import Fit
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.report.fit_curves import of_part
from jaxrisk.report.fit_plots import MOST_LINES, ROW_HEIGHT, compare, search, yearly_counts
from jaxrisk.report.fit_sheets import (
    candidate_sheet,
    estimate_sheet,
    fit_sheet,
    for_reading,
    share_sheet,
)
from jaxrisk.report.page import Section, render

# A line's plots take about a second, so in a long listing only the largest lines get them.
_MOST_PLOTTED = 20
_CAPTION = (
    "Log-survival, Q-Q and mean excess. The data's mean excess stops at the largest claim, so "
    "compare it with the dashed curve, which is capped there."
)


def fit_page(fit: BookFit, title: str) -> str:
    summary, file = Section("Summary"), Section("Model")
    for caution in fit.cautions:
        summary.add("caution", caution)
    sheet = for_reading(fit_sheet(fit))
    yearly = ("line", "claims", "size", "count", "per_year", "observed_a_year", "fitted_a_year")
    first = [column for column in sheet.columns if column.name in yearly]
    summary.table(sheet._replace(columns=first))
    summary.table(
        sheet._replace(
            title="One claim, as seen and as fitted",
            columns=[c for c in sheet.columns if c not in first[1:]],
        )
    )
    prefixes = tuple(f"{part.name}: " for part in fit._parts)
    summary.add("text", " ".join(note for note in fit.notes if not note.startswith(prefixes)))
    largest = sorted(fit._parts, key=lambda part: -part.size.claims.amounts.sum())[:_MOST_PLOTTED]
    plotted, sections = {part.name for part in largest}, [summary]
    for part, prefix in zip(fit._parts, prefixes, strict=True):
        sections.append(section := Section(part.name if len(prefixes) > 1 else "Diagnostics"))
        if own := [note.removeprefix(prefix) for note in fit.notes if note.startswith(prefix)]:
            section.add("text", " ".join(own))
        if part.name in plotted:
            with section.attempt("These plots"):
                _plots(section, part)
        _tables(section, part)
    file.add("code", to_text(fit.model))
    figures = {
        "Losses": f"{fit.rows:,}",
        "Lines": f"{len(fit.model.names):,}",
        "Warnings": str(len(fit.cautions)),
        "Converged": "yes" if fit.converged else "NO",
    }
    return render(title, figures, [*sections, file])


def _plots(section: Section, part: Part) -> None:
    shown = list(itertools.islice(of_part(part), MOST_LINES + 1))
    section.picture(
        _CAPTION,
        lambda figure: [*map(compare, shown, figure.subplots(len(shown), 3, squeeze=False))],
        ROW_HEIGHT * len(shown),
    )
    if isinstance(size := part.size.fit, Fit):
        caption = "The choice of components, and convergence."
        section.picture(caption, lambda figure: search(size, figure.subplots(1, 2)), ROW_HEIGHT)
    if (yearly := part.annual and part.annual.yearly) and len(yearly.years) > 1:
        caption = "The number of claims in each year, and its fitted mean."
        section.picture(caption, lambda figure: yearly_counts(yearly, figure.gca()), 1.5)


def _tables(section: Section, part: Part) -> None:
    if (estimates := estimate_sheet(part)).columns[0].values:
        section.table(estimates)
    if not isinstance(part.size.fit, Fit):
        section.table(candidate_sheet(part.size.fit), shown=4)
    if isinstance(part.size.law, Apportioned):
        section.table(share_sheet(part.size.law))
