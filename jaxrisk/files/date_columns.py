"""Which of a table's columns says when each loss happened."""

import re

import numpy as np

from jaxrisk.files.column_names import DATE, words
from jaxrisk.files.dates import middles_of_periods
from jaxrisk.files.grid import SAMPLE_ROWS
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import DataTable
from jaxrisk.files.units import letters_of
from jaxrisk.fit.book.period import FIRST_YEAR, LAST_YEAR

YEAR = re.compile(r"(?:.*_)?(?:year|année|año|anno|rok)|.*(?:jahr|jaar)")
_YEAR_IN_SHORT = re.compile(r".*(?:year|yr)|ay|uwy|yoa")
_WHEN = r"(?:date|datum|dt|day|year|yr|jahr|quarter|qtr|month|period|of|de|time)*"
# From the best guide to when a loss happened, to the worst. Other names come second.
_OCCURRED = re.compile(
    rf"{_WHEN}(?:loss|accident|acc|occurrence|occurred|occ|incident|event|injury|begin|schadens?"
    rf"|unfall|anfall|survenance|sinistre){_WHEN}|ay|dol|doa"
)
_NEARBY = re.compile(r"report|notif|open|receiv|advis|melde|policy|underwrit|^uw|^yoa$")
_UNRELATED = re.compile(
    r"clos|settle|paid|pay|final|valu|^as(?:of|at)|trans|book|updat|modif|extract|dev|calendar"
    r"|birth|^dob$|built|construct|vehicle|manufact|incept|expir|effective|renew|^end|zahl"
)


def are_years(values: np.ndarray) -> np.ndarray:
    return (values >= FIRST_YEAR) & (values <= LAST_YEAR) & (values % 1 == 0)


def _precision(table: DataTable, place: int) -> int | None:
    """0 for days, 1 for months or quarters, 2 for years, and None for a column of none of them."""
    name, kind, cells = table.names[place], table.kinds[place], table.columns[place][:SAMPLE_ROWS]
    if kind == "empty":
        return None
    if kind == "date" or DATE.fullmatch(words(name)) or letters_of(name) in ("dol", "doa"):
        return 0
    if YEAR.fullmatch(words(name)) or _YEAR_IN_SHORT.fullmatch(letters_of(name)):
        return 2
    named = re.search(r"quarter|qtr|quartal|month|period|^aq$", letters_of(name))
    return 1 if named and middles_of_periods(cells) is not None else None


def distance_from_the_loss(name: str) -> int:
    letters = letters_of(name)
    if _OCCURRED.fullmatch(letters):
        return 0
    return 3 if _UNRELATED.search(letters) else 2 if _NEARBY.search(letters) else 1


def date_columns(table: DataTable) -> list[int]:
    """Those that say best when a loss happened. There may be none, or several as good."""
    ranks = {
        place: (distance_from_the_loss(name), precision, table.kinds[place] != "date")
        for place, name in enumerate(table.names)
        if (precision := _precision(table, place)) is not None
    }
    return [place for place, rank in ranks.items() if rank == min(ranks.values())]


def date_column(table: DataTable) -> int:
    if not (places := date_columns(table)):
        raise ValueError("it has no column of dates or years. Name it with `date=...`.")
    if len(places) > 1:
        dated = [table.names[place] for place in places]
        raise ValueError(f'{listed(dated)} all hold dates. Choose one, as in `date="{dated[0]}"`.')
    return places[0]
