"""Measures that reweight the whole range: by the survival probability, or by the amount."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxrisk.core.domains import POSITIVE, REAL
from jaxrisk.core.parameters import Parameter, is_traced, parameter
from jaxrisk.dependence.user_function import function_snapshot, snapshot_field
from jaxrisk.engine.question import Cells, Question
from jaxrisk.risk.measures.measure import Measure, WeightQuestion

_NARROWEST = 1e-5


class DistortionMeasure(Measure):
    """The integral of `g(P(S > x))`. Line k's part is `E[X_k g'(P(S > x))]` at `x = S`."""

    @abc.abstractmethod
    def _distort(self, survival: Array) -> Array:
        """g, called strictly between 0 and 1."""

    def _g(self, survival: Array) -> Array:
        inside = (survival > 1e-300) & (survival < 1)
        return jnp.where(inside, self._distort(jnp.where(inside, survival, 0.5)), survival >= 1)

    def _question(self, lines: bool) -> Question:
        return WeightQuestion(self, lines, rescale=False)

    def _weights(self, cells: Cells) -> Array:
        # The slope of g across each cell, widened where the cell is too thin to subtract over.
        upper, lower = jnp.clip(cells.upper, 0, 1), jnp.clip(cells.lower, 0, 1)
        middle = (upper + lower) / 2
        margin = _NARROWEST * middle
        thin = jnp.abs(upper - lower) < margin
        upper = jnp.where(thin, jnp.minimum(middle + margin / 2, 1.0), upper)
        lower = jnp.where(thin, middle - margin / 2, lower)
        holds_mass = middle > 1e-140
        rise = jnp.where(holds_mass, self._g(upper) - self._g(lower), 0.0)
        # Past a steep drop the law rings below zero, and that mass too must share in the rise.
        rings = ~thin & (jnp.minimum(cells.upper, cells.lower) < 0)
        mass = jnp.where(rings, cells.upper - cells.lower, upper - lower)
        return rise / jnp.where(holds_mass, mass, 1.0)


class ProportionalHazard(DistortionMeasure):
    """`g(s) = s^r`. An r below 1 loads the tail. It is infinite if the moment `1 / r` is."""

    r: Parameter = parameter(POSITIVE)

    def _distort(self, survival: Array) -> Array:
        return survival**self.r

    def _needed_moment(self) -> Any:
        return (1 + 1e-14) / self.r


class Wang(DistortionMeasure):
    """`g(s) = Phi(Phi^-1(s) + shift)`, where Phi is the normal cdf."""

    shift: Parameter = parameter(REAL)

    def _distort(self, survival: Array) -> Array:
        return ndtr(ndtri(survival) + self.shift)

    def _needed_moment(self) -> Any:
        return jnp.where(self.shift < 0, 1 - 1e-14, 1.0)


class DualPower(DistortionMeasure):
    """`g(s) = 1 - (1 - s)^power`: the mean of the worst of `power` independent years."""

    power: Parameter = parameter(POSITIVE)

    def _distort(self, survival: Array) -> Array:
        return -jnp.expm1(self.power * jnp.log1p(-survival))


def _growth(function: Callable[[Array], Array], first: float, second: float) -> Array:
    """The power of x that the function follows between two extreme arguments."""
    values = function(jnp.array([first, second]))
    return (jnp.log(values[1]) - jnp.log(values[0])) / np.log(second / first)


def _probe(function: Callable[[Array], Array], points: np.ndarray) -> np.ndarray | None:
    with jax.ensure_compile_time_eval():
        values = function(jnp.asarray(points))
    return None if is_traced(values) else np.broadcast_to(np.asarray(values, float), points.shape)


class Distortion(DistortionMeasure):
    """Your own `g`: a JAX function that rises from `g(0) = 0` to `g(1) = 1`, continuous at 0."""

    g: Callable[[Array], Array] = eqx.field(static=True)
    _snapshot: Any = snapshot_field()

    def __post_init__(self) -> None:
        self._snapshot = function_snapshot("Distortion", "g", self.g)

    def _check_shapes(self) -> None:
        values = _probe(self.g, np.append(1e-300, np.linspace(0, 1, 65)[1:]))
        if values is None:
            return
        if not (abs(values[0]) < 1e-3 and abs(values[-1] - 1) < 1e-9):
            raise ValueError(
                f"Distortion: g must run from 0 to 1, but is {values[0]:.6g} just above 0 and "
                f"{values[-1]:.6g} at 1. For a jump at 0, see ConstantCostOfCapital."
            )
        if not np.all(np.diff(values) >= -1e-12):
            raise ValueError(
                "Distortion: g must never fall. Its argument is P(S > x), not the cdf."
            )

    def _distort(self, survival: Array) -> Array:
        return self.g(survival)

    def _needed_moment(self) -> Any:
        # A formula such as 1 - (1 - s)^2 rounds to 0 far out, so a nearer pair stands by.
        far, near = _growth(self.g, 1e-100, 1e-200), _growth(self.g, 1e-6, 1e-8)
        power = jnp.where(jnp.isfinite(far), far, jnp.round(near, 3))
        return jnp.where(jnp.isfinite(power), (1 + 1e-12) / power, 0.0)


class Weighted(Measure):
    """`E[S w(S)] / E[w(S)]` for your own JAX function `w`, which is never negative."""

    w: Callable[[Array], Array] = eqx.field(static=True)
    _snapshot: Any = snapshot_field()

    def __post_init__(self) -> None:
        self._snapshot = function_snapshot("Weighted", "w", self.w)

    def _check_shapes(self) -> None:
        points = np.geomspace(1e-3, 1e9, 25)
        values = _probe(self.w, points)
        if values is not None and np.any(values < 0):
            raise ValueError(
                f"Weighted: w must not be negative, but w({points[values.argmin()]:g}) is "
                f"{values.min():g}."
            )

    def _question(self, lines: bool) -> Question:
        return WeightQuestion(self, lines, rescale=True)

    def _weight(self, amount: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.w(amount), float), amount.shape)

    def _weights(self, cells: Cells) -> Array:
        occupied = cells.moments.probability != 0
        return jnp.where(occupied, self._weight(jnp.where(occupied, cells.amount, 1.0)), 0.0)

    def _needed_moment(self) -> Any:
        power = _growth(self._weight, 1e20, 1e30)
        grows = self._weight(jnp.array(1e30)) > 0
        return jnp.where(grows, jnp.where(jnp.isfinite(power), 1 + 1e-12 + power, 1e300), 0.0)
