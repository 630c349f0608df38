"""The yearly rates of an event loss table."""

import numpy as np

from jaxrisk.files.catastrophe.records import Records
from jaxrisk.files.units import letters_of

# Oasis prints a rate to six decimals. Rates with more than nine have lost nothing that matters.
_PRINTED_DECIMALS = range(6, 10)
# The shares of the mean loss that the rates' rounding may reach unmentioned, and without effect.
_WORTH_A_WARNING, _NO_EFFECT = 0.01, 1e-4


def _rounding(rates: np.ndarray, losses: np.ndarray) -> tuple[float, float]:
    """Half of the last printed digit, and the share of the mean loss that may be its error."""
    digits = next((d for d in _PRINTED_DECIMALS if np.allclose(rates, rates.round(d), 1e-12, 0)), 0)
    if not digits or not (mean := rates @ losses):
        return 0.0, 0.0
    # Equal rates were rounded alike, and different ones independently.
    alike = np.bincount(np.unique(rates, return_inverse=True)[1], losses)
    half = 0.5 * 10.0**-digits
    return half, float(half * np.linalg.norm(alike) / mean)


def event_rates(records: Records, event: np.ndarray, years: int | None) -> np.ndarray:
    """As the table gives them, or once in `years` where it gives none."""
    table, place = records.table, records.roles.one("rate")
    if place is None or table.kinds[place] == "empty":
        if years is None:
            raise ValueError(
                'it gives no rates. Name their column, as in `roles={"rate": "Freq"}`. If each '
                "event came once in a simulation, give its length with `years=N`."
            )
        table.notes.append(f"Each event is taken to come once in {years:,} years.")
        return np.full(event.max() + 1, 1 / years)
    name = table.names[place]
    if letters_of(name) in ("returnperiod", "rp") or "exceed" in name.casefold():
        raise ValueError(
            f"{name!r:.80} is how often a loss is passed, and not each event's own rate. Give a "
            "column of those."
        )
    records.use("yearly rates", place)
    rates = records.shared(event, place, "a rate", "event")
    half, doubt = _rounding(rates, np.bincount(event, records.losses.sum(axis=1)))
    if years is not None:
        if doubt < _NO_EFFECT:
            raise ValueError(
                "it has each event's rate to enough digits, so `years=...` has no use."
            )
        rates = _counted(records, rates, half, years)
    if doubt > _WORTH_A_WARNING and (years is None or 2 * half * years > 1 + 1e-9):
        table.cautions.append(
            f"The rates in {name!r:.80} have so few digits that, if they were rounded, the mean "
            f"loss may be {doubt:.0%} off."
            + " If they count the events of a simulation, give its length with `years=N`."
            * (years is None)
        )
    return rates


def _counted(records: Records, rates: np.ndarray, half: float, years: int) -> np.ndarray:
    """The rates before rounding, if each is a whole number of comings in so many years."""
    exact = np.maximum(np.round(rates * years), 1) / years
    if (wrong := abs(exact - rates) > half * (1 + 1e-6)).any():
        raise ValueError(
            f"a rate of {rates[wrong][0]:.12g} is no whole number of events in {years:,} years. "
            "Mend `years=...`, or leave it out to take the rates as they stand."
        )
    records.table.notes.append(
        f"The rates are taken as whole numbers of events in {years:,} years."
    )
    return exact
