"""A layer's figures and their errors, from the survival function of its yearly sum."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import Parameter
from jaxrisk.methods.layers.tails import ON_POINT, STRIDES, Tails
from jaxrisk.models.reinsurance.schedule import Schedules
from jaxrisk.runtime.program import program

# Smaller chances are judged against this share of the chance of any claim.
SMALL_CHANCE = 1e-6
# A standard deviation is judged against no less than this share of the mean.
SMALL_SPREAD = 0.05
# A lump is looked for within twice so many cells. Splitting and reading move it by half as many.
_LUMP_CELLS = 3
# The share of the years with a claim that may lie past the lattice; far more than is planned for.
_MOST_LOST = 1e-9


class Distorts(Protocol):
    def _g(self, survival: Array) -> Array: ...


class LayerRequest(NamedTuple):
    """What is asked of a layer's yearly sum.

    The rows of `paid` are the recovery, and the reinstatement premium for a base premium of 1.
    `items` has those and any other amounts. `ends` are the sums at which the cover starts and ends.
    Without `tail_chances`, only the items' values are wanted.
    """

    paid: Schedules
    items: Schedules
    ends: Array
    tail_chances: Array | None
    distortion: Distorts | None


class LayerFigures(NamedTuple):
    """The items' `means`, and their `loaded` values under any distortion.

    Then the `covariance` matrix of the two paid amounts, and their `quantiles` with a column for
    each tail chance; the `chances` of any recovery and of the whole cover; and the mean number of
    `claims` in the layer.
    """

    means: Parameter
    loaded: Parameter
    covariance: Parameter = None
    quantiles: Parameter = None
    chances: Parameter = None
    claims: Parameter = None


class _Survival(NamedTuple):
    """One version. In cell j it is `stairs[j]`, plus a line from `starts[j]` of slope `slopes[j]`.

    `moves[j]` has no value, and the derivative of the mass times the place of the atom at j + 1.
    """

    step: Array
    means: Array
    stairs: Array
    starts: Array
    slopes: Array
    moves: Array

    def _cell(self, place: Array) -> Array:
        return jnp.clip(jnp.floor(stop_gradient(place)), 0, len(self.means) - 1).astype(int)

    def place(self, amounts: Array) -> Array:
        """In steps. Nothing lies in the last cell, which stands for all beyond it."""
        last = len(self.means) - 1
        is_past = amounts > last * self.step
        return jnp.where(is_past, last, jnp.where(is_past, 0.0, amounts) / self.step)

    def above(self, place: Array, inclusive: np.ndarray | bool = False) -> Array:
        cell = self._cell(place + ON_POINT)
        stairs = self.stairs[self._cell(place + np.where(inclusive, -ON_POINT, ON_POINT))]
        return stairs + self.starts[cell] + self.slopes[cell] * (place - cell)

    def limited(self, amounts: Array, distortion: Distorts | None) -> Array:
        """The integral of the distorted survival function up to each amount."""
        g = (lambda survival: survival) if distortion is None else distortion._g
        heights = self.means if distortion is None else _distorted(g, self.means)
        place = self.place(amounts)
        held, cell = stop_gradient(place), self._cell(place + ON_POINT)
        inside = (jnp.cumsum(heights) - heights)[cell] + heights[cell] * (held - cell)
        return self.step * (inside + g(self.above((place + held) / 2)) * (place - held))

    def quantile(self, chance: Array) -> Array:
        """In steps."""
        levels = self.stairs + self.starts
        point = jnp.argmax(levels[:, None] <= chance * (1 + 1e-9), axis=0)
        cell = jnp.maximum(point - 1, 0)
        gap, fall = levels[cell] - chance, -self.slopes[cell]
        mass = stop_gradient(self.stairs[cell] - self.stairs[point])
        is_atom = mass > 1e-9 * chance
        on_point = 1 + jnp.where(is_atom, self.moves[cell] / jnp.where(is_atom, mass, 1.0), 0.0)
        is_inside = (gap < fall) | (~is_atom & (gap < 2 * fall))
        inside = gap / jnp.where(is_inside & (fall > 0), fall, 1.0)
        return jnp.where(point > 0, cell + jnp.where(is_inside, inside, on_point), 0.0)


def _distorted(g: Callable[[Array], Array], means: Array) -> Array:
    """`g(means)`. A moving atom crosses a whole jump of g, so the derivative is a secant's."""
    held = stop_gradient(means)
    values, tangents = jax.jvp(g, (held,), (jnp.ones_like(held),))
    rise, run = (jnp.pad(x[:-2] - x[2:], 1) for x in (values, held))
    is_jump = run > 1e-6 * held + 1e-100
    change = jnp.where(is_jump, rise / jnp.where(is_jump, run, 1.0) - tangents, 0.0)
    return g(means) + stop_gradient(change) * (means - held)


def _survival(tails: Tails, means: Array, stride: Array, doubt: Array) -> _Survival:
    cells = len(means)
    fine = np.arange(cells) * stride
    is_used, fine = fine < cells - 1, jnp.minimum(fine, cells - 1)
    # Round-off must not pass for a tail, which a distortion would magnify.
    is_real = is_used & (means > tails.doubt[fine])
    means = jnp.where(is_real, jnp.minimum(means, 1.0), 0.0) + is_used * doubt
    stairs, held = (jnp.where(is_real, x[fine], 0.0) for x in (tails.stairs, tails.held))
    rest = means - stairs
    slopes = jnp.append(jnp.diff(rest), 0.0)
    starts = jnp.append(tails.smooth, (rest - slopes / 2)[1:])
    return _Survival(tails.step * stride, means, held, starts, slopes, stairs - held)


