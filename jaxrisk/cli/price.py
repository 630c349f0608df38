"""`jaxrisk price`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.cli.arguments import add_command, add_rtol, amount, positive, rate
from jaxrisk.cli.console import NOT_OK, OK, tell, working
from jaxrisk.cli.methods import DEFAULT_LEVEL, _call
from jaxrisk.cli.output import check_result_files, deliver, save_page
from jaxrisk.core.model import Model
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.mbbefd import MBBEFD
from jaxrisk.files.losses import read_losses
from jaxrisk.files.model_file import load
from jaxrisk.files.periods import read_yearly
from jaxrisk.files.spelling import listed
from jaxrisk.files.submission import read_curve, read_layers, read_profile
from jaxrisk.fit.book.book import fit_losses
from jaxrisk.pricing.credibility import PRIOR_CV, compare_ratings
from jaxrisk.pricing.experience import BurningCost, burning_cost
from jaxrisk.pricing.layers import layer_table
from jaxrisk.report.page import require_packages
from jaxrisk.report.sheets import as_text
from jaxrisk.report.submission import as_numbers, as_printed, submission_page
from jaxrisk.risk.measures.measure import Measure

_NEEDS = {
    "profile": "loss_ratio curve severity roles mixing_cv prior_cv credibility",
    "losses": "amount date date_order inflation index exposures development to_year threshold "
    "years fit cap prior_cv credibility",
}
_FILES = "layers profile losses model curve severity index exposures development"
_HEADINGS = {"exposure": "Exposure rating", "fitted": "The model of the claims"}


def add_price(commands: Any) -> None:
    parser = add_command(
        commands,
        "price",
        "price:run_price",
        "LAYERS ",
        "price layers from a profile, a list of claims or a model",
        "tower.csv --profile profile.xlsx --loss-ratio 60% --curve 3 --sd-load 0.2",
        "tower.csv --profile profile.xlsx --losses claims.csv --inflation 4% --report quote.html",
    )
    parser.add_argument(
        "layers", metavar="LAYERS", help="a table with a row of terms for each layer"
    )
    add = parser.add_argument_group("exposure").add_argument
    add("--profile", metavar="FILE", help="a risk profile or a limits profile")
    add("--loss-ratio", type=rate, metavar="RATE", help="as 0.6 or 60%%, if it has no such column")
    add("--curve", metavar="C|FILE", help="a Swiss Re curve's c, or a table of an exposure curve")
    add("--severity", metavar="FILE", help="increased limit factors, or a claim size's model file")
    add("--mixing-cv", type=positive, metavar="CV", help="of a factor on all its claim rates")
    add("--roles", action="append", metavar="ROLE=COLUMN", help="as premium=GWP")
    add = parser.add_argument_group("experience").add_argument
    add("--losses", metavar="FILE", help="a dated listing of claims")
    add("--amount", metavar="COLUMN", help="the claims' sizes")
    add("--date", metavar="COLUMN", help="their dates or years, if there are several")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates that read both ways")
    add("--years", type=int, nargs=2, metavar=("FIRST", "LAST"), help="(default: the claims')")
    add("--threshold", type=amount, metavar="AMOUNT", help="smaller claims were not listed")
    add("--inflation", type=rate, metavar="RATE", help="of claim sizes a year, as 0.04 or 4%%")
    add("--index", metavar="FILE", help="or a table of a price index by year")
    add("--exposures", metavar="FILE", help="a table of exposure by year")
    add(
        "--development", metavar="FILE", help="a table of claim counts' factors to ultimate by year"
    )
    add("--to-year", type=int, metavar="YEAR", help="the year priced (default: the last given)")
    add("--fit", action="store_true", help="also fit a model to the claims")
    add("--cap", type=amount, metavar="AMOUNT", help="the largest possible claim, for that fit")
    add("--model", metavar="FILE", help="or price on this model file")
    add = parser.add_argument_group("the price").add_argument
    add(
        "--pricing",
        default="Mean",
        metavar="NAME",
        help='as "Wang(0.3)" or "ConstantCostOfCapital(0.08)"',
    )
    add("--sd-load", type=rate, metavar="K", help="or the mean and K standard deviations")
    add("--return-period", type=positive, default=100, metavar="N", help="of the 1-in-N loss (100)")
    add("--prior-cv", type=rate, metavar="CV", help=f"of the exposure figure (default {PRIOR_CV})")
    add("--credibility", type=rate, metavar="Z", help="or your own weight for the burning cost")
    add_rtol(add)
    add = parser.add_argument_group("reading the profile and the claims").add_argument
    add("--sheet", action="append", metavar="[FILE=]NAME", help="a sheet, as profile=Bands")
    add("--header", action="append", metavar="[FILE=]ROW", help="the row of column names, from 1")
    add("--rows", action="append", metavar="[FILE=]N", help="read only the first N rows of data")
    add("--blank", action="append", metavar="[FILE=]X", help="read blank cells as X")
    add("--delimiter", metavar="MARK", help="one character, tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="a code page, such as cp1250")
    add = parser.add_argument_group("output").add_argument
    add("-f", "--format", choices=("table", "json", "csv"), type=str.lower, help="(default: table)")
    add("-o", "--output", metavar="FILE", help="write the result here instead of printing it")
    add("--report", metavar="FILE.html", help="also write a web page, with plots")
    add("--title", metavar="TEXT", help="the report's heading")


def _check(options: argparse.Namespace) -> None:
    if not (options.profile or options.losses or options.model):
        raise ValueError("Give a --profile, some --losses or a --model to price the layers on.")
    for needed, names in _NEEDS.items():
        for name in () if getattr(options, needed) else names.split():
            if getattr(options, name) is not None and getattr(options, name) is not False:
                raise ValueError(f"--{name.replace('_', '-')} has no effect without --{needed}.")
    for first, second in (("fit", "model"), ("inflation", "index")):
        if getattr(options, first) and getattr(options, second):
            raise ValueError(f"Give --{first} or --{second}, but not both.")
    if options.cap and not options.fit:
        raise ValueError("--cap has no effect without --fit.")
    is_loaded = options.pricing != "Mean" or options.sd_load is not None
    if is_loaded and not (options.profile or options.model or options.fit):
        raise ValueError("A burning cost has no load. Add --fit, a --profile or a --model.")
    check_result_files(options, *filter(None, (getattr(options, x) for x in _FILES.split())))
    if options.report:
        require_packages()


def _reading(options: argparse.Namespace, file: str) -> Any:
    """A setting is for the file that it names, or else for the profile, or else the losses."""
    found = {name: getattr(options, name) for name in ("delimiter", "decimal", "encoding")}
    for name, kind in (("sheet", str), ("header", int), ("rows", int), ("blank", float)):
        for text in getattr(options, name) or ():
            named, _, value = text.rpartition("=")
            if named not in ("", *_FILES.split()):
                raise ValueError(f"--{name}: {named!r:.40} is none of {listed(_FILES.split())}.")
            if (named or ("profile" if options.profile else "losses")) == file:
                try:
                    found[name] = kind(value)
                except ValueError:
                    raise ValueError(f"--{name}: {value!r:.40} is not a number.") from None
    return found


def _loaded(path: str, kind: type, what: str) -> Any:
    if not isinstance(found := load(path), kind):
        raise ValueError(f"{path}: it must hold {what}, but holds a {type(found).__name__}.")
    return found


def _law(options: argparse.Namespace, name: str) -> Severity | None:
    if (text := getattr(options, name)) is None:
        return None
    if name == "curve" and text.replace(".", "", 1).isdecimal():
        return MBBEFD.swiss_re(float(text))
    if Path(text).suffix.lower() == ".toml":
        return _loaded(text, Severity, "a claim size")
    return read_curve(text, **_reading(options, name))


def _profile(options: argparse.Namespace) -> Model:
    if not all("=" in text for text in options.roles or ()):
        raise ValueError("--roles takes ROLE=COLUMN, as in --roles premium=GWP.")
    return read_profile(
        options.profile,
        loss_ratio=options.loss_ratio,
        curve=_law(options, "curve"),
        severity=_law(options, "severity"),
        mixing_cv=options.mixing_cv,
        roles=dict(text.split("=", 1) for text in options.roles or ()),
        **_reading(options, "profile"),
    )


def _yearly(options: argparse.Namespace, name: str) -> dict[int, float] | None:
    if (path := getattr(options, name)) is None:
        return None
    if len(series := read_yearly(path, _reading(options, name))) != 1:
        raise ValueError(f"{path}: it needs one column beside the years, but has {listed(series)}.")
    return next(iter(series.values()))


def _experience(
    options: argparse.Namespace, layers: Any, notes: list[str]
) -> tuple[BurningCost, Model | None]:
    """The burning cost, and any model fitted on the same basis."""
    losses = read_losses(options.losses, amount=options.amount, **_reading(options, "losses"))
    notes.append(losses.description)
    basis = {name: getattr(options, name) for name in ("date", "date_order", "threshold")}
    basis["inflation"] = _yearly(options, "index") or options.inflation
    exposures, development = _yearly(options, "exposures"), _yearly(options, "development")
    timing = {"development": development, "years": options.years, "to_year": options.to_year}
    burnt = burning_cost(losses, layers, exposures=exposures, **basis, **timing)
    if not options.fit:
        return burnt, None
    period = losses._period(options.date, options.date_order)
    if not np.array_equal(period.years, burnt.years):
        raise ValueError("--fit counts the years of the claims' own dates, so leave --years out.")
    late, volumes = development or {}, exposures or {}
    if late.get(burnt.to_year, 1.0) != 1:
        raise ValueError(f"--fit needs a --to-year after {burnt.to_year}, as that is developing.")
    if late:
        # A year that is not fully reported has shown only a part of its exposure.
        years = [*burnt.years.tolist(), burnt.to_year]
        exposures = {year: volumes.get(year, 1.0) / late.get(year, 1.0) for year in years}
    fit = fit_losses(losses, exposures=exposures, to_year=burnt.to_year, cap=options.cap, **basis)
    notes += fit.notes[1:]
    return burnt, fit.model


def run_price(options: argparse.Namespace) -> int:
    _check(options)
    pricing = _call("--pricing", options.pricing, Measure, DEFAULT_LEVEL)[0]
    layers = read_layers(options.layers, sheet=_reading(options, "layers").get("sheet"))
    models, notes, burnt, ratings = (
        {"exposure": options.profile and _profile(options)},
        [],
        None,
        None,
    )
    models["fitted"] = options.model and _loaded(options.model, Model, "a model of gross claims")
    if options.losses:
        burnt, fitted = _experience(options, layers, notes)
        models["fitted"] = fitted or models["fitted"]
    tell(options, *notes)
    how = {name: getattr(options, name) for name in ("sd_load", "return_period", "rtol")}
    with working(options, "Pricing"):
        given = {name: model for name, model in models.items() if model is not None}
        tables = {name: layer_table(x, layers, pricing=pricing, **how) for name, x in given.items()}
    if burnt is not None and tables:
        prior_cv = PRIOR_CV if options.prior_cv is None else options.prior_cv
        ratings = compare_ratings(
            burnt, prior_cv=prior_cv, credibility=options.credibility, **tables
        )
    _deliver(options, list(layers), tables, burnt, ratings)
    if options.report:
        title = options.title or f"Pricing of {Path(options.layers).name}"
        headed = {_HEADINGS[name]: table for name, table in tables.items()}
        save_page(options, submission_page(title, headed, burnt, ratings, notes))
    return OK if all(table.ok for table in tables.values()) else NOT_OK


def _deliver(
    options: argparse.Namespace, names: list[str], tables: Any, burnt: Any, ratings: Any
) -> None:
    """One row for each layer in a file, and every table in turn for people."""
    groups = {name: x._losses() | x._prices() for name, x in tables.items()}
    for name, table in tables.items():
        groups[name] |= {
            "error": np.full(len(names), table.error),
            "ok": np.full(len(names), table.ok),
        }
    more = {}
    if burnt is not None:
        groups["burning_cost"] = {
            x: getattr(burnt, x) for x in ("mean", "standard_error", "effective_years")
        }
        more["By year"] = as_numbers(
            "year", burnt.years, dict(zip(names, burnt.as_if.T, strict=True))
        )
    if ratings is not None and "exposure" in tables:
        groups["blend"] = {
            "credibility": ratings.credibility,
            "mean": ratings.blended,
            "premium": ratings.premium,
        }
    flat = {f"{group}_{key}": x for group, own in groups.items() for key, x in own.items()}
    results = [x for x in (burnt, *tables.values(), ratings) if x is not None]
    document = {
        "layers": names,
        **groups,
        "notes": list(dict.fromkeys(filter(None, (x.note for x in results)))),
    }
    if burnt is not None:
        document["burning_cost"] = groups["burning_cost"] | {
            "years": burnt.years,
            "as_if": burnt.as_if,
        }
    headings = [""] * (burnt is not None) + [f"{_HEADINGS[name]}. " for name in tables] + [""]
    sheets = [as_printed(x) for x in results]
    *earlier, last = (
        x._replace(title=head + x.title) for head, x in zip(headings, sheets, strict=False)
    )
    last = last._replace(title="\n\n".join([*map(as_text, earlier), last.title]))
    deliver(options, last, as_numbers("layer", names, flat), document, more)
