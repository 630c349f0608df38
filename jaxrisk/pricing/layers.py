"""Pricing a list of layers on one model."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxrisk.core.domains import NONNEGATIVE, Domain
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, is_traced, known, on_host
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.methods.layers.read import LayerFigures
from jaxrisk.models.reinsurance import premiums
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.schedule import arrays_for
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.pricing.layer_results import LayerTable
from jaxrisk.risk.allocate import require_method
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.measures.tail import ConstantCostOfCapital
from jaxrisk.risk.reinsurance.figures import (
    MEAN,
    PRICING_RTOL,
    CoveredLayer,
    account_items,
    expected_items,
    methods_of,
    remarks_of,
    tolerance,
)
from jaxrisk.risk.reinsurance.treaties import finish
from jaxrisk.risk.results.result import describe, require_model
from jaxrisk.runtime.tiers import task

MAX_LAYERS = 256
_YEARS = Domain(
    lambda x: (x > 1) & (x <= 1e6),
    "above 1 and at most a million years",
    lambda x: f"For a level of {x:g}, write {1 / (1 - x):.6g}." if 0 < x < 1 else "",
)

GivenLayers = Mapping[str, Treaty] | Sequence[Treaty] | Treaty


def _default_name(treaty: Treaty, index: int) -> str:
    terms = known(treaty._claim_layer if treaty._has_claim_terms else treaty._annual_layer)
    if terms is None:
        return f"layer_{index}"
    return f"{'unlimited' if terms[1] == np.inf else f'{terms[1]:,.12g}'} xs {terms[0]:,.12g}"


def named_layers(layers: GivenLayers) -> dict[str, Treaty]:
    """Each layer under its key in a dict, or else its own name, or else its terms."""
    given = [layers] if isinstance(layers, Treaty) else layers
    treaties = list(given.values()) if isinstance(given, Mapping) else given
    is_list = isinstance(treaties, Sequence) and 1 <= len(treaties) <= MAX_LAYERS
    if not (is_list and all(isinstance(treaty, Treaty) for treaty in treaties)):
        raise ValueError(
            f"layers must be a dict of 1 to {MAX_LAYERS} names, each with a Treaty, but is "
            f"{layers!r:.80}."
        )
    names = [treaty.name or _default_name(treaty, i) for i, treaty in enumerate(treaties)]
    names = list(map(str, given)) if isinstance(given, Mapping) else names
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"Two layers are named {twice[0]!r}. Give each its own name.")
    return dict(zip(names, treaties, strict=True))


def _require_pricing(pricing: Measure, sd_load: Parameter) -> None:
    require_method(pricing)
    if (
        not isinstance(pricing, Mean | DistortionMeasure | ConstantCostOfCapital)
        or pricing._batch_shape
    ):
        raise ValueError(
            "pricing must be Mean(), a distortion such as Wang(0.3), or ConstantCostOfCapital, "
            f"with plain numbers, but is {pricing!r:.80}. For a multiple of the standard "
            "deviation, give sd_load."
        )
    if sd_load is not None and not isinstance(pricing, Mean):
        raise ValueError("sd_load is a load on the mean, so leave pricing out.")


def _root(variance: Parameter) -> Parameter:
    """With a finite derivative at 0."""
    xp = arrays_for(variance)
    return xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), 0.0)


def _by_deviation(
    mean: Parameter, income: Parameter, covariance: Parameter, load: Parameter
) -> Parameter:
    """The P at which `P income - mean` is `load` deviations of the result (Sundt 1991).

    The result is the recovery less P times the reinstatement rate, so this is a quadratic.
    """
    xp, ((variance, shared), (_, own)) = arrays_for((mean, income, covariance, load)), covariance
    is_endless = variance == np.inf
    variance, mean = (xp.where(is_endless, 0.0, x) for x in (variance, mean))
    at_mean = income**2 * variance - 2 * income * mean * shared + mean**2 * own
    spread = _root(at_mean - load**2 * (variance * own - shared**2))
    leading = income**2 - load**2 * own
    premium = (income * mean - load**2 * shared + load * spread) / xp.where(
        leading > 0, leading, np.nan
    )
    return xp.where(is_endless, np.inf, premium)


def _technical_premium(
    treaty: Treaty, figures: LayerFigures, pricing: Measure, sd_load: Parameter
) -> Parameter:
    values = on_host(figures.loaded)[:2]
    if isinstance(pricing, ConstantCostOfCapital):
        rate = on_host(pricing.rate)
        values = (values + rate * on_host(figures.quantiles)[:, -1]) / (1 + rate)
    income = 1 - premiums.term(treaty, "brokerage") + values[1]
    if sd_load is None:
        return values[0] / income
    return _by_deviation(values[0], income, on_host(figures.covariance), on_host(sd_load))


def _row(treaty: Treaty, figures: LayerFigures, technical: Parameter) -> dict[str, Parameter]:
    xp, (low, width) = arrays_for(treaty), map(on_host, treaty._claim_layer)
    start, cover = map(on_host, treaty._annual_layer)
    is_annual = (low == 0) & (width == np.inf)
    attaches, exhausts = on_host(figures.chances) * (on_host(treaty.share) > 0) * (width > 0)
    return expected_items(treaty, figures.means, technical) | {
        "attachment": xp.where(is_annual, start, low),
        "limit": xp.where(is_annual, cover, width),
        "share": on_host(treaty.share),
        "claims": figures.claims,
        "sd": _root(on_host(figures.covariance)[0, 0]),
        "attaches": attaches * (cover > 0),
        "exhausts": exhausts * (cover < np.inf),
        "return_period_loss": on_host(figures.quantiles)[0, 0],
        "technical_premium": technical,
    }


def _remarks(names: Sequence[str], rows: list[dict[str, Parameter]]) -> list[str]:
    if (rows := known(rows)) is None:
        return []
    pairs = list(zip(names, rows, strict=True))
    remarks = [f"No claim reaches {name!r}." for name, row in pairs if row["claims"] == 0]
    return remarks + [
        f"No premium for {name!r} earns that load, as its reinstatement premiums vary too much."
        for name, row in pairs
        if np.isnan(row["technical_premium"])
    ]


@task("pricing layers")
def layer_table(
    model: Model,
    layers: GivenLayers,
    *,
    pricing: Measure = MEAN,
    sd_load: Parameter = None,
    return_period: Parameter = 100,
    rtol: float | None = None,
) -> LayerTable:
    """The yearly payment of each layer, and its price. Each is valued alone, so they may overlap.

    The technical premium is the base premium at which all of a layer's premiums, less brokerage,
    are worth as much as its payment: `rho(payment) / (1 - brokerage + rho(reinstatement rate))`.

    Args:
        model: The gross claims, such as a `risk_profile` or a fitted line.
        layers: A dict of up to 256 names, each with a `Treaty`; or a list of treaties.
        pricing: The measure rho: `Mean()`, a distortion such as `Wang(0.3)`, or
            `ConstantCostOfCapital(rate, level)`.
        sd_load: In place of `pricing`, the reinsurer's expected profit as a multiple of the
            standard deviation of its result, reinstatement premiums included.
        return_period: The N of the 1-in-N loss.
        rtol: The relative error to aim for; by default 1e-4, or more for a sampled model.

    Returns:
        Each figure as an array, in the order of `names`.

    Example:
        >>> line = rk.Compound(rk.Poisson(1), rk.SingleParameterPareto(1.2, 10))
        >>> layer = rk.Treaty(attachment=20, limit=30, reinstatements=1, reinstatement_rates=1)
        >>> table = rk.layer_table(line, {"30 xs 20": layer})
        >>> print(f"{table.mean[0]:.3f} {table.premium[0]:.3f} {table.attaches[0]:.3f}")
        7.237 5.943 0.353
    """
    require_model(model)
    _require_pricing(pricing, sd_load)
    layers = named_layers(layers)
    years = on_host(checked_argument("return_period", return_period, _YEARS))
    sd_load = None if sd_load is None else checked_argument("sd_load", sd_load, NONNEGATIVE)
    if np.shape(years) or np.shape(sd_load):
        raise ValueError("return_period and sd_load must each be one number.")
    tail_chances = [1 / years]
    if isinstance(pricing, ConstantCostOfCapital):
        tail_chances.append(1 - on_host(pricing.level))
    covered = [CoveredLayer(Reinsured(model, x), None, x) for x in layers.values()]
    rtol, rows, found = tolerance(covered, rtol, PRICING_RTOL), [], []
    if problem := next(filter(None, (x._problem() for x in (model, *layers.values()))), None):
        raise ValueError(problem)
    for layer, treaty in zip(covered, layers.values(), strict=True):
        request = layer.request(*account_items(treaty), measure=pricing, tail_chances=tail_chances)
        found.append(valued := layer.value(request, rtol))
        technical = _technical_premium(treaty, valued.figures, pricing, sd_load)
        rows.append(_row(treaty, valued.figures, technical))
    columns = [[row[name] for row in rows] for name in rows[0]]
    inputs = model, pricing, *layers.values()
    *columns, error, ok = finish(inputs, columns, [x.errors for x in found], rtol)
    fields = dict(zip(rows[0], columns, strict=True))
    basis = "" if is_traced((pricing, sd_load)) else describe(pricing)
    basis += f" and {sd_load:g} standard deviations" if basis and sd_load is not None else ""
    note = " ".join(filter(None, [remarks_of(model), *_remarks(tuple(layers), rows)]))
    return LayerTable(
        **fields,
        error=error,
        ok=on_host(ok) & (on_host(fields["technical_premium"]) >= 0).all(),
        return_period=years,
        names=tuple(layers),
        note=note,
        method=methods_of(x.method for x in found),
        rtol=rtol,
        _layers=tuple(layers.values()),
        _basis=basis,
    )
