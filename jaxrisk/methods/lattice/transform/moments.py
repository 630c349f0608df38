"""Rows of moment transforms, as derivatives of a model's joint transform."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.transform.columns import Columns, LatticeBasis


def log_transform(model: Model, columns: Columns) -> Array:
    return model._log_transform(LatticeBasis(jnp.zeros((model._line_count, 1)), columns, 0))


def moment_factors(
    model: Model, columns: Columns, layout: Rows, probe: Array | None = None, central: bool = False
) -> tuple[Array, Array]:
    """The log transform, and rows that give the `Moments` when multiplied by the transform.

    With a `probe`, or without `layout.lines`, there is one line: `sum(probe[k] * X_k)`, or S. No
    array then has a row for each line, and differentiating in the probe recovers them all.
    `central` gives second-order rows as covariances, with no cancellation.
    """

    def log_at(e: Array) -> Array:
        basis = LatticeBasis(e, columns, layout.order, layout.second == "pairs")
        return model._log_transform(basis)

    if probe is None and layout.lines:
        log, rows = _every_line(log_at, model._line_count, columns.count, layout, not central)
    else:
        log, rows = _one_line(log_at, model._line_count, layout, probe, not central)
    return log, jnp.concatenate([jnp.ones((1, columns.count)), *map(jnp.atleast_2d, rows)])


def _every_line(
    log_at: Any, lines: int, count: int, layout: Rows, raw: bool
) -> tuple[Array, list[Array]]:
    def with_slopes(e: Array) -> tuple[Array, Array]:
        log, pull_back = jax.vjp(log_at, e)
        return log, pull_back(jnp.ones_like(log))[0]

    zero = jnp.zeros((lines, count), complex)
    if layout.second == "none":
        log, first = with_slopes(zero)
        return log, [first.sum(axis=0), first]
    if layout.second == "total":
        (log, first), (total, curve) = jax.jvp(with_slopes, (zero,), (jnp.ones_like(zero),))
        cross = curve + raw * first * total
    else:
        (log, first), along = jax.linearize(with_slopes, zero)
        curve = jax.lax.map(lambda unit: along(zero + unit[:, None])[1], jnp.eye(lines))
        cross = (curve + raw * first * first[:, None]).reshape(lines * lines, count)
    return log, [first.sum(axis=0), first, cross.sum(axis=0), cross]


def _one_line(
    log_at: Any, lines: int, layout: Rows, probe: Array | None, raw: bool
) -> tuple[Array, list[Array]]:
    zero, ones = jnp.zeros((lines, 1)), jnp.ones((lines, 1))

    def with_slopes(e: Array) -> tuple[Array, Array]:
        directions = ones[None] if probe is None else jnp.stack([ones, probe[:, None]])
        return jax.vmap(lambda d: jax.jvp(log_at, (e,), (d,)), out_axes=(None, 0))(directions)

    if layout.second == "none":
        log, first = with_slopes(zero)
        return log, [first[0], first[-1]]
    (log, first), (total, curve) = jax.jvp(with_slopes, (zero,), (ones,))
    cross = curve + raw * first * total
    return log, [first[0], first[-1], cross[0], cross[-1]]
