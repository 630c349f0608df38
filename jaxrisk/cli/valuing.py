"""`jaxrisk allocate` and `jaxrisk sensitivities`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.cli.console import NOT_OK, OK, tell, working
from jaxrisk.cli.methods import read_method
from jaxrisk.cli.output import check_result_files, deliver, save_page
from jaxrisk.cli.tables import read_table_model
from jaxrisk.core.model import Model
from jaxrisk.files.model_file import load_with_tables
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.report.capital_report import capital_page, check_report
from jaxrisk.report.sampling_error import with_intervals
from jaxrisk.report.sheets import (
    Column,
    Sheet,
    allocation_sheet,
    driver_sheet,
    method_text,
    sensitivity_sheet,
)
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.diversification import diversification
from jaxrisk.risk.drivers import drivers
from jaxrisk.risk.interval import CapitalInterval, intervals_beside
from jaxrisk.risk.results.result import describe
from jaxrisk.risk.sensitivities import sensitivities


def load_model(options: argparse.Namespace) -> Model:
    path = options.model
    if (model := read_table_model(options)) is None:
        model, tables = load_with_tables(path)
        check_result_files(options, *tables)
    if isinstance(model, Reinsured):
        view = options.view or "net"
        tell(options, f"Valuing the {view} losses. --view chooses gross, ceded, net or result.")
        return getattr(model, view)
    if options.view:
        raise ValueError(f"--view needs a model of type Reinsured, and {path} has no treaties.")
    if not isinstance(model, Model):
        raise ValueError(f"{path} holds a {type(model).__name__}, which is not a model of losses.")
    return model


def fields(measure: Any, rule: Any, result: Any, *names: str) -> dict[str, Any]:
    """A result's JSON document, whose keys are its attributes in Python."""
    method = {"measure": describe(measure), "rule": describe(rule)}
    common = ("names", "total", "by_line", *names, "error", "ok")
    return method | {name: getattr(result, name) for name in common}


def with_verdict(sheet: Sheet, error: Any, ok: Any, **more: Any) -> Sheet:
    """CSV has no footer, so each row carries its case's error and `ok`."""
    repeats = len(sheet.columns[0].values) // np.size(ok)
    cases = {"error": error, "ok": ok, **more}
    added = [Column(name, np.repeat(x, repeats).tolist()) for name, x in cases.items()]
    return sheet._replace(columns=[*sheet.columns, *added])


def _interval_fields(intervals: list[CapitalInterval], shape: tuple[int, ...]) -> dict[str, Any]:
    ends = {end: [getattr(each, end) for each in intervals] for end in ("low", "high")}
    return {f"interval_{end}": np.reshape(values, shape) for end, values in ends.items() if values}


def run_allocate(options: argparse.Namespace) -> int:
    check_result_files(options, options.model)
    return value(options, load_model(options), f"Capital report: {Path(options.model).stem}")


def value(options: argparse.Namespace, model: Model, title: str) -> int:
    measure, rule = read_method(options, several=True)
    if options.report:
        check_report(measure, options.report)
    with working(options, "Valuing"):
        if options.stand_alone:
            spread = diversification(model, measure, rule, rtol=options.rtol)
            capital = spread.allocation
        else:
            capital, spread = allocate(model, measure, rule, rtol=options.rtol), None
    document = fields(measure, rule, capital, "shares", "note")
    if np.ndim(capital.total):
        document.update([capital._cases()])
    if spread is not None:
        document |= {
            name: getattr(spread, name) for name in ("stand_alone", "benefit", "benefit_by_line")
        }
    with working(options, "Finding the fit's interval"):
        wanted = getattr(options, "interval", 0)
        intervals = intervals_beside(model, capital, wanted) if wanted else []
    ends = _interval_fields(intervals, np.shape(capital.total))
    sheet = allocation_sheet(capital, spread)
    flat = with_verdict(sheet, capital.error, capital.ok, **ends)
    if intervals:
        sources = [each.sources for each in intervals]
        document |= ends | {
            "interval_probability": wanted,
            "interval_sources": sources if np.ndim(capital.total) else sources[0],
        }
    deliver(options, with_intervals(sheet, intervals), flat, document)
    if options.report:
        tell(options, "Writing the report.")
        with working(options, "Report") as announce:
            page = capital_page(
                model, capital, options.title or title, announce, intervals=intervals
            )
        save_page(options, page)
    return OK if np.all(capital.ok) else NOT_OK


def run_sensitivities(options: argparse.Namespace) -> int:
    check_result_files(options, options.model)
    model, (measure, rule) = load_model(options), read_method(options)
    with working(options, "Differentiating"):
        slopes = sensitivities(model, measure, rule, rtol=options.rtol, by_line=options.by_line)
    sheet = sensitivity_sheet(slopes, method_text(measure, rule), options.by_line)
    names = "parameters values derivative elasticity by_line_derivative by_line_elasticity note"
    document = fields(measure, rule, slopes, *names.split())
    if options.drivers:
        sheet = driver_sheet(gathered := drivers(model, slopes))
        document = fields(measure, rule, slopes, "note")
        document |= {"drivers": gathered.parameters, "elasticity": gathered.elasticity}
    shown = sheet.part(slice(options.top))
    deliver(options, shown, with_verdict(shown, slopes.error, slopes.ok), document)
    return OK if slopes.ok else NOT_OK
