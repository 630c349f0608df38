"""The table of priced layers."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxrisk.core.parameters import on_host
from jaxrisk.models.reinsurance.schedule import arrays_for
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.reinsurance.results import ExpectedItems, as_frame, cell, footer_of
from jaxrisk.risk.results.result import Table

_SHARES = ("attaches", "exhausts", "loss_on_line", "rate_on_line")


def as_percent(share: float) -> str:
    if np.isnan(share):
        return cell(share)
    return f"{share:.2%}" if not 0 < share < 1e-3 else f"{100 * share:.2g}%"


class LayerTable(ExpectedItems):
    """Layers priced by `layer_table`. Each array has an entry for each of `names`.

    It also has the expected items of `TreatyAccount`. They are at `premium`, which is the treaty's
    own if it has one, and otherwise the technical premium.

    Attributes:
        attachment: The layer's attachment, or a stop loss's aggregate deductible.
        limit: The layer's width, or a stop loss's aggregate limit.
        share: The part of the layer that is placed.
        claims: The expected number of claims that pass the attachment in a year.
        sd: The standard deviation of the yearly payment.
        attaches: The chance of any payment in a year.
        exhausts: The chance that the whole annual cover is used; 0 if that is unlimited.
        return_period_loss: The yearly payment that is passed once in `return_period` years.
        technical_premium: The base premium that the pricing asks for, after the credit for
            reinstatement premiums and with brokerage. It is net of any commission.
    """

    attachment: Array
    limit: Array
    share: Array
    claims: Array
    sd: Array
    attaches: Array
    exhausts: Array
    return_period_loss: Array
    technical_premium: Array
    return_period: Array
    _layers: tuple[Treaty, ...]
    _basis: str = eqx.field(static=True)

    @property
    def mean(self) -> Array:
        """The expected yearly payment."""
        return self.recoveries

    def _on_line(self, amounts: Array) -> Array:
        xp, limit, share = arrays_for(self), on_host(self.limit), on_host(self.share)
        has_line = (limit > 0) & (limit < np.inf) & (share > 0)
        line = xp.where(has_line, limit, 1.0) * xp.where(has_line, share, 1.0)
        return xp.where(has_line, on_host(amounts) / line, np.nan)

    @property
    def loss_on_line(self) -> Array:
        """`mean / (share * limit)`; NaN for a layer with no limit."""
        return self._on_line(self.mean)

    @property
    def rate_on_line(self) -> Array:
        """`premium / (share * limit)`; NaN for a layer with no limit."""
        return self._on_line(self.premium)

    @property
    def payback(self) -> Array:
        """`1 / rate_on_line`: the years of premium that pay for one full loss."""
        xp, rate = arrays_for(self), self.rate_on_line
        return xp.where(rate == 0, np.inf, 1 / xp.where(rate == 0, 1.0, rate))

    def _losses(self) -> dict[str, Array]:
        names = "claims", "mean", "sd", "attaches", "exhausts", "return_period_loss", "loss_on_line"
        return {name: getattr(self, name) for name in names}

    def _prices(self) -> dict[str, Array]:
        names = "technical_premium", "premium", "rate_on_line", "payback"
        return (
            {name: getattr(self, name) for name in names} | self._items() | {"margin": self.margin}
        )

    def to_pandas(self) -> Any:
        """A row for each layer and a column for each figure, with all their digits."""
        return as_frame("layer", self.names, self._losses() | self._prices())

    def _table(self) -> Table:
        columns = {name: np.asarray(x) for name, x in (self._losses() | self._prices()).items()}
        # A margin of 0 would show its round-off.
        is_nil = np.abs(self.margin) <= 1e-9 * np.asarray(self.mean)
        columns["margin"] = np.where(is_nil, 0.0, self.margin)
        labels = {"return_period_loss": f"1 in {float(self.return_period):,.6g}"}
        rows = [
            [labels.get(name, name), *map(as_percent if name in _SHARES else cell, x)]
            for name, x in columns.items()
        ]
        return f"Layers priced by {self._basis}", ["", *self.names], rows, footer_of(self)
