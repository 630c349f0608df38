"""The sheet of treaties. Its columns are the arguments of `Treaty`, with a line and an order."""

import inspect
from collections.abc import Iterable, Mapping

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import declared_parameters
from jaxrisk.files.sheet_model.cells import Cell, Record
from jaxrisk.files.sheet_model.lines import WHOLE_ACCOUNT
from jaxrisk.files.spelling import folded, suggestion
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty

_TERMS = inspect.signature(Treaty).parameters
_RANKS = {name: rank for name, _, rank in declared_parameters(Treaty)}
COLUMNS = {
    "name": "treaty treaty_name",
    "line": "class covers",
    "order": "inuring_order",
    **{term: "" for term in _TERMS if term != "name"},
    "attachment": "retention excess xs priority",
    "share": "share_ceded ceded",
    "reinstatement_rates": "reinstatement_rate",
    "aggregate_deductible": "aad",
    "aggregate_limit": "aal",
}
_COVER = {"attachment", "limit", "share", "aggregate_deductible", "aggregate_limit"}
_INURING = "If one applies to what another leaves, give it a higher order."

Members = Mapping[str, Model]
Tower = list[tuple[Record, Treaty]]


def _term(name: str, cell: Cell) -> object:
    if name == "reinstatements":
        return None if cell.text().casefold() == "unlimited" else cell.whole_number()
    if name not in _RANKS:
        return cell.flag() if "bool" in str(_TERMS[name].annotation) else cell.text()
    if _RANKS[name] == 2:
        return [cell._replace(value=pair).numbers(":") for pair in cell.text().split(";")]
    numbers = cell.numbers() if _RANKS[name] else [cell.number()]
    return numbers if len(numbers) > 1 else numbers[0]


def _treaty(record: Record) -> Treaty:
    if not record.given.keys() & _COVER:
        record.first.refuse("this treaty has no attachment, limit or share, so it would pay all.")
    terms = {name: _term(name, cell) for name, cell in record.given.items() if name in _TERMS}
    for name in filter(lambda name: terms.get(name) == 0, ("limit", "aggregate_limit")):
        record.given[name].refuse("a limit of 0 would pay nothing. Leave it blank for none.")
    with record.blamed():
        return Treaty(**terms)  # pyright: ignore[reportArgumentType]


def _line(record: Record, lines: Mapping[str, str]) -> str | None:
    cell = record.required("line", "Name a line, or write 'all' for the whole account.")
    if (key := folded(cell.text())) not in (*WHOLE_ACCOUNT, *lines):
        cell.refuse(f"no line is named {cell.text()!r:.60}. {suggestion(key, lines.values())}")
    return lines.get(key)


def _covered(model: Model, members: Members, towers: Mapping[str | None, Tower]) -> Reinsured:
    terms = {line: [treaty for _, treaty in tower] for line, tower in towers.items()}
    joins_lines = any(
        treaty._has_annual_terms and (model if line is None else members[line])._line_count > 1
        for line, tower in terms.items()
        for treaty in tower
    )
    terms = {line: tower if len(tower) > 1 else tower[0] for line, tower in terms.items()}
    cover = Reinsured(model, terms.get(None, terms), keep_lines=joins_lines)
    _ = cover.net  # Some terms suit no such line, and only a view finds that out.
    return cover


def _blame(model: Model, members: Members, towers: Mapping[str | None, Tower]) -> None:
    """Name the first row that cannot stand with those above it."""
    for line, tower in towers.items():
        for count, (record, _) in enumerate(tower, 1):
            try:
                _covered(model, members, {line: tower[:count]})
            except ValueError as error:
                problem = str(error).removeprefix("Reinsured: ")
                if "Reinsured(" in problem:
                    problem = f"{problem.rpartition(' For a')[0]} {_INURING}"
                record.first.refuse(problem)


def reinsured(model: Model, members: Members, rows: Iterable[Record]) -> Model | Reinsured:
    """Each order applies to the net of those before it. In one, the lines' treaties come first."""
    lines = {folded(name): name for name in members}
    stages: dict[tuple[int, bool], dict[str | None, Tower]] = {}
    for record in rows:
        line = _line(record, lines)
        order = record.given["order"].whole_number() if "order" in record.given else 1
        tower = stages.setdefault((order, line is None), {}).setdefault(line, [])
        tower.append((record, _treaty(record)))
    cover = None
    for _, towers in sorted(stages.items()):
        model = model if cover is None else cover.net
        try:
            cover = _covered(model, members, towers)
        except ValueError:
            _blame(model, members, towers)
            raise
    return model if cover is None else cover
