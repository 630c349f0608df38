"""What the plots share: axes, colours, and names that stay text."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrisk.core.errors import import_optional
from jaxrisk.report.sheets import printable
from jaxrisk.report.style import current_style

BLUE, ORANGE, RED, GREY = "#2b6a9b", "#d9822b", "#a63446", "#a9b3bc"
INK = "#1d2730"
WIDTH = 7.5
_LONGEST_NAME = 44


def ink(hue: str) -> str:
    """In a report, hues belong to the lines, so all else is drawn in one dark ink."""
    return hue if current_style() is None else INK


def new_figure(width: float, height: float) -> Any:
    pyplot = import_optional("matplotlib.pyplot", "plot")
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Any, height: float = 4.0) -> Any:
    if ax is None:
        ax = new_figure(WIDTH, height).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def bars_height(count: int) -> float:
    return max(2.4, 1.3 + 0.3 * count)


def plain(name: str) -> str:
    """A user's name, shortened if long, which matplotlib will not read as mathematics."""
    name = printable(name)
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2]}…{name[1 - _LONGEST_NAME // 2 :]}"
    return name.replace("$", r"\$")


def short_amount(value: float, digits: int = 4) -> str:
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m")):
        if size <= abs(value) < 1e15:
            return f"{value / size:.{digits}g}{suffix}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def amounts_on(axis: Any, label: str) -> None:
    # Ticks need many digits when a large total has a narrow range.
    if (style := current_style()) is None:
        axis.set_major_formatter(lambda value, _: short_amount(value, 8))
    else:
        axis.set_major_formatter(lambda value, _: f"{value / style.divisor:,.10g}")
        axis.get_major_locator().set_params(nbins=5)
    axis.set_label_text(label if style is None else style.titled(label).replace("$", r"\$"))


def legend(ax: Any, handles: Sequence[Any], names: Sequence[str], **place: Any) -> None:
    # The names are set afterwards, since matplotlib drops those that start with an underscore.
    box = ax.legend(handles, ["x"] * len(names), frameon=False, **place)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set_text(plain(name))


def largest_lines(names: Sequence[str], most: int, *tables: Any) -> tuple[list[str], list[Any]]:
    """The largest lines of the first table, with the rest summed. Lines are on the last axis."""
    if most < 1:
        raise ValueError(f"top must be 1 or more, but is {most}.")
    arrays = [np.asarray(table) for table in tables]
    size = np.nansum(np.abs(arrays[0]).reshape(-1, len(names)), axis=0)
    order: list[int] = np.argsort(-size, kind="stable").tolist()
    if len(names) <= most + 1:
        return [names[i] for i in order], [array[..., order] for array in arrays]
    kept, rest = order[:most], order[most:]
    return [*(names[i] for i in kept), f"{len(rest):,} other lines"], [
        np.concatenate([array[..., kept], array[..., rest].sum(-1, keepdims=True)], -1)
        for array in arrays
    ]


def require(value: Any, attribute: str, maker: str) -> None:
    if not hasattr(value, attribute):
        raise ValueError(f"This plot takes the result of {maker}, not a {type(value).__name__}.")
