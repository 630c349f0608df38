"""The results of valuing treaties."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.errors import import_optional
from jaxrisk.core.parameters import on_host
from jaxrisk.engine.method import FINE_RTOL
from jaxrisk.risk.reinsurance.figures import methods_of
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, accuracy, describe


def cell(value: float) -> str:
    """A figure that does not apply is left blank."""
    return "-" if np.isnan(value) else number(value)


def footer_of(result: Any) -> str:
    return f"{accuracy(result.error, result.ok, result.rtol, result.method)} {result.note}".rstrip()


def as_table(title: str, key: str, labels: Any, columns: dict[str, Any], result: Any) -> Table:
    values = np.transpose([np.ravel(column) for column in columns.values()])
    rows = [[str(label), *map(cell, row)] for label, row in zip(labels, values, strict=True)]
    return title, [key, *columns], rows, footer_of(result)


def as_frame(key: str, labels: Any, columns: dict[str, Any]) -> Any:
    pandas = import_optional("pandas", "tables")
    flat = {name: np.ravel(column) for name, column in columns.items()}
    return pandas.DataFrame(flat, index=pandas.Index(labels, name=key))


class TreatyMeans(Result):
    """Mean losses a year, before any premium.

    Attributes:
        gross: The model's own mean.
        ceded: What all the treaties pay.
        net: What is left.
        error: The largest of their relative errors.
    """

    gross: Array
    ceded: Array
    net: Array
    error: Array
    ok: Array
    note: str = eqx.field(static=True, default="")
    method: str = eqx.field(static=True, default="")
    rtol: float = eqx.field(static=True, default=FINE_RTOL)

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        return "view", ["gross", "ceded", "net"], {"mean": [self.gross, self.ceded, self.net]}

    def to_pandas(self) -> Any:
        """The printed table as a data frame, with all its digits."""
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table("Mean losses", *self._columns(), self)


class TreatyPremium(Result):
    """What a treaty's premiums are worth under a measure.

    A list or a dict of treaties gives an entry for each, in the order of `names`.

    Attributes:
        base: The premium paid at the start.
        total: The worth of all premiums: the base, the reinstatements and a swing.
        swing: What a swing adds to the base.
        recoveries: The worth of what the treaty pays. Without a swing or brokerage, it is `total`.
    """

    base: Array
    total: Array
    error: Array
    ok: Array
    names: tuple[str, ...] = eqx.field(static=True)
    swing: Array | float = 0.0
    recoveries: Array | float = np.nan
    note: str = eqx.field(static=True, default="")
    method: str = eqx.field(static=True, default="")
    rtol: float = eqx.field(static=True, default=FINE_RTOL)

    @property
    def reinstatement(self) -> Array:
        """What the reinstatement premiums are worth."""
        return jnp.where(jnp.isinf(self.total), 0.0, self.total - self.base - self.swing)

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        columns = {"base": self.base, "reinstatement": self.reinstatement}
        columns |= {"swing": self.swing} if np.any(self.swing) else {}
        columns |= {"total": self.total}
        if not np.allclose(self.recoveries, self.total, rtol=1e-12, atol=0):
            columns |= {"recoveries": self.recoveries}
        return "treaty", self.names, columns

    def to_pandas(self) -> Any:
        """The printed table as a data frame, with all its digits."""
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table("Premiums", *self._columns(), self)


class ExpectedItems(Result):
    """The items that `TreatyAccount` describes, which a table of layers has too."""

    recoveries: Array
    corridor: Array
    premium: Array
    swing_premium: Array
    reinstatement_premium: Array
    commission: Array
    profit_commission: Array
    brokerage: Array
    error: Array
    ok: Array
    names: tuple[str, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    @property
    def net_premium(self) -> Array:
        """All the premiums, less both commissions: what the cedant expects to pay."""
        premiums = sum(map(on_host, (self.premium, self.swing_premium, self.reinstatement_premium)))
        return premiums - on_host(self.commission) - on_host(self.profit_commission)

    @property
    def margin(self) -> Array:
        """The reinsurer's expected profit: `net_premium` less brokerage and recoveries."""
        return self.net_premium - on_host(self.brokerage) - on_host(self.recoveries)

    def _items(self) -> dict[str, Array]:
        """Those beyond the premium that some treaty has."""
        names = "swing_premium", "reinstatement_premium", "commission", "profit_commission"
        names += "brokerage", "corridor"
        return {name: x for name in names if np.any(x := getattr(self, name))}


