"""The standard deviations and exposures of an event loss table."""

from typing import Literal, NamedTuple

import numpy as np

from jaxrisk.files.account import names_of
from jaxrisk.files.catastrophe.records import Records
from jaxrisk.files.catastrophe.roles import SPREADS
from jaxrisk.files.spelling import listed
from jaxrisk.files.units import share_factor, unit_of
from jaxrisk.models.catastrophe import secondary as beta

Misfits = Literal["refuse", "cap", "drop"]
# Moments that were summed in single precision, or printed short, miss their bounds by this much.
_ROUNDING = 1e-3
_ADVICE = (
    'Mend the table, or give `misfits="cap"` for the widest law with that mean, `misfits="drop"` '
    "to leave such events out, or `secondary=False` for the mean losses alone."
)


class Spreads(NamedTuple):
    """Each row's two standard deviations, and its exposure."""

    independent: np.ndarray
    correlated: np.ndarray
    exposures: np.ndarray


def _columns(records: Records) -> dict[str, int]:
    """A whole deviation is not needed beside both its parts, nor a cv or a variance beside it."""
    found = {role: p for role in SPREADS[:3] if (p := records.roles.one(role)) is not None}
    if len(found) == len(SPREADS[:3]):
        del found["sd"]
    for role in SPREADS[3:] if not found else ():
        if (place := records.roles.one(role)) is not None:
            if records.roles.every("exposure") and len(records.places) == 1:
                return {role: place}
            records.table.cautions.append(
                f"{records.table.names[place]!r:.80} is not used, which thins the tail. It needs "
                'one column of losses, and their exposures, as in `roles={"exposure": "Value"}`.'
            )
    return found


def _exposure_column(records: Records, spreads: dict[str, int]) -> int:
    if len(records.places) > 1:
        raise ValueError(
            f"it has one standard deviation for the losses {listed(records.lines)}. Choose the "
            "column that it belongs to with `columns=...`, or give `secondary=False`."
        )
    if (place := records.roles.one("exposure")) is None:
        raise ValueError(
            f"it has standard deviations in {names_of(records.table, spreads.values())}, but no "
            'exposures to bound the losses. Name their column, as in `roles={"exposure": '
            '"Value"}`, or give `secondary=False` for the means alone.'
        )
    return place


def read_spreads(records: Records, secondary: bool) -> Spreads | None:
    """None if no loss varies. Either way, the losses are brought to one unit."""
    table, places = records.table, _columns(records) if secondary else {}
    values = {role: records.amounts(p, "a standard deviation") for role, p in places.items()}
    records.use("standard deviations", *places.values())
    if not any(map(np.any, values.values())):
        records.in_one_unit()
        return None
    money = {role: p for role, p in places.items() if role in SPREADS[:3]}
    for place in money.values():
        if unit_of(table.names[place]).share or table.is_in_per_cent(place):
            raise ValueError(
                f"{table.names[place]!r:.80} is a share, not an amount. If it is of the mean loss, "
                f'give `roles={{"cv": "{table.names[place]:.80}"}}`.'
            )
    money["exposure"] = _exposure_column(records, places)
    records.use("the greatest losses", money["exposure"])
    values["exposure"] = records.amounts(money["exposure"], "an exposure")
    for role, factor in zip(money, records.in_one_unit(*money.values()), strict=True):
        values[role] = values[role] * factor
    if "cv" in values:
        values["sd"] = values["cv"] * share_factor(table, places["cv"]) * records.losses[:, 0]
    elif "variance" in values:
        values["sd"] = np.sqrt(values["variance"])
    none = np.zeros(len(records.kept))
    independent, correlated, whole = (values.get(role, none) for role in SPREADS[:3])
    rest = np.maximum(whole - independent - correlated, 0)
    if "sd_correlated" in values:
        return Spreads(independent + rest, correlated, values["exposure"])
    if "sd_independent" not in values and (records.line_of.any() or records.combined):
        table.notes.append("An event's losses in its lines are taken to vary together.")
    return Spreads(independent, rest, values["exposure"])


def _sampled_misfits(records: Records, rows: beta.EventMoments, bad: np.ndarray) -> np.ndarray:
    """Oasis divides by n - 1, so the variance of two samples may be twice the greatest possible."""
    worse = beta.misfits(rows._replace(sds=rows.sds / np.sqrt(2)), _ROUNDING)
    if count := np.count_nonzero(bad & ~worse):
        records.table.notes.append(
            f"In {count:,} rows the samples' deviation, which divides by n - 1, passes the "
            "greatest possible. They are read as a total loss or none."
        )
    return worse


def fitted_to_beta(
    records: Records, ids: np.ndarray, event: np.ndarray, spreads: Spreads, misfits: Misfits
) -> tuple[Spreads, np.ndarray]:
    """The rows' spreads and means, once each fits a beta law."""
    independent, correlated, exposures = spreads
    rows = beta.EventMoments(records.losses[:, 0], independent + correlated, exposures)
    bad = beta.misfits(rows, _ROUNDING)
    if records.samples.are_moments:
        bad = _sampled_misfits(records, rows, bad)
    if bad.any() and misfits == "refuse":
        where = [f" in {name!r:.80}" * (len(records.lines) > 1) for name in records.lines]
        labels = [f"{i}{where[k]}" for i, k in zip(ids[bad], records.line_of[bad], strict=True)]
        beta.require_beta(beta.EventMoments(*(x[bad] for x in rows)), labels, _ADVICE)
    if bad.any():
        done = "were left out" if misfits == "drop" else "have the widest law with their mean"
        named = listed(dict.fromkeys(ids[bad]))
        records.table.notes.append(f"Events that fit no beta law {done}: {named}.")
    kept = ~np.isin(event, event[bad]) if misfits == "drop" else np.ones(len(event))
    fitted = beta.capped(rows)
    cut = kept * fitted.sds / np.where(rows.sds > 0, rows.sds, 1.0)
    return Spreads(cut * independent, cut * correlated, fitted.exposures), kept * rows.means
