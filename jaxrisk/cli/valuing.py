"""`jaxrisk allocate` and `jaxrisk sensitivities`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.cli.console import NOT_OK, OK, say, tell, working
from jaxrisk.cli.loading import load_model, load_subject, presentation, wants_all_views
from jaxrisk.cli.methods import read_method
from jaxrisk.cli.output import check_result_files, deliver, run_record, save_page, writes_workbook
from jaxrisk.core.model import Model
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import return_on_capital
from jaxrisk.report.capital_report import capital_page, check_report
from jaxrisk.report.page import MAX_REPORT_ROWS
from jaxrisk.report.printing import law_sheet, with_laws
from jaxrisk.report.returns import returns_sheet
from jaxrisk.report.sampling_error import with_intervals
from jaxrisk.report.sheets import (
    Column,
    Sheet,
    allocation_sheet,
    driver_sheet,
    method_text,
    sensitivity_sheet,
)
from jaxrisk.report.views import Subject, is_ok, side_by_side
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.diversification import diversification
from jaxrisk.risk.drivers import drivers
from jaxrisk.risk.interval import CapitalInterval, intervals_beside
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import describe
from jaxrisk.risk.sensitivities import sensitivities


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
    return value(options, load_subject(options), f"Capital report: {Path(options.model).stem}")


def _other_views(
    options: argparse.Namespace, subject: Subject, capital: Allocation
) -> dict[str, Allocation]:
    """Every view's capital, where the output has room for them."""
    if not subject.stages or not (wants_all_views(options) or writes_workbook(options)):
        return {}
    with working(options, "Valuing the other views"):
        return {
            name: capital
            if name == subject.column
            else allocate(model, *capital._method, rtol=options.rtol)
            for name, model in subject.views().items()
        }


def _returns(options: argparse.Namespace, subject: Subject, measure: Measure) -> dict[str, Sheet]:
    """Not every measure gives a return, and the capital is worth having without one."""
    if subject.business is None:
        return {}
    try:
        with working(options, "Finding the returns"):
            found = return_on_capital(subject.business, measure, rtol=options.rtol)
    except ValueError as error:
        say(f"The workbook has no sheet of returns. {error}", "warning")
        return {}
    return {"Returns": with_verdict(returns_sheet(found), found.error, found.ok)}


def value(options: argparse.Namespace, given: Model | Reinsured | Subject, title: str) -> int:
    subject = given if isinstance(given, Subject) else Subject.of(given)
    options.models.setdefault("model", subject.whole)
    model, (measure, rule) = subject.model, read_method(options, several=True)
    shown = presentation(options, subject, title)
    if options.report:
        check_report(measure, options.report)
    with working(options, "Valuing"):
        if options.stand_alone:
            spread = diversification(model, measure, rule, rtol=options.rtol)
            capital = spread.allocation
        else:
            capital, spread = allocate(model, measure, rule, rtol=options.rtol), None
    document = fields(measure, rule, capital, "shares", "note", "method")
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
    table, more = with_intervals(sheet, intervals), dict[str, Sheet]()
    if capitals := _other_views(options, subject, capital):
        beside = side_by_side(sheet.title, capitals, saving=True)
        errors = np.max([each.error for each in capitals.values()], axis=0)
        verdicts = np.all([each.ok for each in capitals.values()], axis=0)
        more["Gross, ceded and net"] = with_verdict(beside, errors, verdicts)
        if wants_all_views(options):
            more, flat = {subject.view.capitalize(): flat}, more["Gross, ceded and net"]
            table = beside
            views = {name: fields(measure, rule, x, "note") for name, x in capitals.items()}
            document = dict[str, Any](views | {subject.column: document})
    if subject.view and not wants_all_views(options):
        document["view"] = subject.view
    if writes_workbook(options):
        more |= _returns(options, subject, measure)
        more["Model"] = law_sheet(subject.whole, MAX_REPORT_ROWS)
    deliver(options, table, flat, document, more)
    if options.report:
        tell(options, "Writing the report.")
        with working(options, "Report") as announce:
            record, full = run_record(options), options.full or options.stand_alone
            page = capital_page(subject, capital, shown, announce, None, intervals, record, full)
        save_page(options, page)
    return OK if is_ok(capital, *capitals.values()) else NOT_OK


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
    flat = with_verdict(shown, slopes.error, slopes.ok)
    if not options.drivers and options.format in (None, "table"):
        shown = with_laws(shown, model)
        flat = with_laws(flat, model) if writes_workbook(options) else flat
    deliver(options, shown, flat, document)
    return OK if slopes.ok else NOT_OK
