"""The options of `jaxrisk fit`."""

from typing import Any

from jaxrisk.cli.arguments import count, positive, rate
from jaxrisk.cli.tables import add_row_choices
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.sizes.burr import Burr
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.inverse_gamma import InverseGamma
from jaxrisk.distributions.sizes.inverse_gaussian import InverseGaussian
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.distributions.sizes.mixture import Splice
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.sizes.weibull import Weibull
from jaxrisk.models.mixed_gamma.model import MixedGamma

FAMILIES = {
    "auto": None,
    "gamma": MixedGamma,
    "erlang": MixedErlang,
    "splice": Splice,
    "exponential": Exponential,
    "lognormal": Lognormal,
    "weibull": Weibull,
    "pareto": Pareto,
    "single-parameter-pareto": SingleParameterPareto,
    "generalized-pareto": GeneralizedPareto,
    "burr": Burr,
    "inverse-gamma": InverseGamma,
    "inverse-gaussian": InverseGaussian,
}
COUNTS = {"poisson": Poisson, "negative-binomial": NegativeBinomial}


def add_fitting(parser: Any) -> None:
    group = parser.add_argument_group
    add = group("a listing", "A row for each claim. Each line is fitted apart.").add_argument
    add("--amount", metavar="COLUMN", help="the claims' sizes")
    add("--line", metavar="COLUMN", help="the claims' lines")
    add_row_choices(add)
    _count(group("the annual count", "By default it is fitted to each year's number of claims."))
    _sizes(group("the claim sizes", "By default the tail goes on past the largest claim."))
    add = group(
        "gamma and Erlang mixtures", "Their tails stop near the largest claim."
    ).add_argument
    add("--components", type=count, metavar="N", help="how many (default: chosen by BIC)")
    add("--max-components", type=count, metavar="N", help="for BIC (default 30)")
    add("--seed", type=int, default=0, metavar="N", help="fixes the starting point (default 0)")
    _today(group("bringing old years to today"))
    group("parameter risk").add_argument(
        "--predictive", action="store_true", help="make the fit's sampling error part of the model"
    )


def _count(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--claims-per-year", type=positive, metavar="N", help="its mean")
    add("--years", type=positive, metavar="T", help="how many years the table covers")
    add("--per-event", action="store_true", help="no count: model one event")
    add = group.add_argument
    add("--date", metavar="COLUMN", help="the column of dates or years, if there are several")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="for dates that read both ways")
    add("--count", choices=COUNTS, type=str.lower, help="its family (default: chosen by BIC)")
    add(
        "--mixing-cv",
        type=positive,
        metavar="CV",
        help="make it negative binomial, with this cv of its mean",
    )


def _sizes(group: Any) -> None:
    add = group.add_argument
    add(
        "--family",
        choices=FAMILIES,
        default="auto",
        type=str.lower,
        metavar="NAME",
        help=f"one of {', '.join(FAMILIES)}; gamma and erlang are mixtures",
    )
    for flag, text in (
        (
            "--threshold",
            "smaller claims were never recorded; 0: none; yearly: each year has its own",
        ),
        ("--tail-from", "where a generalised Pareto tail starts (default: chosen from the data)"),
        ("--cap", "the largest possible claim, in today's money"),
    ):
        add(flag, action="append", metavar="[LINE=]AMOUNT", help=text)
    add(
        "--censored",
        action="append",
        metavar="[LINE=]COLUMN",
        help="flags for amounts that are only lower bounds",
    )
    add(
        "--limits",
        action="append",
        metavar="[LINE=]COLUMN",
        help="a column of limits, or one number; amounts on it are censored",
    )
    add("--uncensored", action="store_true", help="ignore columns named limit or censored")


def _today(group: Any) -> None:
    add = group.add_mutually_exclusive_group().add_argument
    add("--inflation", type=rate, metavar="RATE", help="of claim sizes a year, as 0.03 or 3%%")
    add("--index", metavar="FILE", help="a table of a price index by year")
    add = group.add_argument
    add("--exposures", metavar="FILE", help="a table of exposure by year, for all or for each line")
    add("--trend", action="store_true", help="where counts trend, fit the last year's level")
    add("--to-year", type=int, metavar="YEAR", help="the year modelled (default: the last given)")
