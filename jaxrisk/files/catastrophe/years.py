"""Year (period) loss tables."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn, Unpack

import numpy as np

from jaxrisk.core.model import with_remark
from jaxrisk.core.precision import require_x64
from jaxrisk.files.catastrophe.records import Records, checked_years, numbered
from jaxrisk.files.columns import naming
from jaxrisk.files.disk import FilePath
from jaxrisk.files.long_table import read_long_table
from jaxrisk.files.spelling import listed
from jaxrisk.files.table import TableOptions
from jaxrisk.models.catastrophe.year_table import YearTable

# Oasis prints a period's weight to six decimals, so one of 1e-5 or less has a single digit.
_PRINTED, _ONE_DIGIT = 5e-7, 1e-5
# A weight that has more digits than that is good to single precision.
_PRECISION = 1e-6
# Simulations are longer than this, and records of real claims shorter.
_FEW_YEARS = 100


def read_years(
    path: FilePath,
    years: int | None = None,
    columns: str | Sequence[str] | None = None,
    *,
    line: str | None = None,
    sample: int | str | None = None,
    roles: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    **options: Unpack[TableOptions],
) -> YearTable:
    """A year (period) loss table as a model. Its rows may be whole years, or the years' events.

    `years` counts those without a loss too. It may be left out if the file has each year's weight.
    The other arguments are as in `read_events`.
    """
    require_x64()
    with naming(path):
        records = Records(read_long_table(path, options), columns, line, roles, where)
        return years_of(records, years, sample)


def years_of(records: Records, years: Any, sample: Any) -> YearTable:
    years, place = checked_years(years), records.roles.one("year")
    if place is None and (records.roles.every("rate") or records.roles.every("event")):
        raise ValueError(
            'it has no column of years. Name it, as in `roles={"year": "Trial"}`. If the rows are '
            "events with yearly rates, read them with read_events."
        )
    if years is None and not records.roles.every("weight"):
        _ask_for_years("it does not say how many years were simulated")
    records.select(sample)
    if place is None and records.line_of.any():
        raise ValueError('nothing says which rows are one year. Give `roles={"year": "Trial"}`.')
    labels = np.arange(len(records.kept)) if place is None else _year_labels(records, place)
    period = numbered(labels)[1]
    _require_one_calendar_year(records, period)
    weights, rest = _weights(records, period, labels, years)
    first, year = numbered(period, records.samples)
    count, own = records.sample_count, weights[period[first]]
    # One row of no loss stands for all the years that the file leaves out.
    rest = rest * count + weights @ (count - np.bincount(period[first]))
    own = np.append(own, [rest] * bool(rest > 0))
    _remark_on_spread(records)
    if years is not None and years < _FEW_YEARS:
        records.remarks.append(
            f"The table has only {years} years, and knows no loss beyond its worst. Claims that "
            "happened call for a fit."
        )
    names = records.lines if len(records.lines) > 1 else None
    if (event := _events(records, year)) is None:
        losses = np.pad(records.by_line(year, records.losses), ((0, int(rest > 0)), (0, 0)))
        table = YearTable(losses, own, names=names)
    else:
        losses = records.by_line(event, records.losses)
        table = YearTable(losses, own, names=names, year=year[numbered(event)[0]])
    return with_remark(table, *records.remarks)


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
    if (place := records.roles.one("event")) is None:
        if len(numbered(year, records.line_of)[0]) == len(year):
            return None
        records.remarks.append("Years have several rows, and each row is read as one event.")
        return np.arange(len(year))
    dates = (_cells(records, column) for column in records.roles.every("date"))
    event = numbered(year, records.labels(place).codes, *dates)[1]
    first, cell = numbered(event, records.line_of)
    if len(first) == len(cell):
        return event
    records.remarks.append(
        f"{len(cell) - len(first):,} rows repeat an event within its year, and are read as its "
        "coming again. If they are its losses in other lines, name that column with `line=...`."
    )
    order = np.argsort(cell, kind="stable")
    turn = np.empty(len(cell), int)
    turn[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return numbered(event, turn)[1]


def _cells(records: Records, place: int) -> np.ndarray:
    cells = records.table.columns[place]
    return np.asarray(cells, None if isinstance(cells, np.ndarray) else str)[records.kept]


def _remark_on_spread(records: Records) -> None:
    for role in ("sd", "sd_independent", "sd_correlated"):
        if any(records.numbers(place).any() for place in records.roles.every(role)):
            records.remarks.append(
                "The table's standard deviations are not used, which thins the tail. A table of "
                "sampled losses keeps their spread."
            )
            return
