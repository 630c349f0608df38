"""How one report shows amounts and lines: a scale, a currency, honest digits and steady colours."""

import contextlib
import contextvars
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxrisk.files.presentation import SCALES, Presentation

LINE_COLOURS = (
    *("#2b6a9b", "#d9822b", "#3d8f6b", "#a63446", "#7b5ea7"),
    *("#8c6544", "#d67aa8", "#3fb0c0", "#a3a52e", "#46525c"),
)
OTHER_LINES = "#a9b3bc"
_SUFFIXES = {1.0: "", 1e3: "k", 1e6: "m", 1e9: "bn", 1e12: "tn"}
# The capital is shown to this many digits, and no amount to fewer than the second, error allowing.
_DIGITS, _FEWEST_DIGITS = 4, 2
# Beside the capital, this little is round-off.
_NOTHING = 1e-9


class Measured(float):
    """An amount, with its estimated absolute `error`."""

    error: float

    def __new__(cls, value: ArrayLike, error: ArrayLike = 0.0) -> Self:
        made = super().__new__(cls, float(np.asarray(value)))
        made.error = float(np.asarray(error))
        return made

    def less(self, other: "Measured") -> "Measured":
        return Measured(self - other, self.error + other.error)


def measured(values: ArrayLike, relative_error: ArrayLike) -> list[Measured]:
    ratio = float(np.max(np.asarray(relative_error)))
    return [Measured(x, abs(x) * ratio) for x in np.ravel(np.asarray(values)).tolist()]


class Style(NamedTuple):
    """`divisor` turns the model's amounts into those shown, which have `decimals` places."""

    currency: str = ""
    scale: float = 1.0
    divisor: float = 1.0
    decimals: int = 0
    colours: Mapping[str, str] = {}

    @classmethod
    def for_capital(cls, shown: Presentation, capital: float) -> Self:
        size = abs(capital) * shown.amounts_in if capital and math.isfinite(capital) else 1.0
        scale = shown.scale or max(x for x in SCALES if x == 1 or 1e6 <= x <= size)
        decimals = max(0, _DIGITS - 1 - math.floor(math.log10(size / scale)))
        return cls(shown.currency, scale, scale / shown.amounts_in, decimals)

    def with_colours(self, names: Sequence[str], sizes: ArrayLike) -> Self:
        return self._replace(colours=line_colours(names, sizes))

    @property
    def unit(self) -> str:
        """Such as `EUR millions`, or nothing."""
        return f"{self.currency} {SCALES[self.scale] * (self.scale > 1)}".strip()

    def titled(self, title: str) -> str:
        return f"{title} ({self.unit})" if self.unit else title

    def _places(self, value: float) -> int:
        """The last digit shown is the one that the error reaches."""
        places = self.decimals
        if abs(value / self.divisor) > _NOTHING * 10.0 ** (_DIGITS - places):
            leading = math.floor(math.log10(abs(value / self.divisor)))
            places = max(places, _FEWEST_DIGITS - 1 - leading)
            if 0 < (error := getattr(value, "error", 0.0)) < math.inf:
                places = min(places, max(-round(math.log10(error / self.divisor)), -leading))
        return places

    def figure(self, value: float) -> str:
        if not math.isfinite(value):
            return "n/a" if math.isnan(value) else "-infinite"[value > 0 :]
        places = self._places(value)
        return f"{round(value / self.divisor, places) + 0.0:,.{max(places, 0)}f}"

    def cell(self, value: float) -> str:
        """With spaces of a digit's width for those left out, so that a column lines up."""
        text = self.figure(value)
        missing = self.decimals - len(text.partition(".")[2]) if text[-1].isdecimal() else 0
        return text + "\u2008" * (missing > 0 and "." not in text) + "\u2007" * missing

    def change(self, value: float) -> str:
        return "+" * (value > 0) + self.cell(value)

    def phrase(self, value: float) -> str:
        """For a sentence, such as `EUR 44.08m`."""
        if not math.isfinite(value):
            return self.figure(value).replace("n/a", "undefined")
        sign, digits = "-" * (text := self.figure(value)).count("-"), text.lstrip("-")
        gap = "\xa0" * self.currency[-1:].isalpha()
        return f"{sign}{self.currency}{gap}{digits}{_SUFFIXES[self.scale]}"

    def term(self, value: float) -> str:
        """An amount that the user gave, with all its digits, such as `2.5m` or `750k`."""
        size = value * self.scale / self.divisor
        if not math.isfinite(size):
            return "unlimited"
        short = (x for x in _SUFFIXES if x <= abs(size) and round(size / x, 3) == size / x)
        unit = max(short, default=1.0) if abs(size) >= 1e4 else 1.0
        return f"{size / unit:,.10g}{_SUFFIXES[unit]}"

    def colour(self, name: str) -> str | None:
        """Of a line, or of the first line of a group. None for what is no line."""
        within = (colour for line, colour in self.colours.items() if line.startswith(f"{name}."))
        return self.colours.get(name) or next(within, None)


def line_colours(names: Sequence[str], sizes: ArrayLike) -> dict[str, str]:
    """In the model's order. Past the number of colours, the smaller lines are grey."""
    largest = np.argsort(-np.nan_to_num(np.abs(np.asarray(sizes))), kind="stable")[
        : len(LINE_COLOURS)
    ]
    places: list[int] = sorted(largest.tolist())
    own = {names[i]: colour for i, colour in zip(places, LINE_COLOURS, strict=False)}
    return dict.fromkeys(names, OTHER_LINES) | own


_current = contextvars.ContextVar[Style | None]("style", default=None)


@contextlib.contextmanager
def styled(style: Style) -> Iterator[None]:
    """Plots drawn inside take their amounts and colours from this style."""
    token = _current.set(style)
    try:
        yield
    finally:
        _current.reset(token)


def current_style() -> Style | None:
    return _current.get()
