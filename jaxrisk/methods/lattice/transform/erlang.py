"""The Erlang lattice: point k is an Erlang law of shape k, so mixed Erlang claims are exact."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import expm1
from jaxrisk.core.model import Model
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.methods.lattice.discretise.masses import Masses
from jaxrisk.methods.lattice.discretise.nodes import Grid
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.read.invert import invert, row_signs, untilt
from jaxrisk.methods.lattice.transform.columns import Columns
from jaxrisk.methods.lattice.transform.moments import moment_factors
from jaxrisk.methods.lattice.transform.money import POINT_COLUMNS, frequencies, z_less_one
from jaxrisk.numerics.roots import bisect, implicit_root
from jaxrisk.runtime.program import program

_TILT = 32.0
# Only this share of the tilted lattice is read, which keeps round-off near 1e-13 at its top.
_READ = 4


def claim_rates(model: Model) -> list[Any] | None:
    """Each claim size's least Erlang rate, or None if no values could make the model Erlang."""
    rates = [
        jax.vmap(lambda line: line._erlang_rate())(claim._broadcast(claim._line_count))
        for claim in model._claim_sizes()
    ]
    return None if not rates or check_count(model) or any(r is None for r in rates) else rates


def common_rate(model: Model) -> Array:
    """The least rate at which every claim size is mixed Erlang, or NaN."""
    rates = claim_rates(model)
    return jnp.array(jnp.nan) if rates is None else jnp.concatenate(rates).max()


def points_needed(rate: float, top: float) -> float:
    """The size at which amounts up to `top` are in reach."""
    return _READ * (rate * top + 10 * (rate * top) ** 0.5 + 40)


def closed_form(claim: Any, s: Array, order: int) -> list[Array]:
    """`E[X^r exp(-s X)]` for r from 0 to `order`, the first less one."""

    def derivative(function: Any) -> Any:
        return lambda s: jax.jvp(function, (s,), (-jnp.ones_like(s),))[1]

    functions = [lambda s: expm1(claim._log_laplace(s))]
    for _ in range(order):
        functions.append(derivative(functions[-1]))
    return [function(s) for function in functions]


class _ErlangColumns(Columns):
    rate: Array
    points: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.points

    @property
    def count(self) -> int:
        return self.points // 2 + 1 + POINT_COLUMNS

    def grid(self, scale: Any) -> Grid:
        return Grid(1.0, 0.0, 0, 0)

    def evaluate(self, masses: Masses, scale: Any) -> Array:
        # A law known only by its nodes is not mixed Erlang. NaN sends it to the money lattice.
        return jnp.full(self.count, jnp.nan, complex)

    def of_claim(self, claim: Any, order: int, scale: Any) -> list[Array]:
        own_rate = claim._erlang_rate()
        if own_rate is None:
            return [jnp.full(self.count, jnp.nan, complex)] * (order + 1)
        s = jnp.append(
            self.rate * z_less_one(self.points, -frequencies(self.points), -_TILT), jnp.zeros(3)
        )
        fits = jnp.where(own_rate / scale <= self.rate * (1 + 1e-12), 1.0, jnp.nan)
        return [
            jnp.append(term, 0.0 if r else -claim._sf(jnp.zeros(()))) * scale**r * fits
            for r, term in enumerate(closed_form(claim, s * scale, order))
        ]


class ErlangLaw(Law):
    """`tails[:, j]` are the rows summed over Erlang shapes above j."""

    tails: Array
    rate: Array
    whole: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    positive: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    reach: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    layout: Rows = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    def _phases(self, x: Array) -> Array:
        """The chance that j phases have ended by x."""
        shapes = np.arange(self.tails.shape[1] - 1)
        mean = self.rate * jnp.where(x > 0, x, 1e-100)
        chances = jnp.exp(shapes * jnp.log(mean) - mean - scipy.special.gammaln(shapes + 1))
        return chances / chances.sum()

    def _rows_above(self, x: Array) -> Array:
        return self.tails[:, :-1] @ self._phases(x)

    def density_rows(self, x: Array) -> Array:
        return -self.rate * (jnp.diff(self.tails) @ self._phases(x))

    def _quantile(self, tail: Array) -> Array:
        survival = eqx.tree_at(lambda law: law.tails, self, self.tails[:1])
        frozen, target = stop_gradient((survival, tail))
        root = bisect(lambda x: frozen._rows_above(x)[0] > target, 0 * frozen.reach, frozen.reach)
        slope = -frozen.density_rows(root)[0]
        found = implicit_root(lambda x: survival._rows_above(x)[0] - tail, root, slope, self.reach)
        return found + jnp.where(root < self.reach, 0.0, jnp.nan)


@program(static_argnums=(2, 3))
def _transform(model: Model, rate: Array, size: int, layout: Rows) -> tuple[Array, Array]:
    return moment_factors(model, _ErlangColumns(rate, size), layout)


def tabulate_erlang(model: Model, rate: Array, size: int, layout: Rows) -> ErlangLaw:
    """Versions in the order of a `Table`. Only the one with noise differs, as nothing is coarse."""
    return _erlang_law(*_transform(model, rate, size, layout), rate, size, layout)


@program(static_argnums=(3, 4))
def _erlang_law(log: Array, factors: Array, rate: Array, size: int, layout: Rows) -> ErlangLaw:
    found = invert(log, factors, [size], _TILT, 0.0, 1 / rate)
    read = size // _READ
    tails, growth = found.tails[0][:, :read], untilt(size, _TILT)[:read]
    own = found.own_noise[:, None] * growth + (np.exp(-_TILT) + 1e-16 * read) * jnp.abs(tails)
    noise = stop_gradient(row_signs(len(own), layout) * own + found.shared_noise[:, None] * growth)
    reach = (np.sqrt(read - 15) - 5) ** 2 / rate
    shared = (rate, found.whole[0], found.positive[0], reach)
    return ErlangLaw(
        jnp.stack([tails, tails, tails, tails + noise]),
        *(jnp.stack([value] * 4) for value in shared),
        layout,  # pyright: ignore[reportCallIssue]
    )
