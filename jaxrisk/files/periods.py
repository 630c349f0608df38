"""When a table's losses happened, and tables that hold a figure for each year."""

import re

import numpy as np

from jaxrisk.files.column_names import DATE, words
from jaxrisk.files.columns import naming
from jaxrisk.files.dates import years_covered
from jaxrisk.files.disk import FilePath
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import Table, TableOptions
from jaxrisk.fit.book.period import FIRST_YEAR, LAST_YEAR, Period

_YEAR = re.compile(r"(?:.*_)?(?:year|année|año|anno|rok)|.*(?:jahr|jaar)")
_OCCURRED = re.compile(
    r"(?:date_of_)?(?:loss|accident|occurrence|incident|event)(?:_(?:date|year))?|begin_date"
)


def date_columns(table: Table) -> list[int]:
    names = [words(name) for name in table.names]
    filled = [place for place, kind in enumerate(table.kinds) if kind != "empty"]
    return (
        [place for place in filled if table.kinds[place] == "date"]
        or [place for place in filled if DATE.fullmatch(names[place])]
        or [place for place in filled if _YEAR.fullmatch(names[place])]
    )


def _date_column(table: Table) -> int:
    if not (places := date_columns(table)):
        raise ValueError("it has no column of dates or years. Name it with `date=...`.")
    occurred = [place for place in places if _OCCURRED.fullmatch(words(table.names[place]))]
    if len(places := occurred or places) > 1:
        dated = [table.names[place] for place in places]
        raise ValueError(f'{listed(dated)} all hold dates. Choose one, as in `date="{dated[0]}"`.')
    return places[0]


def _are_years(values: np.ndarray) -> np.ndarray:
    return (values >= FIRST_YEAR) & (values <= LAST_YEAR) & (values % 1 == 0)


def read_period(table: Table, date: str | None, date_order: str | None) -> Period:
    if date_order not in (None, "dmy", "mdy", "ymd"):
        raise ValueError(f"date_order must be 'dmy', 'mdy' or 'ymd', but is {date_order!r}.")
    place = _date_column(table) if date is None else table.find(date)
    dates, each = None, np.zeros(1)
    if table.kinds[place] == "number":
        each = table.numbers(place)
    if not (valid := _are_years(each)).all():
        if valid.mean() > 0.5:
            table.refuse(int(valid.argmin()), place, "but must be a year such as 2020.")
        dates = table.dates(place, date_order)
        each = dates.astype("datetime64[Y]").astype(int) + 1970
    years = np.arange(int(each.min()), int(each.max()) + 1)
    covers = np.ones(len(years)) if dates is None else _covers(dates, years)
    return Period(years, covers, each.astype(int) - years[0], table.names[place])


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


def read_yearly(path: FilePath, options: TableOptions) -> dict[str, dict[int, float]]:
    """A table with a row for each year: each other column of numbers, by year."""
    with naming(path):
        table = Table(path, options)
        numeric = [place for place, kind in enumerate(table.kinds) if kind == "number"]
        named = [place for place in numeric if _YEAR.fullmatch(words(table.names[place]))]
        if len(numeric) < 2:
            raise ValueError("it needs a column of years, and a column of numbers beside it.")
        years = table.numbers(first := (named or numeric)[0])
        repeated = np.ones(len(years), bool)
        repeated[np.unique(years, return_index=True)[1]] = False
        if (bad := ~_are_years(years) | repeated).any():
            table.refuse(int(bad.argmax()), first, "but each row needs a year of its own.")
        series = {}
        for place in (place for place in numeric if place != first and table.names[place]):
            values = table.numbers(place)
            if (bad := ~((values > 0) & (values < np.inf))).any():
                table.refuse(int(bad.argmax()), place, "but must be a positive number.")
            name = table.names[table.find(table.names[place])]
            series[name] = dict(zip(years.astype(int).tolist(), values.tolist(), strict=True))
        return series
