"""Results as rows and columns, which the report and the command line both print."""

import html
import math
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import FINE_RTOL, accuracy, describe


def percent(value: float) -> str:
    return f"{value:.2%}" if math.isfinite(value) else f"{value:g}"


def short_change(value: float) -> str:
    return f"{float(f'{value:.3g}'):+,.0f}" if 100 <= abs(value) < 1e15 else f"{value:+.3g}"


def rough(value: float) -> str:
    return f"{value:.1e}"


def printable(text: str) -> str:
    """Control characters could move a terminal's cursor, and are not allowed in a picture."""
    return "".join(c if c.isprintable() else " " for c in text)


class Column(NamedTuple):
    """`show` spells a value for people. Text keeps the default, and is set flush left."""

    name: str
    values: Sequence[Any]
    show: Callable[[Any], str] = printable

    @property
    def is_text(self) -> bool:
        return self.show is printable


class Sheet(NamedTuple):
    title: str
    columns: Sequence[Column]
    footer: str = ""

    def shown_rows(self) -> list[tuple[str, ...]]:
        cells = (["" if x is None else c.show(x) for x in c.values] for c in self.columns)
        return list(zip(*cells, strict=True))

    def part(self, rows: slice) -> "Sheet":
        return self._replace(columns=[c._replace(values=c.values[rows]) for c in self.columns])


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    return sum(
        (unicodedata.east_asian_width(c) in "WF") + (not unicodedata.combining(c)) for c in text
    )


def as_text(sheet: Sheet) -> str:
    rows = [tuple(printable(column.name) for column in sheet.columns), *sheet.shown_rows()]
    widths = [max(map(_width, cells)) for cells in zip(*rows, strict=True)]

    def padded(cell: str, width: int, column: Column) -> str:
        space = " " * (width - _width(cell))
        return cell + space if column.is_text else space + cell

    lines = ["  ".join(map(padded, row, widths, sheet.columns)).rstrip() for row in rows]
    return "\n".join(filter(None, [sheet.title, *lines, printable(sheet.footer)]))


def as_html(sheet: Sheet) -> str:
    """A table for a notebook."""

    def row_of(tag: str, cells: Sequence[str]) -> str:
        sides = ("left" if column.is_text else "right" for column in sheet.columns)
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return "".join(f'<{tag} style="text-align:{side}">{cell}</{tag}>' for side, cell in pairs)

    head = row_of("th", [column.name for column in sheet.columns])
    body = "".join(f"<tr>{row_of('td', row)}</tr>" for row in sheet.shown_rows())
    # The classes stop notebooks from reading dollar signs in names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(sheet.title)}</strong>'
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        f"<small>{html.escape(sheet.footer)}</small></div>"
    )


def method_text(measure: Any, rule: Any) -> str:
    return f"{describe(measure)} by {describe(rule)}"


def verdict(*results: Any) -> str:
    error = np.max([np.max(result.error) for result in results])
    ok = all(np.all(result.ok) for result in results)
    notes = dict.fromkeys(getattr(result, "note", "") for result in results)
    capitals = [getattr(x, "allocation", getattr(x, "_capital", x)) for x in results]
    rtol = max(getattr(each, "_rtol", FINE_RTOL) for each in capitals)
    method = " and ".join(dict.fromkeys(filter(None, (getattr(x, "method", "") for x in capitals))))
    return " ".join(filter(None, [accuracy(error, ok, rtol, method), *notes]))


def _with_total(by_line: Any, total: Any = None) -> list[float]:
    """Each case's lines and then their total, as one column."""
    parts = np.atleast_2d(by_line)
    whole = parts.sum(axis=1) if total is None else np.ravel(total)
    return np.column_stack([parts, whole]).ravel().tolist()


def allocation_sheet(capital: Any, spread: Any = None) -> Sheet:
    """An allocation, with stand-alone capital beside it if a diversification is given."""
    names, cases = [*capital.names, "total"], np.size(capital.total)
    columns = [
        Column("line", names * cases),
        Column("capital", _with_total(capital.by_line, capital.total), number),
        Column("share", _with_total(capital.shares), percent),
    ]
    if np.ndim(capital.total):
        label, values = capital._cases()
        columns.insert(0, Column(label, np.repeat(values, len(names)).tolist(), "{:.12g}".format))
    if spread is not None:
        columns += [
            Column("stand_alone", _with_total(spread.stand_alone), number),
            Column("benefit", _with_total(spread.benefit_by_line, spread.benefit), number),
        ]
    results = [capital] if spread is None else [capital, spread]
    return Sheet(method_text(*capital._method), columns, verdict(*results))


def by_influence(slopes: Any) -> np.ndarray:
    """The parameters' positions, from the largest elasticity down."""
    return np.argsort(-np.nan_to_num(np.abs(slopes.elasticity), nan=-1.0), kind="stable")


def sensitivity_sheet(slopes: Any, title: str, by_line: bool = False) -> Sheet:
    order = by_influence(slopes)

    def column(name: str, values: Any, show: Callable[[Any], str] = number) -> Column:
        return Column(name, np.asarray(values)[order].tolist(), show)

    columns = [
        Column("parameter", [slopes.parameters[place] for place in order]),
        column("value", slopes.values, "{:,.10g}".format),
        column("derivative", slopes.derivative),
        column("elasticity", slopes.elasticity, "{:.4f}".format),
    ]
    if by_line:
        parts = zip(slopes.names, np.transpose(slopes.by_line_derivative), strict=True)
        columns += [column(f"derivative[{name}]", values) for name, values in parts]
    return Sheet(f"{title} = {number(float(slopes.total))}", columns, verdict(slopes))


def driver_sheet(drivers: Any) -> Sheet:
    order, capital = by_influence(drivers), drivers.capital
    ratios = drivers.elasticity[order]
    columns = [
        Column("driver", [drivers.parameters[place] for place in order]),
        Column("elasticity", ratios.tolist(), "{:.4f}".format),
        Column("change for 1% more", (ratios * float(capital.total) / 100).tolist(), short_change),
    ]
    title = f"{method_text(*capital._method)} = {number(float(capital.total))}"
    return Sheet(title, columns, "" if capital.ok else verdict(capital))


def moment_sheet(law: Any, show: Callable[[float], str]) -> Sheet:
    checks = {name: tuple(map(float, pair)) for name, pair in law.moment_checks().items()}
    exact, found = (list(values) for values in zip(*checks.values(), strict=True))
    gaps = [
        0.0 if a == b else abs(b - a) / max(abs(a), abs(b)) if math.isfinite(a) else None
        for a, b in checks.values()
    ]
    columns = [
        Column("quantity", list(checks)),
        Column("exact", exact, show),
        Column("lattice", found, show),
        Column("relative difference", gaps, rough),
    ]
    return Sheet("Exact moments beside the lattice's", columns)
