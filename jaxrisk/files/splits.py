"""Columns of labels that a reader has no use for, but whose rows may not be added.

Rows may be parts of a loss, as regions are, or versions of it, as catalogues and perspectives are.
Only the user knows which, so such a column is refused with the options that say so.
"""

import re
from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from jaxrisk.files.account import unused_columns
from jaxrisk.files.column_names import MARKER, MONEY, TOTAL, is_identifier, says
from jaxrisk.files.columns import adds_up
from jaxrisk.files.numerals import CURRENCY_CODES, is_missing
from jaxrisk.files.selection import Labels, Selection, numbered
from jaxrisk.files.spelling import folded, listed
from jaxrisk.files.units import letters_of, unit_of
from jaxrisk.files.views import PERSPECTIVE, named_as_views

_ENDING = r"(?:type)?(?:s?id|code|name|no|number|key)*"
# What a column holds, by its name or by its labels, if no two of its labels may be added.
_VERSIONS = {
    "catalogues": (rf"catalog(?:ue)?{_ENDING}", r"stc|his|hist|rds|eds|stochastic|historical"),
    "perspectives": (
        rf"(?:financial|fin|loss)?persp(?:ective)?{_ENDING}",
        rf"(?:(?:{PERSPECTIVE}|of|loss) ?){{1,5}}",
    ),
    "kinds of yearly loss": (
        rf"ep(?:annual|curve)?type{_ENDING}|epcalc|epbasis",
        r"agg|occ|[ao]ep|aggregate|occurrence",
    ),
    "currencies": (rf"(?:loss|claim|original)?(?:currency|ccy|wahrung|devise){_ENDING}", ""),
    "units": (r"(?:loss|amount)units?", r"units|ones|thousands?|millions?|billions?|000s?"),
}
_MONEYS = re.compile(CURRENCY_CODES, re.IGNORECASE)
# These are versions as often as parts: two analyses may be two perils, or two runs of one.
_MAYBE_VERSIONS = re.compile(
    r"(?:analysis|anls|run|model|modelversion|version|vendor|scenario|climate(?:scenario)?|view"
    r"|rlzi?|reali[sz]ation|(?:event|simulation|rate)(?:set|scheme)|basis|statistic|stat"
    rf"|metric|(?:valuation|evaluation|as(?:at|of))(?:date|year)?|dev(?:elopment)?(?:year|lag)?)"
    rf"{_ENDING}"
)
_PARTS = re.compile(
    r"(?:sub)?(?:peril(?:set)?|region|state|country|county|zone|cresta|territory|coverage|cover"
    rf"|occupancy|account|location|loc|policy|contract|cedant|entity|cause){_ENDING}"
)
QUANTILE = re.compile(r"quantile|percentile|pvalue")
_NOT_MONEY = re.compile(r"occupants.*|residents|number|area|fatalities|injured|homeless")
# From this many rows, a column that hardly repeats a value numbers them or measures something.
_ROWS_FOR_A_SERIAL = 20
# A column with more labels than this is not judged by them.
_MOST_VERSIONS = 30
# Each row's event, claim or year, and its amount.
Grouped = tuple[np.ndarray, np.ndarray]


def _options(selection: Selection, place: int, labels: Labels, has_lines: bool) -> str:
    name = selection.table.names[place][:80]
    first = next((label for label in labels.names if label.casefold() == "stc"), labels.names[0])
    as_lines = f'make them lines with `line="{name}"`, or ' * (not has_lines)
    return (
        f'Choose one, as in `where={{"{name}": "{first:.80}"}}`. If they are parts that add up, '
        f'{as_lines}add them with `combine="{name}"`.'
    )


def _kind_of_versions(selection: Selection, place: int) -> str | None:
    table = selection.table
    name = letters_of(table.names[place])
    for kind, (named, _) in _VERSIONS.items():
        if re.fullmatch(named, name):
            return kind
    if table.kinds[place] != "text" or len(cells := set(table.columns[place])) > _MOST_VERSIONS:
        return None
    labels = {folded(str(cell)[:80]).replace("_", " ") for cell in cells if not is_missing(cell)}
    for kind, (_, spelt) in _VERSIONS.items():
        if 2 * sum(bool(re.fullmatch(spelt, label)) for label in labels) > max(len(labels), 2):
            return kind
    return "currencies" if all(map(_MONEYS.fullmatch, labels)) else None


def refuse_versions(
    selection: Selection, amounts: Sequence[int], has_lines: bool, distinct: bool = False
) -> None:
    """Refuse rows of several catalogues, perspectives or the like. Warn where they only may be.

    Rows that are known to be `distinct` claims are no versions of each other.
    """
    table = selection.table
    converted = all(unit_of(table.names[place]).currency for place in amounts)
    for place in unused_columns(table):
        name, kind = table.names[place], _kind_of_versions(selection, place)
        maybe = not distinct and _MAYBE_VERSIONS.fullmatch(letters_of(name))
        if not (kind or maybe) or (kind == "currencies" and converted):
            continue
        labels = selection.labels(place, True)
        found, options = listed(labels.names), _options(selection, place, labels, has_lines)
        if len(labels.names) == 1:
            table.use(f"only {found}", place)
        elif kind and (not distinct or kind in ("currencies", "units")):
            raise ValueError(
                f"the column {name!r:.80} has the {kind} {found}, which do not add up. {options}"
            )
        elif kind or len(labels.names) <= _MOST_VERSIONS:
            table.cautions.append(f"The rows of {found} in {name!r:.80} are added. {options}")


