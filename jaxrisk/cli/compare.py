"""`jaxrisk compare`."""

import argparse
from pathlib import Path

import numpy as np

from jaxrisk.cli.console import NOT_OK, OK, tell, working
from jaxrisk.cli.loading import load_whole, losses_of, presentation
from jaxrisk.cli.methods import read_method
from jaxrisk.cli.output import check_result_files, deliver, run_record, save_page
from jaxrisk.cli.valuing import with_verdict
from jaxrisk.files.presentation import presentation_of
from jaxrisk.report.capital_report import check_report
from jaxrisk.report.changes.steps import bridge
from jaxrisk.report.changes.waterfall import bridge_sheet, change_page, line_sheet
from jaxrisk.report.record import settings_of
from jaxrisk.report.views import Subject
from jaxrisk.risk.reinsurance.stages import stages_of
from jaxrisk.risk.results.result import describe
from jaxrisk.risk.rules.rules import Euler


def _subjects(options: argparse.Namespace) -> list[Subject]:
    """A model without treaties is its own gross and its own net."""
    models = [losses_of(load_whole(options, role)) for role in ("old", "new")]
    covered = [bool(stages_of(model)) for model in models]
    if options.view and not (all(covered) if options.view == "ceded" else any(covered)):
        path = (options.old, options.new)[covered.index(False)]
        raise ValueError(f"--view {options.view} needs treaties, and {path} has none.")
    old, new = map(presentation_of, models)
    if old.amounts_in != new.amounts_in or len({old.currency, new.currency} - {""}) > 1:
        raise ValueError("The two models' amounts are in different units or currencies.")
    pairs = zip(models, covered, strict=True)
    return [Subject.of(model, options.view if has else None) for model, has in pairs]


def run_compare(options: argparse.Namespace) -> int:
    check_result_files(options, options.old, options.new)
    (old, new), (measure, rule) = _subjects(options), read_method(options)
    if not isinstance(rule, Euler):
        raise ValueError("--rule has no effect on the change in the total. Leave it out.")
    title = f"Change in capital: {Path(options.old).stem} to {Path(options.new).stem}"
    shown = presentation(options, new, title)._replace(title=options.title or title)
    if options.report:
        check_report(measure, options.report)
    if view := old.view or new.view:
        tell(options, f"Comparing the {view} losses. --view chooses gross, ceded, net or result.")
    with working(options, "Comparing"):
        found = bridge(old, new, measure, options.rtol)
    heading = describe(measure)
    flat = with_verdict(bridge_sheet(found, heading), np.asarray(found.error), np.asarray(found.ok))
    document = {
        "measure": heading,
        "view": view or None,
        "before": found.before.total,
        "after": found.after.total,
        "steps": [step._asdict() for step in found.steps],
        **{name: getattr(found, name) for name in ("error", "ok", "note")},
    }
    table = bridge_sheet(found, heading, drawn=True)
    deliver(options, table, flat, document, {"By line": line_sheet(found, heading)})
    if options.report:
        record = settings_of(found.after, view) | run_record(options)
        save_page(options, change_page(found, view, shown, record))
    return OK if found.ok else NOT_OK
