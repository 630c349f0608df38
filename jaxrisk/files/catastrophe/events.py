"""Event loss tables."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np

from jaxrisk.core.model import with_remark
from jaxrisk.core.precision import require_x64
from jaxrisk.files.catastrophe.records import Records, checked_years, numbered
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.long_table import read_long_table
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import TableOptions
from jaxrisk.models.catastrophe import secondary as beta
from jaxrisk.models.catastrophe.event_table import event_table
from jaxrisk.models.compound import Compound

Misfits = Literal["refuse", "cap", "drop"]
# Moments that were summed in single precision, or printed short, miss their bounds by this much.
_ROUNDING = 1e-3
_ADVICE = (
    'Mend the table, or give `misfits="cap"` for the widest law with that mean, `misfits="drop"` '
    "to leave such events out, or `secondary=False` for the mean losses alone."
)


def read_events(
    path: FilePath,
    columns: str | Sequence[str] | None = None,
    *,
    line: str | None = None,
    years: int | None = None,
    sample: int | str | None = None,
    secondary: bool = True,
    misfits: Misfits = "refuse",
    roles: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Unpack[TableOptions],
) -> Compound:
    """An event loss table as a model of the year's loss: `event_table` of the file's columns.

    Columns are found by their usual names. `columns` names those of losses, `line` the one that
    says each row's line, and `roles` any other, as in `{"rate": "Freq"}`. `where` keeps the rows
    that have a value in a column. `years` is for a table without rates, in which each event came
    once. `sample` is one of Oasis's samples, or "all". See docs/catastrophes.md.
    """
    require_x64()
    with naming(path):
        records = Records(read_long_table(path, options), columns, line, roles, where)
        return events_of(records, years, sample, secondary, misfits)


def events_of(
    records: Records, years: Any, sample: Any, secondary: bool = True, misfits: Any = "refuse"
) -> Compound:
    if misfits not in ("refuse", "cap", "drop"):
        raise ValueError(f'misfits must be "refuse", "cap" or "drop", but is {misfits!r:.40}.')
    records.select(sample)
    ids, event = _events(records)
    rates = _rates(records, event, checked_years(years))
    losses, spread = records.by_line(event, records.losses), {}
    if secondary and (parts := _spreads(records)):
        independent, correlated, exposures, means = _fitted(records, ids, event, *parts, misfits)
        losses = records.by_line(event, means[:, None])
        sds = np.sqrt(np.bincount(event, independent**2)) + np.bincount(event, correlated)
        whole = beta.capped(beta.Moments(losses.sum(axis=1), sds, np.bincount(event, exposures)))
        spread = {"sds": whole.sds, "exposures": whole.exposures}
    model = event_table(rates, losses, names=records.lines, **spread)
    return with_remark(model, *records.remarks)


def _events(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Each row's identifier, and its event's number. An event has one row for each line."""
    if (place := records.roles.one("event")) is None:
        if records.line_of.any():
            raise ValueError(
                "nothing says which rows are one event in several lines. Name the column of "
                'events, as in `roles={"event": "Storm"}`.'
            )
        rows = np.array(records.table.row_numbers)[records.kept]
        return np.char.add("in row ", rows.astype(str)), np.arange(len(rows))
    names, codes = records.labels(place)
    event = numbered(codes, records.samples)[1]
    first, cell = numbered(event, records.line_of)
    if len(first) < len(cell):
        again = np.flatnonzero(first[cell] != np.arange(len(cell)))[0]
        earlier = records.table.row_numbers[records.kept[first[cell[again]]]]
        records.refuse(
            again,
            place,
            f"an event that row {earlier} already has. If the rows are its losses in different "
            "lines, name that column with `line=...`, or choose rows with `where=...`.",
        )
    return np.array(names, object)[codes], event


def _rates(records: Records, event: np.ndarray, years: int | None) -> np.ndarray:
    place = records.roles.one("rate")
    if place is not None and not _is_blank(records, place):
        if years is not None:
            raise ValueError("it has each event's rate, so `years=...` has no use.")
        return records.shared(event, place, "a rate", "event") / records.sample_count
    if years is None:
        raise ValueError(
            'it gives no rates. Name their column, as in `roles={"rate": "Freq"}`. If each event '
            "came once in a simulation, give its length with `years=N`."
        )
    records.remarks.append(f"Each event is taken to come once in {years:,} years.")
    return np.full(event.max() + 1, 1 / years / records.sample_count)


def _is_blank(records: Records, place: int) -> bool:
    return records.table.kinds[place] == "empty"


def _spreads(records: Records) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each row's independent and correlated standard deviations and its exposure, if it varies."""
    places = [records.roles.one(role) for role in ("sd_independent", "sd_correlated", "sd")]
    independent, correlated, whole = (
        np.zeros(len(records.kept))
        if place is None
        else records.amounts(place, "a standard deviation")
        for place in places
    )
    if places[0] is None or places[1] is None:
        if places[2] is not None and records.line_of.any() and places[:2] == [None, None]:
            records.remarks.append("An event's losses in its lines are taken to vary together.")
        if places[2] is not None:
            rest = np.maximum(whole - independent - correlated, 0)
            known = (rest, 0) if places[1] is not None else (0, rest)
            independent, correlated = independent + known[0], correlated + known[1]
    if not (independent.any() or correlated.any()):
        return None
    if len(records.places) > 1:
        raise ValueError(
            f"it has one standard deviation for the losses {listed(records.lines)}. Choose the "
            "column that it belongs to with `columns=...`, or give `secondary=False`."
        )
    if (place := records.roles.one("exposure")) is None:
        raise ValueError(
            "it has standard deviations, but no exposures to bound the losses. Name their column, "
            'as in `roles={"exposure": "Value"}`, or give `secondary=False` for the means alone.'
        )
    return independent, correlated, records.amounts(place, "an exposure")


def _fitted(
    records: Records,
    ids: np.ndarray,
    event: np.ndarray,
    independent: np.ndarray,
    correlated: np.ndarray,
    exposures: np.ndarray,
    misfits: Misfits,
) -> tuple[np.ndarray, ...]:
    """The rows' two standard deviations, exposures and means, once each fits a beta law."""
    rows = beta.Moments(records.losses[:, 0], independent + correlated, exposures)
    bad = beta.misfits(rows, _ROUNDING)
    if bad.any() and misfits == "refuse":
        where = [f" in {name!r:.80}" * (len(records.lines) > 1) for name in records.lines]
        labels = [f"{i}{where[k]}" for i, k in zip(ids[bad], records.line_of[bad], strict=True)]
        beta.require_beta(beta.Moments(*(x[bad] for x in rows)), labels, _ADVICE)
    if bad.any():
        done = "were left out" if misfits == "drop" else "have the widest law with their mean"
        named = listed(dict.fromkeys(ids[bad]))
        records.remarks.append(f"Events that fit no beta law {done}: {named}.")
    kept = ~np.isin(event, event[bad]) if misfits == "drop" else np.ones(len(event))
    fitted = beta.capped(rows)
    cut = kept * fitted.sds / np.where(rows.sds > 0, rows.sds, 1.0)
    return cut * independent, cut * correlated, fitted.exposures, kept * rows.means
