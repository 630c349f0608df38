"""What treaties pay on average, what they cost, and the capital that they save."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model, is_simulated
from jaxrisk.core.parameters import is_traced, known
from jaxrisk.engine.estimate import INVALID, UNREACHED, Estimate
from jaxrisk.engine.question import SMALL_PART
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.solve import is_concrete, solve
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.question import PremiumQuestion, PurePremiumQuestion
from jaxrisk.risk.reinsurance.results import CapitalSaved, TreatyMeans, TreatyPremium
from jaxrisk.risk.results.result import report
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.runtime.program import program
from jaxrisk.runtime.tiers import task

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
    return _first(EULER._allocate(model, measure, rtol, None).estimate)[1:]


def _rescaled(errors: Array, size: Any, reference: Any) -> Array:
    """Errors relative to `size`, made relative to `reference`."""
    ratio = jnp.nan_to_num(jnp.abs(size / reference), nan=1.0, posinf=jnp.inf)
    scaled = jnp.where((errors == 0) | jnp.isinf(errors), errors, errors * ratio[..., None])
    return jax.lax.stop_gradient(scaled)


def _finish(cover: Reinsured, values: Any, errors: Any, rtol: float, *inputs: Any) -> Any:
    """The values, NaN if a term is invalid, with the worst error and `ok`."""
    valid = cover._is_valid() if is_traced(cover) else True
    errors, *fields = _judged(values, errors, valid, rtol)
    report(errors, rtol, cover, *inputs)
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


@program
def _first(estimate: Estimate) -> tuple[Array, Array, Array]:
    return estimate.parts[0, 0], estimate.total[0], estimate.errors[0]


def _price(
    cover: Reinsured, line: str | None, treaty: Treaty, measure: Measure, rtol: float
) -> tuple[Array, Array, Array]:
    """The base premium, the value of what the treaty pays, and their errors."""
    if not treaty._has_annual_terms:
        total, errors = _value(cover._claims_ceded_to(line, treaty), measure, rtol)
        return total, total, errors
    model = cover._claims_ceded_to(line, treaty)
    if isinstance(measure, Mean) and is_concrete(cover) and not is_simulated(model):
        estimate = solve(model, PurePremiumQuestion(measure, treaty), rtol, None).estimate
        if known(estimate.errors).sum() <= rtol:
            return _first(estimate)
    return _first(solve(model, PremiumQuestion(measure, treaty), rtol, None).estimate)


def _simple_net(cover: Reinsured) -> Model | None:
    """The net view, unless it would cost far more than a subtraction."""
    if any(t._has_claim_terms and t._has_annual_terms for *_, t in cover._each()):
        return None
    return None if is_simulated(net := cover.net) else net


@task("valuing")
def treaty_means(cover: Reinsured, *, rtol: float = 1e-6) -> TreatyMeans:
    """The mean gross, ceded and net loss, before any premium."""
    _require_cover(cover)
    rtol = check_rtol(rtol)
    gross = _value(cover.gross, _MEAN, rtol)
    each = [_price(cover, line, treaty, _MEAN, rtol)[1:] for _, line, treaty in cover._each()]
    ceded, view = _added(*zip(*each, strict=True)), _simple_net(cover)
    net = _less(gross, ceded) if view is None else _value(view, _MEAN, rtol)
    values, errors = zip(gross, ceded, net, strict=True)
    return TreatyMeans(*_finish(cover, values, errors, rtol))


@task("valuing")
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
    values = (base[0], total[0]) if isinstance(cover.treaties, Treaty) else (base, total)
    names = tuple(label for label, _, _ in treaties)
    base, total, error, ok = _finish(cover, values, errors, rtol, measure)
    return TreatyPremium(base, total, error, ok, names)


def capital_saved(
    cover: Reinsured, measure: Measure, rule: Rule = EULER, *, rtol: float = 1e-6
) -> CapitalSaved:
    """The capital of the gross model less that of the net one, before any premium."""
    _require_cover(cover)
    net = allocate(cover.net, measure, rule, rtol=rtol)
    return CapitalSaved(allocate(cover.gross, measure, rule, rtol=rtol), net)
