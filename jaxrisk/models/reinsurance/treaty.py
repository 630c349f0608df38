"""The terms of one reinsurance treaty."""

import math
from collections.abc import Iterator
from typing import Any, Literal

import equinox as eqx
import numpy as np

from jaxrisk.core.domains import LIMIT, NONNEGATIVE, POSITIVE, PROBABILITY, Domain
from jaxrisk.core.parameters import Checked, Condition, Parameter, is_traced, on_host, parameter
from jaxrisk.models.reinsurance import premiums

# What a view counts: the recoveries, the loss less them, or that and the premiums that vary.
Side = Literal["ceded", "net", "result"]
SIDES = ("ceded", "net", "result")
MAX_REINSTATEMENTS = 100
_MULTIPLE = Domain(
    lambda x: (x >= 0) & (x <= 10),
    "from 0 to 10 times the base premium",
    lambda x: f"If that is a percentage, write {x / 100:.12g}." if 10 < x <= 1000 else "",
)


def _binds(term: Any, neutral: float) -> bool:
    """A traced term counts even at its neutral value, where it still has a derivative."""
    return term is not None and (is_traced(term) or float(term) != neutral)


def _flag(given: bool | None) -> bool | None:
    """False is kept as None, as for any term that is left out."""
    if given not in (None, True, False):
        raise ValueError(f"Treaty: per_event must be True or False, but is {given!r:.80}.")
    return True if given else None


def _name(given: str | None) -> str | None:
    if given is not None and not (isinstance(given, str) and given.strip()):
        raise ValueError(f"Treaty: name must be some text, but is {given!r:.80}.")
    return given


