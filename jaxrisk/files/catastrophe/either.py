"""A catastrophe table whose kind is told by its columns."""

from jaxrisk.core.model import Model
from jaxrisk.files.catastrophe.events import events_of
from jaxrisk.files.catastrophe.records import Records
from jaxrisk.files.catastrophe.spreads import Misfits
from jaxrisk.files.catastrophe.years import years_of


def _kind(records: Records) -> str:
    rates, years, events = (records.roles.every(role) for role in ("rate", "year", "event"))
    if rates and years:
        raise ValueError(
            'it has both rates and years. Say what its rows are: `kind="events"` or `kind="years"`.'
        )
    return "events" if rates or (events and not years) else "years"


def either_of(
    records: Records,
    kind: str | None,
    years: object,
    sample: object,
    secondary: bool,
    misfits: Misfits,
) -> tuple[Model, str]:
    if (kind or _kind(records)) == "events":
        return events_of(records, years, sample, secondary, misfits)
    return years_of(records, years, sample)
