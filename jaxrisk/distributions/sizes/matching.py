"""Parameters from a mean and a coefficient of variation."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE, Domain
from jaxrisk.core.parameters import on_host
from jaxrisk.core.types import Numbers
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.numerics.quantiles import solve_quantile

_CV = POSITIVE._replace(hint=lambda cv: "For no spread, use Constant(mean)." if cv == 0 else "")


def mean_and_cv(mean: Numbers, cv: Numbers, cv_domain: Domain = _CV) -> tuple[Any, Any]:
    """Both checked; concrete ones as NumPy arrays, so that arithmetic on them compiles nothing."""
    size, spread = checked_argument("mean", mean, POSITIVE), checked_argument("cv", cv, cv_domain)
    return on_host(size), on_host(spread)


def solve_rising(function: Callable[[Array], Array], target: Array) -> Array:
    """Where a function that rises from 0, over positive numbers, reaches a positive target."""

    def tails(x: Array) -> tuple[Array, Array]:
        level = 0.5 * function(jnp.clip(x, 1e-100, 1e100)) / target
        return level, 1 - level

    return solve_quantile(tails, jnp.where(jnp.isnan(target), jnp.nan, 0.5))
