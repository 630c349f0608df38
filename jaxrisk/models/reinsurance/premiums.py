"""What a treaty costs in a year: a fixed amount, and what rises with the recoveries."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.parameters import Condition, is_traced, on_host

_NEED_PREMIUM = ("commission", "sliding_scale", "swing_factor")
_NEED_SWING = ("minimum_premium", "maximum_premium")
MAX_SCALE_POINTS = 16


def check_shapes(treaty: Any) -> None:
    for needed, names in (("premium", _NEED_PREMIUM), ("swing_factor", _NEED_SWING)):
        for name in names:
            if getattr(treaty, name) is not None and getattr(treaty, needed) is None:
                raise ValueError(f"Treaty: {name} needs a {needed}.")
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
        yield Condition(
            on_host(treaty.premium) > 0, lambda: "a loss ratio needs a premium above 0."
        )
    if treaty.maximum_premium is not None:
        for name in ("premium", "minimum_premium"):
            yield Condition(
                _term(treaty, name) <= on_host(treaty.maximum_premium),
                lambda name=name: f"{name} must not pass maximum_premium.",
            )


def _term(treaty: Any, name: str, default: float = 0.0) -> Any:
    value = getattr(treaty, name)
    return default if value is None else on_host(value)


def _is_reinstated_at_a_price(treaty: Any) -> bool:
    return bool(treaty.reinstatements) and treaty.premium is not None


def vary(treaty: Any) -> bool:
    """Whether the cost depends on the year's losses."""
    rated = treaty.sliding_scale is not None or treaty.swing_factor is not None
    return rated or _is_reinstated_at_a_price(treaty)


def _least_premium(treaty: Any) -> Any:
    xp = jnp if is_traced(treaty) else np
    premium, least = _term(treaty, "premium"), _term(treaty, "minimum_premium")
    return xp.where(least > premium, least, premium)


def fixed_cost(treaty: Any) -> Any:
    """The premium less the commission, in a year with no recovery."""
    scale = treaty.sliding_scale
    rate = _term(treaty, "commission") if scale is None else on_host(scale)[0, 1]
    return _least_premium(treaty) * (1 - rate)


def rises(treaty: Any) -> Iterator[tuple[Any, Any, Any]]:
    """Ranges of the cover used, for 100% of the layer, and the cost's slope over each."""
    xp = jnp if is_traced(treaty) else np
    premium, share = _term(treaty, "premium"), on_host(treaty.share)
    cover = on_host(treaty._annual_layer[1])

    def used(recovery: Any) -> Any:
        endless = (recovery == np.inf) | (share == 0)
        amount = xp.where(endless, 0.0, recovery) / xp.where(endless, 1.0, share)
        return xp.where(endless | (amount > cover), cover, amount)

    if _is_reinstated_at_a_price(treaty):
        limit, rates = on_host(treaty.limit), on_host(treaty.reinstatement_rates)
        if not rates.ndim:
            yield 0.0, treaty.reinstatements * limit, premium * rates / limit
        for k in range(len(rates) if rates.ndim else 0):
            yield k * limit, (k + 1) * limit, premium * rates[k] / limit
    if treaty.sliding_scale is not None:
        ratios, rates = on_host(treaty.sliding_scale).T
        for k in range(len(ratios) - 1):
            slide = (rates[k] - rates[k + 1]) / (ratios[k + 1] - ratios[k])
            yield used(premium * ratios[k]), used(premium * ratios[k + 1]), share * slide
    if treaty.swing_factor is not None:
        factor, most = on_host(treaty.swing_factor), _term(treaty, "maximum_premium", np.inf)
        capped = most < np.inf
        room = xp.where(capped, (xp.where(capped, most, 0.0) - premium) / factor, np.inf)
        slope = share * factor * (1 - _term(treaty, "commission"))
        yield used((_least_premium(treaty) - premium) / factor), used(room), slope
