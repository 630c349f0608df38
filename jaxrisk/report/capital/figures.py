"""The figures that several sections show. Each is found once, so that it reads the same in all."""

from collections.abc import Sequence

from jaxrisk.core.model import Model
from jaxrisk.files.presentation import Presentation
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.report.page import RowMark, Section, marks_for
from jaxrisk.report.style import Style
from jaxrisk.report.views import Subject
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.measures.tail import TailVariance
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number


class ReportFigures:
    """`views`, `capitals` and `means` are by view, and lack what has not been or cannot be found.

    `drivers` has elasticities by plain label, from the largest down. `full` asks for the parts
    that would each take as long again as the capital.
    """

    def __init__(
        self, subject: Subject, capital: Allocation, shown: Presentation, full: bool
    ) -> None:
        self.full = full
        self.subject, self.capital, self.rtol = subject, capital, capital._rtol
        is_default = self.rtol == tolerance_for(subject.model, None)
        self.chosen_rtol = None if is_default else self.rtol
        self.measure, self.rule = capital._method
        self.views: dict[str, Model] = {subject.column: subject.model}
        self.capitals, self.means = {subject.column: capital}, dict[str, Allocation]()
        self.drivers: dict[str, float] = {}
        # A variance is in the square of the losses' unit, so it takes no currency or scale.
        self.is_money = not isinstance(self.measure, TailVariance)
        size = abs(float(capital.total)) ** (1.0 if self.is_money else 0.5)
        self.style = Style.for_capital(shown, size).with_colours(*self._lines_and_sizes())
        self.show_capital = self.style.cell if self.is_money else number

    def _lines_and_sizes(self) -> tuple[Sequence[str], Sequence[float]]:
        """The gross lines, so that a line has one colour whichever view is reported."""
        names = (self.subject.stages[0].gross if self.subject.stages else self.subject.model).names
        parts = dict(zip(self.capital.names, self.capital.by_line.tolist(), strict=True))
        return names, [parts.get(name, 0.0) for name in names]

    def rtol_for(self, model: Model) -> float:
        """Its own method's default, unless the user asked for less."""
        return max(tolerance_for(model, None), self.chosen_rtol or 0.0)

    def find_views(self, section: Section) -> None:
        with section.attempt("The other views"):
            self.views = self.subject.views()
        for name, model in self.views.items():
            with section.attempt(f"The {name} capital"):
                if name not in self.capitals:
                    self.capitals[name] = allocate(
                        model, self.measure, self.rule, rtol=self.rtol_for(model)
                    )
        self.capitals = {name: self.capitals[name] for name in self.views if name in self.capitals}

    def find_means(self, section: Section) -> None:
        for name, model in self.views.items():
            with section.attempt(f"The {name} mean".replace("  ", " ")):
                if name not in self.means:
                    self.means[name] = allocate(model, Mean(), rtol=self.rtol_for(model))

    def marks(self, lines: Sequence[str], sizes: Sequence[float | None] = ()) -> list[RowMark]:
        return marks_for([self.style.colour(line) for line in lines], sizes)
