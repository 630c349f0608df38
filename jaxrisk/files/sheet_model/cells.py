"""A sheet's rows under their headings, with every mistake traced to its cell."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NoReturn

from jaxrisk.files.account import ReadingWarning
from jaxrisk.files.amounts import has_suffix, read_amount
from jaxrisk.files.grid import CellGrid, Refusal, Row, Unreadable, letters
from jaxrisk.files.spelling import folded, suggestion
from jaxrisk.files.units import unit_of

MAX_SHEET_ROWS = 10_000
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks", "description", "source"}
_FLAGS = dict.fromkeys(("yes", "y", "true", "1", "x"), True) | dict.fromkeys(
    ("no", "n", "false", "0"), False
)


class Cell(NamedTuple):
    """`in_units` says that the workbook's amounts are whole, so that 50m has one meaning."""

    sheet: str
    row: int
    place: int
    value: object
    in_units: bool = True

    @property
    def address(self) -> str:
        return f"{self.sheet}!{letters(self.place)}{self.row}"

    @property
    def is_blank(self) -> bool:
        return self.value in ("", "-", "\u2013")

    def refuse(self, problem: str) -> NoReturn:
        raise Refusal(f"{self.address}: {problem}") from None

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        try:
            yield
        except Refusal:
            raise
        except ValueError as error:
            self.refuse(str(error))
        except OSError as error:
            self.refuse(f"{error.filename}: {error.strerror}.")

    def text(self) -> str:
        if isinstance(self.value, Unreadable):
            self.refuse(f"it holds {self.value.problem}")
        if isinstance(self.value, float) and self.value.is_integer():
            return str(int(self.value))
        return " ".join(str(self.value).split())

    def number(self) -> float:
        if isinstance(self.value, int | float) and not isinstance(self.value, bool):
            return float(self.value)
        if has_suffix(text := self.text()) and not self.in_units:
            self.refuse(
                f"{text!r:.40} is unclear, as the amounts are not in units. Write a plain number."
            )
        with self.blamed():
            return read_amount(text, any_locale=True)

    def whole_number(self) -> int:
        if not (value := self.number()).is_integer():
            self.refuse(f"it must be a whole number, but is {value:g}.")
        return int(value)

    def numbers(self, mark: str = ";") -> list[float]:
        """Several in one cell, such as `100%; 50%`."""
        if not isinstance(self.value, str):
            return [self.number()]
        return [self._replace(value=part.strip()).number() for part in self.value.split(mark)]

    def flag(self) -> bool:
        if (text := self.text().casefold()) not in _FLAGS:
            self.refuse(f"it must be yes or no, but is {text!r:.40}.")
        return _FLAGS[text]


def filled(grid: CellGrid) -> list[Row]:
    """The rows, all of one width, with a merged cell's value in each row that it covers."""
    if len(grid.rows) > MAX_SHEET_ROWS:
        raise Refusal(f"a sheet of {len(grid.rows):,} rows passes the limit of {MAX_SHEET_ROWS:,}.")
    width = max((len(row.cells) for row in grid.rows), default=0)
    rows = {row.number: [*row.cells, *[""] * (width - len(row.cells))] for row in grid.rows}
    for block in grid.merged:
        if block.rows[0] in rows and (place := block.places[0]) < width:
            for number in filter(rows.__contains__, block.rows[:MAX_SHEET_ROWS]):
                rows[number][place] = rows[block.rows[0]][place]
    return [Row(*item) for item in rows.items()]


class Record:
    """A row's cells, by the names of their columns."""

    def __init__(self, cells: dict[str, Cell]) -> None:
        self.cells = cells
        self.given = {name: cell for name, cell in cells.items() if not cell.is_blank}
        self.first = next(iter(cells.values()))

    def required(self, name: str, advice: str = "") -> Cell:
        if name in self.given:
            return self.given[name]
        words = name.replace("_", " ")
        if name in self.cells:
            self.cells[name].refuse(f"{words!r} is blank. {advice}".strip())
        self.first.refuse(f"this row needs a column {words!r}. {advice}".strip())

    def number(self, name: str, default: float) -> float:
        return self.given[name].number() if name in self.given else default

    @contextlib.contextmanager
    def blamed(self, **columns: str) -> Iterator[None]:
        """Blame the first cell that an error mentions, by its column or by an argument's name."""
        try:
            yield
        except Refusal:
            raise
        except ValueError as error:
            message = re.sub(r"^\w+: ", "", str(error))
            named = (columns.get(word, word) for word in re.findall(r"\w+", message))
            cell = next((self.cells[name] for name in named if name in self.cells), self.first)
            cell.refuse(message)


def records(
    sheet: str, grid: CellGrid, columns: Mapping[str, str], in_units: bool
) -> Iterator[Record]:
    """`columns` gives each column's other names, between spaces. Rows above them are a title."""
    known = {other: name for name, others in columns.items() for other in (name, *others.split())}
    rows = filled(grid)
    counts = [sum(folded(str(cell)) in known for cell in row.cells) for row in rows]
    if (start := next((i for i, count in enumerate(counts) if count > 1), None)) is None:
        if rows:
            wanted = ", ".join(name.replace("_", " ") for name in list(columns)[:6])
            raise Refusal(f"the sheet {sheet!r} has no row of headings such as {wanted}.")
        return
    titles = (cell for row in rows[:start] for cell in row.cells if isinstance(cell, str))
    if in_units and (title := next((x for x in titles if unit_of(x).scale), None)):
        warnings.warn(
            f"{sheet}: the text {title!r:.80} gives a unit, but the amounts are read as they "
            "stand. The setting 'amounts in' gives the unit of them all.",
            ReadingWarning,
            stacklevel=6,
        )
    places = _headings(sheet, rows[start:], known)
    for number, cells in rows[start + 1 :]:
        own = {name: Cell(sheet, number, at, cells[at], in_units) for name, at in places.items()}
        if (record := Record(own)).given:
            yield record


def _headings(sheet: str, rows: list[Row], known: dict[str, str]) -> dict[str, int]:
    """No column is passed over, unless it is headed as a remark."""
    places: dict[str, int] = {}
    for place, value in enumerate(rows[0].cells):
        cell = Cell(sheet, rows[0].number, place, value)
        if (heading := folded(cell.text())) in _REMARKS:
            continue
        if not heading:
            for number, cells in rows[1:]:
                if cells[place] != "":
                    cell._replace(row=number).refuse("its column has no heading.")
        elif heading not in known:
            names = (name.replace("_", " ") for name in dict.fromkeys(known.values()))
            cell.refuse(
                f"there is no column {cell.text()!r:.60}. {suggestion(cell.text(), names)} "
                "A column headed 'notes' may hold anything."
            )
        elif places.setdefault(known[heading], place) != place:
            cell.refuse(f"column {letters(places[known[heading]])} already gives this.")
    return places
