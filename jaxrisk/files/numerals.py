"""Numbers as people and spreadsheets write them."""

import decimal
import re
from collections.abc import Iterable
from typing import NamedTuple

_MISSING = (
    {"", "-", "--", "\u2013", "\u2014", ".", "?"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "none", "nil", "\\n"}
    | {"#n/a", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}
)
_INFINITE = frozenset(["inf", "+inf", "infinity", "unlimited", "\u221e"])
CURRENCY_CODES = (
    "AUD|BRL|CAD|CHF|CNY|CZK|DKK|EUR|GBP|HKD|HUF|INR|JPY|MXN|NOK|NZD|PLN|SEK|SGD|USD|ZAR"
)
_CURRENCY = re.compile(rf"(?:US|[ACR])?[$€£¥₹]|{CURRENCY_CODES}|[kK]r\.?|zł|Kč")
_SPELLINGS = str.maketrans(
    dict.fromkeys("\xa0\u2009\u202f\u2019'_", " ")
    | {chr(code + 0xFEE0): chr(code) for code in b"0123456789.,+-%"}  # East Asian full width
    | dict.fromkeys("\u2212\u2013", "-")
    | dict.fromkeys("\u200b\u200e\u200f\ufeff", "")
)
_SIGNED = re.compile(r"(?P<front>[-+(]?) *(?P<body>[\d.,].*?) *(?P<percent>%?) *(?P<back>[-)]?)")
PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,4})?", re.ASCII)
_LONGEST = 400


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    # Groups of two before the last three are India's.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:(?:[{group}]\d{{3}})+|(?: \d{{3}})+|(?:[{group}]\d\d)+[{group}]\d{{3}})"
    )
    return re.compile(
        rf"(?:{grouped}|\d+)(?:[{mark}]\d*)?|(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][-+]?\d{{1,4}})?"
    )


_MARKS = {".": (_pattern(".", ","), ","), ",": (_pattern(",", "."), ".")}


class NumberReading(NamedTuple):
    """A cell's value under each decimal mark that it allows, and the currency written with it."""

    values: dict[str, float]
    currency: str = ""


def is_missing(cell: object) -> bool:
    return cell != cell or (isinstance(cell, str) and cell.casefold() in _MISSING)


def read_number(cell: object) -> NumberReading | None:
    if not isinstance(cell, str):
        known = isinstance(cell, int | float) and not isinstance(cell, bool) and cell == cell
        return NumberReading(dict.fromkeys(_MARKS, float(cell))) if known else None  # pyright: ignore
    if len(cell) > _LONGEST:
        return None
    # Spreadsheets keep a number as text with '12 or ="12".
    text = re.sub(r'^="(.*)"$', r"\1", cell).translate(_SPELLINGS).strip()
    if text.casefold() in _INFINITE:
        return NumberReading(dict.fromkeys(_MARKS, float("inf")))
    currency = _CURRENCY.search(text)
    parts = _SIGNED.fullmatch(_CURRENCY.sub("", text, count=1).strip() if currency else text)
    if not parts or (sign := parts["front"] + parts["back"]) not in ("", "+", "-", "()"):
        return None
    if (
        currency
        and re.search(r"\d", text[: currency.start()])
        and re.search(r"\d", text[currency.end() :])
    ):
        return None
    values = {}
    for mark, (pattern, group) in _MARKS.items():
        if pattern.fullmatch(parts["body"]):
            digits = parts["body"].replace(group, "").replace(" ", "").replace(mark, ".")
            value = float(decimal.Decimal(digits).scaleb(-2) if parts["percent"] else digits)
            values[mark] = value if sign in ("", "+") else -value
    return NumberReading(values, currency[0] if currency else "") if values else None


def marks_shown(readings: Iterable[NumberReading | None]) -> set[str]:
    """The decimal marks that some cell allows alone."""
    return {mark for r in readings if r and len(r.values) == 1 for mark in r.values}
