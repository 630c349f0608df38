"""When a table's losses happened, and tables that hold a figure for each year."""

import re

import numpy as np

from jaxrisk.files.column_names import words
from jaxrisk.files.columns import naming
from jaxrisk.files.date_columns import YEAR, are_years, date_column, distance_from_the_loss
from jaxrisk.files.dates import middles_of_periods, years_covered
from jaxrisk.files.disk import FilePath
from jaxrisk.files.table import DataTable, TableOptions
from jaxrisk.files.units import letters_of, unit_of
from jaxrisk.fit.book.period import Period

# As counts of days these are 1949 to 1960, and they are more likely a year with one more digit.
_YEARS_AND_A_DIGIT = (18_000, 22_010)
_CHANGE = re.compile(r"inflation|rate|change|growth|increase|trend")
# An index in per cents is near 100, and a yearly change in per cents is below this.
_MOST_CHANGE = 50


def _dates(table: DataTable, place: int, order: str | None, numbers: np.ndarray) -> np.ndarray:
    if (dates := middles_of_periods(table.columns[place])) is not None:
        return dates
    if order is None and np.all(np.digitize(numbers, _YEARS_AND_A_DIGIT) == 1):
        table.refuse(
            0,
            place,
            "which may be a year with its quarter, or a spreadsheet's count of days. For days, "
            'give `date_order="ymd"`. Write quarters as 2019Q1.',
        )
    return table.dates(place, order)


def read_period(table: DataTable, date: str | None, date_order: str | None) -> Period:
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', but is {date_order!r}.")
    place = date_column(table) if date is None else table.find(date)
    dates, each, name = None, np.zeros(1), table.names[place]
    if table.kinds[place] == "number" and middles_of_periods(table.columns[place]) is None:
        each = table.numbers(place)
    if not (valid := are_years(each)).all():
        if valid.mean() > 0.5:
            table.refuse(int(valid.argmin()), place, "but must be a year such as 2020.")
        dates = _dates(table, place, date_order, each)
        each = dates.astype("datetime64[Y]").astype(int) + 1970
    years = np.arange(int(each.min()), int(each.max()) + 1)
    covers = np.ones(len(years)) if dates is None else _covers(dates, years)
    caution = (
        f"The claims are counted by {name!r:.80}, which is not when they happened, so the years "
        "may be too many or too few. Name the column to count by with `date=...`, or give "
        "`years=N`."
    )
    unrelated = date is None and distance_from_the_loss(name) > 2
    return Period(years, covers, each.astype(int) - years[0], name, caution * unrelated)


def _covers(dates: np.ndarray, years: np.ndarray) -> np.ndarray:
    """The time before the first loss and after the last is shared equally by the end years."""
    covers, length = np.ones(len(years)), years_covered(dates)
    if length == len(years) or len(years) == 1:
        return covers * length / len(years)
    new_years = (years[[1, -1]] - 1970).astype("datetime64[Y]").astype("datetime64[D]")
    ends = np.array([new_years[0] - dates.min(), dates.max() - new_years[1]]).astype(float) / 365.25
    rest = length - (len(years) - 2)
    ends = np.maximum(ends + (rest - ends.sum()) / 2, 1 / 365.25)
    covers[[0, -1]] = ends * rest / ends.sum()
    return covers


def _refuse_changes(table: DataTable, place: int, values: np.ndarray) -> None:
    name = table.names[place]
    in_per_cent = values * 100 if table.is_in_per_cent(place) else values
    marked = unit_of(name).share or table.is_in_per_cent(place)
    # An index may start at 1, but does not jump about as yearly changes do.
    jumps = values.min() <= 0 or values.max() < 0.5 or np.any(abs(np.diff(np.log(values))) > 0.3)
    if abs(in_per_cent).max() < _MOST_CHANGE and (
        marked or (_CHANGE.search(letters_of(name)) and jumps)
    ):
        raise ValueError(
            f"the column {name!r:.80} holds yearly changes, but levels are needed, such as 100, "
            "103 and 105.6. For one rate of inflation, give `inflation=0.03`."
        )


def read_yearly(path: FilePath, options: TableOptions) -> dict[str, dict[int, float]]:
    """A table with a row for each year: each other column of numbers, by year."""
    with naming(path):
        table = DataTable(path, options)
        numeric = [place for place, kind in enumerate(table.kinds) if kind == "number"]
        named = [place for place in numeric if YEAR.fullmatch(words(table.names[place]))]
        if len(numeric) < 2:
            raise ValueError("it needs a column of years, and a column of numbers beside it.")
        years = table.numbers(first := (named or numeric)[0])
        repeated = np.ones(len(years), bool)
        repeated[np.unique(years, return_index=True)[1]] = False
        if (bad := ~are_years(years) | repeated).any():
            table.refuse(int(bad.argmax()), first, "but each row needs a year of its own.")
        series = {}
        for place in (place for place in numeric if place != first and table.names[place]):
            values = table.numbers(place)
            _refuse_changes(table, place, values)
            if (bad := ~((values > 0) & (values < np.inf))).any():
                table.refuse(int(bad.argmax()), place, "but must be a positive number.")
            name = table.names[table.find(table.names[place])]
            series[name] = dict(zip(years.astype(int).tolist(), values.tolist(), strict=True))
        return series
