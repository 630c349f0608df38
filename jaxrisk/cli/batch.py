"""`jaxrisk batch`."""

import argparse
import contextlib
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrisk.batch.value import value_batch
from jaxrisk.cli.arguments import table_options
from jaxrisk.cli.console import NOT_OK, OK, say, tell, wants_progress
from jaxrisk.cli.loading import load_subject
from jaxrisk.cli.methods import read_method
from jaxrisk.cli.output import check_result_files, deliver
from jaxrisk.cli.valuing import fields
from jaxrisk.core.labels import ParameterFinder, with_parameters
from jaxrisk.core.model import Model
from jaxrisk.files.column_names import is_identifier
from jaxrisk.files.columns import named_columns, naming
from jaxrisk.files.scenarios import scenario_values
from jaxrisk.files.spelling import folded, listed
from jaxrisk.files.table import DataTable
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.report.sheets import Column, Sheet, method_text, rough
from jaxrisk.risk.reinsurance.stages import stages_of
from jaxrisk.risk.results.display import number

# A table for people leaves out the lines when there are more than this.
_MOST_LINES_SHOWN = 4


def run_batch(options: argparse.Namespace) -> int:
    check_result_files(options, options.model, options.scenarios)
    subject, (measure, rule) = load_subject(options), read_method(options)
    # The gross takes the same table of scenarios as the net, with the treaties' columns.
    model = subject.stages[-1] if subject.view == "gross" else subject.model
    build = _gross_with if subject.view == "gross" else with_parameters
    with naming(options.scenarios):
        table = DataTable(options.scenarios, table_options(options))
        labels = _match(table, ParameterFinder(model, _loosely), options.columns)
        scenarios = dict(zip(labels.values(), scenario_values(table, list(labels)), strict=True))
        others = [place for place, name in enumerate(table.names) if name and place not in labels]
        lost = [place for place in others if table.kinds[place] == "unreadable"]
        copied = [Column(table.names[i], table.texts(i)) for i in others if i not in lost]
    tell(options, *(note for note in table.notes if note not in table.doubts))
    for doubt in table.doubts:
        say(doubt, "warning")
    if lost:
        names = listed(table.names[place] for place in lost)
        say(f"Left out {names}, whose cells are not single values.", "warning")
    if copied:
        tell(options, f"Copied, and not taken as parameters: {listed(c.name for c in copied)}.")
    result = value_batch(
        functools.partial(build, model),
        scenarios,
        measure,
        rule,
        rtol=tolerance_for(subject.model, options.rtol),
        gradients=options.gradients,
        output=options.checkpoint,
        progress=wants_progress(options),
    )
    document = fields(measure, rule, result, "shares", "notes", *["gradients"] * options.gradients)
    document["scenarios"] = {column.name: column.values for column in copied} | scenarios
    keys = copied or [Column("scenario", range(1, len(table.row_numbers) + 1), str)]
    shown, flat = _sheets(result, keys, scenarios, method_text(measure, rule), options.gradients)
    deliver(options, shown, flat, document)
    return OK if np.all(result.ok) else NOT_OK


def _gross_with(cover: Reinsured, values: Mapping[str, ArrayLike]) -> Model:
    return stages_of(with_parameters(cover, values))[0].gross


def _loosely(label: str) -> str:
    return folded(label.replace(", ", ","))


def _spelling(finder: ParameterFinder, name: str) -> str | None:
    # CSV written by jaxrisk puts an apostrophe before a name that starts like a formula.
    for each in (name, name.lstrip("'")):
        with contextlib.suppress(ValueError):
            return finder.spelling(each)
    return None


def _match(table: DataTable, finder: ParameterFinder, chosen: list[str] | None) -> dict[int, str]:
    """The parameter that each column sets. A misspelt column must not pass for a remark."""
    found, seen = dict[int, str](), set[object]()
    for place in named_columns(table, chosen) if chosen else range(len(table.names)):
        if spelling := _spelling(finder, name := table.names[place]):
            if (identity := finder.find(spelling).identity) in seen:
                raise ValueError(f"two columns set the parameter {spelling!r}. Keep one.")
            found[place] = spelling
            seen.add(identity)
        elif chosen or _may_be_parameter(table, place):
            raise ValueError(
                f"the column {name!r:.80} is not a parameter of the model. {finder.advice(name)} "
                "To copy a column to the result, leave it out of `columns=...`."
            )
    if not found:
        raise ValueError(f"no column is a parameter of the model. {finder.advice('')}")
    return found


def _may_be_parameter(table: DataTable, place: int) -> bool:
    is_label = place in table.labels or is_identifier(table.names[place])
    return table.kinds[place] == "number" and not is_label


def _sheets(
    result: Any, keys: list[Column], scenarios: dict[str, Any], title: str, gradients: bool
) -> tuple[Sheet, Sheet]:
    """A narrow table for people, and a full one for CSV."""

    def amounts(name: str, values: Any) -> Column:
        return Column(name, np.asarray(values).tolist(), number)

    parts = zip(result.names, np.transpose(result.by_line), strict=True)
    lines = [amounts(f"capital[{name}]", values) for name, values in parts]
    slopes = [amounts(f"derivative[{x}]", result.gradients[x]) for x in scenarios if gradients]
    total, ok = amounts("total", result.total), np.asarray(result.ok)
    checks = [
        Column("error", np.asarray(result.error).tolist(), rough),
        Column("ok", ok.tolist(), lambda good: "ok" if good else "NOT ok"),
        Column("note", list(result.notes)),
    ]
    few = len(lines) <= _MOST_LINES_SHOWN
    footer = f"{ok.sum():,} of {len(ok):,} scenarios are ok."
    footer += "" if few else " --format csv or json gives each line's capital."
    shown = [
        *keys,
        total,
        *(lines if few else ()),
        *slopes,
        *checks[: 3 if any(result.notes) else 2],
    ]
    inputs = [amounts(name, values) for name, values in scenarios.items()]
    return Sheet(title, shown, footer), Sheet(
        title, [*keys, *inputs, total, *lines, *slopes, *checks]
    )
