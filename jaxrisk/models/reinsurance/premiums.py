"""A treaty's annual terms: what it pays and what it costs, given the year's sum in its layer."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.parameters import Condition, Parameter, on_host
from jaxrisk.models.reinsurance.schedule import Rise, Schedule, arrays_for

_NEEDS = {
    "commission": "premium",
    "sliding_scale": "premium",
    "swing_factor": "premium",
    "corridor": "premium",
    "profit_commission": "premium",
    "minimum_premium": "swing_factor",
    "maximum_premium": "swing_factor",
    "corridor_share": "corridor",
    "expense_allowance": "profit_commission",
}
MAX_SCALE_POINTS = 16


def check_shapes(treaty: Any) -> None:
    for name, needed in _NEEDS.items():
        if getattr(treaty, name) is not None and getattr(treaty, needed) is None:
            raise ValueError(f"Treaty: {name} needs a {needed}.")
    if treaty.corridor is not None and treaty.corridor.shape != (2,):
        raise ValueError(
            "Treaty: corridor is the loss ratios at which it starts and ends, such as (0.8, 0.9), "
            f"but has shape {treaty.corridor.shape}."
        )
    if (scale := treaty.sliding_scale) is None:
        return
    if scale.ndim != 2 or scale.shape[1] != 2 or not 2 <= len(scale) <= MAX_SCALE_POINTS:
        raise ValueError(
            f"Treaty: sliding_scale needs 2 to {MAX_SCALE_POINTS} pairs of a loss ratio and its "
            f"commission, such as [(0.5, 0.35), (0.7, 0.2)], but has shape {scale.shape}."
        )
    for other in ("commission", "swing_factor"):
        if getattr(treaty, other) is not None:
            raise ValueError(f"Treaty: give a sliding_scale or a {other}, but not both.")


def conditions(treaty: Any) -> Iterator[Condition]:
    if treaty.sliding_scale is not None:
        ratios, rates = on_host(treaty.sliding_scale).T
        yield Condition(
            (rates <= 1).all(),
            lambda: "a sliding_scale's commissions must be at most 1. Write 0.3 for 30%.",
        )
        yield Condition(
            (ratios[1:] > ratios[:-1]) & (rates[1:] <= rates[:-1]),
            lambda: "along a sliding_scale, loss ratios must rise and commissions must not.",
        )
    if treaty.corridor is not None:
        low, high = on_host(treaty.corridor)
        yield Condition(
            low <= high, lambda: f"a corridor's ends must rise, but are {low} and {high}."
        )
    if treaty.sliding_scale is not None or treaty.corridor is not None:
        yield Condition(
            on_host(treaty.premium) > 0, lambda: "a loss ratio needs a premium above 0."
        )
    if treaty.brokerage is not None:
        yield Condition(
            on_host(treaty.brokerage) + _highest_commission(treaty) < 1,
            lambda: "brokerage and commission leave the reinsurer none of the premium.",
        )
    if treaty.maximum_premium is not None:
        for name in ("premium", "minimum_premium"):
            yield Condition(
                term(treaty, name) <= on_host(treaty.maximum_premium),
                lambda name=name: f"{name} must not pass maximum_premium.",
            )


def term(treaty: Any, name: str, default: float = 0.0) -> Parameter:
    value = getattr(treaty, name)
    return default if value is None else on_host(value)


def _highest_commission(treaty: Any) -> Parameter:
    scale = treaty.sliding_scale
    return term(treaty, "commission") if scale is None else on_host(scale)[0, 1]


def vary(treaty: Any) -> bool:
    """Whether the cost depends on the year's losses."""
    rated = treaty.sliding_scale, treaty.swing_factor, treaty.profit_commission
    is_reinstated_at_a_price = bool(treaty.reinstatements) and treaty.premium is not None
    return is_reinstated_at_a_price or any(given is not None for given in rated)


def fixed_cost(treaty: Any) -> Parameter:
    """The premium less the commissions, in a year with no recovery."""
    return account(treaty).cost.fixed


class Account(NamedTuple):
    """A year's items, for the treaty's share, as functions of the sum in 100% of its layer.

    `corridor` is what the cedant keeps there, which `recovery` is net of. `reinstated` is the
    reinstatement premium for a base premium of 1. `cost` is the premiums less the commissions.
    """

    recovery: Schedule
    corridor: Schedule
    premium: Schedule
    reinstated: Schedule
    reinstatement_premium: Schedule
    commission: Schedule
    profit_commission: Schedule
    brokerage: Schedule
    cost: Schedule


