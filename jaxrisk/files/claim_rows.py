"""Whether each row of a table of losses is one whole claim."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np

from jaxrisk.files.account import unused_columns
from jaxrisk.files.selection import Selection, numbered
from jaxrisk.files.splits import refuse_claim_versions, refuse_overlaps, refuse_versions
from jaxrisk.files.table import DataTable
from jaxrisk.files.units import letters_of

_CLAIM = re.compile(
    r"(?:claim|clm|loss|event|occurrence|schadens?|sinistre)(?:id|no|nr|num|number|nummer|ref"
    r"|reference|key)|idclaim|claim|event"
)
_COUNT = re.compile(
    r"(?:n|no|nb|num|number)(?:of)?claims|claims?(?:count|nb|cnt)|count|weight|freq(?:uency)?|anzahl"
)
_FACTOR = re.compile(r"(?:fx|exchange)(?:rate)?|(?:our|signed)?share|participation|ldf")
_STATUS = re.compile(r"(?:claim)?status|openclosed")
# No claim has this many rows on average, so such a column does not name claims.
_MOST_ROWS_A_CLAIM = 100


def _named(table: DataTable, pattern: re.Pattern[str]) -> list[int]:
    return [p for p in unused_columns(table) if pattern.fullmatch(letters_of(table.names[p]))]


def _claims(selection: Selection) -> tuple[int, np.ndarray] | None:
    """The column that names the claims, and each row's claim. A blank is a claim of its own."""
    table, found = selection.table, []
    for place in _named(table, _CLAIM):
        bare = letters_of(table.names[place]) in ("claim", "event")
        names, codes = selection.labels(place, True)
        if bare and table.kinds[place] != "number" and not re.search(r"\d", names[0]):
            continue
        if "" in names:
            codes = np.where(codes == names.index(""), len(names) + np.arange(len(codes)), codes)
        if len(codes) <= _MOST_ROWS_A_CLAIM * len(names):
            found.append((place, numbered(codes)[1]))
    # Beside a claim's number, an event's only groups the claims.
    return max(found, key=lambda each: each[1].max(), default=None)


def whole_claims(selection: Selection, places: Sequence[int], line: int | None) -> np.ndarray:
    """Each row's claim, which is its own unless `combine` adds rows."""
    table, rows = selection.table, np.arange(len(selection.kept))
    found = _claims(selection)
    if found is None:
        refuse_versions(selection, places, line is not None)
        if line is not None:
            refuse_overlaps(selection, line, None, True)
        return rows
    place, claims = found
    lines = [] if line is None else [selection.labels(line, True).codes]
    cells = numbered(claims, *lines)[1]
    repeats = len(cells) - cells.max() - 1
    if repeats:
        parts = (selection.labels(p, True).codes for p in selection.combined)
        refuse_claim_versions(selection, numbered(cells, *parts)[1], line is not None)
    refuse_versions(selection, places, line is not None, distinct=not repeats)
    amounts = claims, table.numbers(places[0], blank=0.0)
    for labels in [*selection.combined, *[line] * (line is not None)]:
        refuse_overlaps(selection, labels, amounts, True)  # pyright: ignore[reportArgumentType]
    if selection.combined and repeats:
        table.use("claims", place)
        table.notes.append(f"The {len(cells):,} rows add up to {cells.max() + 1:,} claims.")
        return cells
    if repeats:
        table.cautions.append(
            f"{repeats:,} rows repeat a claim in {table.names[place]!r:.80}, and each is read as a "
            "claim of its own. If they are its payments or parts, name the column that tells them "
            "apart in `combine=...`."
        )
    return rows


def remark_on_claims(table: DataTable) -> None:
    """A row may stand for several claims, or for one that is not yet settled."""
    for place in _named(table, _COUNT):
        with contextlib.suppress(ValueError):
            if several := np.count_nonzero(~np.isin(table.numbers(place, blank=1.0), (0, 1))):
                table.cautions.append(
                    f"Each row is read as one claim, but {table.names[place]!r:.80} is not 1 in "
                    f"{several:,} of them. Sums or averages of claims do not show one claim's size."
                )
    for place in _named(table, _FACTOR):
        if table.kinds[place] == "number" and len(set(table.columns[place])) > 1:
            table.cautions.append(
                f"The amounts are not multiplied by {table.names[place]!r:.80}. If they should be, "
                "do that in the file."
            )
    for place in _named(table, _STATUS):
        cells = (str(cell).casefold() for cell in table.columns[place])
        if unsettled := sum(cell in ("o", "open", "reopened", "re-opened") for cell in cells):
            table.cautions.append(
                f"{unsettled:,} claims are open, by {table.names[place]!r:.80}, and their amounts "
                "are taken as final. Develop them first, or mark them with `censored=...`."
            )
