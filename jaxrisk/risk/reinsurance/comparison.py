"""Candidate programmes side by side: what each costs on average, and the capital that it saves."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import Checked, as_float_array, is_traced, on_host, replace
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.schedule import arrays_for
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.figures import PRICING_RTOL, layers_of, methods_of, tolerance
from jaxrisk.risk.reinsurance.results import TreatyAccount, as_frame, as_table
from jaxrisk.risk.reinsurance.treaties import treaty_account, treaty_premium
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import Result, Table, describe, require_model
from jaxrisk.runtime.tiers import task

MAX_PROGRAMMES = 256


class Programmes(Result):
    """Candidate programmes compared. Each array has an entry for each of `names`.

    Attributes:
        mean: The mean of the year's whole cost, premiums included.
        capital: The measure of that cost. It includes the mean.
        gross_mean: The mean with no reinsurance.
        gross_capital: The measure with no reinsurance.
        premium: The expected premiums, less commissions; NaN if the treaties are not known.
        recoveries: The expected recoveries; likewise.
        error: The largest relative error of those, so a small `cost` or `saved` has fewer digits.
        ok: Whether that is within `rtol`, and every `cost` and `saved` is defined.
        note: What a user should know, such as a premium below the expected recovery.
        method: The methods that gave the capitals.
    """

    mean: Array
    capital: Array
    gross_mean: Array
    gross_capital: Array
    premium: Array
    recoveries: Array
    error: Array
    ok: Array
    _measure: Measure
    names: tuple[str, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    @property
    def cost(self) -> Array:
        """The expected premiums, less the expected commissions and recoveries."""
        xp, is_finite = arrays_for(self), on_host(self.gross_mean) < np.inf
        by_means = _difference(self.mean, self.gross_mean)
        return xp.where(is_finite, by_means, _difference(self.premium, self.recoveries))

    @property
    def saved(self) -> Array:
        """The fall in capital, once the premiums have been paid."""
        return _difference(self.gross_capital, self.capital)

    @property
    def cost_of_capital(self) -> Array:
        """`cost / saved`, or NaN where no capital is saved or the cost is infinite."""
        xp, saves = arrays_for(self), (self.saved > 0) & (abs(self.cost) < np.inf)
        return on_host(xp.where(saves, self.cost / xp.where(saves, self.saved, 1.0), np.nan))

    @property
    def efficient(self) -> Array:
        """Whether no other candidate, nor buying nothing, is as good in both and better in one."""
        xp, cost, saved = arrays_for(self), self.cost[:, None], self.saved[:, None]
        costs, savings = xp.append(cost, 0.0), xp.append(saved, 0.0)
        is_beaten = (costs <= cost) & (savings >= saved) & ((costs < cost) | (savings > saved))
        return ~is_beaten.any(axis=1)

    def _columns(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def to_pandas(self) -> Any:
        """A row for each programme, with all the digits."""
        names = "cost", "capital", "saved", "cost_of_capital", "efficient", "premium", "recoveries"
        return as_frame("programme", self.names, self._columns(*names))

    def _table(self) -> Table:
        own = self._columns("premium", "recoveries", "cost", "capital", "saved", "cost_of_capital")
        gross = dict.fromkeys(own, 0.0) | {"capital": self.gross_capital, "cost_of_capital": np.nan}
        columns = {name: np.append(gross[name], column) for name, column in own.items()}
        title = f"Programmes under {describe(self._measure)}; capital includes the mean"
        return as_table(title, "programme", ("gross", *self.names), columns, self)


def _difference(first: Array, second: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return on_host(first) - on_host(second)


def _priced(
    name: str, cover: Reinsured, pricing: Measure | None, rtol: float | None
) -> tuple[Any, Any]:
    """The cover with a premium in every treaty, and the pricing if there was any."""
    unpriced = [label for label, _, treaty in cover._each() if treaty.premium is None]
    if not unpriced:
        return cover, None
    if pricing is None:
        raise ValueError(
            f"In the programme {name!r}, {unpriced[0]} has no premium. Give it one, or pass a "
            "measure to price it with, such as pricing=rk.ProportionalHazard(0.8)."
        )
    prices = treaty_premium(cover, pricing, rtol=tolerance(layers_of(cover), rtol, PRICING_RTOL))
    bases, towers = iter(on_host(prices.base).ravel()), {}
    for _, line, treaty in cover._each():
        base = as_float_array(next(bases))
        priced = replace(treaty, premium=base) if treaty.premium is None else treaty
        towers.setdefault(line, []).append(priced)
    return Reinsured(cover.model, towers.get(None, towers)), prices


def _result(
    name: str, model: Model, given: Any, pricing: Any, rtol: float | None
) -> tuple[Model, Any, Any]:
    """The year's whole cost; the cover that it comes from, if that is known; and any pricing."""
    if isinstance(given, Model):
        origin = origin_of(given)
        return given, origin.cover if origin and origin.side == "result" else None, None
    cover = given if isinstance(given, Reinsured) else Reinsured(model, given)
    cover, prices = _priced(name, cover, pricing, rtol)
    return cover.result, cover, prices


