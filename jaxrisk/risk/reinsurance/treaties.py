"""What treaties pay on average, what they cost, and the capital that they save."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model, is_simulated
from jaxrisk.core.parameters import Checked, is_traced, on_host
from jaxrisk.engine.estimate import INVALID, UNREACHED
from jaxrisk.engine.question import SMALL_PART
from jaxrisk.methods.layers.value import is_large
from jaxrisk.models.reinsurance import premiums
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.schedule import arrays_for
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.figures import (
    MEAN,
    PRICING_RTOL,
    CoveredLayer,
    account_items,
    expected_items,
    layers_of,
    methods_of,
    names_of,
    remarks_of,
    tolerance,
)
from jaxrisk.risk.reinsurance.results import CapitalSaved, TreatyAccount, TreatyMeans, TreatyPremium
from jaxrisk.risk.results.result import report
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

# These add up over layers of one loss, which the premium's equation needs.
_ADDITIVE = (Mean, DistortionMeasure)


def require_cover(cover: Any) -> None:
    if not isinstance(cover, Reinsured):
        raise ValueError(
            f"Expected rk.Reinsured(model, treaties), but got a {type(cover).__name__}."
        )
    if problem := cover._problem():
        raise ValueError(problem)


class _Value(NamedTuple):
    """One or more amounts, their relative error by cause, and the method that gave them."""

    amount: Array
    errors: Array
    method: str


def _value(model: Model, measure: Measure, rtol: float) -> _Value:
    solution = EULER._allocate(model, measure, rtol, None)
    return _Value(
        on_host(solution.estimate.total)[0], on_host(solution.estimate.errors)[0], solution.method
    )


def _rescaled(errors: Array, size: Any, reference: Any) -> Array:
    """Errors relative to `size`, made relative to `reference`."""
    ratio = jnp.nan_to_num(jnp.abs(size / reference), nan=1.0, posinf=jnp.inf)
    scaled = jnp.where((errors == 0) | jnp.isinf(errors), errors, errors * ratio[..., None])
    return jax.lax.stop_gradient(scaled)


def finish(inputs: Sequence[Checked], values: Any, errors: Any, rtol: float) -> Any:
    """The values, NaN if an input is invalid, with the worst error and `ok`."""
    valid = jnp.stack([x._is_valid() for x in inputs]).all() if is_traced(inputs) else True
    errors, *fields = _judged(values, errors, valid, rtol)
    report(errors, rtol, *inputs)
    return fields


@program
def _judged(values: Any, errors: Any, valid: Any, rtol: float) -> tuple[Array, ...]:
    stacked = jnp.stack(errors)
    worst = stacked[stacked.sum(axis=1).argmax()].at[INVALID].add(jnp.where(valid, 0.0, jnp.inf))
    values = [jnp.asarray(value) * jnp.where(valid, 1.0, jnp.nan) for value in values]
    return (worst, *values, worst.sum(), worst.sum() <= rtol)


@program
def _added(amounts: Any, errors: Any) -> tuple[Array, Array]:
    amounts = jnp.stack(amounts)
    return amounts.sum(), _rescaled(jnp.stack(errors), amounts, amounts.sum()).sum(axis=0)


@program
def _less(gross: tuple[Array, Array], ceded: tuple[Array, Array]) -> tuple[Array, Array]:
    net = gross[0] - ceded[0]
    scale = jnp.maximum(jnp.abs(net), SMALL_PART * jnp.abs(gross[0]))
    errors = sum(_rescaled(errors, amount, scale) for amount, errors in (gross, ceded))
    return net, jnp.asarray(errors).at[UNREACHED].add(jnp.where(jnp.isnan(net), jnp.inf, 0.0))


def _values(layer: CoveredLayer, measure: Measure, rtol: float) -> _Value:
    """The values of the recovery, the reinstatement rate and a swing's premium."""
    cover, line, treaty = layer
    if treaty._has_annual_terms or treaty.swing_factor is not None or is_large(cover.model):
        request = layer.request(premiums.account(treaty).premium, measure=measure)
        valued = layer.value(request, rtol, quick=False)
        return _Value(on_host(valued.figures.loaded), valued.errors, valued.method)
    found = _value(cover._claims_ceded_to(line, treaty), measure, rtol)
    return found._replace(amount=arrays_for(found.amount).append(found.amount, np.zeros(2)))


def _price(treaty: Treaty, values: Array) -> tuple[Array, ...]:
    """The base premium, and the values of all premiums, of a swing and of the recovery."""
    recovery, reinstated, swing = values
    if treaty.swing_factor is None:
        base = recovery / (1 - premiums.term(treaty, "brokerage") + reinstated)
        return base, base * (1 + reinstated), swing, recovery
    base = premiums.account(treaty).premium.fixed
    return base, base + swing + on_host(treaty.premium) * reinstated, swing, recovery


def _simple_net(cover: Reinsured) -> Model | None:
    """The net view, unless it would cost far more than a subtraction."""
    is_layered = any(t._has_claim_terms and t._has_annual_terms for *_, t in cover._each())
    if is_layered or is_large(cover.model):
        return None
    return None if is_simulated(net := cover.net) else net


