"""The rows of a table that the user has chosen, and their labels."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from jaxrisk.files.columns import named_columns
from jaxrisk.files.numerals import is_missing
from jaxrisk.files.spelling import folded, label_key, listed, suggestion
from jaxrisk.files.table import DataTable

Where = Mapping[str, object]


class Labels(NamedTuple):
    """A column's different values in the order in which they come, and each row's among them."""

    names: list[str]
    codes: np.ndarray


def numbered(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each different combination of keys, and each row's combination."""
    first = joined = np.zeros(len(keys[0]), int)
    for key in keys:
        codes = np.unique(key, return_inverse=True)[1]
        _, first, joined = np.unique(joined * (codes.max() + 1) + codes, True, True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[joined]


def label_text(cell: object) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return str(int(cell)) if whole else " ".join(str(cell).split())  # pyright: ignore[reportArgumentType]


class Selection:
    """`kept` are the rows that `where` leaves. Rows are added over the columns in `combined`."""

    def __init__(
        self, table: DataTable, where: Where | None, combine: str | Sequence[str] | None
    ) -> None:
        if not isinstance(where := where or {}, Mapping):
            raise ValueError(f'where must be like {{"Peril": "wind"}}, but is {where!r:.80}.')
        self.table, self.kept = table, np.arange(len(table.row_numbers))
        self.filters = {table.find(name): value for name, value in where.items()}
        self.combined = named_columns(table, combine, "combine") if combine else []

    def keep_chosen(self) -> None:
        """To be called once a last row of totals has been dropped."""
        self.kept = np.arange(len(self.table.row_numbers))
        for place, value in self.filters.items():
            self._keep(place, value if isinstance(value, list | tuple | set) else [value])
        self.table.use("parts to add", *self.combined)

    def _keep(self, place: int, values: Sequence[object] | set[object]) -> None:
        (names, codes), column = self.labels(place, True), self.table.names[place]
        known = [folded(name) for name in names]
        for value in values or [""]:
            if folded(label_text(value)) not in known:
                advice = suggestion(label_text(value), names)
                raise ValueError(f"no row has {value!r:.80} in {column!r:.80}. {advice}")
        wanted = np.isin(known, [folded(label_text(value)) for value in values])
        self.kept = self.kept[wanted[codes]]
        self.table.use(f"the rows of {listed(map(label_text, values))}", place)

    def drop_the_rest(self) -> None:
        """Take the rows that are not kept out of the table itself."""
        if len(self.kept) < len(self.table.row_numbers):
            self.table.keep_rows(self.kept.tolist())
            self.kept = np.arange(len(self.kept))

    def refuse(self, row: int | np.integer, place: int, problem: str) -> NoReturn:
        self.table.refuse(int(self.kept[row]), place, problem)

    def labels(self, place: int, may_be_blank: bool = False) -> Labels:
        """Labels that differ only in case or spacing are the same."""
        cells = self.table.columns[place]
        if isinstance(cells, np.ndarray):
            first, codes = numbered(values := np.asarray(cells)[self.kept])
            return Labels([label_text(x) for x in values[first].tolist()], codes)
        if not may_be_blank:
            self.table.texts(place)
        kept, names, known, code_of = [cells[row] for row in self.kept.tolist()], [], {}, {}
        for cell in dict.fromkeys(kept):
            blank = cell == "" or (is_missing(cell) and not str(cell).isalpha())
            if blank and not may_be_blank:
                self.refuse(kept.index(cell), place, "but every row needs one.")
            code_of[cell] = known.setdefault(label_key(label_text(cell)), len(known))
            names += [label_text(cell)] * (len(known) > len(names))
        return Labels(names, np.array([code_of[cell] for cell in kept]))