def _inuring(model: Checked) -> Iterator[Reinsured]:
    """The covers whose views a model is made of."""
    if (origin := origin_of(model)) and isinstance(origin.cover, Reinsured):
        yield origin.cover
        model = origin.cover
    for _, child in model._children():
        yield from _inuring(child)


def _remarks(result: Programmes, accounts: list[list[TreatyAccount]]) -> Iterator[str]:
    for name, own in zip(result.names, accounts, strict=True):
        for account in own:
            # Round-off must not put a pure premium below its own recovery.
            is_cheap = account.net_premium < on_host(account.recoveries) * (1 - PRICING_RTOL)
            for index in np.flatnonzero(is_cheap)[:1]:
                paid, recovered = (
                    number(x[index]) for x in (account.net_premium, account.recoveries)
                )
                yield (
                    f"In {name!r}, {account.names[index]} costs {paid}, less than its expected "
                    f"recovery of {recovered}: check the premium and the model."
                )
    if np.isnan(result.cost).any():
        yield "The gross mean is infinite, so a cost is known only from a programme's treaties."
    if np.isnan(result.saved).any():
        yield "The capital is infinite both gross and net, so none is saved. VaR is always finite."


def _require_programmes(programmes: Any) -> None:
    is_list = isinstance(programmes, Mapping) and 1 <= len(programmes) <= MAX_PROGRAMMES
    kinds = Treaty | Reinsured | Model | Mapping | list | tuple
    if not (is_list and all(isinstance(x, kinds) for x in programmes.values())):
        raise ValueError(
            f"programmes must be a dict of 1 to {MAX_PROGRAMMES} names, each with the treaties "
            f"that Reinsured would take, but is {programmes!r:.80}."
        )


@task("comparing programmes")
def compare_programmes(
    model: Model,
    programmes: Mapping[str, Any],
    measure: Measure,
    *,
    pricing: Measure | None = None,
    rtol: float | None = None,
) -> Programmes:
    """Each programme's expected cost, beside the capital that it saves under `measure`.

    Args:
        model: The gross losses.
        programmes: Up to 256 names, each with what `Reinsured` takes as `treaties`, a `Reinsured`,
            or a model of the year's whole cost.
        measure: The risk measure that sets the capital.
        pricing: The measure under which `treaty_premium` prices any treaty without a `premium`.
        rtol: The relative error to aim for, in each mean and capital; by default 1e-4, or more for
            a sampled model.

    Returns:
        The premiums, recoveries, cost and capital of each.

    Example:
        >>> line = rk.Compound(rk.Poisson(1), rk.SingleParameterPareto(0.9, 40))
        >>> layer = rk.Treaty(attachment=40, limit=60, premium=50)
        >>> print(f"{rk.compare_programmes(line, {'60 xs 40': layer}, rk.VaR(0.9)).cost[0]:.3f}")
        11.617
    """
    require_model(model)
    require_method(measure)
    _require_programmes(programmes)
    if measure._batch_shape:
        raise ValueError("Programmes are compared under one measure, not a vector of them.")
    names = tuple(map(str, programmes))
    built = [_result(str(k), model, given, pricing, rtol) for k, given in programmes.items()]
    views = [model, *(view for view, _, _ in built)]
    rtol = max(PRICING_RTOL * (rtol is None), *(tolerance_for(x, rtol) for x in views))
    means, capitals = ([allocate(x, how, rtol=rtol) for x in views] for how in (Mean(), measure))
    accounts = [
        [treaty_account(x, rtol=rtol) for x in (cover, *_inuring(cover.model))] if cover else []
        for _, cover, _ in built
    ]
    everything = [*means, *capitals, *(prices for *_, prices in built if prices is not None)]
    everything += [account for own in accounts for account in own]
    xp = arrays_for(everything)
    mean, capital = (xp.array([x.total for x in column]) for column in (means, capitals))
    premium, recoveries = (
        xp.array(
            [
                sum(on_host(getattr(x, item)).sum() for x in own) if own else np.nan
                for own in accounts
            ]
        )
        for item in ("net_premium", "recoveries")
    )
    error = xp.array([x.error for x in everything]).max()
    values = mean[1:], capital[1:], mean[0], capital[0], premium, recoveries, error, error <= rtol
    method = methods_of(x.method for x in capitals)
    fields: Any = *jax.device_put(values), measure, names, "", method, rtol
    result = Programmes(*fields)
    notes = [
        *(x._remark for x in capitals),
        *(() if is_traced(result) else _remarks(result, accounts)),
    ]
    is_defined = ~(xp.isnan(result.cost) | xp.isnan(result.saved)).any()
    note = " ".join(filter(None, dict.fromkeys(notes)))
    return replace(result, ok=jax.device_put(on_host(result.ok) & is_defined), note=note)
