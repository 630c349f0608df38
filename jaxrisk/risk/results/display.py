"""Plain-text and HTML tables for results."""

import html
import math
from collections.abc import Sequence
from typing import Any

_MOST_ROWS = 60


def number(value: Any) -> str:
    """Seven significant digits, without an exponent for amounts that people read."""
    size = abs(value)
    if not math.isfinite(value) or size == 0 or not 1e-4 <= size < 1e15:
        return f"{value:.7g}"
    return f"{value:,.{max(0, 6 - math.floor(math.log10(size)))}f}"


def _shortened(rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    if len(rows) <= _MOST_ROWS:
        return list(rows)
    return [*rows[: _MOST_ROWS // 2], ["..."] * len(rows[0]), *rows[-5:]]


def text_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], footer: str
) -> str:
    """The first column is flush left, and the rest flush right."""
    # Control characters in a name could move a terminal's cursor.
    table = [
        ["".join(c if c.isprintable() else " " for c in cell) for cell in row]
        for row in (header, *_shortened(rows))
    ]
    widths = [max(len(row[i]) for row in table) for i in range(len(header))]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in table
    ]
    return "\n".join(filter(None, [title, *lines, footer]))


def html_table(
    title: str, header: Sequence[str], rows: Sequence[Sequence[str]], footer: str
) -> str:
    def row_of(tag: str, cells: Sequence[str]) -> str:
        first, *rest = map(html.escape, cells)
        others = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in rest)
        return f'<tr><{tag} style="text-align:left">{first}</{tag}>{others}</tr>'

    body = "".join(row_of("td", row) for row in _shortened(rows))
    # The classes stop notebooks from reading dollar signs in names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
        f"<table><thead>{row_of('th', header)}</thead><tbody>{body}</tbody></table>"
        f"<small>{html.escape(footer)}</small></div>"
    )
