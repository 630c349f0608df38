"""The report's sections for a validator: accuracy, the model, and the record of the run."""

from collections.abc import Mapping

import jax
import numpy as np

from jaxrisk.core.origin import as_written
from jaxrisk.files.model_file import to_text
from jaxrisk.files.to_document import describe as describe_model
from jaxrisk.files.toml_text import lay_out
from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.page import Section
from jaxrisk.report.printing import law_sheet
from jaxrisk.report.record import inputs_of, record_sheet, settings_of
from jaxrisk.report.sheets import Column, Sheet, moment_sheet, rough
from jaxrisk.risk.aggregate import aggregate

_MOST_MODEL_CHARACTERS, _MOST_MODEL_NUMBERS, _LONGEST_LIST = 500_000, 20_000, 100
_MOST_LAWS = 200
# Refining the whole range of a large table would cost more than the rest of the report.
# This size is the default tolerance's, whose trace it shares.
_CHECK_LATTICE = 2048
# The other methods put no lattice on the total.
_SUMMED_WHOLE = ("lattice", "erlang", "finite")


def fill_accuracy(section: Section, figures: ReportFigures) -> None:
    section.add(
        "text",
        "These checks say how well the model was computed. None of them tests its assumptions. "
        "Amounts in this report have no more digits than their errors support.",
    )
    results = list(figures.capitals.values())
    columns = [
        Column("figure", [f"{view} capital".strip() for view in figures.capitals]),
        Column("method", [each.method for each in results]),
        Column("estimated relative error", [float(each.error) for each in results], rough),
        Column("allowed", [each._rtol for each in results], rough),
        Column("verdict", ["ok" if each.ok else "NOT ok" for each in results]),
    ]
    notes = " ".join(dict.fromkeys(filter(None, (each.note for each in results))))
    section.table(Sheet("", columns, notes))
    if not figures.full or figures.capital.method not in _SUMMED_WHOLE:
        return
    law = aggregate(figures.subject.model, rtol=1e-3, lattice=_CHECK_LATTICE)
    sheet = moment_sheet(law, figures.style.cell)
    footer = "This check is apart from the errors above: it sums the whole distribution, coarsely."
    section.table(sheet._replace(title=figures.style.titled(sheet.title), footer=footer))


def _shortened(node: object) -> object:
    if isinstance(node, dict):
        return {key: _shortened(item) for key, item in node.items()}
    if not isinstance(node, list):
        return node
    if len(node) > _LONGEST_LIST:
        return [*map(_shortened, node[:3]), f"and {len(node) - 3:,} more"]
    return list(map(_shortened, node))


def fill_model(section: Section, figures: ReportFigures) -> None:
    model = figures.subject.whole
    sheet = law_sheet(model, _MOST_LAWS)._replace(title="Each law, in the model's own units")
    first = sheet.columns[0]
    section.table(sheet, marks=figures.marks(first.values) if first.name == "line" else ())
    try:
        if sum(map(np.size, jax.tree.leaves(as_written(model)))) > _MOST_MODEL_NUMBERS:
            text = lay_out({key: _shortened(x) for key, x in describe_model(model).items()})
            section.add("text", "Long lists are cut short here. rk.save writes them whole.")
        else:
            text = to_text(model)
    except ValueError as error:
        section.add("text", f"This model has no model file: {error}")
        text = repr(model)
    if len(text) > _MOST_MODEL_CHARACTERS:
        section.add("text", f"Only its first {_MOST_MODEL_CHARACTERS:,} characters are shown.")
    section.add("code", text[:_MOST_MODEL_CHARACTERS])


def fill_record(section: Section, figures: ReportFigures, more: Mapping[str, object]) -> None:
    settings = settings_of(figures.capital, figures.subject.view)
    section.table(
        record_sheet(settings | dict(more or inputs_of({"model": figures.subject.whole})))
    )
