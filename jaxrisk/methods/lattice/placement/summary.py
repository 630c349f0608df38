"""What a model tells without a lattice: its moments, its atoms' mass and its tails."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import ExactSummary
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid
from jaxrisk.methods.lattice.transform.columns import Columns, LatticeBasis
from jaxrisk.methods.lattice.transform.moments import moment_factors
from jaxrisk.runtime.program import program


@remembered
def check_count(model: Model) -> int:
    return max(getattr(module, "_checks", 0) for module in model._walk())


class _TotalsOnly(Columns):
    """Columns that need no lattice. `points` sets the fineness of a model's own quadrature."""

    points: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.points

    def grid(self, scale: Any) -> Grid:
        return Grid(1.0, 0.0, 0, self.points // 8)


class _SummaryColumns(_TotalsOnly):
    """The whole law, its atom at 0, all its atoms, and a test of the tail for each order."""

    orders: Array

    @property
    def count(self) -> int:
        return 3 + len(self.orders)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        head, heavy = [masses.beyond * scale, 0.0, 0.0], masses.tail_index <= self.orders
        if masses.order == 0:
            head, heavy = [0.0, masses.at_zero, masses.at_zero + masses.atomic], 0 * heavy
        return jnp.concatenate([jnp.array(head, float), heavy.astype(float)]).astype(complex)


def summarise(model: Model, orders: Any) -> ExactSummary:
    columns = _SummaryColumns(64, jnp.append(1.0, orders))
    log, rows = moment_factors(model, columns, Rows())
    zero, atoms = jnp.real(log[1]), jnp.real(log[2])
    lines = jnp.real(rows[2:])
    return ExactSummary(
        model._is_valid_loss(),
        lines[:, 0].sum(),
        -jnp.expm1(zero),
        jnp.where(atoms > zero, -jnp.exp(atoms) * jnp.expm1(zero - atoms), 0.0),
        lines[:, 3] > 0,
        lines[:, 4:].T > 0,
    )


class _MomentColumns(_TotalsOnly):
    checks: int = eqx.field(static=True)

    @property
    def count(self) -> int:
        return 1 + self.checks

    def check_index(self) -> np.ndarray:
        return np.arange(self.count)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        whole = masses.beyond * scale**masses.order if masses.order else 0.0
        return jnp.full(self.count, whole, complex)


def exact_cumulants(model: Model, order: int, size: int) -> Array:
    """The total's first cumulants on the last axis, in versions as for `exact_moments`."""
    columns = _MomentColumns(size, check_count(model))

    def log_at(e: Array) -> tuple[Array, ...]:
        tags = jnp.full((model._line_count, 1), e)
        return (model._log_transform(LatticeBasis(tags, columns, order)),)

    def with_next(lower: Any) -> Any:
        def derivatives(e: Array) -> tuple[Array, ...]:
            values, slopes = jax.jvp(lower, (e,), (jnp.ones(()),))
            return (*values, slopes[-1])

        return derivatives

    derivatives = log_at
    for _ in range(order):
        derivatives = with_next(derivatives)
    return jnp.real(jnp.stack(derivatives(jnp.zeros(()))[1:], axis=-1))


@program
def endless_pairs(model: Model) -> Array:
    """Which pairs of lines share a claim that has no variance."""
    columns = _PairColumns(64)
    rows = moment_factors(model, columns, Rows(second="pairs"), central=True)[1]
    return jnp.real(rows[-(model._line_count**2) :, 0]).reshape(-1, model._line_count) > 0


class _PairColumns(_TotalsOnly):
    @property
    def count(self) -> int:
        return 1

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        return jnp.full(1, (masses.tail_index <= 2) & (masses.order == 2), complex)


def exact_moments(model: Model, layout: Rows, size: int) -> Array:
    """Rows of `Moments` with covariances for second moments, less any infinite parts.

    The first axis holds the best values, then one for each check of the model's quadrature.
    """
    columns = _MomentColumns(size, check_count(model))
    return jnp.real(moment_factors(model, columns, layout, central=True)[1]).T
