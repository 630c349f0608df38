"""A self-contained HTML page of sections, any of which may fail alone."""

import base64
import contextlib
import dataclasses
import datetime
import importlib.resources
import io
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from jaxrisk.core.errors import AccuracyWarning, import_optional
from jaxrisk.core.version import VERSION
from jaxrisk.report.canvas import WIDTH
from jaxrisk.report.sheets import Sheet

MAX_REPORT_ROWS = 2000
_HALF_WIDTH = 4.3


def require_packages() -> None:
    for package in ("matplotlib", "jinja2"):
        import_optional(package, "plot")


class RowMark(NamedTuple):
    """A row's colour, and a bar under its name. `start` and `length` are percentages."""

    colour: str | None = None
    start: float = 0.0
    length: float = 0.0


def marks_for(colours: Sequence[str | None], sizes: Sequence[float | None] = ()) -> list[RowMark]:
    """Bars start from one zero, and those of negative sizes go left of it."""
    lengths = [x if x is not None and math.isfinite(x) else 0.0 for x in sizes]
    low = min([0.0, *lengths])
    span = (max([0.0, *lengths]) - low) / 100 or 1.0
    pairs = zip(colours, itertools.chain(lengths, itertools.repeat(0.0)), strict=False)
    return [RowMark(colour, (min(x, 0) - low) / span, abs(x) / span) for colour, x in pairs]


class TableBlock(NamedTuple):
    """`half` lets it stand beside another, and `total` sets its last row apart."""

    sheet: Sheet
    marks: Sequence[RowMark] = ()
    total: bool = False
    half: bool = False


@dataclasses.dataclass
class Section:
    """`blocks` holds pairs of a kind, which the template knows, and its content."""

    heading: str
    blocks: list[tuple[str, Any]] = dataclasses.field(default_factory=list)

    def add(self, kind: str, content: Any) -> None:
        self.blocks.append((kind, content))

    def table(
        self, sheet: Sheet, shown: int = 40, marks: Sequence[RowMark] = (), half: bool = False
    ) -> None:
        """Rows past `shown` are folded away, and those past the page's limit are counted."""
        names = sheet.columns[0].values
        total = len(names) > 0 and sheet.columns[0].name == "line" and names[-1] == "total"
        count = len(names) - total
        first = [*range(min(shown, count)), *[count] * total]
        top = [c._replace(values=[c.values[i] for i in first]) for c in sheet.columns]
        block = TableBlock(sheet._replace(columns=top), marks[: len(first) - total], total)
        self.add("table", block._replace(half=half and count <= shown))
        if count > shown:
            rows = slice(shown, min(count, MAX_REPORT_ROWS))
            self.add(
                "more", TableBlock(sheet.part(rows)._replace(title="", footer=""), marks[rows])
            )
        if count > MAX_REPORT_ROWS:
            self.add("text", f"{count - MAX_REPORT_ROWS:,} further rows are not on this page.")

    def picture(
        self, caption: str, draw: Callable[[Any], Any], height: float = 3.8, half: bool = False
    ) -> None:
        """A `half` picture is narrow enough to be read on a phone, or beside another."""
        with self.attempt("This plot"):
            size = (_HALF_WIDTH if half else WIDTH, height)
            self.add("picture", (caption, _svg(draw, size), half))

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """Show a failure or a missed tolerance in place, and let the rest of the page go on."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AccuracyWarning)
            try:
                yield
            except Exception as error:
                reason = str(error) if isinstance(error, ValueError) else repr(error)
                self.add("problem", f"{what} could not be computed: {reason:.600}")
        missed = (str(each.message) for each in caught if each.category is AccuracyWarning)
        for message in dict.fromkeys(missed):
            if ("caution", message) not in self.blocks:
                self.add("caution", message)


def _svg(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    """A picture in base 64. It avoids pyplot, so it opens no window and leaves no figure."""
    matplotlib = import_optional("matplotlib", "plot")
    # The browser sets the text, since it has fonts for scripts that matplotlib lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False, "font.size": 9.5}):
        figure_class = import_optional("matplotlib.figure", "plot").Figure
        draw(figure := figure_class(figsize=size, layout="constrained"))
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


def render(
    title: str, figures: dict[str, str], sections: list[Section], opening: Section | None = None
) -> str:
    """`opening` comes before the figures, and its heading is not shown."""
    jinja2 = import_optional("jinja2", "plot")
    source = (importlib.resources.files("jaxrisk.report") / "page.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(source).render(
        title=title,
        figures=figures,
        sections=sections,
        opening=opening,
        version=VERSION,
        date=datetime.date.today().isoformat(),
    )


def has_gaps(page: str) -> bool:
    """Whether some part failed. Users' text is escaped, so it cannot spell this tag."""
    return '<p class="problem">' in page
