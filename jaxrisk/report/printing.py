"""Models as people see them: as the call that builds them, and as a table of their laws."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxrisk.core.leaves import parameter_leaves
from jaxrisk.core.lines import Lines
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.module import Form, printed, public_class
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked, is_traced
from jaxrisk.dependence.recorded import Recorded
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.scipy_laws.tabulated import ScipyLaw
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.pricing.returns import Business
from jaxrisk.report.sheets import Column, Sheet, as_html, as_text

_WIDTH = 100
_MOST_ENTRIES, _MOST_MEMBERS, _MOST_ROWS = 8, 60, 60
_MOST_LAWS = 2000
_ROLES = {
    "count": "claim count",
    "counts": "claim count",
    "severity": "claim size",
    "severities": "claim size",
    "treaties": "treaty",
}


def figure(value: float, mark: str = "_") -> str:
    """Six digits, or all those of a large amount."""
    return f"{value:{mark}.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:{mark}.6g}"


def array_text(values: ArrayLike, mark: str = "_") -> str:
    """A long array shows its first entries."""
    array = np.asarray(values)
    if array.ndim == 0:
        return figure(float(array), mark) if array.dtype.kind == "f" else repr(array.item())
    shown = array if len(array) <= _MOST_ENTRIES else array[:3]
    more = f", ... {len(array) - len(shown):,} more" * (shown is not array)
    return f"[{', '.join(array_text(row, mark) for row in shown)}{more}]"


class _Verbatim:
    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return self.text


def _stand_in(node: object) -> object:
    """What is printed in a node's place."""
    if origin := origin_of(node):
        return _Verbatim(f"{origin.cover!r}.{origin.side}")
    if isinstance(node, Recorded):
        return _Verbatim("<function>")
    if isinstance(node, ScipyLaw) and not is_traced(node):
        return _Verbatim(f"from_scipy({_law_text(node)})")
    if isinstance(node, Lines):
        members = [_with_numbers(member) for member in node.members[:_MOST_MEMBERS]]
        more = [_Verbatim(f"... {len(node) - len(members):,} more")] * (len(node) > len(members))
        if node.keys is None:
            return members + more
        return dict(zip(node.keys, members, strict=False)) | dict(zip(["..."], more, strict=False))
    is_known = isinstance(node, jax.Array | np.ndarray) and not is_traced(node)
    return _Verbatim(array_text(np.asarray(node))) if is_known else node


def _with_numbers(module: object) -> object:
    def is_whole(node: object) -> bool:
        return isinstance(node, Lines | Recorded | ScipyLaw) or origin_of(node) is not None

    return jax.tree.map(_stand_in, module, is_leaf=is_whole)


class PrintedPart(NamedTuple):
    """A law, a term or a treaty, with the line that it belongs to and its role there."""

    line: str
    role: str
    module: Checked


def _terms(module: Checked) -> list[str]:
    """Its own parameters and settings, but for those at their defaults."""
    arguments = {field: key for key, field in getattr(module, "_stored_as", {}).items()}
    terms = []
    for field in dataclasses.fields(module):
        value, name = getattr(module, field.name), arguments.get(field.name, field.name)
        is_shown = isinstance(value, jax.Array | np.ndarray | int | float | str) and name[0] != "_"
        if is_shown and not np.array_equal(value, np.asarray(field.default)):
            terms.append(f"{name}={array_text(value)}")
    return terms


def _law_text(module: Checked) -> str:
    if isinstance(module, ScipyLaw):
        return f"{module.name}({', '.join(map(figure, np.asarray(module.arguments).tolist()))})"
    return f"{public_class(module).__name__}({', '.join(_terms(module))})"