class Treaty(Checked):
    """Pays `share * min(max(C - aggregate_deductible, 0), aggregate_limit)` in a year.

    `C` is the sum over claims of `min(max(X - attachment, 0), limit)`. A term that is left out
    does not apply: `share` alone is a quota share, and aggregate terms alone are a stop loss.
    Premiums and commissions count in `Reinsured.result`, and not in `ceded` or `net`.

    Args:
        attachment: What each claim must pass before the layer pays.
        limit: The most that the layer pays on one claim. It is a width, not a top.
        share: The part of the layer that is placed. Other amounts of cover are for 100%.
        aggregate_deductible: What the layer's yearly sum must pass before the treaty pays.
        aggregate_limit: The most that the layer pays in a year.
        reinstatements: Makes the aggregate limit `(1 + reinstatements) * limit`.
        reinstatement_rates: Each reinstatement's price as a multiple of `premium`, pro rata to
            the cover that it restores: one rate for all, or one for each.
        per_event: Whether X is an event's loss, summed over the lines that it hits.
        premium: The base premium, for the share. Loss ratios are taken of it.
        commission: The part of the premium that comes back.
        sliding_scale: In place of `commission`, pairs of a loss ratio and its commission.
        swing_factor: Makes the premium `premium + swing_factor * recoveries`.
        minimum_premium: The least premium under a swing.
        maximum_premium: The greatest premium under a swing.
        corridor: Two loss ratios, between which the cedant takes the losses back.
        corridor_share: The part of the corridor that the cedant takes back; all, if left out.
        profit_commission: The part of the reinsurer's profit that comes back. The profit is the
            premiums less recoveries, commission, brokerage and `expense_allowance`, if positive.
        expense_allowance: The part of the premium that the profit allows for the reinsurer's
            own expenses.
        brokerage: The part of the premium that the reinsurer pays to the broker.
        name: What tables call this treaty.

    Example:
        >>> layer = rk.Treaty(attachment=40, limit=60, name="60 xs 40")
        >>> line = rk.Compound(rk.Poisson(0.5), rk.Constant(70))
        >>> print(f"{rk.treaty_means(rk.Reinsured(line, layer)).ceded:.2f}")
        15.00
    """

    attachment: Parameter = parameter(NONNEGATIVE, default=None, kw_only=True)
    limit: Parameter = parameter(LIMIT, default=None, kw_only=True)
    share: Parameter = parameter(PROBABILITY, default=1.0, kw_only=True)
    aggregate_deductible: Parameter = parameter(NONNEGATIVE, default=None, kw_only=True)
    aggregate_limit: Parameter = parameter(LIMIT, default=None, kw_only=True)
    reinstatements: int | None = eqx.field(static=True, default=None, kw_only=True)
    reinstatement_rates: Parameter = parameter(_MULTIPLE, rank=1, default=None, kw_only=True)
    per_event: bool | None = eqx.field(static=True, default=None, kw_only=True, converter=_flag)
    premium: Parameter = parameter(NONNEGATIVE, default=None, kw_only=True)
    commission: Parameter = parameter(PROBABILITY, default=None, kw_only=True)
    sliding_scale: Parameter = parameter(NONNEGATIVE, rank=2, default=None, kw_only=True)
    swing_factor: Parameter = parameter(POSITIVE, default=None, kw_only=True)
    minimum_premium: Parameter = parameter(NONNEGATIVE, default=None, kw_only=True)
    maximum_premium: Parameter = parameter(LIMIT, default=None, kw_only=True)
    corridor: Parameter = parameter(_MULTIPLE, rank=1, default=None, kw_only=True)
    corridor_share: Parameter = parameter(PROBABILITY, default=None, kw_only=True)
    profit_commission: Parameter = parameter(PROBABILITY, default=None, kw_only=True)
    expense_allowance: Parameter = parameter(PROBABILITY, default=None, kw_only=True)
    brokerage: Parameter = parameter(PROBABILITY, default=None, kw_only=True)
    name: str | None = eqx.field(static=True, default=None, kw_only=True, converter=_name)

    def _check_shapes(self) -> None:
        premiums.check_shapes(self)
        for name, value, _, rank in self._parameters():
            if value.ndim > rank:
                raise ValueError(
                    f"Treaty: {name} has shape {value.shape}, but a treaty is one layer. Give "
                    "Reinsured a list of treaties for a tower, or a dict of them for the lines."
                )
        if self.reinstatements is not None:
            self._check_reinstatements(self.reinstatements, self.reinstatement_rates)
        elif self.reinstatement_rates is not None:
            raise ValueError("Treaty: reinstatement_rates needs the number of reinstatements.")

    def _check_reinstatements(self, count: Any, rates: Any) -> None:
        if not isinstance(count, int | np.integer) or not 0 <= count <= MAX_REINSTATEMENTS:
            raise ValueError(
                f"Treaty: reinstatements must be a whole number from 0 to {MAX_REINSTATEMENTS}, "
                f"but is {count!r:.80}. Leave it out if they are unlimited and free."
            )
        if self.limit is None:
            raise ValueError("Treaty: reinstatements need a limit to reinstate.")
        if self.aggregate_limit is not None:
            raise ValueError(
                "Treaty: reinstatements set the aggregate limit, so leave aggregate_limit out."
            )
        if rates is None and count:
            raise ValueError("Treaty: give reinstatement_rates: 0 if they are free, 1 for 100%.")
        if rates is not None and rates.shape not in ((), (count,)):
            raise ValueError(
                f"Treaty: there are {count} reinstatements, but {len(rates)} reinstatement_rates."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield from premiums.conditions(self)
        if self.reinstatements is not None:
            limit = on_host(self.limit)
            yield Condition(
                (limit > 0) & (limit < math.inf),
                lambda: f"reinstatements need a positive and finite limit, but it is {limit}.",
            )

    @property
    def _has_claim_terms(self) -> bool:
        return _binds(self.attachment, 0) or _binds(self.limit, math.inf)

    @property
    def _has_annual_terms(self) -> bool:
        limited = self.reinstatements is not None or _binds(self.aggregate_limit, math.inf)
        return limited or _binds(self.aggregate_deductible, 0) or self.corridor is not None

    def _is_one_layer(self, side: Side) -> bool:
        """Whether all that this side does to the yearly sum is to take `_annual_layer` of it."""
        return self.corridor is None and not (side == "result" and premiums.vary(self))

    def _is_annual(self, side: Side) -> bool:
        """Whether this side of the treaty depends on the year's sum, and not claim by claim."""
        return self._has_annual_terms or (side == "result" and premiums.vary(self))

    def _bends(self, side: Side) -> tuple[Any, list[tuple[Any, Any]]]:
        """What a side takes of the layer's yearly sum: its first slope, and each change in it."""
        kept, sign = float(side != "ceded"), 1 if side == "ceded" else -1
        if not self._is_annual(side):
            return kept + sign * on_host(self.share), []
        account = premiums.account(self)
        cost = account.cost.bends() if side == "result" else []
        return kept, account.recovery.times(sign).bends() + cost

    @property
    def _claim_layer(self) -> tuple[Any, Any]:
        return _layer(self.attachment, self.limit)

    @property
    def _annual_layer(self) -> tuple[Any, Any]:
        if self.reinstatements is None:
            return _layer(self.aggregate_deductible, self.aggregate_limit)
        return _layer(self.aggregate_deductible, (1 + self.reinstatements) * on_host(self.limit))


def _layer(attachment: Any, limit: Any) -> tuple[Any, Any]:
    return 0.0 if attachment is None else attachment, math.inf if limit is None else limit