class TreatyAccount(ExpectedItems):
    """The expected recoveries, premiums and commissions of each treaty, from `treaty_account`.

    Attributes:
        recoveries: What the treaty pays, after any corridor.
        corridor: What the cedant takes back in the corridor.
        premium: The premium of a year with no recovery.
        swing_premium: What a swing adds to it.
        reinstatement_premium: What reinstatements add to it.
        commission: The flat or sliding commission.
        profit_commission: The share of the reinsurer's profit that comes back.
        brokerage: What the reinsurer pays the broker.
        error: The largest estimated relative error.
        ok: Whether that is within `rtol`.
        names: The treaties' names, in the order of each array.
        note: What a user should know of the result.
        method: The methods that gave it.
    """

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        last = {"recoveries": self.recoveries, "margin": self.margin}
        return "treaty", self.names, {"premium": self.premium} | self._items() | last

    def to_pandas(self) -> Any:
        """The printed table as a data frame, with all its digits."""
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table("Expected account", *self._columns(), self)


class CapitalSaved(Result):
    """Two allocations and their difference, before any premium.

    Attributes:
        gross: The capital of the model itself.
        net: The capital of what the treaties leave.
    """

    gross: Allocation
    net: Allocation

    @property
    def total(self) -> Array:
        """The gross capital less the net."""
        return self.gross.total - self.net.total

    @property
    def names(self) -> tuple[str, ...]:
        """The lines' names."""
        return self.gross.names

    @property
    def by_line(self) -> Array:
        """The fall in each line's part. A line without a treaty may see its part rise."""
        if not self._has_lines:
            raise ValueError(
                "A stop loss joins several lines into one, so the saving has no part for each. "
                "See `gross.by_line` and `net.by_line`."
            )
        return self.gross.by_line - self.net.by_line

    @property
    def error(self) -> Array:
        """The larger of the two relative errors, so a small saving has fewer correct digits."""
        return jnp.maximum(self.gross.error, self.net.error)

    @property
    def ok(self) -> Array:
        """Whether both are `ok`, and not both infinite, which leaves no difference to give."""
        return self.gross.ok & self.net.ok & ~jnp.isnan(self.total)

    @property
    def rtol(self) -> float:
        """The looser of the two allocations' tolerances."""
        return max(self.gross._rtol, self.net._rtol)

    @property
    def note(self) -> str:
        """What a user should know of either allocation."""
        return " ".join(filter(None, dict.fromkeys([self.gross.note, self.net.note])))

    @property
    def method(self) -> str:
        """The methods that gave them."""
        return methods_of([self.gross.method, self.net.method])

    @property
    def _has_lines(self) -> bool:
        return self.gross.by_line.shape == self.net.by_line.shape

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        sides = {"gross": self.gross, "net": self.net, "saved": self}
        if np.ndim(self.total):
            return *self.gross._cases(), {name: side.total for name, side in sides.items()}
        if not self._has_lines:
            return "line", ["total"], {name: side.total for name, side in sides.items()}
        columns = {name: np.append(side.by_line, side.total) for name, side in sides.items()}
        return "line", [*self.names, "total"], columns

    def to_pandas(self) -> Any:
        """The printed table as a data frame, with all its digits."""
        return as_frame(*self._columns())

    def _table(self) -> Table:
        return as_table(" by ".join(map(describe, self.gross._method)), *self._columns(), self)
