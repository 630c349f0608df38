"""`jaxrisk fit`."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

from jaxrisk.cli.arguments import table_options
from jaxrisk.cli.console import NOT_OK, OK, tell, wants_progress, with_flags
from jaxrisk.cli.fit_arguments import COUNTS, FAMILIES
from jaxrisk.cli.output import (
    as_csv,
    as_json,
    as_table,
    check_destinations,
    check_report_name,
    emit,
    refuse_to_replace,
    save,
    save_page,
)
from jaxrisk.cli.tables import chosen_rows
from jaxrisk.files.amounts import read_amount
from jaxrisk.files.losses import LossTable, read_losses
from jaxrisk.files.model_file import to_text
from jaxrisk.files.periods import read_yearly
from jaxrisk.files.spelling import folded, listed
from jaxrisk.fit.book.book import fit_losses
from jaxrisk.fit.book.choices import YEARLY
from jaxrisk.fit.book.result import BookFit
from jaxrisk.report.fit_report import fit_page
from jaxrisk.report.fit_sheets import fit_sheet, for_reading
from jaxrisk.report.page import require_packages

_PASSED_ON = (
    "components max_components seed mixing_cv years claims_per_year per_event date date_order "
    "trend to_year"
)


def run_fit(options: argparse.Namespace) -> int:
    source = Path(options.losses)
    target = Path(options.output or f"{source.stem}.toml").expanduser()
    inputs = [source, *filter(None, [options.index, options.exposures])]
    check_destinations([target, options.report], inputs)
    refuse_to_replace(options, target)
    check_report_name(options.report)
    if options.report:
        require_packages()
    losses = _read(options)
    tell(options, losses.description)
    fit = fit_losses(losses, FAMILIES[options.family], **_choices(options, list(losses.amounts)))
    tell(options, *fit.notes[1:])
    fit = dataclasses.replace(
        fit,
        cautions=tuple(map(with_flags, fit.cautions)),
        notes=tuple(map(with_flags, fit.notes)),
    )
    model = fit.predictive() if options.predictive else fit.model
    heading = f"Fitted to {source.name}" + ", with parameter risk" * options.predictive
    save(options, target, to_text(model, f"{heading}.\n{fit!r}"))
    emit(_summary(options, fit, target))
    if options.report:
        save_page(options, fit_page(fit, f"Fit to {source.name}"))
    return OK if fit.converged else NOT_OK


def _pairs(flag: str, given: list[str] | None, amount: str | None) -> dict[str, str] | None:
    pairs = [text.partition("=") if "=" in text else (amount, "", text) for text in given or ()]
    for line, _, source in pairs:
        if not (line and source):
            raise ValueError(f"{flag} takes LINE=COLUMN, as in {flag} loss={source or 'column'}.")
    return {str(line): source for line, _, source in pairs} or None


def _number_or_name(text: str) -> float | str:
    try:
        return read_amount(text)
    except ValueError:
        return text


def _read(options: argparse.Namespace) -> LossTable:
    censored = _pairs("--censored", options.censored, options.amount)
    limits = _pairs("--limits", options.limits, options.amount)
    if options.uncensored and (censored or limits):
        raise ValueError("--uncensored cannot go with --censored or --limits.")
    return read_losses(
        options.losses,
        options.columns,
        amount=options.amount,
        line=options.line,
        censored={} if options.uncensored else censored,
        limits=limits and {line: _number_or_name(source) for line, source in limits.items()},
        where=chosen_rows(options),
        combine=options.combine,
        **table_options(options),
    )


def _as_spelt(name: str, lines: list[str]) -> str:
    alike = (line for line in lines if folded(line) == folded(name))
    return name if name in lines else next(alike, name)


def _by_line(name: str, given: list[str] | None, lines: list[str]) -> Any:
    """One amount, or one for each line. A bare amount is for the lines that are not named."""
    found: dict[str, Any] = {}
    for line, _, text in (each.rpartition("=") for each in given or ()):
        amount = _number_or_name(text)
        if isinstance(amount, str) and (name, amount) != ("threshold", YEARLY):
            raise ValueError(f"`{name}=...` takes a number, or LINE=NUMBER, but has {text!r:.80}.")
        found[_as_spelt(line, lines)] = amount
    rest = found.pop("", None)
    return dict.fromkeys(lines, rest) | found if found else rest


def _yearly(options: argparse.Namespace, path: str, lines: list[str]) -> Any:
    """The file's one series, or else its series for `lines`."""
    series = read_yearly(path, {"decimal": options.decimal, "encoding": options.encoding})
    named = {_as_spelt(name, lines): values for name, values in series.items()}
    if len(lines) > 1 and named.keys() & lines:
        return named
    if len(series) > 1:
        wanted = " or one named for each line" * (len(lines) > 1)
        raise ValueError(f"{path}: it needs one column{wanted}, but has {listed(series)}.")
    return next(iter(series.values()))


def _choices(options: argparse.Namespace, lines: list[str]) -> dict[str, Any]:
    choices = {name: getattr(options, name) for name in _PASSED_ON.split()}
    for name in ("threshold", "tail_from", "cap"):
        choices[name] = _by_line(name, getattr(options, name), lines)
    return choices | {
        "count": COUNTS.get(options.count),
        "inflation": _yearly(options, options.index, []) if options.index else options.inflation,
        "exposures": options.exposures and _yearly(options, options.exposures, lines),
        "progress": wants_progress(options),
    }


def _summary(options: argparse.Namespace, fit: BookFit, target: Path) -> str:
    sheet, sizes = fit_sheet(fit), list(fit.sizes.values())
    if options.format != "json":
        return as_csv(sheet) if options.format == "csv" else as_table(for_reading(sheet))
    rates = [float(part.annual.count.rate) if part.annual else math.nan for part in fit._parts]
    components = [getattr(size, "components", None) for size in sizes]
    return as_json(
        {"model": str(target), "claims_per_year": math.fsum(rates), "rows": fit.rows}
        | {"components": sum(filter(None, components)) or None}
        | {name: sum(getattr(size, name) for size in sizes) for name in ("log_likelihood", "bic")}
        | {"converged": fit.converged}
        | {column.name: column.values for column in sheet.columns}
        | {"notes": [*fit.cautions, *fit.notes]}
    )
