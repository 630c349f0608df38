"""`jaxrisk fit`."""

import argparse
import math
from pathlib import Path
from typing import Any

from jaxrisk.cli.arguments import table_options
from jaxrisk.cli.console import NOT_OK, OK, say, tell, wants_progress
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
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.files.losses import LossTable, read_losses
from jaxrisk.files.model_file import to_text
from jaxrisk.files.spelling import listed
from jaxrisk.fit.mixtures import fit_mixed_erlang, fit_mixed_gamma
from jaxrisk.models.compound import Compound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.report.fit_report import fit_page, fit_sheet
from jaxrisk.report.page import require_packages

_FITTERS = {"gamma": fit_mixed_gamma, "erlang": fit_mixed_erlang}


def run_fit(options: argparse.Namespace) -> int:
    source = Path(options.losses)
    target = Path(options.output or f"{source.stem}.toml").expanduser()
    check_destinations([target, options.report], [source])
    refuse_to_replace(options, target)
    check_report_name(options.report)
    if options.report:
        require_packages()
    losses = _read(options)
    count, counted = _count(options, losses)
    notes = [f"The lines are {listed(losses.amounts)}.", *losses.notes, counted]
    if losses.censored:
        notes.append("The fitted law is that of the losses before any limit.")
    tell(options, *notes)
    fit = _FITTERS[options.family](
        losses.amounts,
        options.components,
        censored=losses.censored or None,
        max_components=options.max_components,
        seed=options.seed,
        progress=wants_progress(options),
    )
    model = fit.model if count is None else Compound(count, fit.model)
    if model.names != tuple(losses.amounts):
        model = Portfolio(dict.fromkeys(losses.amounts, model))
    comment = "\n".join([f"Fitted to {source.name}.", *notes, repr(fit)])
    save(options, target, to_text(model, comment))
    emit(_summary(options, fit, losses, count, target))
    if options.report:
        save_page(options, fit_page(fit, losses, model, notes, f"Fit to {source.name}"))
    return OK if fit.converged else NOT_OK


def _pairs(flag: str, given: list[str] | None) -> dict[str, str] | None:
    pairs = [text.partition("=") for text in given or ()]
    for line, _, source in pairs:
        if not (line and source):
            raise ValueError(f"{flag} takes LINE=COLUMN, as in {flag} loss={line or 'column'}.")
    return {line: source for line, _, source in pairs} or None


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _read(options: argparse.Namespace) -> LossTable:
    censored, limits = _pairs("--censored", options.censored), _pairs("--limits", options.limits)
    if options.uncensored and (censored or limits):
        raise ValueError("--uncensored cannot go with --censored or --limits.")
    return read_losses(
        options.losses,
        options.columns,
        censored={} if options.uncensored else censored,
        limits=limits and {line: _number_or_name(source) for line, source in limits.items()},
        **table_options(options),
    )


def _count(options: argparse.Namespace, losses: LossTable) -> tuple[Any, str]:
    """The annual count of events, or None for one event; and a sentence that says which."""
    rate, years, basis = options.claims_per_year, options.years, "as given"
    if not (options.per_event or rate or years):
        if options.date or losses.dated:
            years = losses.years(options.date, date_order=options.date_order)
        else:
            say(
                "The table has no dates. For annual capital, give --claims-per-year or --years.",
                "warning",
            )
    if years:
        rate, basis = losses.rows / years, f"from {losses.rows:,} in {years:.4g} years"
    if not rate:
        if options.mixing_cv:
            raise ValueError(
                "--mixing-cv needs an annual count: give --claims-per-year or --years."
            )
        return None, "The model is of ONE event, not of a year."
    count = (
        NegativeBinomial.from_mean(rate, options.mixing_cv) if options.mixing_cv else Poisson(rate)
    )
    return count, f"The annual count is {type(count).__name__} with mean {rate:.6g}, {basis}."


def _summary(
    options: argparse.Namespace, fit: Any, losses: LossTable, count: Any, target: Path
) -> str:
    sheet = fit_sheet(fit, losses)
    if options.format != "json":
        return as_csv(sheet) if options.format == "csv" else as_table(sheet)
    names = ("rows", "components", "log_likelihood", "bic", "converged")
    return as_json(
        {"model": str(target), "claims_per_year": math.nan if count is None else count.rate}
        | {name: getattr(fit, name) for name in names}
        | {column.name: column.values for column in sheet.columns}
        | {"notes": [*losses.notes, *fit.notes]}
    )
