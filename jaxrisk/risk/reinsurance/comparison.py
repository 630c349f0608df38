"""Candidate programmes side by side: what each costs on average, and the capital that it saves."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import as_float_array, is_traced, on_host, replace
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.results import as_frame, as_table
from jaxrisk.risk.reinsurance.treaties import treaty_premium
from jaxrisk.risk.results.result import Result, Table, describe, require_model
from jaxrisk.runtime.tiers import task

MAX_PROGRAMMES = 256


class Programmes(Result):
    """For each of `names`, the mean and the capital of the year's whole cost, premiums included.

    `error` is the largest relative error of those and of the gross figures, so a small `cost` or
    `saved` has fewer correct digits.
    """

    mean: Array
    capital: Array
    gross_mean: Array
    gross_capital: Array
    error: Array
    ok: Array
    _measure: Measure
    names: tuple[str, ...] = eqx.field(static=True)
    note: str = eqx.field(static=True)

    @property
    def cost(self) -> Array:
        """The expected premiums, less the expected commissions and recoveries."""
        return on_host(self.mean) - on_host(self.gross_mean)

    @property
    def saved(self) -> Array:
        """The fall in capital, once the premiums have been paid."""
        return on_host(self.gross_capital) - on_host(self.capital)

    @property
    def cost_of_capital(self) -> Array:
        """`cost / saved`, or NaN where no capital is saved."""
        xp, saves = jnp if is_traced(self) else np, self.saved > 0
        return on_host(xp.where(saves, self.cost / xp.where(saves, self.saved, 1.0), np.nan))

    @property
    def efficient(self) -> Array:
        """Whether no other candidate, nor buying nothing, is as good in both and better in one."""
        xp = jnp if is_traced(self) else np
        dearer = self.cost[:, None] - xp.append(self.cost, 0.0)
        weaker = xp.append(self.saved, 0.0) - self.saved[:, None]
        return ~((dearer >= 0) & (weaker >= 0) & (dearer + weaker > 0)).any(axis=1)

    def _columns(self) -> tuple[str, Any, dict[str, Any]]:
        names = "cost", "capital", "saved", "cost_of_capital"
        return "programme", self.names, {name: getattr(self, name) for name in names}

    def to_pandas(self) -> Any:
        return as_frame(*self._columns()).assign(efficient=self.efficient)

    def _table(self) -> Table:
        title = f"Programmes under {describe(self._measure)}"
        title, header, rows, footer = as_table(title, *self._columns(), self)
        return title, header, rows, f"{footer} {self.note}".rstrip()


def _priced(name: str, cover: Reinsured, pricing: Measure | None, rtol: float) -> tuple[Any, Any]:
    """The cover with a premium in every treaty, and the pricing if there was any."""
    unpriced = [label for label, _, treaty in cover._each() if treaty.premium is None]
    if not unpriced:
        return cover, None
    if pricing is None:
        raise ValueError(
            f"In the programme {name!r}, {unpriced[0]} has no premium. Give it one, or pass a "
            "measure to price it with, such as pricing=rk.ProportionalHazard(0.8)."
        )
    prices = treaty_premium(cover, pricing, rtol=rtol)
    bases, towers = iter(on_host(prices.base).ravel()), {}
    for _, line, treaty in cover._each():
        base = as_float_array(next(bases))
        priced = replace(treaty, premium=base) if treaty.premium is None else treaty
        towers.setdefault(line, []).append(priced)
    return Reinsured(cover.model, towers.get(None, towers)), prices


def _result(name: str, model: Model, given: Any, pricing: Any, rtol: float) -> tuple[Model, Any]:
    if isinstance(given, Model):
        return given, None
    cover = given if isinstance(given, Reinsured) else Reinsured(model, given)
    cover, prices = _priced(name, cover, pricing, rtol)
    return cover.result, prices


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
    rtol: float = 1e-4,
) -> Programmes:
    """Each programme's expected cost, beside the capital that it saves under `measure`.

    A programme is what `Reinsured` takes as `treaties`, or a model of the year's whole cost. A
    treaty without a `premium` gets the one that `treaty_premium` gives under `pricing`.
    """
    require_model(model)
    require_method(measure)
    _require_programmes(programmes)
    if measure._batch_shape:
        raise ValueError("Programmes are compared under one measure, not a vector of them.")
    rtol, names = check_rtol(rtol), tuple(map(str, programmes))
    built = [_result(str(k), model, given, pricing, rtol) for k, given in programmes.items()]
    views = [model, *(view for view, _ in built)]
    means, capitals = ([allocate(x, how, rtol=rtol) for x in views] for how in (Mean(), measure))
    everything = [*means, *capitals, *(prices for _, prices in built if prices is not None)]
    xp = jnp if is_traced(everything) else np
    mean, capital = (xp.array([x.total for x in column]) for column in (means, capitals))
    error = xp.array([x.error for x in everything]).max()
    # Infinite figures on both sides leave no difference to give.
    defined = (xp.isfinite(mean).all()) & (xp.isfinite(capital[0]) | xp.isfinite(capital[1:]).all())
    notes = dict.fromkeys(x._remark for x in capitals)
    values = mean[1:], capital[1:], mean[0], capital[0], error, (error <= rtol) & defined
    fields: Any = *jax.device_put(values), measure, names, " ".join(filter(None, notes))
    return Programmes(*fields)