def _read(
    law: _Survival, request: LayerRequest, claims: Array
) -> tuple[LayerFigures, Array | None]:
    """The figures, and the places at which it matters on which side an atom falls."""
    paid, items, ends = request.paid, request.items, law.place(request.ends)
    means = loaded = items.from_limited(law.limited(items.edges, None))
    if request.distortion is not None:
        loaded = items.from_limited(law.limited(items.edges, request.distortion))
    if request.tail_chances is None:
        return LayerFigures(means, loaded), None
    gaps = paid.at(law.step * np.arange(len(law.means))) - means[:2, None]
    covariance = (gaps * -jnp.diff(law.means, prepend=1.0)) @ gaps.T
    places = law.quantile(request.tail_chances)
    chances = jnp.clip(law.above(ends, np.array([False, True])), 0.0, 1.0)
    figures = LayerFigures(means, loaded, covariance, paid.at(law.step * places), chances, claims)
    return figures, jnp.append(ends, places)


def _lumps(tails: Tails, places: Array) -> tuple[Array, Array]:
    """The mass of atoms off the lattice that stands out at each place, and all the mass there."""
    points = jnp.round(places).astype(int)[:, None] + np.arange(
        -2 * _LUMP_CELLS, 2 * _LUMP_CELLS + 1
    )
    distance = jnp.abs(points - places[:, None]) / _LUMP_CELLS
    near, wide = jnp.maximum(1 - distance, 0), jnp.maximum(1 - distance / 2, 0)

    def masses(tail: Array) -> Array:
        return -jnp.diff(tail, prepend=tail[0], append=tail[-1])[jnp.clip(points, 0, len(tail))]

    lumps = jnp.abs(((2 * near - wide) * masses(tails.atomic - tails.stairs)).sum(axis=1))
    is_inside = (places > 0) & (places < len(tails.atomic) - 1)
    return jnp.where(is_inside, lumps, 0.0), jnp.abs(wide * masses(tails.versions[0])).sum(axis=1)


def _scales(figures: LayerFigures) -> LayerFigures:
    """What each figure's error is relative to. The reinstatement rate stands beside a 1."""
    size = jax.tree.map(lambda x: jnp.abs(x) + 1e-150, figures)
    values = [jnp.maximum(x, x[0]).at[1].set(1 + x[1]) for x in size[:2]]
    if size.covariance is None:
        return LayerFigures(*values)
    floors = values[0][:2] * np.array([SMALL_SPREAD, 1.0])
    spread = jnp.maximum(jnp.sqrt(jnp.diag(size.covariance)), floors)
    chances = jnp.maximum(size.chances, SMALL_CHANCE * jnp.minimum(size.claims, 1.0))
    quantiles = jnp.maximum(size.quantiles, spread[:, None])
    means, loaded = values
    return LayerFigures(
        means, loaded, 2 * jnp.outer(spread, spread), quantiles, chances, size.claims
    )


def _lump_error(tails: Tails, paid: Schedules, places: Array, scales: LayerFigures) -> Array:
    """An atom off the lattice may be on the wrong side of a chance's end, or be a quantile."""
    (lumps, masses), amounts = _lumps(tails, places), tails.step * places[2:]
    blur = paid.at(amounts + tails.step)[0] - paid.at(amounts - tails.step)[0]
    blur *= jnp.minimum(lumps[2:] / (masses[2:] + 1e-300), 1.0) / scales.quantiles[0]
    return jnp.maximum((2 * lumps[:2] / scales.chances).max(), blur.max())


@program
def read(tails: Tails, request: LayerRequest) -> tuple[LayerFigures, Array]:
    """The figures, and their worst relative errors by step, by claims' table and by round-off."""
    rows = jnp.concatenate([tails.versions, tails.versions[:1]])
    doubts = (np.arange(len(rows)) == len(rows) - 1)[:, None] * tails.doubt
    versions, places = jax.vmap(lambda *row: _read(_survival(tails, *row), request, tails.claims))(
        rows, np.append(STRIDES, 1), doubts
    )
    best = jax.tree.map(lambda x: x[0], versions)
    tails, paid, versions, places = stop_gradient((tails, request.paid, versions, places))
    scales = _scales(stop_gradient(best))
    relative = jax.tree.map(lambda x, scale: (x / scale).reshape(len(rows), -1), versions, scales)
    fine, half, quarter, rough, noisy = jnp.concatenate(jax.tree.leaves(relative), axis=1)
    coarse = jnp.maximum(jnp.abs(fine - half), jnp.abs(half - quarter) / 4).max()
    coarse += 0.0 if places is None else _lump_error(tails, paid, places[0], scales)
    errors = jnp.array([coarse, 2 * jnp.abs(fine - rough).max(), jnp.abs(fine - noisy).max()])
    # No version would show a sum that runs past the lattice.
    errors = errors.at[2].add(jnp.where(tails.doubt[0] <= _MOST_LOST * rows[0, 0], 0.0, jnp.inf))
    return best, jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf)