def parts_of(node: object, line: str = "", role: str = "") -> Iterator[PrintedPart]:
    """Inner laws come before the terms that are applied to them."""

    def within(name: object) -> str:
        return f"{line}.{name}" if line else str(name)

    if origin := origin_of(node):
        yield from parts_of(origin.cover, line, role)
    elif isinstance(node, Lines):
        for index, member in enumerate(node.members):
            name = node.keys[index] if node.keys else f"line_{index}"
            yield from parts_of(member, within(name) if node.keys or len(node) > 1 else line, role)
    elif isinstance(node, Mapping):
        for name, item in node.items():
            yield from parts_of(item, within(name), role)
    elif isinstance(node, tuple):
        for item in node:
            yield from parts_of(item, line, role)
    elif isinstance(node, Checked):
        inner = [
            parts_of(getattr(node, field.name), line, _role(node, field.name, role))
            for field in dataclasses.fields(node)
            if field.name[0] != "_" and not field.metadata.keys() & {"domain", "static"}
        ]
        rows = itertools.chain.from_iterable(inner)
        first = next(rows, None)
        yield from itertools.chain([first] if first else [], rows)
        if first is None or _terms(node):
            after = " after terms" if isinstance(node, Piecewise) else ""
            yield PrintedPart(line, (role + after).strip(), node)


def _role(owner: Checked, field: str, role: str) -> str:
    if field in ("model", "lines") or (field == "severity" and isinstance(owner, Severity)):
        return role
    return _ROLES.get(field, f"{role} {field}".strip().removesuffix("s").replace("_", " "))


@remembered
def mean_and_cv(law: Severity) -> tuple[np.ndarray, np.ndarray] | None:
    """Of a claim size or a count. A law that must first be valued on a lattice gives None."""
    if needs_tabulating(law) or law._problem():
        return None
    mean, variance = np.asarray(law.mean()), np.asarray(law.variance())
    with np.errstate(invalid="ignore", divide="ignore"):
        return mean, np.sqrt(variance) / abs(mean)


def _statistic(value: float | list[float]) -> str:
    if isinstance(value, list):
        return array_text(value, ",")
    return "" if math.isnan(value) else figure(float(f"{value:.4g}") if value < 1e3 else value, ",")


def law_columns(laws: Sequence[object], prefix: str = "") -> list[Column]:
    moments = [mean_and_cv(law) if isinstance(law, Severity) else None for law in laws]
    return [
        Column(prefix + name, [pair and pair[place].tolist() for pair in moments], _statistic)
        for place, name in enumerate(("mean", "cv"))
    ]


def with_laws(sheet: Sheet, model: Checked) -> Sheet:
    """A table of parameters by label, with the mean and cv of each one's law beside its value."""
    leaves = [leaf for leaf in parameter_leaves(model) if np.ndim(leaf.value) == 0]
    laws = {leaf.label: leaf.steps[-1].owner for leaf in leaves[:_MOST_LAWS]}
    added = law_columns([laws.get(label) for label in sheet.columns[0].values], "law's ")
    return sheet._replace(columns=[*sheet.columns[:2], *added, *sheet.columns[2:]])


def law_sheet(model: Checked, most: int = _MOST_ROWS) -> Sheet:
    """A row for each law, with its mean and cv beside its parameters."""
    parts = list(itertools.islice(parts_of(model), most + 1))
    footer = f"Only the first {most:,} parts are shown." * (len(parts) > most)
    parts = parts[:most]
    columns = [
        Column("line", [part.line for part in parts]),
        Column("part", [part.role for part in parts]),
        *law_columns([part.module for part in parts]),
        Column("law", [_law_text(part.module) for part in parts]),
    ]
    return Sheet(_title(model), [column for column in columns if any(column.values)], footer)


def _title(model: Checked) -> str:
    if origin := origin_of(model):
        return f"The {origin.side} of a {_title(origin.cover)}"
    if isinstance(model, Business):
        return f"{_title(model.model)}, with premiums"
    if isinstance(model, Reinsured):
        return f"reinsured {_title(model.model).removeprefix('The net of a reinsured ')}"
    count = model._line_count if isinstance(model, Model) else 1
    return public_class(model).__name__ + f" of {count:,} lines" * (count > 1)


@printed.register
def _(module: Checked, form: Form) -> str | None:
    if form == "call":
        text = eqx.tree_pformat(_with_numbers(module), width=_WIDTH)
        for kind, public in {type(x): public_class(x) for x in module._walk()}.items():
            text = text.replace(f"{kind.__name__}(", f"{public.__name__}(")
        return text
    if not isinstance(module, Model | Reinsured | Business) or is_traced(module):
        return None
    sheet = law_sheet(module)
    sheet = sheet._replace(title=sheet.title[0].upper() + sheet.title[1:])
    return as_html(sheet) if form == "html" else as_text(sheet)
