"""The whole workbook: finding its sheets, and joining what they hold."""

import difflib
import warnings
from pathlib import Path

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.dependence.copulas.elliptical import GaussianCopula
from jaxrisk.dependence.copulas.student import StudentCopula
from jaxrisk.files.account import ReadingWarning
from jaxrisk.files.grid import CellGrid, Refusal
from jaxrisk.files.presentation import Presentation, attach_presentation
from jaxrisk.files.sheet_model import lines, treaties
from jaxrisk.files.sheet_model.cells import Cell, filled, records
from jaxrisk.files.sheet_model.correlations import read_matrix
from jaxrisk.files.sheet_model.premiums import with_premiums
from jaxrisk.files.sources import read_grid, sheet_titles
from jaxrisk.files.spelling import folded, listed, suggestion
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import Business

FORMAT = 1
_SHEETS = {
    **dict.fromkeys(("lines", "line"), "lines"),
    **dict.fromkeys(("treaties", "treaty", "reinsurance"), "treaties"),
    **dict.fromkeys(("correlations", "correlation"), "correlations"),
    **dict.fromkeys(("settings", "setting"), "settings"),
}
_REMARKS = ("help", "notes", "read_me", "readme")
_SETTINGS = ("format", *Presentation._fields, "degrees_of_freedom")
# A title this like one of ours is taken for a slip, which must not lose a whole sheet.
_LIKE = 0.8


def is_model_workbook(data: bytes) -> bool:
    """Whether it has a sheet of lines, and is not a table of losses on a sheet of that name."""
    titles = sheet_titles(data) if data.startswith(b"PK\x03\x04") else []
    title = next((each for each in titles if _SHEETS.get(folded(each)) == "lines"), None)
    rows = [] if title is None else read_grid(data, title, None, None).rows[:20]
    headings = {folded(str(cell)) for row in rows for cell in row.cells}
    return bool(headings & {"claims_a_year", "claims_per_year", "mixing_cv", "file"}) or (
        {"line", "mean", "cv"} <= headings and not headings & {"rate", "event", "event_id"}
    )


def _sheets(data: bytes) -> dict[str, tuple[str, CellGrid]]:
    """Each kind of sheet that is not empty, with its title."""
    titles, unused = dict[str, str](), []
    for title in sheet_titles(data):
        if (key := folded(title)) in _SHEETS:
            if (other := titles.setdefault(_SHEETS[key], title)) != title:
                raise Refusal(f"the sheets {other!r} and {title!r} are of one kind. Keep one.")
        elif key not in _REMARKS:
            unused.append(title)
    for title in unused:
        close = difflib.get_close_matches(folded(title), _SHEETS, 1, _LIKE)
        if close and (kind := _SHEETS[close[0]]) not in titles:
            raise Refusal(f"is the sheet {title!r} meant to be {kind.capitalize()!r}? Rename it.")
    if "lines" not in titles:
        raise Refusal(
            "a workbook that is a model has a sheet 'Lines'. `jaxrisk demo --write .` writes one."
        )
    grids = {kind: (title, read_grid(data, title, None, None)) for kind, title in titles.items()}
    doubts = [doubt for _, grid in grids.values() for doubt in grid.doubts]
    doubts += [f"These sheets are no part of the model: {listed(unused)}."] * bool(unused)
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, ReadingWarning, stacklevel=6)
    return {kind: sheet for kind, sheet in grids.items() if sheet[1].rows}


def _settings(sheet: str, grid: CellGrid) -> dict[str, Cell]:
    """Each row has a name, its value, and perhaps a remark."""
    found: dict[str, Cell] = {}
    rows = filled(grid)
    side = min(place for row in rows for place, cell in enumerate(row.cells) if cell != "")
    for number, cells in rows:
        name, value = (Cell(sheet, number, at, [*cells, ""][at]) for at in (side, side + 1))
        if (key := folded(name.text())) == "setting" or value.is_blank:
            continue
        if key not in _SETTINGS:
            choices = (each.replace("_", " ") for each in _SETTINGS)
            name.refuse(f"there is no setting {name.text()!r:.60}. {suggestion(key, choices)}")
        if found.setdefault(key, value) != value:
            name.refuse(f"{found[key].address} already gives this.")
    if "format" in found and (version := found["format"].whole_number()) != FORMAT:
        found["format"].refuse(f"this jaxrisk reads format {FORMAT}, not {version}. Upgrade it.")
    return found


def _presentation(settings: dict[str, Cell]) -> Presentation:
    shown = Presentation()
    for key in filter(settings.__contains__, Presentation._fields):
        with settings[key].blamed():
            shown = shown.with_settings({key: settings[key].text()})
    return shown


def _joined(
    members: dict[str, Model], sheet: tuple[str, CellGrid] | None, df: Cell | None
) -> Model:
    matrix = np.eye(len(members)) if sheet is None else read_matrix(*sheet, list(members))
    if df is None and np.array_equal(matrix, np.eye(len(members))):
        return Portfolio(members)
    try:
        copula = GaussianCopula(correlation=matrix)
    except ValueError as error:
        problem = str(error).removeprefix("GaussianCopula: ")
        raise Refusal(f"{sheet[0] if sheet else 'Correlations'}: {problem}") from None
    if df is not None:
        with df.blamed():
            copula = StudentCopula(df.number(), correlation=matrix)
    return CopulaPortfolio(copula, members)


def read_model_workbook(
    data: bytes, folder: Path, read_model: lines.ModelReader
) -> tuple[Model | Reinsured | Business, list[Path]]:
    """The model, and the files that its lines name."""
    sheets = _sheets(data)
    settings = _settings(*sheets["settings"]) if "settings" in sheets else {}
    in_units = (shown := _presentation(settings)).amounts_in == 1
    named = list(records(*sheets["lines"], lines.COLUMNS, in_units)) if "lines" in sheets else []
    members, files = lines.read_lines(named, folder, read_model)
    if not members:
        raise Refusal("the sheet of lines has no line in it.")
    model = _joined(members, sheets.get("correlations"), settings.get("degrees_of_freedom"))
    attach_presentation(model, shown)
    rows = records(*sheets["treaties"], treaties.COLUMNS, in_units) if "treaties" in sheets else ()
    return with_premiums(treaties.reinsured(model, members, rows), named, members.values()), files
