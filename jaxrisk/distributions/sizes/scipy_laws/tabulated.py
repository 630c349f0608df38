"""A continuous claim size held as a table."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.sizes.held_as_table import HeldAsTable
from jaxrisk.distributions.windows import falling_piece
from jaxrisk.numerics.elementary import at_least, at_most, running_sums

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


class ScipyLaw(HeldAsTable, ContinuousSeverity):
    """What `from_scipy` makes of a continuous law. Its numbers are a table, not parameters.

    The table holds the log density of `z = log((x - low) / unit)`, or of the logit if the support
    is bounded. Beyond the table's ends, that log density is linear.
    """

    ends: Array
    unit: Array
    edges: Array
    series: Array
    slopes: Array
    corners: Array
    spread: Array
    tail: Array
    # scipy's shapes, loc and scale, for model files. As a leaf, they never cause a recompile.
    arguments: Array
    name: str = eqx.field(static=True)
    from_zero: bool = eqx.field(static=True)
    # For a bounded law, how many of the corners lie in the lower half.
    lower_corners: int | None = eqx.field(static=True)

    @property
    def _one_number(self) -> Array:
        return self.unit

    @property
    def _bounded(self) -> bool:
        return self.lower_corners is not None

    def _support(self) -> tuple[Array | float, Array | float]:
        low, high = stop_gradient(self.ends)
        return 0.0 if self.from_zero else low, high

    def _to_z(self, x: Array) -> Array:
        low, high = self._support()
        return jnp.log((x - low) / (high - x if self._bounded else stop_gradient(self.unit)))

    def _log_x(self, z: Array) -> Array:
        low, unit = stop_gradient((self.ends[0], self.unit))
        log = jnp.log(unit) + (jax.nn.log_sigmoid(z) if self._bounded else z)
        return log if self.from_zero else jnp.logaddexp(jnp.log(low), log)

    def _panel(self, z: Array) -> Array:
        return jnp.clip(jnp.searchsorted(self.edges, z) - 1, 0, len(self.series) - 1)

    def _series_at(self, panel: Array | np.ndarray, z: Array) -> Array:
        edges, series = stop_gradient((self.edges, self.series))
        left, right, terms = edges[panel], edges[panel + 1], series[panel]
        t = 2 * (z - left) / jnp.maximum(right - left, 1e-100) - 1
        ahead, further = 0.0, 0.0
        for k in range(terms.shape[-1] - 1, 0, -1):
            ahead, further = terms[..., k] + 2 * t * ahead - further, ahead
        return terms[..., 0] + t * ahead - further

    def _on_table(self, z: Array) -> Array:
        return at_most(at_least(z, stop_gradient(self.edges[0])), stop_gradient(self.edges[-1]))

    def _log_z_density(self, z: Array) -> Array:
        held, (rise, fall) = self._on_table(z), stop_gradient(self.slopes)
        return self._series_at(self._panel(held), held) + jnp.where(z < held, rise, fall) * (
            z - held
        )

    def _log_density(self, x: Array) -> Array:
        low, high = self._support()
        stretch = (x - low) * ((high - x) / (high - low) if self._bounded else 1.0)
        return self._log_z_density(self._to_z(x)) - jnp.log(stretch)

    def _edge_density(self) -> Array:
        law = stop_gradient(self)
        level = jnp.exp(law._log_z_density(law.edges[0]) - law.edges[0]) / law.unit
        excess = law.slopes[0] - 1
        return jnp.where(jnp.abs(excess) < 1e-6, level, jnp.where(excess < 0, jnp.inf, 0.0))

    def _integral(
        self, order: float, panel: Array | np.ndarray, start: Array, stop: Array
    ) -> Array:
        half = (stop - start) / 2
        z = start[..., None] + half[..., None] * (_NODES + 1)
        logs = self._series_at(panel[..., None], z) + order * self._log_x(z)
        return half * jnp.sum(jnp.exp(at_most(logs, 700.0)) * _WEIGHTS, axis=-1)

    def _beyond(self, order: float, z: Array, side: int) -> Array:
        """The finite part of the moment past `z`, which is off the table on that side."""
        grows = self.from_zero if side == 0 else not self._bounded
        slope = stop_gradient(self.slopes[side]) + (order if grows else 0.0)
        slope = jnp.where(jnp.abs(slope) < 1e-9, -1e-9, slope)
        value = jnp.exp(at_most(self._log_z_density(z) + order * self._log_x(z), 700.0))
        return value / (-slope if side else slope)

    def _inner_moments(self, order: float, x: Array) -> tuple[Array, Array]:
        edges, z = stop_gradient(self.edges), self._to_z(x)
        held = self._on_table(z)
        panel, every = self._panel(held), np.arange(len(self.series))
        before, after = running_sums(self._integral(order, every, edges[:-1], edges[1:]))
        bounds = jnp.stack([edges[panel], held, edges[panel + 1]])
        lower, upper = self._integral(order, panel, bounds[:2], bounds[1:])
        first, last = self._beyond(order, edges[0], 0), self._beyond(order, edges[-1], 1)
        under = self._beyond(order, at_most(z, edges[0]), 0)
        over = self._beyond(order, at_least(z, edges[-1]), 1)
        below = under + before[panel] + lower + jnp.where(z > held, last - over, 0.0)
        above = over + after[panel + 1] + upper + jnp.where(z < held, first - under, 0.0)
        return below, jnp.where(order < self._tail_index(), above, jnp.inf)

    def _inner_tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._inner_moments(0, x)
        return below / (below + above), above / (below + above)

    def _moment(self, order: float) -> Array:
        below, above = self._inner_moments(order, self._inside(jnp.full((), -1.0))[1])
        return below + above

    def _typical(self) -> Array:
        return stop_gradient(self.ends[0] + self.spread[1])

    def _spread(self) -> tuple[Array, Array, Array]:
        return self.spread[0], self.spread[1], self.spread[2]

    def _pieces(self) -> tuple[Piece, ...]:
        (low, high), corners = self._support(), list(stop_gradient(self.corners))
        if not self._bounded:
            return _split(self._rising_piece(low, high), corners)
        middle, near, far = (low + high) / 2, self.spread[3], self.spread[4]
        lower = _split(self._rising_piece(low, middle), corners[: self.lower_corners])
        upper = _split(falling_piece(self, middle, high, near, far), corners[self.lower_corners :])
        return lower + upper

    def _tail_index(self) -> Array:
        return stop_gradient(self.tail[0])

    def _decay_rate(self) -> Array:
        return stop_gradient(self.tail[1])


def _split(piece: Piece, corners: list[Array]) -> tuple[Piece, ...]:
    return tuple(piece.restricted(a, b) for a, b in itertools.pairwise([0.0, *corners, jnp.inf]))
