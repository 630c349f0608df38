"""The total's atoms above zero: their masses, and where exactly they lie."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.methods.lattice.transform.money import RESIDUAL_TILT
from jaxrisk.runtime.program import program

# Rounding each claim may move a sum of them by this many points before it is lost from view.
_DRIFT = 4
# The coarsest version rings over this many of the finest points on each side of an atom.
_CLEARANCE = 20
# An atom is a landmark if it holds this share of the atoms' mass around it.
_LONE_SHARE = 0.9
# A mass must be this many times the bound on its round-off to count as there.
_ABOVE_NOISE = 8
# A point is wholly blurred once its amounts have this variance, in steps squared.
_BLURRED = 1e-6
_NEIGHBOURS = np.arange(-_DRIFT - 1, _DRIFT + 2)


@program(static_argnums=1)
def _neighbours(place: Array, size: int) -> tuple[Array, Array]:
    """The points around a place, and which of them are on the lattice."""
    index = jnp.clip(jnp.round(jnp.nan_to_num(place)), 0, size - _DRIFT - 2).astype(int)
    return jnp.maximum(index + _NEIGHBOURS, 0), index + _NEIGHBOURS >= 0


class Atoms(NamedTuple):
    """The law of the total when every claim is an atom, each rounded to its nearest point.

    `tails[:, j]` are the rows above point j - 1, and point j stands for the amount `amounts[j]`,
    known to within `slack[j]`. `blur[j]` is 0 if the point holds one amount, and rises to 1 as it
    mixes different ones. `landmark[j]` is the point of a large, lone atom near j, or else -1.
    """

    tails: Array
    amounts: Array
    slack: Array
    present: Array
    blur: Array
    landmark: Array
    strayed: Array
    noise: Array
    origin: Array
    step: Array

    def _near(self, x: Any) -> tuple[Array, Array]:
        return _neighbours(stop_gradient((x - self.origin) / self.step), len(self.amounts))

    @program
    def _masses(self, index: Array, chosen: Array) -> Array:
        return jnp.sum((self.tails[:, index] - self.tails[:, index + 1]) * chosen, axis=1)

    def rows_above(self, x: Any, *, exact: bool = False) -> Array:
        index, inside = self._near(x)
        above = inside & (self.amounts[index] > x + (0.0 if exact else self.slack[index]))
        return self.tails[:, index[-1] + 1] + self._masses(index, above)

    @program
    def _at(self, x: Any) -> tuple[Array, Array]:
        index, inside = self._near(x)
        close = jnp.abs(self.amounts[index] - x) <= self.slack[index]
        return index, inside & close & self.present[index]

    def rows_at(self, x: Any) -> Array:
        return self._masses(*self._at(x))

    def snap(self, x: Any) -> tuple[Array, Array]:
        """Whether an atom lies at x, and its amount as a function of the model's parameters."""
        index, chosen = self._at(x)
        return chosen.any(), self.amounts[index[jnp.argmax(chosen)]]

    def landmark_near(self, x: Any) -> tuple[Array, Array]:
        """Whether a large, lone atom lies near x, and its amount."""
        index = self.landmark[self._near(x)[0][_DRIFT + 1]]
        return (index >= 0) & self.present[index], stop_gradient(self.amounts[index])

    def noise_at(self, x: Any) -> Array:
        return self.noise[self._near(x)[0][-1]]

    def doubt(self, x: Any, rarity: Any) -> Array:
        """The relative error of treating the atoms around x as single amounts."""
        index, inside = self._near(x)
        mass = self.tails[0, index] - self.tails[0, index + 1]
        close = inside & (jnp.abs(self.amounts[index] - x) < 2 * self.step)
        hit = self._at(x)[1]
        weight = jnp.where(hit, 1.0, jnp.minimum(mass / rarity, 1.0))
        drowned = jnp.where(self.noise_at(x) > 1e-3 * rarity, self.noise_at(x), 0.0)
        return jnp.sum(close * self.blur[index] * weight) + (self.strayed + drowned) / rarity

    def spike(self, x: Any) -> Array:
        """The mass of the largest atom near x that stands out from its neighbours."""
        index, _ = self._near(x)
        mass = self.tails[0, index] - self.tails[0, index + 1]
        return jnp.abs(jnp.diff(mass, 4)).max() / 4

    def sharp_spike(self, x: Any) -> Array:
        """`spike`, but only of points that hold one amount."""
        index, _ = self._near(x)
        mass = (self.tails[0, index] - self.tails[0, index + 1]) * (1 - self.blur[index])
        return jnp.minimum(self.spike(x), jnp.max(mass * self.present[index]))

    def blurred_share(self, low: Any, high: Any) -> Array:
        """The share of the atoms between two amounts that cannot be told apart."""
        inside = self.present & (self.amounts >= low) & (self.amounts <= high)
        mass = jnp.where(inside, -jnp.diff(self.tails[0]), 0.0)
        return (jnp.sum(mass * self.blur) + self.strayed) / jnp.maximum(mass.sum(), 1e-300)


def _landmarks(mass: Array) -> Array:
    def around(values: Array, start: Any, combine: Any, reach: int) -> Array:
        return jax.lax.reduce_window(values, start, combine, (2 * reach + 1,), (1,), "SAME")

    points = jnp.arange(len(mass))
    nearby = around(mass, 0.0, jax.lax.add, 2 * _CLEARANCE)
    lone = (mass > _LONE_SHARE * nearby) & (points > 2 * _CLEARANCE)
    return around(jnp.where(lone, points, -1.0), -np.inf, jax.lax.max, _CLEARANCE).astype(int)


def locate_atoms(
    tails: Array,
    raised: Array,
    lowered: Array,
    noise: Array,
    points: Array,
    step: Array,
    reach: Any,
) -> Atoms:
    """Recover each point's true amount from its masses weighted up and down by the rounding.

    Each of the three tails starts with its total. `noise` bounds their absolute error.
    """
    mass, up, down = (-jnp.diff(tail) for tail in (tails[0], raised, lowered))
    present = stop_gradient(mass > _ABOVE_NOISE * noise) & (points <= reach + _DRIFT * step)
    located = present & (up > 0) & (down > 0)
    mass_, up, down = (jnp.where(located, values, 1.0) for values in (mass, up, down))
    offset = jnp.log(up / down) / (2 * RESIDUAL_TILT)
    fuzz = stop_gradient(16 * noise / mass_ + 1e-13)
    # An offset within the noise is none, though it keeps its derivative.
    offset = offset - stop_gradient(jnp.where(jnp.abs(offset) < fuzz, offset, 0.0))
    variance = jnp.log((up / mass_) * (down / mass_)) / RESIDUAL_TILT**2
    blur = jnp.where(located, jnp.clip((variance - _ABOVE_NOISE * fuzz) / _BLURRED, 0.0, 1.0), 0.0)
    lost = present & ~(located & (jnp.abs(offset) < _DRIFT - 1))
    amounts = points + jnp.where(lost, 0.0, offset) * step
    slack = jnp.where(located, jnp.minimum(fuzz, 0.25), 0.0) * step + 1e-14 * points
    strayed = jnp.sum(jnp.where(lost, mass, 0.0))
    landmark = _landmarks(stop_gradient(jnp.where(present, mass, 0.0)))
    blur, slack, strayed = stop_gradient((blur, slack, strayed))
    return Atoms(tails, amounts, slack, present, blur, landmark, strayed, noise, points[0], step)
