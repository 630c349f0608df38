"""`jaxrisk return-periods`."""

import argparse

import numpy as np

from jaxrisk.cli.console import NOT_OK, OK, working
from jaxrisk.cli.loading import load_subject, wants_all_views
from jaxrisk.cli.output import check_result_files, deliver
from jaxrisk.cli.valuing import with_verdict
from jaxrisk.report.periods import period_sheet
from jaxrisk.risk.periods.results import COLUMNS
from jaxrisk.risk.periods.return_periods import PERIODS, return_periods

_BY_LINE = ("names", "aggregate_by_line", "aggregate_tvar_by_line")


def run_return_periods(options: argparse.Namespace) -> int:
    check_result_files(options, options.model)
    subject, periods = load_subject(options), options.periods or PERIODS
    views = subject.views() if wants_all_views(options) else {"": subject.model}
    with working(options, "Valuing"):
        sides = {
            name: return_periods(model, periods, rtol=options.rtol, by_line=options.by_line)
            for name, model in views.items()
        }
    error, ok = np.max([x.error for x in sides.values()]), np.all([x.ok for x in sides.values()])
    keys = ("periods", *COLUMNS, *_BY_LINE * options.by_line, "error", "ok", "note", "method")
    documents = {name: {key: getattr(side, key) for key in keys} for name, side in sides.items()}
    # With three sides, the occurrence losses would make the table too wide for a terminal.
    table = period_sheet(sides, COLUMNS[2:] if len(sides) > 1 else COLUMNS)
    flat = with_verdict(period_sheet(sides), error, ok)
    deliver(options, table, flat, documents.get("", documents))
    return OK if ok else NOT_OK
