"""`Model.mean` and `Model.std`, for the models that have no closed form of their own."""

from jax import Array

from jaxrisk.core.model import LINE_MOMENTS, Model
from jaxrisk.core.parameters import as_float_array
from jaxrisk.engine.estimate import Estimate
from jaxrisk.methods.solve import solve, tolerance_for
from jaxrisk.risk.measures.moments import Mean, StandardDeviation
from jaxrisk.risk.results.result import report
from jaxrisk.risk.rules.stand_alone import stand_alone


def _of_each_line(model: Model, estimate: Estimate, rtol: float) -> Array:
    report(estimate.errors, rtol, model)
    return as_float_array(estimate.parts).reshape(model._sample_shape)


def _means(model: Model) -> Array:
    rtol = tolerance_for(model, None)
    return _of_each_line(model, solve(model, Mean()._question(True), rtol, None).estimate, rtol)


def _deviations(model: Model) -> Array:
    rtol = tolerance_for(model, None)
    return _of_each_line(model, stand_alone(model, StandardDeviation(), rtol, None), rtol)


LINE_MOMENTS.update(mean=_means, std=_deviations)
