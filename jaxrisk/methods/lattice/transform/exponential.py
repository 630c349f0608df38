"""Means under exponential tilting, from the transform at one real point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.transform.columns import Columns
from jaxrisk.methods.lattice.transform.erlang import closed_form
from jaxrisk.methods.lattice.transform.moments import moment_factors

# Claims are integrated up to these multiples of 1/t. Squares of larger weights would overflow.
_EXPONENTS = np.array([340.0, 270.0])


class _ExponentialColumns(Columns):
    """A test for tails too heavy, then `exp(t x)` for the model's quadrature and each check."""

    t: Array
    end: Array
    points: int = eqx.field(static=True)
    checks: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.points

    @property
    def count(self) -> int:
        return 2 + self.checks

    def check_index(self) -> np.ndarray:
        return np.append(0, np.arange(self.checks + 1))

    def grid(self, scale: Any) -> Grid:
        return Grid(self.end / self.points / scale, self.end / scale, self.points, self.points // 8)

    def _row(self, value: Any, order: int, decay_rate: Any, scale: Any) -> Array:
        heavy = (decay_rate <= self.t * scale) & (self.t > 0)
        value = jnp.where(heavy, 0.0, value) * scale**order
        return jnp.append(heavy * float(order), jnp.full(self.count - 1, value)).astype(complex)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        rate = self.t * self.end / self.points
        value = masses.below + masses.beyond
        for position, mass, _, _ in masses.panels:
            value += jnp.sum(mass * jnp.expm1(rate * position))
        # A law that lies past the end cannot be weighted, and must not pass for a small one.
        value += jnp.where(
            masses.beyond > 1e-130 * (masses.order == 0) + 1e300 * masses.order, jnp.nan, 0.0
        )
        return self._row(value, masses.order, masses.decay_rate, scale)

    def of_claim(self, claim: Any, order: int, scale: Any) -> list[Array]:
        decay = claim._decay_rate()
        s = jnp.where(decay <= self.t * scale, 0.0, -self.t * scale).astype(complex)
        try:
            terms = closed_form(claim, s, order)
        except ValueError:
            return super().of_claim(claim, order, scale)
        return [self._row(term, r, decay, scale) for r, term in enumerate(terms)]


def tilted_means(model: Model, t: Array, size: int) -> Array:
    """`E[X_k exp(t S)] / E[exp(t S)]`: the best values, then cruder ones. inf if there is none."""

    def at(exponent: Array) -> Array:
        end = jax.lax.stop_gradient(exponent / jnp.maximum(t, 1e-100))
        log, rows = moment_factors(
            model, _ExponentialColumns(t, end, size, check_count(model)), Rows()
        )
        past_pole = jnp.abs(jnp.imag(log[1])) > 1e-9
        infinite = (jnp.real(rows[2:, 0]) > 0).any() | past_pole
        return jnp.where(infinite, jnp.inf, jnp.real(rows[2:, 1:]).T)

    best, shorter = jax.lax.map(at, _EXPONENTS)
    return jnp.concatenate([best, shorter[:1]])
