"""A self-contained HTML page of sections, any of which may fail alone."""

import base64
import contextlib
import dataclasses
import datetime
import importlib.resources
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxrisk.core.errors import AccuracyWarning, import_optional
from jaxrisk.core.version import VERSION
from jaxrisk.report.canvas import WIDTH
from jaxrisk.report.sheets import Sheet

MAX_REPORT_ROWS = 2000


def require_packages() -> None:
    for package in ("matplotlib", "jinja2"):
        import_optional(package, "plot")


@dataclasses.dataclass
class Section:
    """`blocks` holds pairs of a kind, which the template knows, and its content."""

    heading: str
    blocks: list[tuple[str, Any]] = dataclasses.field(default_factory=list)

    def add(self, kind: str, content: Any) -> None:
        self.blocks.append((kind, content))

    def table(self, sheet: Sheet, shown: int = 40) -> None:
        """Rows past `shown` are folded away, and those past the page's limit are counted."""
        count = len(sheet.columns[0].values)
        self.add("table", sheet.part(slice(shown)))
        if count > shown:
            rest = sheet.part(slice(shown, MAX_REPORT_ROWS))._replace(title="", footer="")
            self.add("more", rest)
        if count > MAX_REPORT_ROWS:
            self.add("text", f"{count - MAX_REPORT_ROWS:,} further rows are not on this page.")

    def picture(self, caption: str, draw: Callable[[Any], Any], height: float = 3.8) -> None:
        with self.attempt("This plot"):
            self.add("picture", (caption, _svg(draw, height)))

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
            self.add("caution", message)


def _svg(draw: Callable[[Any], Any], height: float) -> str:
    """A picture in base 64. It avoids pyplot, so it opens no window and leaves no figure."""
    matplotlib = import_optional("matplotlib", "plot")
    # The browser sets the text, since it has fonts for scripts that matplotlib lacks.
    with matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False, "font.size": 9.5}):
        figure_class = import_optional("matplotlib.figure", "plot").Figure
        draw(figure := figure_class(figsize=(WIDTH, height), layout="constrained"))
        figure.savefig(buffer := io.BytesIO(), format="svg", metadata={"Date": None})
    return base64.b64encode(buffer.getvalue()).decode()


def render(title: str, figures: dict[str, str], sections: list[Section]) -> str:
    jinja2 = import_optional("jinja2", "plot")
    source = (importlib.resources.files("jaxrisk.report") / "page.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(source).render(
        title=title,
        figures=figures,
        sections=sections,
        version=VERSION,
        date=datetime.date.today().isoformat(),
    )


def has_gaps(page: str) -> bool:
    """Whether some part failed. Users' text is escaped, so it cannot spell this tag."""
    return '<p class="problem">' in page