def _label_columns(selection: Selection, harmless: set[int]) -> dict[int, Labels]:
    """The unused columns that sort the rows into kinds, and so neither measure nor number them."""
    table, found = selection.table, {}
    for place in set(unused_columns(table)) - harmless - table.labels:
        name, labels = table.names[place], selection.labels(place, True)
        kinds, rows = len(labels.names), len(labels.codes)
        measures = table.kinds[place] == "number" and not QUANTILE.fullmatch(letters_of(name))
        measures = measures and not (is_identifier(name) or says(MARKER, name))
        if measures and (says(MONEY, name) or kinds > max(rows / 2, _ROWS_FOR_A_SERIAL)):
            continue
        if kinds > 1 and (rows < _ROWS_FOR_A_SERIAL or kinds < 0.9 * rows):
            found[place] = labels
    return dict(sorted(found.items(), key=lambda item: (len(item[1].names), item[0])))


def _refuse(
    selection: Selection, place: int, labels: Labels, what: str, has_lines: bool, more: str = ""
) -> NoReturn:
    name = selection.table.names[place]
    if QUANTILE.fullmatch(letters_of(name)):
        raise ValueError(
            f"the column {name!r:.80} makes its rows quantiles of one loss, which do not add up. "
            "Give the table of means or of samples."
        )
    raise ValueError(
        f"the column {name!r:.80} splits the rows of {what} into {listed(labels.names)}. "
        f"{_options(selection, place, labels, has_lines)} {more}".rstrip()
    )


def _splits(groups: np.ndarray, labels: Labels) -> bool:
    own = np.empty(groups.max() + 1, int)
    own[groups] = labels.codes
    return bool(np.any(own[groups] != labels.codes))


def refuse_splits(
    selection: Selection, events: np.ndarray, cells: np.ndarray, harmless: set[int], has_lines: bool
) -> None:
    """Refuse a column that tells apart rows of one of the `cells`: an event in one line.

    Across an event's lines, only a column that may number its events afresh is refused.
    """
    table, repeats = selection.table, cells.max() + 1 < len(cells)
    doubtful = {
        p for p, name in enumerate(table.names) if _MAYBE_VERSIONS.fullmatch(letters_of(name))
    }
    skipped = harmless if repeats else set(range(len(table.names))) - doubtful
    for place, labels in _label_columns(selection, skipped).items():
        if _splits(events if place in doubtful else cells, labels):
            name = table.names[place][:80]
            more = f'If they are different events, give `roles={{"event_key": "{name}"}}`.'
            _refuse(selection, place, labels, "an event", has_lines, more)


def refuse_copies(
    selection: Selection, groups: np.ndarray, what: str, harmless: set[int], has_lines: bool
) -> None:
    """Where no column names the events: refuse one that has each group once for each label."""
    if not 1 < groups.max() + 1 < len(groups):
        return
    for place, labels in _label_columns(selection, harmless).items():
        name = letters_of(selection.table.names[place])
        first, pairs = numbered(groups, labels.codes)
        complete = len(first) == (groups.max() + 1) * len(labels.names)
        even = np.array_equal(
            np.bincount(pairs) * len(labels.names), np.bincount(groups)[groups[first]]
        )
        if complete and even and not _PARTS.fullmatch(name):
            _refuse(selection, place, labels, what, has_lines)


def refuse_claim_versions(selection: Selection, claims: np.ndarray, has_lines: bool) -> None:
    """Refuse a listing that has its claims again at each valuation, or in each view."""
    for place, labels in _label_columns(selection, set()).items():
        versions = _MAYBE_VERSIONS.fullmatch(letters_of(selection.table.names[place]))
        if (versions or named_as_views(labels.names[:_MOST_VERSIONS])) and _splits(claims, labels):
            _refuse(selection, place, labels, "a claim", has_lines)


def _overlap(labels: Labels, grouped: Grouped | None) -> tuple[str, str] | None:
    """A label that may not be added to the others, and why."""
    parts = {name: set(folded(name).removesuffix("_ins").split("+")) for name in labels.names[:256]}
    for name, own in parts.items():
        if other := next((o for o, its in parts.items() if o != name and its <= own), None):
            return name, f"overlaps {other!r:.80}"
        if _NOT_MONEY.fullmatch(folded(name)) and "structural" in map(folded, parts):
            return name, "is no amount of money"
    if grouped is None:
        return None
    groups, amounts = grouped
    largest = int(np.bincount(labels.codes, amounts).argmax())
    name, is_largest = labels.names[largest], labels.codes == largest
    whole, rest = (np.bincount(groups, amounts * rows) for rows in (is_largest, ~is_largest))
    named = TOTAL.fullmatch(folded(name)) or re.fullmatch(r"all(?:_.*)?|\*total\*", folded(name))
    # Labels such as "All risks" and "Total loss" may be lines of their own.
    holds_the_rest = named and np.all(whole >= rest * (1 - 1e-4))
    sums = len(labels.names) > 2 and len(whole) > 2 and adds_up(rest[None], whole)
    return (name, "is the total of the others") if holds_the_rest or sums else None


def refuse_overlaps(
    selection: Selection, place: int, grouped: Grouped | None, chosen: bool
) -> None:
    """Refuse labels that are to be added in each group, if one holds another."""
    table, labels = selection.table, selection.labels(place, True)
    if len(labels.names) < 2:
        return
    name = table.names[place]
    advice = "Name those to add with `where=...`, which takes several."
    if found := _overlap(labels, grouped):
        raise ValueError(f"in the column {name!r:.80}, {found[0]!r:.80} {found[1]}. {advice}")
    if pair := named_as_views(labels.names[:256]):
        problem = f"{listed(pair)} in the column {name!r:.80} are named as views of one loss."
        if not chosen:
            raise ValueError(f'{problem} {advice} If they are lines, give `line="{name:.80}"`.')
        table.cautions.append(f"{problem} They are added. {advice}")
