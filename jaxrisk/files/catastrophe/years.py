"""Year (period) loss tables."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Unpack

import numpy as np

from jaxrisk.core.model import with_remark
from jaxrisk.core.precision import require_x64
from jaxrisk.files.account import account, warn_of_cautions
from jaxrisk.files.catastrophe.records import Records, checked_years
from jaxrisk.files.catastrophe.roles import SPREADS
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.long_table import read_long_table
from jaxrisk.files.selection import Where, label_text, numbered
from jaxrisk.files.spelling import listed
from jaxrisk.files.splits import QUANTILE, refuse_copies
from jaxrisk.files.table import TableOptions
from jaxrisk.files.units import letters_of
from jaxrisk.models.catastrophe.year_table import YearTable

# Oasis prints a period's weight to six decimals, so one of 1e-5 or less has a single digit.
_PRINTED, _ONE_DIGIT = 5e-7, 1e-5
# A weight that has more digits than that is good to single precision.
_PRECISION = 1e-6
# Simulations are longer than this, and records of real claims shorter.
_FEW_YEARS = 100
# So many different years, or events crowded into few, show where the simulation's years end.
_MANY_YEARS, _CROWDED_EVENTS = 20, 3


def read_years(
    path: FilePath,
    years: int | None = None,
    columns: str | Sequence[str] | None = None,
    *,
    line: str | None = None,
    sample: int | str | None = None,
    roles: Mapping[str, str] | None = None,
    where: Where | None = None,
    combine: str | Sequence[str] | None = None,
    **options: Unpack[TableOptions],
) -> YearTable:
    """A year (period) loss table as a model. Its rows may be whole years, or the years' events.

    The `note` of the model's results says how the file was read, and what may make it wrong is a
    `ReadingWarning`.

    Args:
        path: A CSV, TSV, xlsx or Parquet file.
        years: How many were simulated, with those that had no loss. It may be left out if the file
            has each year's weight.
        columns: The columns of losses, each of which is a line.
        line: The column that says each row's line.
        sample: One of Oasis's samples, or "all". By default its mean losses, which are -1.
        roles: Columns with unusual names, as in `{"year": "Trial"}`.
        where: For each of some columns, the value or list of values whose rows are kept.
        combine: Columns that split an event or a year into parts, which are added.
        **options: `sheet`, `header`, `rows`, `delimiter`, `decimal`, `encoding` and `blank`.

    Returns:
        The years, with their events if the file has them.

    Example:
        >>> import pathlib, tempfile
        >>> path = pathlib.Path(tempfile.mkdtemp()) / "quake.csv"
        >>> _ = path.write_text("Year,Event,Loss\\n7,1,100\\n7,2,50\\n640,3,850")
        >>> round(float(rk.allocate(rk.read_years(path, 1000), rk.Mean()).total), 2)
        1.0
    """
    require_x64()
    with naming(path):
        records = Records(read_long_table(path, options), columns, line, roles, where, combine)
        model, what = years_of(records, years, sample)
    warn_of_cautions(table := records.table, path)
    return with_remark(model, " ".join([*account(table, path, what), *table.cautions]))


def years_of(records: Records, years: object, sample: object) -> tuple[YearTable, str]:
    """The model, and what the table was read as."""
    years, place = checked_years(years), records.roles.one("year")
    if place is None and records.roles.every("rate", "event"):
        raise ValueError(
            'it has no column of years. Name it, as in `roles={"year": "Trial"}`. If the rows are '
            "events with yearly rates, read them with read_events."
        )
    if years is None and not records.roles.every("weight"):
        _ask_for_years("it does not say how many years were simulated")
    records.select(sample)
    records.in_one_unit()
    records.use("years", place)
    records.use("the years' weights", records.roles.one("weight"))
    if place is None and (records.line_of.any() or records.combined):
        raise ValueError('nothing says which rows are one year. Give `roles={"year": "Trial"}`.')
    labels = np.arange(len(records.kept)) if place is None else _year_labels(records, place)
    period = numbered(labels)[1]
    _require_one_calendar_year(records, period)
    first, year = numbered(period, records.samples.ids)
    event = _events(records, year)
    weights, rest = _weights(records, period, labels, years)
    what = f"{len(weights) + rest:,.0f} years" if np.all(weights == 1) else "weighted years"
    what += f", of which {len(weights):,} have rows"
    count, own = records.samples.count, weights[period[first]]
    # One row of no loss stands for all the years that the file leaves out.
    rest = rest * count + weights @ (count - np.bincount(period[first]))
    own = np.append(own, [rest] * bool(rest > 0))
    _remark_on_partial_losses(records)
    if years is not None:
        _remark_on_the_years(records, years, labels, year if event is None else event)
    records.close()
    names = records.lines if len(records.lines) > 1 else None
    if event is None:
        losses = np.pad(records.by_line(year, records.losses), ((0, int(rest > 0)), (0, 0)))
        return YearTable(losses, own, names=names), what
    losses = records.by_line(event, records.losses)
    return YearTable(losses, own, names=names, year=year[numbered(event)[0]]), what


def _remark_on_the_years(
    records: Records, years: int, labels: np.ndarray, event: np.ndarray
) -> None:
    table, place = records.table, records.roles.one("year")
    if years < _FEW_YEARS:
        table.notes.append(
            f"The table has only {years} years, and knows no loss beyond its worst. Claims that "
            "happened call for a fit."
        )
    if place is None or table.kinds[place] != "number" or records.roles.every("weight"):
        return
    span, filled = int(np.ptp(table.numbers(place))) + 1, len(np.unique(labels))
    events = (event.max() + 1) / records.samples.count
    crowded = events >= max(_CROWDED_EVENTS, 2 * filled) and 20 * span <= years
    # Years with a loss fall anywhere, so these many would not all miss half of the range.
    if crowded or (filled >= _MANY_YEARS and 2 * span <= years):
        where = "one year" if span == 1 else f"{span:,} successive years"
        table.cautions.append(
            f"All the losses lie in {where} of {years:,}. Either `years=...` is too large, or "
            f"{table.names[place]!r:.80} does not number the simulated years, as in OpenQuake's "
            "tables of several event sets. Then read the rows as events, with read_events."
        )


def _ask_for_years(reason: str) -> NoReturn:
    raise ValueError(
        f"{reason}, and years without a loss usually have no row. Give their number, with those "
        "included, as `years=N`."
    )


def _year_labels(records: Records, place: int) -> np.ndarray:
    if records.table.kinds[place] != "number":
        return records.labels(place).codes
    if (broken := (labels := records.numbers(place)) % 1 != 0).any():
        records.refuse(broken.argmax(), place, "but a year's number must be whole.")
    return labels


def _require_one_calendar_year(records: Records, period: np.ndarray) -> None:
    """Otherwise a "period" may be a month, or a "trial" several years."""
    for place in records.roles.every("calendar"):
        if len(numbered(period, _cells(records, place))[0]) > period.max() + 1:
            names = [records.table.names[p] for p in (*records.roles.every("year"), place)]
            raise ValueError(
                f"{listed(names)} could each number the years. Choose with "
                f'`roles={{"year": "{names[0]}"}}`.'
            )


def _weights(
    records: Records, period: np.ndarray, labels: np.ndarray, years: int | None
) -> tuple[np.ndarray, float]:
    """The weight of each year that has rows, and that of all the others together."""
    count, span = period.max() + 1, int(np.ptp(labels)) + 1
    if (place := records.roles.one("weight")) is not None:
        weights = records.shared(period, place, "a weight", "year")
        if np.ptp(weights) > 0:
            return weights, _rest_of(weights, years)
        years = _years_from(float(weights[0]), span, years)
    assert years is not None
    if span > years:
        raise ValueError(
            f"its years run from {labels.min():.0f} to {labels.max():.0f}, which is more than "
            f"{years:,}."
            if records.roles.every("year")
            else f"it has {count:,} rows, which is more than {years:,} years."
        )
    return np.ones(count), float(years - count)


def _doubt(weights: Any) -> Any:
    """How far printing may have moved each weight."""
    return np.where(np.round(weights, 6) == weights, _PRINTED, _PRECISION * weights)


def _years_from(weight: float, span: int, years: int | None) -> int:
    if years is not None:
        if weight < 1 and abs(weight - 1 / years) > _doubt(weight) * (1 + _PRECISION):
            raise ValueError(f"each year has a weight of {weight:.12g}, not 1 in {years:,}.")
        return years
    if not 0 < weight < 1:
        _ask_for_years(f"weights of {weight:g} do not say how many years were simulated")
    years = round(1 / weight)
    low, high = (1 / (weight + sign * _doubt(weight)) for sign in (1, -1))
    exact = abs(years * weight - 1) < 1e-12 and (weight >= _ONE_DIGIT or span > 0.99 * years)
    if not (exact or np.ceil(low) == np.floor(high)):
        _ask_for_years(f"a weight of {weight:.12g} has too few digits to count the years")
    return years


def _rest_of(weights: np.ndarray, years: int | None) -> float:
    """Unequal weights are chances, unless every year is listed."""
    if years is not None and years < len(weights):
        raise ValueError(f"it has {len(weights):,} different years, which is more than {years:,}.")
    if years == len(weights):
        return 0.0
    # Roundings are independent, so they add up as a root.
    rest, doubt = 1 - weights.sum(), 2 * np.linalg.norm(_doubt(weights))
    if rest < -doubt:
        raise ValueError(
            f"its years' weights sum to {weights.sum():.7g}, so they are not chances. If they are "
            f"relative, and no year is left out, give `years={len(weights)}`."
        )
    return float(rest) if rest > doubt else 0.0


def _events(records: Records, year: np.ndarray) -> np.ndarray | None:
    """Each row's event, which joins its lines; or None if the rows are whole years."""
    table = records.table
    if (place := records.roles.one("event")) is None:
        cells = records.cells(year)
        refuse_copies(records, cells, "each year", records.harmless, records.line is not None)
        records.check_parts(year)
        if cells.max() + 1 == len(cells):
            return None
        table.notes.append("Years have several rows, and each row is read as one event.")
        return np.arange(len(year))
    records.use("events", place, *(dates := records.roles.every("date")))
    keys = [*records.event_keys(), *(_cells(records, column) for column in dates)]
    event = numbered(year, records.labels(place).codes, *keys)[1]
    cell = records.check_events(event)
    if not (repeats := len(cell) - cell.max() - 1):
        return event
    # A catalogue seldom brings an event twice in a year, but a file joined to itself always does.
    (table.cautions if 2 * repeats >= len(cell) else table.notes).append(
        f"{repeats:,} rows repeat an event within its year, and are read as its coming again. If "
        "they are its losses in other lines, name that column with `line=...`."
    )
    order = np.argsort(cell, kind="stable")
    turn = np.empty(len(cell), int)
    turn[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return numbered(event, turn)[1]


def _cells(records: Records, place: int) -> np.ndarray:
    cells = records.table.columns[place]
    return np.asarray(cells, None if isinstance(cells, np.ndarray) else str)[records.kept]


def _remark_on_partial_losses(records: Records) -> None:
    """Means, quantiles and largest events all have a thinner tail than the years' losses."""
    table = records.table
    if any(records.numbers(place).any() for place in records.roles.every(*SPREADS)):
        table.notes.append(
            "The table's standard deviations are not used, which thins the tail. A table of "
            "sampled losses keeps their spread."
        )
    for place, name in enumerate(table.names):
        quantile = QUANTILE.fullmatch(letters_of(name))
        label = label_text(table.columns[place][records.kept[0]])
        largest = label.casefold() in ("occ", "oep", "occurrence")
        if (quantile or largest) and len(records.labels(place, True).names) == 1:
            kind = "one quantile of each loss" if quantile else "each year's largest event"
            table.cautions.append(
                f"The rows are {kind}, by {label!r:.40} in {name!r:.80}, but are read as all the "
                "year's losses."
            )
