"""Event loss tables."""

from collections.abc import Mapping, Sequence
from typing import Unpack

import numpy as np

from jaxrisk.core.model import with_remark
from jaxrisk.core.precision import require_x64
from jaxrisk.files.account import account, warn_of_cautions
from jaxrisk.files.catastrophe.rates import event_rates
from jaxrisk.files.catastrophe.records import Records, checked_years
from jaxrisk.files.catastrophe.spreads import Misfits, fitted_to_beta, read_spreads
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.long_table import read_long_table
from jaxrisk.files.selection import Where, numbered
from jaxrisk.files.splits import refuse_copies
from jaxrisk.files.table import TableOptions
from jaxrisk.models.catastrophe import secondary as beta
from jaxrisk.models.catastrophe.event_table import event_table
from jaxrisk.models.compound import Compound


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
    where: Where | None = None,
    combine: str | Sequence[str] | None = None,
    **options: Unpack[TableOptions],
) -> Compound:
    """An event loss table as a model of the year's loss: `event_table` of the file's columns.

    Columns are found by the names that Oasis, Moody's RMS and Verisk give them. The `note` of the
    model's results says how the file was read, and what may make it wrong is a `ReadingWarning`.

    Args:
        path: A CSV, TSV, xlsx or Parquet file.
        columns: The columns of losses, each of which is a line.
        line: The column that says each row's line.
        years: The length of the simulation. Without rates, each event came once in it. Rates that
            were printed short become whole numbers of events in it.
        sample: One of Oasis's samples, or "all". By default its mean losses, which are -1.
        secondary: False takes each event at its mean loss.
        misfits: For an event whose moments fit no beta law: "refuse", "cap" or "drop".
        roles: Columns with unusual names, as in `{"rate": "Freq"}`.
        where: For each of some columns, the value or list of values whose rows are kept.
        combine: Columns that split an event into parts, which are added.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        A Poisson number of events, each drawn from the table.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "wind.csv"
        >>> _ = path.write_text("EventId,Rate (%),Loss\\n1,2,1000\\n2,0.5,5000")
        >>> round(float(rk.allocate(rk.read_events(path), rk.Mean()).total), 2)
        45.0
    """
    require_x64()
    with naming(path):
        records = Records(read_long_table(path, options), columns, line, roles, where, combine)
        model, what = events_of(records, years, sample, secondary, misfits)
    warn_of_cautions(table := records.table, path)
    return with_remark(model, " ".join([*account(table, path, what), *table.cautions]))


def events_of(
    records: Records, years: object, sample: object, secondary: bool, misfits: Misfits
) -> tuple[Compound, str]:
    """The model, and what the table was read as."""
    if misfits not in ("refuse", "cap", "drop"):
        raise ValueError(f'misfits must be "refuse", "cap" or "drop", but is {misfits!r:.40}.')
    records.select(sample)
    ids, event = _events(records)
    rates = event_rates(records, event, checked_years(years)) / records.samples.count
    spreads, spread = read_spreads(records, secondary), {}
    losses = records.by_line(event, records.losses)
    if spreads:
        spreads, means = fitted_to_beta(records, ids, event, spreads, misfits)
        losses = records.by_line(event, means[:, None])
        sds = np.sqrt(np.bincount(event, spreads.independent**2))
        sds += np.bincount(event, spreads.correlated)
        exposures = np.bincount(event, spreads.exposures)
        whole = beta.capped(beta.EventMoments(losses.sum(axis=1), sds, exposures))
        spread = {"sds": whole.sds, "exposures": whole.exposures}
    records.close()
    what = f"{len(rates):,} events, which come {rates.sum():.4g} times a year"
    return event_table(rates, losses, names=records.lines, **spread), what


def _events(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """Each row's identifier, and its event's number. An event has one row for each line."""
    if (place := records.roles.one("event")) is None:
        if records.line_of.any() or records.combined:
            raise ValueError(
                "nothing says which rows are one event in several lines. Name the column of "
                'events, as in `roles={"event": "Storm"}`.'
            )
        for rate in records.roles.every("rate"):
            rates = records.labels(rate, True).codes
            refuse_copies(records, rates, "each rate", records.harmless | {rate}, False)
        rows = np.array(records.table.row_numbers)[records.kept]
        return np.char.add("in row ", rows.astype(str)), np.arange(len(rows))
    records.use("events", place)
    names, codes = records.labels(place)
    event = numbered(codes, records.samples.ids, *records.event_keys())[1]
    first, cell = numbered(records.check_events(event, records.roles.every("rate")))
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
