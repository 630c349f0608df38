"""The rows of an event or year loss table: which are kept, and the line and losses of each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrisk.files.account import names_of, unused_columns
from jaxrisk.files.catastrophe.roles import SPREADS, Roles
from jaxrisk.files.catastrophe.samples import choose_samples, sample_type_column
from jaxrisk.files.column_names import MARKER, MEASUREMENT, TOTAL, is_identifier, says, words
from jaxrisk.files.columns import (
    adds_up,
    check_names,
    drop_total_row,
    named_columns,
    refuse_subtotals,
)
from jaxrisk.files.line_columns import line_columns, refuse_doubtful
from jaxrisk.files.selection import Selection, Where, numbered
from jaxrisk.files.splits import QUANTILE, refuse_overlaps, refuse_splits, refuse_versions
from jaxrisk.files.table import DataTable
from jaxrisk.files.units import letters_of, money_factors, note_stated_unit, share_factor, unit_of
from jaxrisk.files.views import refuse_views
from jaxrisk.models.catastrophe.rows import MAX_VALUES

# Where the user has chosen the losses, other numbers matter only under names such as these.
_BEARS_ON_LOSSES = re.compile(
    r"(?:^|_)(?:sd|std|sigma|cv|alpha|beta|share|participation|factor|multiplier|fx)(?:_|$)"
    r"|s(?:td?)?_?dev|deviation|variance|weight|multiplicity"
)


class Records(Selection):
    """`losses[row]` has an entry for each column of amounts."""

    def __init__(
        self,
        table: DataTable,
        columns: str | Sequence[str] | None = None,
        line: str | None = None,
        roles: Mapping[str, str] | None = None,
        where: Where | None = None,
        combine: str | Sequence[str] | None = None,
    ) -> None:
        super().__init__(table, where, combine)
        self._chosen = [] if columns is None else named_columns(table, columns)
        self._given_line = [] if line is None else [table.find(line)]
        self.roles = Roles(table, roles, [*self._chosen, *self._given_line, *self.combined])
        self._refuse_results()

    def _refuse_results(self) -> None:
        roles, advice = self.roles, "Give the table of events or of periods that they came from."
        if roles.every("event", "year"):
            return
        problem = "lists losses by return period, which are results and not a model."
        if roles.every("result") and not roles.every("rate"):
            if not self._chosen:
                raise ValueError(f"it {problem} {advice}")
            self.table.cautions.append(f"The table {problem} Each row is read as a year's loss.")
        averages = {"aal", "averageannualloss", "purepremium", "summaryid"}
        averaged = averages.intersection(map(letters_of, self.table.names))
        averaged = averaged or (roles.every("sd") and not roles.every("exposure"))
        if (averaged or sample_type_column(self.table, roles) is not None) and not roles.every(
            "rate"
        ):
            raise ValueError(
                "it has no events and no years, so it lists average losses, which are results and "
                f"not a model. {advice} If a column does number them, name it with `roles=...`."
            )

    def select(self, sample: object) -> None:
        """Find the amounts, and keep the rows that `where` and `sample` ask for."""
        table = self.table
        self.line = self._given_line[0] if self._given_line else self.roles.one("line")
        self.places = self._chosen or self._loss_columns()
        check_names(table, self.places)
        drop_total_row(table, self.places + self.roles.every("rate"))
        if any(table.kinds[place] != "empty" for place in self._worded()):
            refuse_subtotals(table, self.places)
        self.keep_chosen()
        self.samples = choose_samples(self, self.roles, sample)
        self.losses = np.column_stack([self.amounts(place, "a loss") for place in self.places])
        if len(self.places) > 1 and not self._chosen:
            self._settle_lines()
        table.use("losses", *self.places)
        self.use("lines", self.line)
        self.use("events", *self.roles.every("event_key", "model"))
        self.roles.keep_those_of(self.places[0])
        refuse_versions(self, self.places, self.line is not None)
        self.lines, self.line_of = self._lines()

    def use(self, purpose: str, *places: int | None) -> None:
        self.table.use(purpose, *(place for place in places if place is not None))

    def _worded(self) -> list[int]:
        return [p for p, column in enumerate(self.table.columns) if not hasattr(column, "dtype")]

    def _loss_columns(self) -> list[int]:
        if (named := self.roles.one("loss")) is not None:
            return [named]
        others = {*self.roles.known, *self.filters, *self.combined, *self._given_line}
        return line_columns(self.table, others | self._quantiles)

    def _settle_lines(self) -> None:
        """Of columns that were not named, leave out the total and refuse what may be no loss."""
        names = [self.table.names[place] for place in self.places]
        totals = [i for i, name in enumerate(names) if TOTAL.fullmatch(words(name))]
        for i in totals or [int(self.losses.sum(axis=0).argmax())] * (len(names) > 2):
            if adds_up(np.delete(self.losses, i, axis=1).T, self.losses[:, i]):
                self.use("a check of the total", self.places.pop(i))
                self.losses = np.delete(self.losses, i, axis=1)
                break
        else:
            if totals:
                raise ValueError(
                    f"{names[totals[0]]!r:.80} is not the sum of the other amounts. Name the lines "
                    "with `columns=...`."
                )
        refuse_doubtful(self.table, dict(zip(self.places, self.losses.T, strict=True)))
        years = self.roles.every("year")
        refuse_views(
            self.table,
            self.places,
            self.losses,
            lambda: {self.table.names[p]: self.labels(p, True).codes for p in years},
        )

    def in_one_unit(self, *others: int) -> list[float]:
        """Bring the losses to one unit, and return the factors for other columns of money."""
        table, count = self.table, len(self.places)
        factors = money_factors(table, [*self.places, *others], bool(self._chosen) and not others)
        self.losses = self.losses * factors[:count]
        unit = unit_of(name := table.names[self.places[0]])
        if unit.scale and not self._chosen:
            table.cautions.append(
                f"The losses in {name!r:.80} are not multiplied by {unit.scale:,.0f}, so treaties "
                "and other lines must be in the same unit. To confirm that, give `columns=...`."
            )
        return factors[count:].tolist()

    def event_keys(self) -> list[np.ndarray]:
        """What tells apart events that have one number."""
        return [self.labels(place).codes for place in self.roles.every("event_key", "model")]

    @property
    def harmless(self) -> set[int]:
        """The columns that may differ between two comings of one event."""
        return set(self.roles.every("other", "result", "exposure", "date", *SPREADS))

    def cells(self, groups: np.ndarray) -> np.ndarray:
        """Rows are one cell if they have the same group, line, and labels in `combine`."""
        parts = (self.labels(place, True).codes for place in self.combined)
        return numbered(groups, self.line_of, *parts)[1]

    def check_events(self, events: np.ndarray, harmless: Sequence[int] = ()) -> np.ndarray:
        """Refuse rows of an event that may not be added, and return each row's cell."""
        cells = self.cells(events)
        refuse_splits(self, events, cells, {*self.harmless, *harmless}, self.line is not None)
        self.check_parts(events)
        return cells

    def check_parts(self, groups: np.ndarray) -> None:
        for place in [*self.combined, *([] if self.line is None else [self.line])]:
            chosen = place in (*self.combined, *self._given_line)
            refuse_overlaps(self, place, (groups, self.losses.sum(axis=1)), chosen)

    @property
    def _quantiles(self) -> set[int]:
        names = map(letters_of, self.table.names)
        return {place for place, name in enumerate(names) if QUANTILE.fullmatch(name)}

    def close(self) -> None:
        """Warn of each column of numbers that was not used, and is not known to be harmless."""
        table, roles = self.table, self.roles
        note_stated_unit(table)
        bearing = roles.every("rate", "weight", "spread of another view")
        unread = [
            place
            for place in unused_columns(table)
            if table.kinds[place] == "number"
            and (place in bearing or (place not in roles.known and self._may_matter(place)))
        ]
        if unread and not self._add_up_to_the_loss(unread):
            table.cautions.append(
                f"Not read from the table: {names_of(table, unread)}. If they bear on the losses, "
                "give them a use with `roles=...` or `columns=...`. Otherwise remove them."
            )

    def _may_matter(self, place: int) -> bool:
        name = self.table.names[place]
        if _BEARS_ON_LOSSES.search(words(name)):
            return True
        label = is_identifier(name) or says(MARKER, name) or place in self.table.labels
        return not (
            self._chosen or label or place in self._quantiles or MEASUREMENT.fullmatch(words(name))
        )

    def _add_up_to_the_loss(self, places: list[int]) -> bool:
        try:
            parts = np.array([self.numbers(place) for place in places])
        except ValueError:
            return False
        return adds_up(parts, self.losses.sum(axis=1))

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

    def _lines(self) -> tuple[list[str], np.ndarray]:
        """The lines' names, and each row's label in the column of lines."""
        names = [self.table.names[place] for place in self.places]
        if self.line is None:
            return names, np.zeros(len(self.kept), int)
        labels, codes = self.labels(self.line)
        if self.table.kinds[self.line] == "number":
            labels = [f"{self.table.names[self.line]} {label}" for label in labels]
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
        """Each group's rate or weight, as a plain number. All its rows must have the same."""
        values, first = self.amounts(place, what), numbered(groups)[0]
        if (differs := ~np.isclose(values, values[first][groups], 1e-6, 0)).any():
            earlier = first[groups[differs.argmax()]]
            self.refuse(
                differs.argmax(),
                place,
                f"but row {self.table.row_numbers[self.kept[earlier]]} gives the same {owner} "
                f"{what} of {values[earlier]:.12g}.",
            )
        return values[first] * share_factor(self.table, place)


def checked_years(years: object) -> int | None:
    if years is None:
        return None
    if not isinstance(years, int | float | np.number) or not 1 <= years < 1e15 or float(years) % 1:
        raise ValueError(f"years must be a whole number, 1 or more, but is {years!r:.40}.")
    return int(years)
