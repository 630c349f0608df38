"""The rows of an event or year loss table: which are kept, and the line and losses of each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.files.catastrophe.roles import Roles
from jaxrisk.files.column_names import TOTAL, is_identifier, words
from jaxrisk.files.columns import (
    adds_up,
    check_names,
    drop_total_row,
    named_columns,
    refuse_subtotals,
)
from jaxrisk.files.line_columns import line_columns, refuse_doubtful
from jaxrisk.files.numerals import is_missing
from jaxrisk.files.spelling import folded, label_key, listed, suggestion
from jaxrisk.files.table import Table
from jaxrisk.models.catastrophe.rows import MAX_VALUES

# Oasis's sample of mean losses, and its `SampleType`s for those and for the drawn samples.
MEAN_SAMPLE, _ANALYTICAL, _SAMPLED = -1, 1, 2


class Labels(NamedTuple):
    """A column's different values in the order in which they come, and each row's among them."""

    names: list[str]
    codes: np.ndarray


def numbered(*keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each different combination of keys, and each row's combination."""
    joined = np.zeros(len(keys[0]), int)
    for key in keys:
        codes = np.unique(key, return_inverse=True)[1]
        _, first, joined = np.unique(joined * (codes.max() + 1) + codes, True, True)
    order = np.argsort(first)  # pyright: ignore[reportPossiblyUnboundVariable]
    return first[order], np.argsort(order)[joined]  # pyright: ignore[reportPossiblyUnboundVariable]


def _text(cell: Any) -> str:
    whole = isinstance(cell, float) and cell.is_integer()
    return str(int(cell)) if whole else " ".join(str(cell).split())


