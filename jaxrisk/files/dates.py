"""Dates as people write them, and the period that they cover."""

import calendar
import datetime
import re
from collections.abc import Sequence

import numpy as np

_MONTH_NAMES = "jan,feb,mar mär mrz,apr,may mai maj,jun,jul,aug,sep,oct okt,nov,dec dez"
_MONTHS = {
    spelling: number
    for number, spellings in enumerate(_MONTH_NAMES.split(","), start=1)
    for spelling in spellings.split()
}
_TIME = re.compile(
    r"(?:T|,? +)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? *(?:[AaPp][Mm])? *(?:Z|UTC|[-+]\d\d:?\d*)?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +", re.IGNORECASE)
_PART = r"(\d{1,4}|[^\W\d]{3,9})(?:st|nd|rd|th)?"
_TRIPLE = re.compile(rf"{_PART}(?:[-/ ]|[.,] ?){_PART}(?:[-/ ]|[.,] ?){_PART}")
_YEAR = r"(?P<year>(?:18|19|20|21)\d\d)"
_PARTS_OF_YEARS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/ _]?(?P<kind>[qhm])?(?P<part>\d\d?)",
        rf"(?P<kind>[qh])?(?P<part>\d\d?)[-/ _]{_YEAR}",
        rf"(?P<part>\d)(?P<kind>[qh]) ?{_YEAR}",
        rf"(?P<part>[^\W\d]{{3,9}})[-/ ]{_YEAR}",
    )
]
# Spreadsheets count days from here.
_EPOCH = datetime.date(1899, 12, 30)


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(day) > 2 or (len(month) > 2 and month.isdigit()):
        return None
    try:
        number = int(year)
        if len(year) == 2:  # Losses lie in the past.
            number += 2000 if 2000 + number <= datetime.date.today().year + 1 else 1900
        return datetime.date(number, _MONTHS.get(month[:3].casefold()) or int(month), int(day))
    except ValueError:
        return None


def read_date(cell: object) -> dict[str, datetime.date]:
    """The cell's date under each order that it allows: "dmy", "mdy" and "ymd"."""
    if isinstance(cell, datetime.date):
        return dict.fromkeys(("dmy", "mdy", "ymd"), datetime.date(cell.year, cell.month, cell.day))
    if not isinstance(cell, str) or len(cell) > 60:
        return {}
    if not (parts := _TRIPLE.fullmatch(_WEEKDAY.sub("", _TIME.sub("", cell)))):
        return {}
    a, b, c = parts.groups()
    found = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c)}
    if not b.isdigit() and found["dmy"]:  # As in 03-Jan-80.
        found["ymd"] = None
    dates = {order: date for order, date in found.items() if date}
    if len(dates) == 1 and (len(a) == 4 or not (a + b).isdigit()):
        return dict.fromkeys(found, *dates.values())  # It says nothing about its neighbours.
    return dates


def date_of_number(value: float) -> datetime.date | None:
    """The date written as 19800103, or as a spreadsheet's count of days."""
    if 1e7 <= value < 1e8:
        digits = str(int(value))
        return _date(digits[:4], digits[4:6], digits[6:])
    return _EPOCH + datetime.timedelta(int(value)) if 1e4 <= value < 8e4 else None


def _part_of_a_year(cell: object) -> tuple[int, int, str] | None:
    """The year, the part's number, and "q", "h" or "m" if the cell says what kind of part."""
    text = str(cell).removesuffix(".0").casefold()[:40]
    for pattern in _PARTS_OF_YEARS:
        if found := pattern.fullmatch(text):
            part, kind = found["part"], found.groupdict().get("kind") or ""
            number = int(part) if part.isdigit() else _MONTHS.get(part[:3], 0)
            return int(found["year"]), number, kind or "m" * (len(part) > 1)
    return None


def middles_of_periods(cells: Sequence[object]) -> np.ndarray | None:
    """The middle day of each cell's quarter or month, if all are like 2019Q1, 20191 or Jan 2019."""
    parts = {}
    for cell in dict.fromkeys(cells):
        if not (part := _part_of_a_year(cell)):
            return None
        parts[cell] = part
    _, numbers, kinds = zip(*parts.values(), strict=True)
    # Bare numbers are the longest parts that they can be, but one year may have had two quarters.
    halves = "h" in kinds or (max(numbers) == 2 and len(parts) > 2 and not any(kinds))
    count = 2 if halves else 4 if "q" in kinds or (max(numbers) <= 4 and "m" not in kinds) else 12
    if not 1 <= min(numbers) <= max(numbers) <= count:
        return None
    days = {
        cell: datetime.date(year, 1, 1) + datetime.timedelta(int((number - 0.5) * 365 / count))
        for cell, (year, number, _) in parts.items()
    }
    return np.array([days[cell] for cell in cells], dtype="datetime64[D]")


def years_covered(dates: np.ndarray) -> float:
    """The length of the period in which these events were collected.

    The first and last events fall short of its ends by about one gap each. It is taken as whole
    calendar years if their ends lie within five gaps.
    """
    first, last = dates.min().item(), dates.max().item()
    if first == last:
        raise ValueError(f"every date is {first}, so the dates give no period.")
    gap = (last - first).days / (len(dates) - 1)
    before = first.timetuple().tm_yday - 1
    after = 365 + calendar.isleap(last.year) - last.timetuple().tm_yday
    # Dates that are all the first of a month, or all the last, stand for whole months.
    distinct = np.unique(dates)
    grain = np.diff(distinct).min().astype(int)
    if max(before, after) <= max(5 * gap, grain + 3):
        return float(last.year - first.year + 1)
    return ((last - first).days + max(2 * gap, grain)) / 365.25