def account(treaty: Any) -> Account:
    """Every annual term is written here, and nowhere else."""
    start, cover = map(on_host, treaty._annual_layer)
    share, corridor = on_host(treaty.share), _corridor(treaty)
    recovery = Schedule(0.0, (Rise(0.0, cover, share),)).plus(corridor.times(-1))
    premium, reinstated = _premium(treaty), _reinstated(treaty)
    paid_to_reinstate = Schedule()
    if treaty.premium is not None:
        paid_to_reinstate = reinstated.times(term(treaty, "premium"))
    if treaty.sliding_scale is None:
        rate = term(treaty, "commission")
        commission, cost = premium.times(rate), premium.times(1 - rate)
    else:
        commission = _sliding_commission(treaty)
        cost = premium.plus(commission.times(-1))
    cost, brokerage = cost.plus(paid_to_reinstate), premium.times(term(treaty, "brokerage"))
    returned = Schedule()
    if treaty.profit_commission is not None:
        outgo = recovery.plus(brokerage, premium.times(term(treaty, "expense_allowance")))
        profit = cost.plus(outgo.times(-1)).positive_part()
        returned = profit.times(term(treaty, "profit_commission"))
    items = recovery, corridor, premium, reinstated, paid_to_reinstate, commission, returned
    items += brokerage, cost.plus(returned.times(-1))
    return Account(*(item.after(start) for item in items))


# From here on, a schedule's argument is the cover used: the sum less the aggregate deductible.


def _cover_used(treaty: Any, loss: Parameter) -> Parameter:
    """The cover used when the share's loss, before any corridor, reaches an amount."""
    xp, share, cover = arrays_for(treaty), on_host(treaty.share), on_host(treaty._annual_layer[1])
    endless = (loss == np.inf) | (share == 0)
    amount = xp.where(endless, 0.0, loss) / xp.where(endless, 1.0, share)
    return xp.where(endless | (amount > cover), cover, amount)


def _corridor_terms(treaty: Any) -> tuple[Parameter, Parameter, Parameter]:
    """The losses at which the corridor starts and ends, and the part of it that is kept."""
    low, high = on_host(treaty.corridor) * term(treaty, "premium")
    return low, high, term(treaty, "corridor_share", 1.0)


def _corridor(treaty: Any) -> Schedule:
    if treaty.corridor is None:
        return Schedule()
    low, high, kept = _corridor_terms(treaty)
    ends = _cover_used(treaty, low), _cover_used(treaty, high)
    return Schedule(0.0, (Rise(*ends, kept * on_host(treaty.share)),))


def _loss_that_recovers(treaty: Any, recovery: Parameter) -> Parameter:
    if treaty.corridor is None:
        return recovery
    xp, (low, high, kept) = arrays_for(treaty), _corridor_terms(treaty)
    lost = kept * (high - low)
    inside = (recovery > low) & (recovery < high - lost) & (kept < 1)
    within = low + xp.where(inside, recovery - low, 0.0) / xp.where(inside, 1 - kept, 1.0)
    return xp.where(inside, within, xp.where(recovery > low, recovery + lost, recovery))


def _on_recoveries(treaty: Any, low: Parameter, high: Parameter, rate: Parameter) -> Schedule:
    """`rate` times the part of the recoveries that lies between two amounts."""
    low, high = (_cover_used(treaty, _loss_that_recovers(treaty, x)) for x in (low, high))
    xp, rises = arrays_for(treaty), [Rise(low, high, rate * on_host(treaty.share))]
    for *ends, slope in _corridor(treaty).rises:
        first, last = (xp.where(x < low, low, xp.where(x > high, high, x)) for x in ends)
        rises.append(Rise(first, last, -rate * slope))
    return Schedule(0.0, tuple(rises))


def _premium(treaty: Any) -> Schedule:
    """The base premium, and what a swing adds to it."""
    xp, base = arrays_for(treaty), term(treaty, "premium")
    if treaty.swing_factor is None:
        return Schedule(base)
    factor, most = on_host(treaty.swing_factor), term(treaty, "maximum_premium", np.inf)
    least, capped = term(treaty, "minimum_premium"), most < np.inf
    least = xp.where(least > base, least, base)
    room = xp.where(capped, (xp.where(capped, most, 0.0) - base) / factor, np.inf)
    return Schedule(least).plus(_on_recoveries(treaty, (least - base) / factor, room, factor))


def _reinstated(treaty: Any) -> Schedule:
    if not treaty.reinstatements:
        return Schedule()
    limit, rates = on_host(treaty.limit), on_host(treaty.reinstatement_rates)
    if not rates.ndim:
        return Schedule(0.0, (Rise(0.0, treaty.reinstatements * limit, rates / limit),))
    rises = (Rise(k * limit, (k + 1) * limit, rates[k] / limit) for k in range(len(rates)))
    return Schedule(0.0, tuple(rises))


def _sliding_commission(treaty: Any) -> Schedule:
    (ratios, rates), premium = on_host(treaty.sliding_scale).T, term(treaty, "premium")
    slides = (rates[1:] - rates[:-1]) / (ratios[1:] - ratios[:-1])
    steps = zip(premium * ratios[:-1], premium * ratios[1:], slides, strict=True)
    return Schedule(premium * rates[0]).plus(*(_on_recoveries(treaty, *step) for step in steps))
