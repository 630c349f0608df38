"""The many valuations inside a study, which warns once for all of them."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.model import Model
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Allocation


def require_one_measure(measure: Measure, caller: str) -> None:
    require_method(measure)
    if measure._batch_shape:
        raise ValueError(f"{caller} takes one measure, not a vector of them.")


def value_quietly(model: Model, measure: Measure, rtol: float | None) -> Allocation:
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        return allocate(model, measure, rtol=rtol)


def capital_and_gradient(
    build: Callable[[Array], Model], vector: np.ndarray, measure: Measure, rtol: float | None
) -> tuple[Allocation, np.ndarray]:
    def total(vector: Array) -> tuple[Array, Allocation]:
        capital = value_quietly(build(vector), measure, rtol)
        return capital.total, capital

    _, pull_back, capital = jax.vjp(total, vector, has_aux=True)
    return capital, np.asarray(pull_back(np.ones(()))[0])
