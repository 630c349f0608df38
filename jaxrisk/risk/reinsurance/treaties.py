"""What treaties pay on average, what they cost, and the capital that they save."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.lattice.accuracy.estimate import INVALID, UNREACHED
from jaxrisk.lattice.question import SMALL_PART
from jaxrisk.lattice.sampled import is_simulated
from jaxrisk.lattice.settings import check_rtol
from jaxrisk.lattice.solve import solve
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.question import PremiumQuestion
from jaxrisk.risk.reinsurance.results import CapitalSaved, TreatyMeans, TreatyPremium
from jaxrisk.risk.results.result import report
from jaxrisk.risk.rules.rules import EULER, Rule

_MEAN = Mean()
# These add up over layers of one loss, which the premium's equation needs.
_ADDITIVE = (Mean, DistortionMeasure)


def _require_cover(cover: Any) -> None:
    if not isinstance(cover, Reinsured):
        raise ValueError(
            f"Expected rk.Reinsured(model, treaties), but got a {type(cover).__name__}."
        )
    if problem := cover._problem():
        raise ValueError(problem)


def _value(model: Model, measure: Measure, rtol: float) -> tuple[Array, Array]:
    """The total, and its relative error by cause."""
    estimate = EULER._allocate(model, measure, rtol, None).estimate
    return estimate.total[0], estimate.errors[0]


def _rescaled(errors: Array, size: Any, reference: Any) -> Array:
    """Errors relative to `size`, made relative to `reference`."""
    ratio = jnp.nan_to_num(jnp.abs(size / reference), nan=1.0, posinf=jnp.inf)
    scaled = jnp.where((errors == 0) | jnp.isinf(errors), errors, errors * ratio[..., None])
    return jax.lax.stop_gradient(scaled)


def _finish(cover: Reinsured, values: Any, errors: Array, rtol: float, *inputs: Any) -> Any:
    """The values, NaN if a term is invalid, with their error and `ok`."""
    valid = cover._is_valid() if is_traced(cover) else True
    errors = errors.at[INVALID].add(jnp.where(valid, 0.0, jnp.inf))
    report(errors, rtol, cover, *inputs)
    values = [value * jnp.where(valid, 1.0, jnp.nan) for value in values]
    return (*values, errors.sum(), errors.sum() <= rtol)


def _worst(errors: list[Array]) -> Array:
    stacked = jnp.stack(errors)
    return stacked[stacked.sum(axis=1).argmax()]


def _price(
    cover: Reinsured, line: str | None, treaty: Treaty, measure: Measure, rtol: float
) -> tuple[Array, Array, Array]:
    """The base premium, the value of what the treaty pays, and their errors."""
    if not treaty._has_annual_terms:
        total, errors = _value(cover._claims_ceded_to(line, treaty), measure, rtol)
        return total, total, errors
    question = PremiumQuestion(measure, treaty)
    estimate = solve(cover._claims_ceded_to(line, treaty), question, rtol, None).estimate
    return estimate.parts[0, 0], estimate.total[0], estimate.errors[0]


def _simple_net(cover: Reinsured) -> Model | None:
    """The net view, unless it would cost far more than a subtraction."""
    if any(t._has_claim_terms and t._has_annual_terms for *_, t in cover._each()):
        return None
    return None if is_simulated(net := cover.net) else net


def treaty_means(cover: Reinsured, *, rtol: float = 1e-6) -> TreatyMeans:
    """The mean gross, ceded and net loss, before any premium."""
    _require_cover(cover)
    rtol = check_rtol(rtol)
    gross, gross_errors = _value(cover.gross, _MEAN, rtol)
    each = [_price(cover, line, treaty, _MEAN, rtol)[1:] for _, line, treaty in cover._each()]
    paid, errors = (jnp.stack(column) for column in zip(*each, strict=True))
    ceded = paid.sum()
    ceded_errors = _rescaled(errors, paid, ceded).sum(axis=0)
    if (view := _simple_net(cover)) is not None:
        net, net_errors = _value(view, _MEAN, rtol)
    else:
        net = gross - ceded
        scale = jnp.maximum(net, SMALL_PART * gross)
        net_errors = _rescaled(gross_errors, gross, scale) + _rescaled(ceded_errors, ceded, scale)
        net_errors = net_errors.at[UNREACHED].add(jnp.where(jnp.isnan(net), jnp.inf, 0.0))
    errors = _worst([gross_errors, ceded_errors, net_errors])
    return TreatyMeans(*_finish(cover, (gross, ceded, net), errors, rtol))


def treaty_premium(
    cover: Reinsured, measure: Measure = _MEAN, *, rtol: float = 1e-6
) -> TreatyPremium:
    """Each treaty's base premium, at which all its premiums are worth as much as its losses.

    Both are valued by `measure`: the mean for the pure premium, or a distortion for a loaded one.
    """
    _require_cover(cover)
    require_method(measure)
    if not isinstance(measure, _ADDITIVE) or measure._batch_shape:
        raise ValueError(
            "A treaty is priced by one measure that adds up over layers: Mean(), or a "
            f"distortion such as ProportionalHazard, with plain numbers. It got {measure!r:.80}."
        )
    rtol, treaties = check_rtol(rtol), list(cover._each())
    prices = [_price(cover, line, treaty, measure, rtol) for _, line, treaty in treaties]
    base, total, errors = zip(*prices, strict=True)
    values = [jnp.stack(column) for column in (base, total)]
    if isinstance(cover.treaties, Treaty):
        values = [column[0] for column in values]
    names = tuple(label for label, _, _ in treaties)
    base, total, error, ok = _finish(cover, values, _worst(list(errors)), rtol, measure)
    return TreatyPremium(base, total, error, ok, names)


def capital_saved(
    cover: Reinsured, measure: Measure, rule: Rule = EULER, *, rtol: float = 1e-6
) -> CapitalSaved:
    """The capital of the gross model less that of the net one, before any premium."""
    _require_cover(cover)
    net = allocate(cover.net, measure, rule, rtol=rtol)
    return CapitalSaved(allocate(cover.gross, measure, rule, rtol=rtol), net)
