"""One amount as a person types it: 50m, 2.5bn, 750k, 1,000,000 or 30%."""

import decimal
import re

from jaxrisk.files.numerals import read_number

_POWERS = {
    3: "k thousand",
    6: "m mm mn mio mln million",
    9: "b bn billion",
    12: "tn trillion",
}
POWERS = {word: power for power, words in _POWERS.items() for word in words.split()}
_SUFFIX = re.compile(rf"(?<=[\d.,])\s*({'|'.join(POWERS)})(?![a-z]|.*\d)", re.IGNORECASE)


def has_suffix(text: str) -> bool:
    return _SUFFIX.search(text) is not None


def read_amount(text: str, *, any_locale: bool = False) -> float:
    """A point is the decimal mark, and a comma is one only where it cannot group thousands.

    With `any_locale`, as for a spreadsheet's cell, text such as 1.500 or 1,500 is refused.
    """
    suffix = _SUFFIX.search(text)
    reading = read_number(_SUFFIX.sub("", text, count=1))
    if reading is None or (suffix and "%" in text):
        raise ValueError(f"{text!r:.40} is not a number such as 50m, 750k or 1.5e6.")
    value = reading.values.get(".", reading.values.get(",", 0.0))
    if len(both := set(reading.values.values())) > 1 and (any_locale or (suffix and "," in text)):
        raise ValueError(
            f"{text!r:.40} can be read with {min(both):g} or with {max(both):g}. Write it in full, "
            "without marks between the thousands."
        )
    if suffix is None:
        return value
    return float(decimal.Decimal(repr(value)).scaleb(POWERS[suffix[1].casefold()]))
