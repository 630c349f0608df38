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
from jaxrisk.engine.law import Law
from jaxrisk.engine.low_end import LEAST_CDF
from jaxrisk.engine.question import Cells, Question
from jaxrisk.numerics.roots import bisect
from jaxrisk.risk.measures.measure import Measure, WeightQuestion

# Over this share of a probability, a difference gives a slope to about ten digits.
_NARROWEST = 1e-5
# A formula such as Wang's loses this share of its value far out in a tail.
_G_ROUND_OFF = 1e-12
# A weight is searched for so many jumps on each lattice, from so many points.
_MOST_JUMPS, _JUMP_GRID = 4, 256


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

    def _extended(self, survival: Array) -> Array:
        """g for a computed survival, which may ring past 0 or 1.

        It is straight where the cdf is only round-off, so that round-off cancels. Past 1 it goes
        on no steeper than the mean does.
        """
        last = 1 - LEAST_CDF
        values = self._g(jnp.append(jnp.minimum(survival, last), np.array([last, 1 - _NARROWEST])))
        drops = 1 - values[-2:]
        within = jnp.where(survival > last, 1 - (1 - survival) * drops[0] / LEAST_CDF, values[:-2])
        beyond = 1 + (survival - 1) * jnp.minimum(drops[1] / _NARROWEST, 1.0)
        return jnp.where(survival > 1, beyond, within)

    def _weights(self, cells: Cells) -> Array:
        """The rise of g across each cell over its mass, so that the weights add up to 1.

        Where that would divide round-off by round-off, the slope over a wider range stands in.
        """
        mass, middle = cells.upper - cells.lower, jnp.clip((cells.upper + cells.lower) / 2, 0, 1)
        top = jnp.minimum(middle * (1 + _NARROWEST / 2), 1.0)
        ends = cells.upper, cells.lower, top, middle * (1 - _NARROWEST / 2)
        g = jnp.split(self._extended(jnp.concatenate(ends)), len(ends))
        rise, holds_mass = g[0] - g[1], middle > 1e-140
        slope = (g[2] - g[3]) / jnp.where(holds_mass, top - ends[3], 1.0)
        round_off = _G_ROUND_OFF * jnp.minimum(g[2], 1 - g[3]) + LEAST_CDF / 2 * g[2]
        exact = (jnp.abs(rise - slope * mass) > round_off) & (jnp.abs(mass) > 1e-140)
        return jnp.where(exact, rise / jnp.where(exact, mass, 1.0), slope * holds_mass)


class ProportionalHazard(DistortionMeasure):
    """`g(s) = s^r`. An r below 1 loads the tail. It is infinite if the moment `1 / r` is.

    Args:
        r: A positive power. At 1 it gives the mean.
    """

    r: Parameter = parameter(POSITIVE)

    def _distort(self, survival: Array) -> Array:
        return survival**self.r

    def _needed_moment(self) -> Any:
        return (1 + 1e-14) / self.r


class Wang(DistortionMeasure):
    """`g(s) = Phi(Phi^-1(s) + shift)`, where Phi is the normal cdf.

    It moves a normal total by `shift` standard deviations.

    Args:
        shift: A positive shift loads large totals, and a negative one small totals.
    """

    shift: Parameter = parameter(REAL)

    def _distort(self, survival: Array) -> Array:
        return ndtr(ndtri(survival) + self.shift)

    def _needed_moment(self) -> Any:
        return jnp.where(self.shift < 0, 1 - 1e-14, 1.0)


class DualPower(DistortionMeasure):
    """`g(s) = 1 - (1 - s)^power`: the mean of the worst of `power` independent years.

    Args:
        power: A positive number. Above 1 it loads large totals, and below 1 small ones.
    """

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
    """Your own `g`: a JAX function that rises from `g(0) = 0` to `g(1) = 1`, continuous at 0.

    Args:
        g: A function of the survival probability `P(S > x)`, applied to each entry of an array.
            It may have corners and jumps. Define it once and reuse it, as it is traced.
    """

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
    """`E[S w(S)] / E[w(S)]` for your own JAX function `w`, which is never negative.

    Args:
        w: A function of the total, applied to each entry of an array. It may have a few jumps.
            Define it once and reuse it, as it is traced.
    """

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

    def _cut(self, law: Law) -> Array:
        """The largest jumps of w within the law's reach, where cells must end; NaN for none."""
        start, reach = jax.lax.stop_gradient((getattr(law, "origin", law.lowest), law.reach))
        grid = start + (reach - start) * np.linspace(0, 1, _JUMP_GRID + 1)[1:]

        def weight(amounts: Array) -> Array:
            return jax.lax.stop_gradient(self._weight(amounts))

        values = weight(grid)
        rises = jnp.diff(values)
        usual = jnp.pad(rises, 1, mode="reflect")
        sudden = jnp.minimum(jnp.abs(rises - usual[:-2]), jnp.abs(rises - usual[2:]))
        cells = jax.lax.top_k(jnp.nan_to_num(sudden), _MOST_JUMPS)[1]
        halfway, rises = values[cells] + rises[cells] / 2, rises[cells]
        cuts = bisect(lambda x: (weight(x) - halfway) * rises < 0, grid[cells], grid[cells + 1])
        jumps = weight(cuts) - weight(cuts * (1 - 1e-15))
        return jnp.where(jnp.abs(jumps) > jnp.abs(rises) / 4, cuts, jnp.nan)

    def _weights(self, cells: Cells) -> Array:
        occupied = cells.moments.probability != 0
        return jnp.where(occupied, self._weight(jnp.where(occupied, cells.amount, 1.0)), 0.0)

    def _needed_moment(self) -> Any:
        power = _growth(self._weight, 1e20, 1e30)
        grows = self._weight(jnp.array(1e30)) > 0
        return jnp.where(grows, jnp.where(jnp.isfinite(power), 1 + 1e-12 + power, 1e300), 0.0)