class Records:
    """`losses[row]` has an entry for each column of amounts. `remarks` go with the model."""

    def __init__(
        self,
        table: Table,
        columns: str | Sequence[str] | None = None,
        line: str | None = None,
        roles: Mapping[str, str] | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        self.table, self.remarks, self._where = table, list(table.doubts), where or {}
        self._chosen = [] if columns is None else named_columns(table, columns)
        self._line = None if line is None else table.find(line)
        self.roles = Roles(table, roles, self._chosen + [self._line] * (line is not None))  # pyright: ignore
        if self.roles.every("result") and not self.roles.every("event") and not columns:
            raise ValueError(
                "it lists losses by return period, which are results and not a model. Give the "
                "table of events or of periods that they came from."
            )

    def select(self, sample: Any) -> None:
        """Find the amounts, and keep the rows that `where` and `sample` ask for."""
        table, self._line = self.table, self.roles.one("line") if self._line is None else self._line
        if not isinstance(self._where, Mapping):
            raise ValueError(f'where must be like {{"Peril": "wind"}}, but is {self._where!r:.80}.')
        filters = {table.find(name): value for name, value in self._where.items()}
        self._used = self.roles.known | {*self._chosen, *filters, self._line}
        self.places = self._chosen or self._loss_columns()
        check_names(table, self.places)
        drop_total_row(table, self.places + self.roles.every("rate"))
        if any(table.kinds[place] != "empty" for place in self._worded()):
            refuse_subtotals(table, self.places)
        self.kept = np.arange(len(table.row_numbers))
        for place, value in filters.items():
            self._keep_equal(place, value)
        self._require_one_perspective()
        self.samples, self.sample_count = self._choose_sample(sample)
        self.losses = np.column_stack([self.amounts(place, "a loss") for place in self.places])
        if len(self.places) > 1 and not self._chosen:
            self._settle_lines()
        self.lines, self.line_of = self._lines()
        self._remark_on_unread()

    def _worded(self) -> list[int]:
        return [p for p, column in enumerate(self.table.columns) if not hasattr(column, "dtype")]

    def _loss_columns(self) -> list[int]:
        named = self.roles.one("loss")
        if named is not None:
            return [named]
        return line_columns(self.table, {place for place in self._used if place is not None})

    def _settle_lines(self) -> None:
        """Of columns that were not named, leave out the total and refuse what may be no loss."""
        names = [self.table.names[place] for place in self.places]
        totals = [i for i, name in enumerate(names) if TOTAL.fullmatch(words(name))]
        for i in totals or [int(self.losses.sum(axis=0).argmax())] * (len(names) > 2):
            if adds_up(np.delete(self.losses, i, axis=1).T, self.losses[:, i]):
                self._used.add(self.places.pop(i))
                self.losses = np.delete(self.losses, i, axis=1)
                break
        else:
            if totals:
                raise ValueError(
                    f"{names[totals[0]]!r:.80} is not the sum of the other amounts. Name the lines "
                    "with `columns=...`."
                )
        refuse_doubtful(self.table, dict(zip(self.places, self.losses.T, strict=True)))

    def _remark_on_unread(self) -> None:
        unread = [
            name
            for place, name in enumerate(self.table.names)
            if place not in {*self._used, *self.places}
            and self.table.kinds[place] == "number"
            and not is_identifier(name)
        ]
        if unread and not self._chosen:
            self.remarks.append(f"Not read from the table: {listed(unread)}.")

    def refuse(self, row: Any, place: int, problem: str) -> None:
        self.table.refuse(int(self.kept[row]), place, problem)

    def numbers(self, place: int) -> np.ndarray:
        values = self.table.numbers(place)[self.kept]
        if not (finite := np.isfinite(values)).all():
            self.refuse(finite.argmin(), place, "but needs a finite number.")
        return values

    def amounts(self, place: int, what: str) -> np.ndarray:
        if place in self.places:
            self.table.refuse_merged(place)
        if (negative := (values := self.numbers(place)) < 0).any():
            self.refuse(negative.argmax(), place, f"but {what} cannot be negative.")
        return values

    def labels(self, place: int) -> Labels:
        """Labels that differ only in case or spacing are the same."""
        cells: Any = self.table.columns[place]
        if isinstance(cells, np.ndarray):
            first, codes = numbered(cells[self.kept])
            return Labels([_text(x) for x in cells[self.kept[first]].tolist()], codes)
        self.table.texts(place)
        kept, names, known, code_of = [cells[row] for row in self.kept.tolist()], [], {}, {}
        for cell in dict.fromkeys(kept):
            if cell == "" or (is_missing(cell) and not str(cell).isalpha()):
                self.refuse(kept.index(cell), place, "but every row needs one.")
            code_of[cell] = known.setdefault(label_key(_text(cell)), len(known))
            names += [_text(cell)] * (len(known) > len(names))
        return Labels(names, np.array([code_of[cell] for cell in kept]))

    def _keep_equal(self, place: int, value: Any) -> None:
        names, codes = self.labels(place)
        wanted = [folded(name) == folded(_text(value)) for name in names]
        if not any(wanted):
            raise ValueError(
                f"no row has {value!r:.80} in {self.table.names[place]!r:.80}. "
                f"{suggestion(_text(value), names)}"
            )
        self.kept = self.kept[np.array(wanted)[codes]]

    def _require_one_perspective(self) -> None:
        place = self.roles.one("perspective")
        if place is not None and len(names := self.labels(place).names) > 1:
            raise ValueError(
                f"it holds the same losses from the perspectives {listed(names)}. Choose one, as "
                f'in `where={{"{self.table.names[place]}": "{names[0]}"}}`.'
            )

    def _sample_column(self) -> tuple[np.ndarray | None, bool]:
        """Each row's sample, and whether it is a `SampleType`, which stands for them all."""
        if (place := self.roles.one("sample")) is not None:
            return self.numbers(place), False
        for place in self.roles.every("sample_type"):
            # A plain "type" is Oasis's only beside its "summary_id".
            named = any(folded(name) in ("summary_id", "summaryid") for name in self.table.names)
            if named or "sample" in self.table.names[place].casefold():
                types = self.numbers(place)
                if not (valid := np.isin(types, (_ANALYTICAL, _SAMPLED))).all():
                    self.refuse(valid.argmin(), place, "but must be 1 or 2.")
                return np.where(types == _ANALYTICAL, MEAN_SAMPLE, 1), True
        return None, False

    def _choose_sample(self, sample: Any) -> tuple[np.ndarray, int]:
        """Each kept row's sample, and how many equally likely samples there are."""
        if not (sample in (None, "all") or isinstance(sample, int | np.integer)):
            raise ValueError(f'sample must be "all" or a sample\'s number, but is {sample!r:.40}.')
        ids, summarised = self._sample_column()
        if ids is None:
            if sample is not None:
                raise ValueError("it has no column of samples, so `sample=...` has no use.")
            return np.zeros(len(self.kept)), 1
        if sample is None:
            sample = MEAN_SAMPLE if MEAN_SAMPLE in ids else "all"
            if sample == MEAN_SAMPLE and ids.max() > 0:
                self.remarks.append(
                    "The table was read at each event's mean loss, which thins the tail. "
                    '`sample="all"` reads its samples of secondary uncertainty.'
                )
        wanted = ids > 0 if sample == "all" else ids == sample
        if not wanted.any() or (summarised and sample not in ("all", MEAN_SAMPLE)):
            there = '-1 and "all"' if summarised else listed(map(_text, np.unique(ids).tolist()))
            raise ValueError(f"it has no rows for the sample {sample}. The choices are {there}.")
        self.kept, ids = self.kept[wanted], ids[wanted]
        # A sample without a loss has no rows, so the highest number counts them.
        return ids, int(ids.max()) if sample == "all" else 1

    def _lines(self) -> tuple[list[str], np.ndarray]:
        """The lines' names, and each row's label in the column of lines."""
        names = [self.table.names[place] for place in self.places]
        if self._line is None:
            return names, np.zeros(len(self.kept), int)
        labels, codes = self.labels(self._line)
        if self.table.kinds[self._line] == "number":
            labels = [f"{self.table.names[self._line]} {label}" for label in labels]
        if len(names) > 1:
            labels = [f"{label}.{name}" for label in labels for name in names]
        return labels, codes

    def by_line(self, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sums with a row for each group and a column for each line."""
        if (count := int(groups.max()) + 1) * len(self.lines) > MAX_VALUES:
            raise ValueError(
                f"{count:,} rows of {len(self.lines):,} lines pass the limit of {MAX_VALUES:,} "
                "amounts. Add some of the lines together."
            )
        sums = np.zeros((count, len(self.lines) // values.shape[1], values.shape[1]))
        np.add.at(sums, (groups, self.line_of), values)
        return sums.reshape(count, -1)

    def shared(self, groups: np.ndarray, place: int, what: str, owner: str) -> np.ndarray:
        """Each group's value of a column, which all its rows must have."""
        values, first = self.amounts(place, what), numbered(groups)[0]
        if (differs := ~np.isclose(values, values[first][groups], 1e-6, 0)).any():
            earlier = first[groups[differs.argmax()]]
            self.refuse(
                differs.argmax(),
                place,
                f"but row {self.table.row_numbers[self.kept[earlier]]} gives the same {owner} "
                f"{what} of {values[earlier]:.12g}.",
            )
        return values[first]


def checked_years(years: Any) -> int | None:
    if years is None:
        return None
    if not isinstance(years, int | float | np.number) or not 1 <= years < 1e15 or float(years) % 1:
        raise ValueError(f"years must be a whole number, 1 or more, but is {years!r:.40}.")
    return int(years)
