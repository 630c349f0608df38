"""The transform of a line under a tower with annual terms, by descending through its layers.

A claim that ends in one layer fills all those below. So a layer's sum depends only on how many
claims pass through it, and on those that end inside it. Going down the tower, the state is the
number of claims above. Once a few have been met, every lower layer is past its last knot and so is
linear, and the count's generating function takes all the remaining claims at once.

Each outcome is counted as its difference from the same claims with every layer linear. That law is
an ordinary compound one, and the differences keep their digits where the transform is near 1.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.core.mixing import off_axis
from jaxrisk.core.module import assemble
from jaxrisk.distributions.counts.by_hits import by_hits
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.point_masses import PointMasses
from jaxrisk.distributions.terms.band import Band, past_atoms
from jaxrisk.distributions.terms.layer_sums import LayerSums
from jaxrisk.distributions.terms.ramps import Ramps
from jaxrisk.models.reinsurance.layers import Layers
from jaxrisk.numerics.elementary import at_least, finite_or, times

_NEVER = 1e-100
# A layer's sums are tabulated on at least this many points, and this many for each claim.
_FEWEST_POINTS, _POINTS_A_CLAIM = 64, 4


class Bands(NamedTuple):
    """The claim's range in rising bands: the base, then three for each layer.

    They are the part that its annual terms can feel, the rest of the layer, and the gap above.
    `slopes` hold once every layer is linear.
    """

    lows: Array
    highs: Array
    slopes: Array

    @classmethod
    def of(cls, layers: Layers, typical: Array) -> "Bands":
        # One claim past the last knot makes the layer linear, however much further it goes.
        felt = stop_gradient(jnp.maximum(2 * layers.last_knots(), typical / 1024))
        ends = layers.low + jnp.where(layers.width <= felt, layers.width, felt)
        edges = jnp.append(0.0, jnp.stack([layers.low, ends, layers.low + layers.width], axis=1))
        # Round-off may leave touching layers a hair apart the wrong way.
        held = stop_gradient(edges)
        edges += jnp.where(jnp.isfinite(held), jax.lax.cummax(held) - finite_or(held), 0.0)
        last = jax.vmap(lambda terms: terms.last[1])(layers.terms)
        slopes = jnp.stack([last, last, jnp.full_like(last, layers.kept)], axis=1)
        return cls(edges, jnp.append(edges[1:], jnp.inf), jnp.append(layers.kept, slopes))

    @property
    def widths(self) -> Array:
        return jnp.where(self.lows < jnp.inf, self.highs - finite_or(self.lows), 0.0)

    def starts(self, counted: Any = True) -> Array:
        """What a claim has gathered from the counted bands when it reaches each band."""
        rises = jnp.where(counted, times(self.slopes, self.widths), 0.0)
        return jnp.append(0.0, jnp.cumsum(finite_or(rises))[:-1])

    def laws(self, claim: Severity, starts: Array, index: Any) -> Callable[[Any], Band]:
        """The law of the ith of the bands `index`, from the ith of `starts`."""
        used = self.lows < jnp.inf
        ends = jnp.stack([finite_or(self.lows), jnp.where(used, self.highs, 0.0)])[:, index]
        return lambda i: assemble(Band, claim, *ends[:, i], starts[i], self.slopes[index][i])


def _powers(mass: Array, change: Array, count: int) -> tuple[Array, Array]:
    """`mass^n` and `(mass + change)^n - mass^n` for n below `count`, by doubling."""
    masses, changes = jnp.ones((1, 1)), jnp.zeros((1, len(change)), complex)
    while len(masses) < count:
        changes = jnp.concatenate([changes, changes * (mass + change) + masses * change])
        masses = jnp.concatenate([masses, masses * mass])
        mass, change = mass * mass, change * (2 * mass + change)
    return masses[:count], changes[:count]


def _by_sum(terms: Any) -> Array:
    """`terms[m, n]` added up over each `m + n` below the number of n."""
    rows, count = terms.shape[:2]
    flat = jnp.pad(terms, ((0, 0), (0, rows), (0, 0))).reshape(-1, terms.shape[2])
    return flat[:-rows].reshape(rows, count + rows - 1, -1)[:, :count].sum(axis=0)


def _amount(value: Array) -> PointMasses:
    return assemble(PointMasses, None, (value[None], jnp.ones(1)))


class _Step(NamedTuple):
    """A band that the descent crosses. All transforms are less one.

    `above` and `reached` are the chances that a claim passes its top and its bottom. `linear` is
    the band's own transform, and `small` that of the bands below, with every layer linear.
    `filled[n]` is the transform of what n claims through the lower layers leave there.
    """

    above: Array
    reached: Array
    linear: Array
    small: Array
    large: Array
    filled: Array
    is_lowest: Any


class Descent(NamedTuple):
    """Fewer than `hits` claims reach the tower, and `rows` full hits make any layer linear."""

    log_pgf: Callable[[Array], Array]
    claim: Severity
    layers: Layers
    hits: int
    rows: int

    def log_transform(self, basis: Basis) -> Array:
        """`basis` is that of the line alone, and `log_pgf` acts on its last axis."""
        claim, layers, count = self.claim, self.layers.rising(), len(self.layers.low)
        bands, index = Bands.of(layers, claim._typical()), np.arange(1 + 3 * count)
        is_felt = index % 3 == 1
        # The bands as they are once linear, then those between the felt parts without these.
        both = np.append(index, index[~is_felt][1:])
        outside = bands.starts(~is_felt)
        starts = jnp.append(bands.starts(), outside[both[len(index) :]])
        law = bands.laws(claim, starts, both)
        found = jax.vmap(lambda i: basis.transform(law(i)))(np.arange(len(both)))
        linear, between = found[: len(index)], found[len(index) :].reshape(count, 2, -1).sum(1)
        below = jnp.cumsum(linear, axis=0)
        upwards = jnp.cumsum(linear[::-1], axis=0)[::-1]
        reached = claim._sf(past_atoms(claim, jnp.append(bands.lows, jnp.inf)))

        widths = bands.widths[is_felt]
        full = jax.vmap(Ramps.apply)(layers.terms, widths[:, None] * np.arange(self.hits))
        filled = jax.vmap(jax.vmap(lambda x: basis.transform(_amount(x))))(full.cumsum(axis=0))
        lower = jnp.concatenate([jnp.zeros_like(filled[:1]), filled[:-1]])

        felt, never = index[is_felt], np.zeros(count, bool)
        gaps = _Step(
            reached[felt + 3],
            reached[felt + 1],
            linear[felt + 1] + linear[felt + 2],
            below[felt],
            upwards[felt + 1],
            filled,
            never,
        )
        insides = _Step(
            reached[felt + 1], reached[felt], linear[felt], below[felt - 1], upwards[felt], lower,
            felt == 1,
        )  # fmt: skip
        whole, base = self.log_pgf(below[-1]), self.log_pgf(below[0])
        scale = stop_gradient(jnp.where(jnp.real(whole) > jnp.real(base), whole, base))
        # The check also leaves out the years with the most hits.
        kept = basis.pick(
            jnp.asarray(np.arange(self.hits)[:, None] < [self.hits, self.hits - self.hits // 8])
        )
        cross = jax.checkpoint(self._cross)  # pyright: ignore[reportPrivateImportUsage]

        def descend(state: Array, item: Any) -> tuple[Array, Array]:
            gap, own, inside, layer = item
            state, upper = cross(state, gap, own, None, kept, scale)
            state, more = cross(state, inside, None, self._sums(basis, *layer), kept, scale)
            return state, upper + more

        each = finite_or(bands.lows[is_felt]), widths, layers.terms, outside[is_felt]
        start = jnp.zeros((2, self.rows, basis.column_count), complex)
        changes = jax.lax.scan(descend, start, (gaps, between, insides, each), reverse=True)[1]
        log = scale + log1p(expm1(whole - scale) + changes.sum(axis=0))
        return off_axis(log, jnp.abs(jnp.imag(whole)) > 1e-3)

    def _sums(self, basis: Basis, low: Array, width: Array, terms: Ramps, each: Array) -> Array:
        """The transforms of what a layer leaves of m claims through it and n inside it."""
        size = max(basis.fineness, 2 * _FEWEST_POINTS, 2 * _POINTS_A_CLAIM * self.hits)

        def on(points: int) -> Array:
            sums = LayerSums.of(self.claim, low, width, self.hits, points)
            return jax.lax.map(
                lambda through: jax.vmap(basis.transform)(sums.left(terms, through * width, each)),
                np.arange(self.rows, dtype=float),
            )

        return jnp.where(basis.check_index() == 1, on(size // 2), on(size))

    def _cross(
        self, state: Array, step: _Step, own: Any, sums: Any, kept: Array, scale: Array
    ) -> tuple[Array, Array]:
        """The state below a band, and the change from the years that become linear in it.

        `state[:, m]` is the transform of m claims above: as it is, and with every layer linear.
        A band gives either its `own` transform, or that of its `sums`.
        """
        rows, hits = self.rows, self.hits
        share = jnp.where(step.reached > _NEVER, 1 / at_least(step.reached, _NEVER), 0.0)
        passing = jnp.where(step.reached > _NEVER, step.above * share, 1.0)
        masses, linear = _powers(1 - passing, step.linear * share, hits)
        actual = masses * sums if own is None else _powers(1 - passing, own * share, hits)[1]
        ways = np.array([[math.comb(m + n, n) for n in range(hits)] for m in range(rows)], float)
        weights = ways[..., None] * _powers(passing, jnp.zeros(1), rows)[0][:, None]
        found = [
            _by_sum(weights * (before[:, None] * (masses + new) + new))
            for before, new in zip(state, (actual, linear), strict=True)
        ]
        change = found[0] + (found[0] + _by_sum(weights * masses)) * step.filled - found[1]
        radius = stop_gradient(jnp.maximum(jnp.abs(1 + step.large * share), 1.0))
        own_scale, chances = by_hits(self.log_pgf, step.small, step.reached, radius, hits)
        leaves = kept & ((np.arange(hits)[:, None] >= rows) | step.is_lowest)
        total = jnp.sum(jnp.where(leaves, chances * change, 0.0), axis=0)
        return jnp.stack(found)[:, :rows], total * jnp.exp(own_scale - scale)
