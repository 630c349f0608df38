"""A reinsurance programme, as a table in words and as towers to draw."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.page import Section
from jaxrisk.report.sheets import Column, Sheet
from jaxrisk.report.style import OTHER_LINES, Measured, Style, measured
from jaxrisk.risk.reinsurance.treaties import treaty_premium

_WHOLE_ACCOUNT = "all lines"
_MOST_DRAWN = 24
_RATES = ("commission", "profit_commission", "brokerage")
_FEATURES = {
    "sliding_scale": "sliding-scale commission",
    "swing_factor": "swing-rated premium",
    "corridor": "loss corridor",
}


def _percentage(share: object) -> str:
    return f"{100 * float(np.asarray(share)):.6g}%"


def _layer_text(layer: tuple[object, object], style: Style) -> str:
    attachment, limit = (style.term(float(np.asarray(x))) for x in layer)
    return f"{limit} xs {attachment}"


def _headline(treaty: Treaty, style: Style) -> str:
    if not (treaty._has_claim_terms or treaty._has_annual_terms):
        return f"{_percentage(treaty.share)} quota share"
    layer = treaty._claim_layer if treaty._has_claim_terms else treaty._annual_layer
    part = f"{_percentage(treaty.share)} of " if treaty.share != 1 else ""
    return part + _layer_text(layer, style)


def _basis(treaty: Treaty) -> str:
    if treaty._has_claim_terms:
        return "each event" if treaty.per_event else "each claim"
    return "the year's total" if treaty._has_annual_terms else ""


def _annual_terms(treaty: Treaty, style: Style) -> Iterator[str]:
    for name in ("aggregate_deductible", "aggregate_limit"):
        if (amount := getattr(treaty, name)) is not None and 0 < amount < math.inf:
            yield f"{name.replace('_', ' ')} {style.term(float(amount))}"
    if count := treaty.reinstatements:
        rates = np.ravel(treaty.reinstatement_rates)
        price = f"at {' and '.join(map(_percentage, rates))}" if rates.any() else "free"
        yield f"{count} reinstatement{'s' * (count > 1)} {price}"
    elif count == 0:
        yield "no reinstatement"


def terms_text(treaty: Treaty, style: Style) -> str:
    """Such as `2m xs 1m on each claim, 3 reinstatements at 100%`."""
    terms = [" on ".join(filter(None, [_headline(treaty, style), _basis(treaty)]))]
    terms += _annual_terms(treaty, style) if treaty._has_claim_terms else ()
    rates = {name: rate for name in _RATES if (rate := getattr(treaty, name)) is not None}
    terms += [f"{_percentage(rate)} {name.replace('_', ' ')}" for name, rate in rates.items()]
    terms += [text for name, text in _FEATURES.items() if getattr(treaty, name) is not None]
    return ", ".join(terms)


def treaty_sheet(
    stages: Sequence[Reinsured], style: Style, recoveries: Sequence[Measured] = ()
) -> Sheet:
    """A row for each treaty, in the order of `treaty_premium`, stage by stage."""
    rows = [(order, *each) for order, stage in enumerate(stages, 1) for each in stage._each()]
    orders, _, lines, treaties = zip(*rows, strict=True)
    lines = [line or _WHOLE_ACCOUNT for line in lines]
    counters = collections.defaultdict[object, Iterator[int]](lambda: itertools.count(1))
    numbers = [next(counters[tower]) for tower in zip(orders, lines, strict=True)]
    names = [each.name or f"treaty {n}" for each, n in zip(treaties, numbers, strict=True)]
    premiums = [None if each.premium is None else float(each.premium) for each in treaties]
    columns = [
        Column("line", lines),
        Column("treaty", names),
        *[Column("order", orders, str)] * (len(stages) > 1),
        Column("terms", [terms_text(treaty, style) for treaty in treaties]),
        *[Column("premium", premiums, style.cell)] * any(x is not None for x in premiums),
        *[Column("expected recovery", recoveries, style.cell)] * bool(recoveries),
    ]
    return Sheet(style.titled("The treaties"), columns)


class Box(NamedTuple):
    """A band of a tower, of which `share` is ceded. `height` has no unit."""

    name: str
    text: str
    share: float
    height: float


class Drawing(NamedTuple):
    """A line's tower, from the ground up."""

    line: str
    basis: str
    colour: str
    boxes: list[Box]


def _boxes(tower: Sequence[Treaty], style: Style) -> Iterator[Box]:
    """Heights follow the square root of the width, so that low layers can be read."""
    is_annual = not any(treaty._has_claim_terms for treaty in tower)
    bands = (each._annual_layer if is_annual else each._claim_layer for each in tower)
    layers = [(float(a), float(b), each) for (a, b), each in zip(bands, tower, strict=True)]
    ends = [x for low, width, _ in layers for x in (low, low + width) if 0 < x < math.inf]
    top, reached = max(ends, default=1.0), 0.0
    for low, width, treaty in sorted(layers, key=lambda layer: layer[0]):
        if low > reached and not math.isclose(low, reached):
            yield Box("", f"{style.term(low - reached)} kept", 0.0, ((low - reached) / top) ** 0.5)
        height, reached = min(width / top, 1.0) ** 0.5, low + width
        yield Box(treaty.name or "", _headline(treaty, style), float(treaty.share), height)
    if reached < math.inf:
        yield Box("", f"over {style.term(reached)} kept", 0.0, 0.0)


def drawings(stages: Sequence[Reinsured], style: Style) -> Iterator[Drawing]:
    for order, stage in enumerate(stages, 1):
        towers: dict[str, list[Treaty]] = {}
        for _, line, treaty in stage._each():
            towers.setdefault(line or _WHOLE_ACCOUNT, []).append(treaty)
        for line, tower in towers.items():
            basis = [_basis(tower[0]), f"order {order}" * (len(stages) > 1)]
            colour, boxes = style.colour(line) or OTHER_LINES, list(_boxes(tower, style))
            yield Drawing(line, ", ".join(filter(None, basis)), colour, boxes)


def fill(section: Section, figures: ReportFigures) -> None:
    stages, style, recoveries = figures.subject.stages, figures.style, list[Measured]()
    with section.attempt("The picture of the programme"):
        towers = list(itertools.islice(drawings(stages, style), _MOST_DRAWN))
        caption = "Each tower has a scale of its own. The coloured part of a layer is ceded."
        more = f" At most {_MOST_DRAWN} are drawn." * (len(towers) == _MOST_DRAWN)
        section.add("towers", (caption + more, towers))
    with section.attempt("The expected recoveries"):
        prices = [treaty_premium(stage, rtol=figures.rtol) for stage in stages]
        recoveries = [x for price in prices for x in measured(price.total, price.error)]
    sheet = treaty_sheet(stages, style, recoveries)
    section.table(sheet, marks=figures.marks(sheet.columns[0].values))
