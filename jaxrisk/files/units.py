"""Units in a table's header: per cents, thousands and currencies."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrisk.files.column_names import spaced
from jaxrisk.files.grid import SAMPLE_ROWS
from jaxrisk.files.numerals import CURRENCY_CODES, read_number
from jaxrisk.files.table import DataTable

_CURRENCY = rf"{CURRENCY_CODES.lower()}|[$€£¥₹]|dollars?|euros?|pounds"
_SPELLINGS = {"€": "EUR", "euro": "EUR", "£": "GBP", "pound": "GBP", "₹": "INR", "dollar": "$"}
_SHARED_SIGNS = {"$": "AUD BRL CAD HKD MXN NZD SGD USD", "¥": "CNY JPY"}
_SCALES = {
    1e9: (r"billions?|bn|bln|mrd|milliard(?:s|en)?|1e\+?0?9", "b"),
    1e6: (r"millions?|millionen|millones|m[mn]|mio|mln|mill?|1e\+?0?6|1?[ ,']?000[ ,']?000s?", "m"),
    1e7: (r"crores?", "cr"),
    1e5: (r"lakhs?", "lac"),
    1e3: (r"thousands?|tsd|tausend|milliers|1e\+?0?3|(?:x ?1|(?<=[(\[])1)?[,'\u2019]?000'?s?", "k"),
}
_SCALE_NAMES = {1e3: "thousands", 1e5: "lakhs", 1e6: "millions", 1e7: "crores", 1e9: "billions"}
_PER = {"cent": 1e2, "mil": 1e3, "mille": 1e3, "thousand": 1e3, "million": 1e6}
_PER |= {"decade": 10.0, "century": 1e2, "millennium": 1e3}
_SHARES = {
    1e-2: r"(?<![\d])(?<!\d )%|(?:pct|percent(?:age)?|prozent)\b",
    1e-3: r"‰|\bpermille?\b",
    1e-4: r"\b(?:bps?|basis points?)\b",
    1e-6: r"\bppm\b",
}
_IN_SO_MANY = re.compile(
    rf"(?:\bper|/) ?({'|'.join(_PER)}|\d{{1,3}}(?:[, ]?\d{{3}}){{0,3}})( ?k)?(?: ?(?:year|yr)s?)?\b"
)
_YEARLY = re.compile(r"(?:\bper|1? ?/) ?(?:year|yr|annum|a)\b|\bp\.? ?a\b\.?")
_BRACKETS = re.compile(r"\(.*\)|\[.*\]")
# Words that may stand in brackets beside a rate, and leave it a yearly one.
_HARMLESS = re.compile(r"\b(?:in|of|as|annual|yearly|events?|mean|poisson|lambda|decimal)\b|\W")
_STATED = re.compile(
    r"(?:\bin |[(\[])(?:(?:CURRENCY) ?)?(?:thousands?|millions?|billions?|tsd|mio|'?000s?|%|per "
    r"?cent)(?!\w)|(?:CURRENCY) ?(?:'?000s?|k|mn?|bn|thousands?|millions?)\b|\b[kmt](?:eur|usd|chf)"
    r"\b".replace("CURRENCY", _CURRENCY),
    re.IGNORECASE,
)


class Unit(NamedTuple):
    """`bare` is the name without its unit. `share` and `scale` are 0 where it states none."""

    bare: str
    share: float
    scale: float
    currency: str


def _word(pattern: str) -> str:
    return rf"(?<![^\W_])(?:{pattern})(?![^\W_])"


def _take_share(text: str) -> tuple[str, float]:
    if found := _IN_SO_MANY.search(text):
        count = _PER.get(found[1]) or float(re.sub("[, ]", "", found[1])) * (1e3 if found[2] else 1)
        return text.replace(found[0], " "), 1 / (count or 1)
    for share, pattern in _SHARES.items():
        if re.search(pattern, text):
            return re.sub(pattern, " ", text), share
    return text, 0.0


def _take_scale(text: str) -> tuple[str, float]:
    # A lone letter is a unit only in brackets or beside money: "Line M" has none.
    money = rf"(?:{_CURRENCY}|loss(?:es)?|paid|incurred|amount|cost|exposure|sd|dev)"
    for scale, (word, letter) in _SCALES.items():
        lone = rf"([(\[] ?(?:in )?|{money} ?){letter}(?= ?(?:[)\]]|$))"
        before = rf"(?<![^\W_])(){'[kt]' if letter == 'k' else letter}(?= ?(?:{_CURRENCY}))"
        for pattern in (rf"(){_word(word)}", rf"({_CURRENCY})(?:{word})\b", lone, before):
            if re.search(pattern, text):
                return re.sub(pattern, r"\1 ", text, count=1), scale
    return text, 0.0


def _currency(sign: str) -> str:
    return _SPELLINGS.get(sign.casefold().removesuffix("s"), sign.upper())


def unit_of(name: str) -> Unit:
    text, share = _take_share(_YEARLY.sub(" ", spaced(name)))
    text, scale = _take_scale(text)
    found = re.search(rf"{_word(_CURRENCY)}|[$€£¥₹]", text)
    text = text.replace(found[0], " ") if found else text
    text = re.sub(r" (?:in|of)\W*$", "", text)
    return Unit(" ".join(text.split()), share, scale, _currency(found[0]) if found else "")


def letters_of(name: str) -> str:
    """A name without its unit, brackets, case and spacing, by which its meaning is looked up."""
    return re.sub(r"[\W_]", "", _BRACKETS.sub("", unit_of(name).bare))


def share_factor(table: DataTable, place: int) -> float:
    """What makes plain numbers of a column of rates or chances, such as 0.01 for "Rate (%)"."""
    unit = unit_of(name := table.names[place])
    inside = _HARMLESS.sub("", "".join(_BRACKETS.findall(unit.bare)))
    if unit.scale or inside or re.search(r"\bper\b|/|\b1 ?in\b", unit.bare):
        raise ValueError(
            f"the unit of the column {name!r:.80} is not understood. Give plain numbers for a "
            "year, or per cents, under a name that says no more."
        )
    if not unit.share or table.is_in_per_cent(place):
        return 1.0
    table.notes.append(f"The numbers in {name!r:.80} were divided by {1 / unit.share:,.0f}.")
    return unit.share


def _currency_of(table: DataTable, place: int) -> str:
    readings = filter(None, map(read_number, table.columns[place][:SAMPLE_ROWS]))
    shown = next((each.currency for each in readings if each.currency), "")
    return unit_of(table.names[place]).currency or _currency(shown)


def _check_currencies(table: DataTable, places: Sequence[int], chosen: bool) -> None:
    found = {money: place for place in places if (money := _currency_of(table, place))}
    for sign, codes in _SHARED_SIGNS.items():
        if found.keys() & codes.split():
            found.pop(sign, None)
    if len(found) > 1:
        first, second = (f"{table.names[p]!r:.80} is in {c}" for c, p in list(found.items())[:2])
        problem = f"{first}, but {second}. Convert the amounts to one currency."
        if not chosen:
            raise ValueError(problem)
        table.cautions.append(problem)


def money_factors(table: DataTable, places: Sequence[int], chosen: bool = False) -> np.ndarray:
    """What brings each column of amounts to the unit of the first, which is that of the results.

    Two currencies are refused, unless the user has `chosen` the columns.
    """
    _check_currencies(table, places, chosen)
    names = [table.names[place] for place in places]
    units = [unit_of(name) for name in names]
    for name in (name for name, unit in zip(names, units, strict=True) if unit.share):
        table.cautions.append(f"{name!r:.80} is named as a share, but is read as amounts of money.")
    scales = np.array([unit.scale or float(bool(unit.currency)) for unit in units])
    if scales.max() <= 1:
        return np.ones(len(places))
    first = int(np.flatnonzero(scales)[0])
    words = _SCALE_NAMES.get(scales[first], "whole units")
    table.notes.append(f"Amounts and results are in {words}, as {names[first]!r:.80} is.")
    if not scales.all():
        table.cautions.append(
            f"{names[scales.argmin()]!r:.80} has no unit, and is taken to be in {words} as "
            f"{names[first]!r:.80} is. Give both their unit."
        )
    factors = np.where(scales > 0, scales / scales[first], 1.0)
    for at in np.flatnonzero(factors != 1)[:3]:
        table.notes.append(f"{names[at]!r:.80} was multiplied by {factors[at]:g} to match.")
    return factors


def note_stated_unit(table: DataTable) -> None:
    """A title or a footnote may give the unit, but does not say of which columns."""
    if text := next((text for text in table.skipped_text if _STATED.search(text)), None):
        table.cautions.append(
            f"The text {text!r:.100} gives a unit, but the numbers are read as they stand. A unit "
            "belongs in its column's name."
        )
