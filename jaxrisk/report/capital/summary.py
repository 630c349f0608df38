"""The plain sentences that open a report."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.page import Section
from jaxrisk.report.style import Measured, Style
from jaxrisk.report.views import Subject, total_of
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean, StandardDeviation
from jaxrisk.risk.measures.tail import CTE, TailVariance, TVaR, VaR
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import describe

_MOST_NAMED = 3
_VIEWS = {
    "": "with no programme of treaties applied",
    "gross": "gross, before its {treaties}",
    "ceded": "as ceded to its {treaties}",
    "net": "net of its {treaties}, before their premiums",
    "result": "net of its {treaties}, with their premiums and commissions",
}
_MEANINGS = {
    VaR: "the year's loss that is passed once in {years} years",
    TVaR: "the average loss in the worst 1 year in {years}",
    CTE: "the average loss in the years that pass the 1-in-{years} loss",
}


def level_of(measure: Measure) -> float | None:
    level = getattr(measure, "level", None)
    return None if level is None else float(np.asarray(level))


def period_of(level: float) -> float:
    """Without the round-off that would tell it from a period such as 200."""
    return float(f"{1 / (1 - level):.10g}")


def measure_name(measure: Measure) -> str:
    if type(measure) in _MEANINGS and (level := level_of(measure)):
        return f"{type(measure).__name__} at {100 * level:.10g}%"
    return describe(measure).removesuffix("()")


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"


def in_a_row(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _what(subject: Subject) -> str:
    book = subject.stages[0].gross if subject.stages else subject.model
    count = sum(1 for stage in subject.stages for _ in stage._each())
    view = _VIEWS[subject.view].format(treaties=counted(count, "treaty", "treaties"))
    if subject.column.startswith("ceded, "):
        view = f"as ceded to its treaties of order {len(subject.stages)}"
    lines = counted(book._line_count, "line", "lines")
    return f"This report values one year's losses on a book of {lines}, {view}."


def _capital(capital: Allocation, mean: Measured | None, style: Style) -> Iterator[str]:
    measure, total = capital._method[0], total_of(capital)
    meaning, name = _MEANINGS.get(type(measure)), measure_name(measure)
    if isinstance(measure, TailVariance):
        yield f"Its {name} is {total:.4g}, in the square of the model's units."
    elif meaning and (level := level_of(measure)):
        meaning = meaning.format(years=f"{period_of(level):,.6g}")
        yield f"The capital is {style.phrase(total)}: {meaning} ({name})."
    else:
        yield f"The capital is {style.phrase(total)}, by the measure {name}."
    if mean is None or isinstance(measure, Mean):
        return
    is_apart = isinstance(measure, StandardDeviation | TailVariance)
    if is_apart or not mean <= total < math.inf:
        yield f"The mean yearly loss is {style.phrase(mean)}."
    else:
        yield (
            f"It includes the mean yearly loss of {style.phrase(mean)}, so "
            f"{style.phrase(total.less(mean))} stands against a year that is worse than expected."
        )


def _reinsurance(capitals: Mapping[str, Allocation], style: Style) -> Iterator[str]:
    if "gross" not in capitals or "net" not in capitals:
        return
    gross, net = total_of(capitals["gross"]), total_of(capitals["net"])
    text = f"The gross capital is {style.phrase(gross)} and the net {style.phrase(net)}"
    if 0 < gross < math.inf and math.isfinite(net):
        saved = gross.less(net)
        text += f": reinsurance saves {style.phrase(saved)}, or {saved / gross:.0%}"
    yield f"{text}."


def _lines(capital: Allocation) -> Iterator[str]:
    shares = np.asarray(capital.shares)
    if len(shares) > 1 and np.isfinite(shares).all() and float(capital.total) > 0:
        largest = np.argsort(-shares, kind="stable")[:_MOST_NAMED]
        named = in_a_row([f"{capital.names[i]} ({shares[i]:.0%})" for i in largest])
        yield f"The lines that take most of the capital are {named}."


def _drivers(drivers: Mapping[str, float]) -> Iterator[str]:
    largest = [(name, x) for name, x in drivers.items() if math.isfinite(x) and x][:_MOST_NAMED]
    named = []
    for name, ratio in largest:
        line, _, meaning = name.rpartition(": ")
        named.append(f"{meaning}{f' in {line}' * bool(line)} ({ratio:+#.2g}%)")
    if named:
        yield f"Its main drivers, with the effect of 1% more of each, are {in_a_row(named)}."


def _mean(figures: ReportFigures) -> Measured | None:
    means = figures.means.get(figures.subject.column)
    return None if means is None else total_of(means)


def opening(figures: ReportFigures) -> Section:
    section, capital, style = Section("Summary"), figures.capital, figures.style
    if not capital.ok:
        section.add("caution", f"The capital missed its tolerance. {capital.note}")
    for sentences in (
        [_what(figures.subject), *_capital(capital, _mean(figures), style)],
        _reinsurance(figures.capitals, style) if figures.is_money else (),
        [*_lines(capital), *_drivers(figures.drivers)],
    ):
        if paragraph := " ".join(sentences):
            section.add("text", paragraph)
    return section


def key_figures(figures: ReportFigures, intervals: Mapping[str, str]) -> dict[str, str]:
    capital, own = figures.capital, figures.subject.column
    show = figures.style.phrase if figures.is_money else "{:.4g}".format
    views = [view for view in dict.fromkeys([own, "gross", "net"]) if view in figures.capitals]
    first, *others = (
        (f"{view.capitalize()} {measure_name(figures.measure)}".strip(), figures.capitals[view])
        for view in views
    )
    shown = {first[0]: show(total_of(first[1])), **intervals}
    shown |= {name: show(total_of(result)) for name, result in others}
    if (mean := _mean(figures)) is not None:
        shown[f"{own} mean".strip().capitalize()] = figures.style.phrase(mean)
    verdict = "ok" if capital.ok else "NOT ok"
    return shown | {"Estimated relative error": f"{float(capital.error):.1e}, {verdict}"}
