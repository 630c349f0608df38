"""Expectations of bounded functions of one claim size, and the ends of its support."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Real
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import ROUND_OFF

_PANELS, _ATOMS = 192, 1 << 14
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PLACES = ((np.arange(_PANELS)[:, None] + (_ROOTS + 1) / 2) / _PANELS).ravel()
_SHARES = np.tile(_WEIGHTS / (2 * _PANELS), _PANELS)
# A quadrature that misses more of the mass than this is not trusted.
_MISSED_MASS = 1e-7


def _piece_nodes(piece: Piece) -> tuple[Array, Array]:
    """Points and masses, even in `asinh(log(distance / typical))`: dense in the body."""
    near, typical, far = jax.lax.stop_gradient(
        (jnp.maximum(piece.near, 1e-300), piece.typical, jnp.minimum(piece.far, 1e300))
    )
    bounded = jnp.isfinite(piece.high)
    high = jnp.where(bounded, piece.high, piece.anchor + 2 * (far + piece.low))
    ends = [piece.direction * (x - piece.anchor) for x in (piece.low, high)][:: piece.direction]
    start = jnp.where(ends[0] > near, ends[0], near)
    stop = jnp.where(ends[1] <= jnp.maximum(far, 2 * start), ends[1], jnp.maximum(far, 2 * start))
    live = stop > start
    width = jnp.clip(jnp.minimum(jnp.log(far / typical), jnp.log(typical / near)), 1e-12, 4.0)
    first, last = (
        jnp.arcsinh((jnp.log(jnp.where(live, end, typical)) - jnp.log(typical)) / width)
        for end in (start, stop)
    )
    place = first + (last - first) * _PLACES
    log_distance = jnp.log(typical) + width * jnp.sinh(place)
    x = piece.anchor + piece.direction * jnp.exp(log_distance)
    log_mass = jnp.where(live, piece.log_density(x) + log_distance, -jnp.inf)
    return x, jnp.exp(log_mass) * width * jnp.cosh(place) * (last - first) * _SHARES


def _atom_nodes(claim: Severity) -> tuple[Array, Array]:
    zero = jnp.zeros(1)
    x, mass = claim._atoms(_ATOMS) or (zero, zero)
    return jnp.append(zero, x), jnp.append(claim._cdf(zero), jnp.where(x > 0, mass, 0.0))


def _nodes(claim: Severity, upper: Real | None = None) -> tuple[Array, Array]:
    parts = [_atom_nodes(claim)]
    for piece in claim._pieces():
        parts.append(_piece_nodes(piece if upper is None else piece.restricted(0.0, upper)))
        if piece.lump is not None:
            parts.append((jnp.atleast_1d(piece.lump[0]), jnp.atleast_1d(piece.lump[1])))
    x, mass = (jnp.concatenate(column) for column in zip(*parts, strict=True))
    return x, mass if upper is None else jnp.where(x <= upper, mass, 0.0)


def expectation(claim: Severity, function: Callable[[Array], Array]) -> Array:
    """`E[function(X)]` over the last axis of its values. NaN if the nodes miss some mass."""
    x, mass = _nodes(claim)
    return function(x) @ mass / jnp.where(abs(mass.sum() - 1) < _MISSED_MASS, mass.sum(), jnp.nan)


def expectation_below(claim: Severity, function: Callable[[Array], Array], upper: Array) -> Array:
    """`E[function(X); X <= upper]` at each of `upper`."""

    def one(end: Array) -> Array:
        x, mass = _nodes(claim, end)
        return function(x) @ mass

    return jax.lax.map(one, upper.ravel(), batch_size=64).reshape(upper.shape)


def support(claim: Severity) -> Array:
    """The least and the greatest amount that the claim can take."""
    x, mass = _atom_nodes(claim)
    lows, highs = [jnp.where(mass > 0, x, jnp.inf).min()], [jnp.where(mass > 0, x, 0.0).max()]
    for piece in claim._pieces():
        lows.append(jnp.where(piece.high > piece.low, piece.low, jnp.inf))
        highs.append(jnp.where(piece.high > piece.low, piece.high, 0.0))
    return jnp.stack([jnp.stack(lows).min(), jnp.stack(highs).max()])


def survival_around(claim: Severity, x: Array) -> tuple[Array, Array]:
    """`P(X >= x)` and `P(X > x)`."""
    if claim._atoms(1) is None:
        above = claim._sf(x)
        return jnp.where(x > 0, above, 1.0), above
    # An atom's position may be a few roundings short of where its law jumps.
    above = claim._sf(x * (1 + ROUND_OFF))
    return above + claim._pmf(x), above
