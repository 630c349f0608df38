"""Moments of a mixed gamma's shares `R_k = X_k / S`, in full and in the tail of `S`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, logsumexp

from jaxrisk.models.mixed_gamma.density import Components, chance_of_loss, safe_log
from jaxrisk.models.mixed_gamma.sums import added_shapes
from jaxrisk.numerics.special import gamma_q
from jaxrisk.runtime.program import program

_NODES = 2048
_FLANK = 20.0


def _nodes(parts: Components, order: Array) -> tuple[Array, Array]:
    """Points `log t` and their weights, for `S^-p = integral of t^(p-1) exp(-t S) / Gamma(p)`.

    They are even where the integrand has features, and spread out exponentially in both tails.
    """
    shapes, scales, order = jax.lax.stop_gradient((parts.shapes, parts.scales, order))
    low = -jnp.log((shapes.max(axis=0) + order + 1) @ scales) - 3
    high = jnp.log((1 + order) / scales.min()) + 3
    even = jnp.linspace(low - _FLANK, high + _FLANK, _NODES)
    below, above = jnp.exp(low - even), jnp.exp(even - high)
    return even + above - below, (high - low + 2 * _FLANK) / (_NODES - 1) * (1 + above + below)


def _log_factors(parts: Components, log_t: Array, powers: Array) -> Array:
    """`log E[(t X)^power exp(-t X)]` by component and line."""
    shapes, scales, _, zero = parts
    stretched = log_t + jnp.log(scales)
    log = gammaln(shapes + powers) - gammaln(shapes) + safe_log(1 - zero)
    log -= shapes * jax.nn.softplus(stretched) + powers * jax.nn.softplus(-stretched)
    return jnp.logaddexp(log, safe_log(jnp.where(powers == 0, zero, 0.0)))


def _integrate(function: Callable[[Array], Array], parts: Components, order: Array) -> Array:
    def add(sums: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        return sums + node[1] * function(node[0]), None

    nodes = _nodes(parts, order)
    start = jnp.zeros(jax.eval_shape(function, nodes[0][0]).shape)
    return jax.lax.scan(add, start, nodes)[0] / chance_of_loss(parts)


def cross_moment(parts: Components, powers: Array) -> Array:
    """`E[product of R_k^powers[k]]`."""
    trivial, invalid = (powers == 0).all(), (powers < 0).any()
    powers = jnp.where(trivial | invalid, 1.0, powers)
    order = powers.sum()

    def integrand(log_t: Array) -> Array:
        logs = safe_log(parts.weights) + _log_factors(parts, log_t, powers).sum(axis=1)
        return jnp.exp(logsumexp(logs) - gammaln(order))

    moment = _integrate(integrand, parts, order)
    return jnp.where(invalid, jnp.nan, jnp.where(trivial, 1.0, moment))


@program
def second_moments(parts: Components) -> Array:
    """`E[R_j R_k]`. Its rows sum to the means, since the shares sum to 1."""

    def integrand(log_t: Array) -> Array:
        plain, first, second = jax.vmap(lambda p: _log_factors(parts, log_t, p))(jnp.arange(3.0))
        mass = parts.weights * jnp.exp(plain.sum(axis=1))
        ratios = jnp.exp(first - plain)
        squares = jnp.diag(mass @ jnp.exp(second - plain))
        return jnp.where(np.eye(len(squares), dtype=bool), squares, ratios.T * mass @ ratios)

    return _integrate(integrand, parts, jnp.array(2.0))


@program(static_argnums=4)
def tail_summary(
    parts: Components, positive: Array, chances: Array, above: Array, terms: int
) -> tuple[Array, Array]:
    """The shares' means given `S > above`, and their correlations with `S` there.

    Weighting by `X_k^p` raises line k's shape by p. The total is then a series of gamma laws,
    whose moments of order `-p` in the tail are incomplete gamma functions.
    """
    lines, least = positive.shape[1], parts.scales.min()
    shapes = (parts.shapes[:, None] * positive).reshape(-1, lines)
    weights = (parts.weights[:, None] * chances).ravel()
    summed = shapes.sum(axis=1, keepdims=True) + jnp.arange(terms + 2)
    safe = jnp.where(summed > 0, summed, 1.0)
    tails = jnp.where(summed > 0, gamma_q(safe, jnp.maximum(above, 0.0) / least), 0.0)
    a, relative = safe[:, :-2], parts.scales / least
    raised = jnp.concatenate([jnp.zeros((1, lines)), jnp.eye(lines), 2 * jnp.eye(lines)])
    series = added_shapes(shapes + raised[:, None], parts.scales, terms)
    plain, once, twice = series[0], series[1 : lines + 1], series[lines + 1 :]
    first = weights * (shapes * relative).T
    second = first * ((shapes + 1) * relative).T

    def by_line(factors: Array, series: Array, values: Array) -> Array:
        return jnp.einsum("kc,kcm,cm->k", factors, series, values) / probability

    probability = weights @ (plain * tails[:, :-2]).sum(axis=1)
    share = by_line(first, once, tails[:, :-2] / a)
    share_squared = by_line(second, twice, tails[:, :-2] / (a * (a + 1)))
    amount = by_line(first, once, tails[:, 1:-1])
    total = amount.sum()
    total_squared = by_line(first, once, (summed[:, :-2] + 1) * tails[:, 2:]).sum()
    spreads = jnp.sqrt((share_squared - share**2) * (total_squared - total**2))
    return share, (amount - share * total) / spreads


@program
def correlation_of(covariance: Array) -> Array:
    spreads = jnp.sqrt(jnp.diagonal(covariance))
    return covariance / jnp.outer(spreads, spreads)
