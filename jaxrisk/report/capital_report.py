"""The report on a model's capital: its entry point, and the order of its sections."""

from collections.abc import Callable, Mapping, Sequence

from jaxrisk.core.model import Model
from jaxrisk.files.disk import FilePath, check_writable, write_text
from jaxrisk.files.presentation import Presentation, presentation_of
from jaxrisk.methods.lattice.placement.limits import starting_as_for
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import Business
from jaxrisk.report.capital import checks, drivers, lines, periods, programme
from jaxrisk.report.capital.figures import ReportFigures
from jaxrisk.report.capital.summary import key_figures, opening
from jaxrisk.report.page import Section, render, require_packages
from jaxrisk.report.programmes import fill_section
from jaxrisk.report.sampling_error import interval_figures, interval_section
from jaxrisk.report.style import styled
from jaxrisk.report.views import Subject
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.interval import CapitalInterval, intervals_beside
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.reinsurance.comparison import Programmes
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.runtime.tiers import task
from jaxrisk.runtime.waiting import doing

TITLE = "Capital report"


@task("writing the report")
def write_report(
    model: Model | Reinsured | Business,
    measure: Measure,
    path: FilePath,
    rule: Rule = EULER,
    *,
    rtol: float | None = None,
    title: str = TITLE,
    programmes: Programmes | None = None,
    view: str | None = None,
    currency: str | None = None,
    scale: str | float | None = None,
    full: bool = False,
) -> Allocation:
    """Write one self-contained HTML page on a model's capital.

    It opens with a few plain sentences. Then come capital by line, return periods, drivers,
    accuracy checks, the model and a record of the run. With treaties it sets gross, ceded and net
    side by side, and draws the programme. A part that cannot be computed says why in its place.

    Args:
        model: A model, a `Reinsured`, a view of one such as its `net`, or a `Business`.
        measure: The risk measure that sets the capital, at one level.
        path: The page to write.
        rule: How the capital is split among the lines.
        rtol: The relative error allowed in the capital. By default it suits the method.
        title: The heading. By default the model file's, if it gives one.
        programmes: The result of `compare_programmes`, to add its table and plot.
        view: Of a `Reinsured`, which the report is about: "net" (the default), "gross", "ceded"
            or "result".
        currency: A code or a sign, such as "EUR", in place of the model file's.
        scale: "units", "thousands", "millions" or "billions", in place of the model file's.
        full: Whether to add each line's stand-alone capital, and a check of the lattice's moments.

    Returns:
        The `Allocation` that the page reports.

    Example:
        >>> import pathlib, tempfile
        >>> page = pathlib.Path(tempfile.mkdtemp()) / "capital.html"
        >>> years = rk.YearTable([2e6, 4e6, 6e6, 12e6])
        >>> capital = rk.write_report(years, rk.TVaR(0.5), page, currency="$")
        >>> "The capital is $9.000m" in page.read_text("utf-8")
        True
    """
    require_method(measure, rule)
    if not isinstance(programmes, Programmes | None):
        raise ValueError("programmes must be the result of rk.compare_programmes.")
    subject = Subject.of(model, view)
    shown = presentation_of(subject.whole).with_settings({"currency": currency, "scale": scale})
    shown = shown._replace(title=(shown.title or title) if title == TITLE else title)
    check_report(measure, path)
    capital = allocate(subject.model, measure, rule, rtol=rtol)
    intervals = intervals_beside(subject.model, capital)
    page = capital_page(subject, capital, shown, doing, programmes, intervals, full=full)
    write_text(path, page)
    return capital


def check_report(measure: Measure, path: FilePath) -> None:
    """Refuse now what would otherwise fail after the work."""
    if measure._batch_shape:
        raise ValueError("A report is for one level, not several.")
    require_packages()
    check_writable(path)


def capital_page(
    subject: Subject,
    capital: Allocation,
    shown: Presentation,
    announce: Callable[[str], object] = str,
    programmes: Programmes | None = None,
    intervals: Sequence[CapitalInterval] = (),
    record: Mapping[str, object] | None = None,
    full: bool = False,
) -> str:
    """`announce` is told of each section before it is computed. `record` adds to the last."""
    figures, sections = ReportFigures(subject, capital, shown, full), list[Section]()
    fills: dict[str, Callable[[Section, ReportFigures], None] | None] = {
        "Gross, ceded and net": lines.fill_views if subject.stages else None,
        f"{subject.view} capital by line".strip().capitalize(): lines.fill_allocation,
        "The reinsurance programme": programme.fill if subject.stages else None,
        "Profit and return on capital": None if subject.business is None else lines.fill_returns,
        "Return periods": periods.fill,
        "What moves the capital": drivers.fill,
        "Accuracy": checks.fill_accuracy,
        "The model": checks.fill_model,
        "Record": lambda section, _: checks.fill_record(section, figures, record or {}),
    }
    with starting_as_for(capital._rtol), styled(figures.style):
        for heading, fill in fills.items():
            if fill is not None:
                announce(heading)
                sections.append(section := Section(heading))
                with section.attempt("This section"):
                    fill(section, figures)
        place = 1 + 2 * bool(subject.stages)
        if programmes is not None:
            sections.insert(place, Section("Reinsurance programmes"))
            fill_section(sections[place], programmes)
    sections[place:place] = (interval_section(each, figures.style) for each in intervals)
    headline = key_figures(figures, interval_figures(intervals, figures.style))
    return render(shown.title, headline, sections, opening(figures))
