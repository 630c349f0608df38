"""The log of the density or the mass at one amount, for any claim size, from tilted lattices.

A heavy tail is reached by one large claim and a light one by many small ones, at different tilts.
So the years are split by whether they have a claim above a cut, which only one claim can pass.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity
from jaxrisk.methods.likelihood.nodes import (
    NOTHING,
    ClaimNodes,
    LogNodes,
    Range,
    claims_in,
    safe_log,
)
from jaxrisk.methods.likelihood.tilt import DAMPING, NEGLIGIBLE, NOISE, LogValue, Others, TiltPilot

# Each claim goes to eight points, with the weights of Lagrange's interpolation.
_OFFSETS = np.arange(-3, 5)
_LAGRANGE = np.array(
    [
        np.polynomial.polynomial.polyfromroots(rest) / np.prod(own - rest)
        for own in _OFFSETS
        for rest in [_OFFSETS[own != _OFFSETS]]
    ]
)
# The eighth difference, scaled so that a jump in the density shows at about its own size.
_ROUGHNESS = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 64
# A claim this many cells past x still reaches x through those weights.
_MARGIN = 8
# Over half of the window, and no round figure, so that it falls on no policy limit.
_CUT = 0.6018034
# The pilot's large claim may pass x by this factor, so that x is inside its range.
_PILOT_MARGIN, _PILOT_KNOTS = 1.05, 16
# These find the tilt to a part in 1e7.
_HALVINGS = 29
# A claim under this share of a typical one counts as zero.
_FINEST = 1e-10


class LatticePart(NamedTuple):
    """The years without a claim above the cut, or those with one.

    The given claim lies in `(low, high]`, and is weighted by `(amount / x) ** power`.
    """

    low: Array
    high: Array
    power: Array
    tilt: Array
    exists: Array
    depth: Array
    ripple: Array


class DensityReading(NamedTuple):
    """A value and two measures of its error, all in units of `exp(log_scale)`."""

    log_scale: Array
    value: Array
    roughness: Array
    noise: Array


def _on_lattice(
    groups: list[LogNodes], tilt: Array, log_scale: Array, step: Array, size: int
) -> Array:
    """Tilted masses at the points from -3 up, wrapped round."""
    masses = jnp.zeros(size)
    for amount, log_mass in groups:
        position = amount / step
        cell = stop_gradient(jnp.floor(position.mean(axis=0) + 1e-9))
        powers = [jnp.exp(log_mass + tilt * amount - log_scale)]
        for _ in _OFFSETS[1:]:
            powers.append(powers[-1] * (position - cell))
        weights = _LAGRANGE @ jnp.stack(powers).sum(axis=1)
        masses = masses.at[(cell.astype(int) + _OFFSETS[:, None]) % size].add(weights)
    return masses


class Problem:
    """One amount x above zero. With a `unit`, the mass at x; with none, the density."""

    def __init__(self, others: Others, claim: Severity, x: Array, unit: Array | None) -> None:
        self.others, self.claim, self.x, self.unit = others, claim, x, unit
        self.pieces: tuple[Piece, ...] = claim._pieces() if unit is None else ()
        scales = [x, claim._typical(), *(piece.typical for piece in self.pieces)]
        self.finest = stop_gradient(_FINEST * functools.reduce(jnp.minimum, scales))
        self.zero = claim._cdf(self.finest if unit is None else jnp.zeros(()))

    def _claims(self, within: Range, capacity: int) -> ClaimNodes:
        return claims_in(self.claim, self.pieces, within, capacity)

    def _rough(self, low: Array, high: Array, size: int) -> ClaimNodes:
        return stop_gradient(self._claims(Range(low, high, high, 0, _PILOT_KNOTS), size))

    def _pilot(self, top: Array, size: int) -> TiltPilot:
        others, log_zero = stop_gradient((self.others, safe_log(self.zero)))
        return TiltPilot(others, self._rough(self.finest, top, size).flat().tilted, log_zero)

    def window(self, size: int) -> tuple[Array, Array]:
        """The most that large claims need add to the bulk of the others to reach x.

        With it, the log of a bound on the chance that they add more, as the bulk is very low.
        """
        x, untilted = stop_gradient(self.x), jnp.zeros(())
        pilot = self._pilot(x, size)
        log_count, mean = pilot.size_and_mean(untilted)
        window = jnp.where(mean + pilot.positive(untilted)[1] < x, pilot.depth(untilted, x), x)
        logs = log_count + safe_log(stop_gradient(self.claim)._sf(window * np.array([1, _CUT])))
        return window, jnp.where(
            window < x, jnp.maximum(logs[0], 2 * logs[1]) - NEGLIGIBLE, NOTHING
        )

    def parts(self, window: Array, size: int) -> LatticePart:
        """The two parts, stacked."""
        x, cut = stop_gradient(self.x), _CUT * window
        pilot = self._pilot(cut, size)

        def part(low: Array, high: Array, power: Array) -> LatticePart:
            given = self._rough(low, jnp.minimum(high, _PILOT_MARGIN * window), size)
            tilted = given.weighted(power, x).flat().tilted
            tilt, exists = pilot.centring(tilted, x, _HALVINGS)
            depth = jnp.minimum(window, pilot.depth(tilt, x))
            ripple = pilot.ripple(tilted, tilt, 2 * depth / size)
            return LatticePart(low, high, power, tilt, exists, depth, ripple)

        ends = jnp.stack([self.finest, cut, jnp.inf])
        return jax.vmap(part)(ends[:2], ends[1:], jnp.array([1.0, 0.0]))

    def _log_mass(self, claims: ClaimNodes, top: Array, tilt: Array) -> Array:
        """The log of the tilted mass of the claims up to `top`, with those at zero."""
        nodes = claims.flat()
        log_w = jnp.logaddexp(nodes.tilted(tilt)[0], safe_log(self.zero))
        if not self.pieces:
            return log_w
        # Many claims would multiply the mass that the quadrature misses, so it is put at zero.
        missed = self.claim._cdf(top) - self.zero - jnp.exp(nodes.log_mass).sum()
        near_one = jnp.abs(log_w) < 1
        share = missed * jnp.exp(-jnp.where(near_one, log_w, 0.0))
        return log_w + jnp.log1p(jnp.where(near_one, share, 0.0))

    def _compounded(
        self, groups: list[LogNodes], log_w: Array, tilt: Array, step: Array, size: int
    ) -> tuple[Array, Array]:
        """The log of the other claims' tilted mass, and their transform over that."""
        shape = jnp.fft.rfft(_on_lattice(groups, tilt, log_w, step, size))
        shape = jnp.where(log_w > NOTHING / 2, shape - shape[0] + 1, 1.0)
        return self.others.transform(log_w, shape)

    def _read(self, cut: Array, size: int, part: LatticePart) -> DensityReading:
        x = stop_gradient(self.x)
        if self.unit is None:
            step = x / jnp.floor(x * size / (2 * part.depth))
            top = part.depth + _MARGIN * step
        else:
            step, top = self.unit, part.depth * (1 + 1e-9)
        tilt, middle = part.tilt - DAMPING / (size * step), jnp.round(x / step)

        def claims(low: Array, high: Array) -> ClaimNodes:
            cells, knots = size // 2 + _MARGIN, size // 8
            return self._claims(Range(low, jnp.minimum(high, top), step, cells, knots), size)

        small, given = claims(self.finest, cut), claims(part.low, part.high)
        given = given.weighted(part.power, self.x)
        log_given = stop_gradient(given.flat().tilted(tilt)[0])
        log_w = self._log_mass(small, jnp.minimum(cut, top), tilt)
        log_size, spectrum = self._compounded(small.nodes, log_w, tilt, step, size)
        spectrum *= jnp.fft.rfft(_on_lattice(given.nodes, tilt, log_given, step, size))
        if self.pieces and small.atoms:
            # The years of atoms alone are no part of the density.
            log_zero = safe_log(self.claim._cdf(jnp.zeros(())))
            log_w = jnp.logaddexp(small.atoms[0].tilted(tilt)[0], log_zero)
            own = self._compounded(small.atoms, log_w, tilt, step, size)
            atoms = jnp.fft.rfft(_on_lattice(given.atoms, tilt, log_given, step, size))
            spectrum -= jnp.exp(own[0] - log_size) * own[1] * atoms
        near = jnp.fft.irfft(spectrum, size)[(middle.astype(int) + np.arange(-4, 5)) % size]
        log_scale = jnp.where(part.exists, log_given + log_size - tilt * self.x, NOTHING)
        noise = NOISE * (1 + jnp.abs(stop_gradient(log_size)))
        if self.unit is not None:
            return DensityReading(log_scale, near[4], jnp.zeros(()), noise)
        # x is on the middle point, so this is the middle value, with its slopes in x.
        value = jnp.polyval((near[1:] @ _LAGRANGE)[::-1], self.x / step - middle)
        roughness = jnp.abs(near @ _ROUGHNESS) + part.ripple * jnp.abs(value)
        return DensityReading(log_scale - jnp.log(step), value, roughness, noise)

    def read(self, cut: Array, parts: LatticePart, size: int) -> DensityReading:
        log_scales, *values = jax.vmap(functools.partial(self._read, cut, size))(parts)
        top = stop_gradient(log_scales.max())
        weights = jnp.where(parts.exists, jnp.exp(log_scales - top), 0.0)
        return DensityReading(top, *(weights @ jnp.where(parts.exists, x, 0.0) for x in values))


def by_lattice(
    others: Others, claim: Severity, x: Array, unit: Array | None, size: int
) -> LogValue:
    """The log of the density at x, or of the mass there if all atoms are multiples of `unit`."""
    problem = Problem(others, claim, x, unit)
    window, log_neglected = problem.window(size)
    cut, parts = _CUT * window, problem.parts(window, size)
    fine = problem.read(cut, parts, size)
    resolved = fine.value > 10 * fine.noise
    value = jnp.where(resolved, fine.value, 1.0)
    log = fine.log_scale + jnp.log(value)
    log_mass = log + (jnp.log(window / size) if unit is None else 0.0)
    error = (fine.roughness + fine.noise) / value + jnp.exp(log_neglected - log_mass)
    if unit is None:
        coarse = stop_gradient(problem.read(cut, parts, size // 2))
        error += jnp.abs(coarse.value * jnp.exp(coarse.log_scale - fine.log_scale) / value - 1)
    else:
        error += jnp.where(parts.exists & (2 * parts.depth > size * unit), jnp.inf, 0.0).sum()
    possible = parts.exists.any() | (log_neglected > NOTHING / 2)
    # A miss by a large factor is a small one in the log.
    return LogValue(log, stop_gradient(jnp.log1p(error)), resolved, possible)