@task("valuing")
def treaty_means(cover: Reinsured, *, rtol: float | None = None) -> TreatyMeans:
    """The mean gross, ceded and net loss, before any premium.

    Args:
        cover: A model under its treaties.
        rtol: The relative error to aim for. The default suits the method, as in `allocate`.

    Returns:
        The three means, with `error` and `ok`.

    Example:
        >>> line = rk.Compound(rk.Poisson(2), rk.Constant(100))
        >>> means = rk.treaty_means(rk.Reinsured(line, rk.Treaty(attachment=40)))
        >>> print(f"{means.gross:.0f} {means.ceded:.0f} {means.net:.0f}")
        200 120 80
    """
    require_cover(cover)
    rtol = tolerance(layers := layers_of(cover), rtol)
    gross, each = _value(cover.gross, MEAN, rtol), [_values(x, MEAN, rtol) for x in layers]
    ceded, view = _added([x.amount[0] for x in each], [x.errors for x in each]), _simple_net(cover)
    net = _less(gross[:2], ceded) if view is None else _value(view, MEAN, rtol)[:2]
    values, errors = zip(gross[:2], ceded, net, strict=True)
    texts = remarks_of(cover.model), methods_of(x.method for x in each), rtol
    fields: Any = *finish([cover], values, errors, rtol), *texts
    return TreatyMeans(*fields)


@task("valuing")
def treaty_premium(
    cover: Reinsured, measure: Measure = MEAN, *, rtol: float | None = None
) -> TreatyPremium:
    """Each treaty's base premium, at which all its premiums are worth as much as its losses.

    That is `rho(recovery) / (1 - brokerage + rho(reinstatement rate))`, where rho is `measure`. It
    is what must be left after any commission. A swing-rated treaty's terms fix its premium, so it
    is valued and not solved for: `base` is that of a year with no recovery.

    Args:
        cover: A model under its treaties.
        measure: `Mean()` for the pure premium, or a distortion for a loaded one.
        rtol: The relative error to aim for. The default suits the method, as in `allocate`.

    Returns:
        The premiums, with an entry for each treaty of a list or a dict.

    Example:
        >>> terms = {"premium": 0, "minimum_premium": 50, "maximum_premium": 150}
        >>> layer = rk.Treaty(attachment=40, limit=60, swing_factor=1.25, **terms)
        >>> line = rk.Compound(rk.Poisson(1), rk.Constant(100))
        >>> print(f"{rk.treaty_premium(rk.Reinsured(line, layer)).total:.4f}")
        85.6211
    """
    require_cover(cover)
    require_method(measure)
    if not isinstance(measure, _ADDITIVE) or measure._batch_shape:
        raise ValueError(
            "A treaty is priced by one measure that adds up over layers: Mean(), or a "
            f"distortion such as ProportionalHazard, with plain numbers. It got {measure!r:.80}."
        )
    rtol = tolerance(layers := layers_of(cover), rtol)
    found = [_values(layer, measure, rtol) for layer in layers]
    prices = [_price(layer.treaty, x.amount) for layer, x in zip(layers, found, strict=True)]
    values = prices[0] if isinstance(cover.treaties, Treaty) else list(zip(*prices, strict=True))
    errors = [x.errors for x in found]
    base, total, swing, recovery, error, ok = finish((cover, measure), values, errors, rtol)
    texts = remarks_of(cover.model), methods_of(x.method for x in found), rtol
    return TreatyPremium(base, total, error, ok, names_of(cover), swing, recovery, *texts)


@task("valuing")
def treaty_account(cover: Reinsured, *, rtol: float | None = None) -> TreatyAccount:
    """The expected value of each item in each treaty's yearly account, at its own `premium`.

    Args:
        cover: A model under its treaties. One without a premium costs nothing.
        rtol: The relative error to aim for; by default 1e-4, or more for a sampled model. An
            item's error is relative to the recoveries, if those are larger.

    Returns:
        The recoveries, premiums and commissions, with an entry for each treaty.

    Example:
        >>> treaty = rk.Treaty(share=0.5, premium=100, commission=0.2, profit_commission=0.25)
        >>> years = rk.YearTable([40.0, 120.0, 200.0, 240.0])
        >>> account = rk.treaty_account(rk.Reinsured(years, treaty))
        >>> print(f"{account.recoveries[0]:.0f} {account.profit_commission[0]:.0f}")
        75 5
    """
    require_cover(cover)
    rtol, rows, found = tolerance(layers_of(cover), rtol, PRICING_RTOL), [], []
    for layer in layers_of(cover):
        found.append(layer.value(layer.request(*account_items(layer.treaty)), rtol))
        rows.append(expected_items(layer.treaty, found[-1].figures.means))
    values = [[row[name] for row in rows] for name in rows[0]]
    *values, error, ok = finish([cover], values, [x.errors for x in found], rtol)
    items = dict(zip(rows[0], values, strict=True))
    method, note = methods_of(x.method for x in found), remarks_of(cover.model)
    texts = {"names": names_of(cover), "note": note, "method": method}
    return TreatyAccount(**items, **texts, error=error, ok=ok, rtol=rtol)


def capital_saved(
    cover: Reinsured, measure: Measure, rule: Rule = EULER, *, rtol: float | None = None
) -> CapitalSaved:
    """The capital of the gross model less that of the net one, before any premium.

    Args:
        cover: A model under its treaties.
        measure: The risk measure that sets the capital.
        rule: How the capital is allocated to the lines.
        rtol: The relative error to aim for, in each of the two allocations.

    Returns:
        Both allocations, and their differences.

    Example:
        >>> cover = rk.Reinsured(rk.YearTable([10.0, 20.0, 30.0, 100.0]), rk.Treaty(share=0.4))
        >>> print(f"{rk.capital_saved(cover, rk.TVaR(0.5)).total:.0f}")
        26
    """
    require_cover(cover)
    net = allocate(cover.net, measure, rule, rtol=rtol)
    return CapitalSaved(allocate(cover.gross, measure, rule, rtol=rtol), net)
