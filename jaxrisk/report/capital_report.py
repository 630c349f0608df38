"""The report on a model's capital."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.files.disk import FilePath, check_writable, write_text
from jaxrisk.files.model_file import to_text
from jaxrisk.files.to_document import describe as describe_model
from jaxrisk.files.toml_text import lay_out
from jaxrisk.methods.lattice.placement.limits import starting_as_for
from jaxrisk.models.catastrophe.maximum import has_counted_events
from jaxrisk.report import plot
from jaxrisk.report.canvas import bars_height
from jaxrisk.report.law_plots import PLOT_RTOL, usual_thresholds
from jaxrisk.report.page import MAX_REPORT_ROWS, Section, render, require_packages
from jaxrisk.report.periods import period_sheet
from jaxrisk.report.printing import law_sheet
from jaxrisk.report.programmes import fill_section
from jaxrisk.report.sampling_error import interval_figures, interval_section
from jaxrisk.report.sheets import (
    allocation_sheet,
    driver_sheet,
    method_text,
    moment_sheet,
    rough,
    sensitivity_sheet,
    with_means,
)
from jaxrisk.risk.aggregate import aggregate
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.diversification import diversification
from jaxrisk.risk.drivers import drivers, drivers_of_table, explanation
from jaxrisk.risk.interval import CapitalInterval, intervals_beside
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.periods.return_periods import PERIODS, period_table
from jaxrisk.risk.reinsurance.comparison import Programmes
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import accuracy, describe
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.risk.sensitivities import sensitivities
from jaxrisk.runtime.tiers import task
from jaxrisk.runtime.waiting import doing

_MOST_MODEL_CHARACTERS, _MOST_MODEL_NUMBERS, _LONGEST_LIST = 500_000, 20_000, 100
# Ten periods need more lattices than one level does, and nobody reads a sixth digit of them.
_PERIODS_RTOL = 1e-5
# Refining the whole range of a large table would cost more than the rest of the report.
# This size is the default tolerance's, whose trace it shares.
_CHECK_LATTICE = 2048


@task("writing the report")
def write_report(
    model: Model,
    measure: Measure,
    path: FilePath,
    rule: Rule = EULER,
    *,
    rtol: float = 1e-6,
    title: str = "Capital report",
    programmes: Programmes | None = None,
) -> Allocation:
    """Write one self-contained HTML page on a model's capital, and return the allocation.

    It holds the allocation beside the mean and stand-alone capital, the law of the total, return
    periods, sensitivities, accuracy checks and the model. A part that cannot be computed says why
    in its place. `programmes`, from `compare_programmes`, adds their table and plot.
    """
    require_method(measure, rule)
    if not isinstance(programmes, Programmes | None):
        raise ValueError("programmes must be the result of rk.compare_programmes.")
    check_report(measure, path)
    capital = allocate(model, measure, rule, rtol=rtol)
    intervals = intervals_beside(model, capital)
    write_text(path, capital_page(model, capital, title, doing, programmes, intervals))
    return capital


def check_report(measure: Measure, path: FilePath) -> None:
    """Refuse now what would otherwise fail after the work."""
    if measure._batch_shape:
        raise ValueError("A report is for one level, not several.")
    require_packages()
    check_writable(path)


def capital_page(
    model: Model,
    capital: Allocation,
    title: str,
    announce: Callable[[str], Any] = str,
    programmes: Programmes | None = None,
    intervals: Sequence[CapitalInterval] = (),
) -> str:
    """`announce` is told of each section before it is computed."""
    report = _Report(model, capital)
    with starting_as_for(capital._rtol):
        sections = list(report.sections(announce))
    if programmes is not None:
        sections.insert(1, Section("Reinsurance programmes"))
        fill_section(sections[1], programmes)
    sections[1:1] = map(interval_section, intervals)
    measure, rule = capital._method
    figures = {
        describe(measure): number(float(capital.total)),
        **interval_figures(intervals),
        **report.mean_figure,
        "Rule": describe(rule).removesuffix("()"),
        "Lines": f"{len(capital.names):,}",
        "Estimated relative error": rough(float(capital.error))
        + (", ok" if capital.ok else ", NOT ok"),
    }
    return render(title, figures, sections)


def _shortened(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _shortened(item) for key, item in node.items()}
    if not isinstance(node, list):
        return node
    if len(node) > _LONGEST_LIST:
        return [*map(_shortened, node[:3]), f"and {len(node) - 3:,} more"]
    return list(map(_shortened, node))


class _Report:
    def __init__(self, model: Model, capital: Allocation) -> None:
        self.model, self.capital = model, capital
        self.measure, self.rule = capital._method
        self.several, self.mean_figure = len(capital.names) > 1, dict[str, str]()

    def sections(self, announce: Callable[[str], Any]) -> Iterator[Section]:
        for heading, fill in (
            ("Allocation", self._allocation),
            ("The total loss", self._total),
            ("Return periods", self._return_periods),
            ("Sensitivities", self._sensitivities),
            ("Accuracy", self._accuracy),
            ("Model", self._model),
        ):
            announce(heading)
            section = Section(heading)
            with section.attempt("This section"):
                fill(section)
            yield section

    @functools.cached_property
    def _law(self) -> Any:
        return aggregate(self.model, rtol=PLOT_RTOL)

    def _allocation(self, section: Section) -> None:
        spread = None
        if not self.capital.ok:
            section.add("caution", f"These figures missed their tolerance. {self.capital.note}")
        if self.several:
            with section.attempt("Stand-alone capital"):
                spread = diversification(
                    self.model, self.measure, self.rule, rtol=self.capital._rtol
                )
        sheet = allocation_sheet(self.capital, spread)
        with section.attempt("The mean"):
            means = allocate(self.model, Mean(), rtol=self.capital._rtol)
            sheet, self.mean_figure = with_means(sheet, means), {"Mean": number(float(means.total))}
        section.table(sheet)
        if self.several:
            section.picture(
                "Each line's part of the capital"
                + ", and what it would need alone." * (spread is not None),
                lambda figure: plot.allocation(
                    self.capital if spread is None else spread, ax=figure.gca()
                ),
                bars_height(min(len(self.capital.names), 21)),
            )

    def _total(self, section: Section) -> None:
        law, level = self._law, getattr(self.measure, "level", None)
        level = 0.995 if level is None else float(np.asarray(level))
        section.picture(
            "The distribution of the total loss.",
            lambda figure: plot.density(law, level, ax=figure.gca()),
            3.3,
        )
        section.picture(
            "The chance that the total loss passes each amount.",
            lambda figure: plot.survival(law, level, ax=figure.gca()),
            3.3,
        )
        if self.several:
            section.picture(
                "Each line's share of the expected loss, given that the total passes a threshold.",
                lambda figure: plot.shares(self.model, usual_thresholds(law), ax=figure.gca()),
            )

    def _return_periods(self, section: Section) -> None:
        # Where no line has a count, the largest event is only the largest line.
        events, rtol = has_counted_events(self.model), max(self.capital._rtol, _PERIODS_RTOL)
        table = period_table(self.model, PERIODS, rtol, events)
        section.table(period_sheet(table))
        section.add(
            "text",
            "The aggregate loss at T years is the year's total that is passed with chance 1 in T"
            + ", and the occurrence loss is the same for the year's largest event"
            * ("occurrence" in table._columns())
            + ". A TVaR is the mean over the worst 1 in T of years.",
        )
        if events:
            section.picture(
                "Losses by return period.",
                lambda figure: plot.return_periods(table, ax=figure.gca()),
                3.5,
            )

    def _sensitivities(self, section: Section) -> None:
        slopes, gathered = None, drivers_of_table(self.model, self.capital)
        if gathered is None:
            slopes = sensitivities(
                self.model, self.measure, self.rule, rtol=self.capital._rtol, by_line=False
            )
            gathered = drivers(self.model, slopes)
        if len(gathered.parameters) > 1:
            section.picture(
                "What moves the capital most.",
                lambda figure: plot.tornado(gathered, ax=figure.gca()),
                bars_height(min(len(gathered.parameters), 15)),
            )
        section.table(driver_sheet(gathered), shown=15)
        section.add("text", explanation(gathered))
        if slopes is not None and len(slopes.parameters) <= MAX_REPORT_ROWS:
            sheet = sensitivity_sheet(slopes, method_text(self.measure, self.rule))
            section.add("folded", ("Every parameter", sheet))

    def _accuracy(self, section: Section) -> None:
        section.add(
            "text",
            f"The allocation was asked for to a relative error of {self.capital._rtol:g}. "
            f"{accuracy(self.capital.error, self.capital.ok)} "
            "The table below is a check apart from that, which sums the "
            "whole distribution on a coarse lattice. None of this tests the model's assumptions.",
        )
        section.table(moment_sheet(aggregate(self.model, rtol=1e-3, lattice=_CHECK_LATTICE)))

    def _model(self, section: Section) -> None:
        section.table(law_sheet(self.model))
        try:
            if sum(map(np.size, jax.tree.leaves(self.model))) > _MOST_MODEL_NUMBERS:
                text = lay_out(_shortened(describe_model(self.model)))
                section.add(
                    "text", "Long lists are cut short here. The function save writes them whole."
                )
            else:
                text = to_text(self.model)
        except ValueError as error:
            section.add("text", f"This model has no model file: {error}")
            text = repr(self.model)
        if len(text) > _MOST_MODEL_CHARACTERS:
            section.add("text", f"Only its first {_MOST_MODEL_CHARACTERS:,} characters are shown.")
        section.add("code", text[:_MOST_MODEL_CHARACTERS])
