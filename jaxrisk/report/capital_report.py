"""The report on a model's capital."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.files.disk import FilePath, check_writable, write_text
from jaxrisk.files.model_file import to_text
from jaxrisk.report import plot
from jaxrisk.report.canvas import bars_height
from jaxrisk.report.law_plots import PLOT_RTOL, usual_thresholds
from jaxrisk.report.page import Section, render, require_packages
from jaxrisk.report.programmes import fill_section
from jaxrisk.report.sampling_error import interval_figures, interval_section
from jaxrisk.report.sheets import (
    allocation_sheet,
    method_text,
    moment_sheet,
    rough,
    sensitivity_sheet,
    verdict,
)
from jaxrisk.risk.aggregate import aggregate
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.diversification import diversification
from jaxrisk.risk.interval import CapitalInterval, intervals_beside
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.reinsurance.comparison import Programmes
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import describe
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.risk.sensitivities import sensitivities

_MOST_MODEL_CHARACTERS = 500_000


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

    It holds the allocation beside stand-alone capital, the law of the total, sensitivities,
    accuracy checks and the model. A part that cannot be computed says why in its place.
    `programmes`, from `compare_programmes`, adds their table and plot.
    """
    require_method(measure, rule)
    if not isinstance(programmes, Programmes | None):
        raise ValueError("programmes must be the result of rk.compare_programmes.")
    check_report(measure, path)
    capital = allocate(model, measure, rule, rtol=rtol)
    intervals = intervals_beside(model, capital)
    write_text(path, capital_page(model, capital, title, str, programmes, intervals))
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
    sections = list(_Report(model, capital).sections(announce))
    if programmes is not None:
        sections.insert(1, Section("Reinsurance programmes"))
        fill_section(sections[1], programmes)
    sections[1:1] = map(interval_section, intervals)
    measure, rule = capital._method
    figures = {
        describe(measure): number(float(capital.total)),
        **interval_figures(intervals),
        "Rule": describe(rule).removesuffix("()"),
        "Lines": f"{len(capital.names):,}",
        "Estimated relative error": rough(float(capital.error))
        + (", ok" if capital.ok else ", NOT ok"),
    }
    return render(title, figures, sections)


class _Report:
    def __init__(self, model: Model, capital: Allocation) -> None:
        self.model, self.capital = model, capital
        self.measure, self.rule = capital._method
        self.several = len(capital.names) > 1

    def sections(self, announce: Callable[[str], Any]) -> Iterator[Section]:
        for heading, fill in (
            ("Allocation", self._allocation),
            ("The total loss", self._total),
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
        section.table(allocation_sheet(self.capital, spread))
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

    def _sensitivities(self, section: Section) -> None:
        slopes = sensitivities(
            self.model, self.measure, self.rule, rtol=self.capital._rtol, by_line=False
        )
        section.picture(
            "The parameters that move the capital most.",
            lambda figure: plot.tornado(slopes, ax=figure.gca()),
            bars_height(min(len(slopes.parameters), 15)),
        )
        section.add(
            "text", "An elasticity is the percentage change in capital for 1% more of a parameter."
        )
        section.table(sensitivity_sheet(slopes, method_text(self.measure, self.rule)), shown=15)

    def _accuracy(self, section: Section) -> None:
        section.add(
            "text",
            f"The allocation was asked for to a relative error of {self.capital._rtol:g}. "
            f"{verdict(self.capital)} The plots and the table below come from the whole "
            f"distribution, computed to {PLOT_RTOL:g}. None of this tests the model's assumptions.",
        )
        section.table(moment_sheet(self._law))

    def _model(self, section: Section) -> None:
        try:
            text = to_text(self.model)
        except ValueError as error:
            section.add("text", f"This model has no model file: {error}")
            text = repr(self.model)
        if len(text) > _MOST_MODEL_CHARACTERS:
            section.add("text", f"Only its first {_MOST_MODEL_CHARACTERS:,} characters are shown.")
        section.add("code", text[:_MOST_MODEL_CHARACTERS])
