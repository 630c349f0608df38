"""`jaxrisk return-periods`."""

import argparse

import numpy as np

from jaxrisk.cli.console import NOT_OK, OK, working
from jaxrisk.cli.output import check_result_files, deliver
from jaxrisk.cli.valuing import load_model, with_verdict
from jaxrisk.report.periods import period_sheet
from jaxrisk.risk.periods.return_periods import COLUMNS, PERIODS, return_periods


def run_return_periods(options: argparse.Namespace) -> int:
    check_result_files(options, options.model)
    model = load_model(options)
    with working(options, "Valuing"):
        table = return_periods(model, options.periods or PERIODS, rtol=options.rtol)
    sheet, keys = period_sheet(table), ("periods", *COLUMNS, "error", "ok", "note")
    flat = with_verdict(sheet, np.asarray(table.error), np.asarray(table.ok))
    deliver(options, sheet, flat, {key: getattr(table, key) for key in keys})
    return OK if table.ok else NOT_OK
