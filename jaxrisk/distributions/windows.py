"""Pieces cut from a law, with their quadrature ranges moved to where the mass now is."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Real
from jaxrisk.distributions.continuous import END_GAP, FARTHEST, ContinuousSeverity
from jaxrisk.numerics.elementary import finite_or


def falling_piece(
    law: ContinuousSeverity,
    low: Array | float,
    top: Array | float,
    near: Real = 0.0,
    far: Real = jnp.inf,
) -> Piece:
    """The part from `low` to the top of a bounded support, where the density may be infinite."""
    width, gap = stop_gradient((top - low, jnp.minimum(END_GAP * top, 1e-3 * (top - low))))
    near, far = (jnp.clip(stop_gradient(distance), gap, width) for distance in (near, far))
    lump = (top - gap / 2, law._sf(top - gap))
    return Piece(law._held_log_density, low, top - gap, near, (near + far) / 2, far, top, -1, lump)


def cut(piece: Piece, low: Real, high: Real, mass: Array, *, lower_tail: bool = False) -> Piece:
    """The part of a piece on `(low, high]`, where the whole law has `mass`.

    The ranges are stretched until they leave out little of that mass, however small it is. This
    extrapolates the density as a power of the distance, which errs on the safe side for tails
    that are concave on a log-log plot. `lower_tail` stretches `near` as well as `far`.
    """
    part = piece.restricted(low, high)
    ends = stop_gradient(piece.direction * (jnp.stack([part.low, part.high]) - piece.anchor))
    first, last = ends[:: piece.direction]
    near, typical, far = stop_gradient((piece.near, piece.typical, piece.far))
    if piece.direction == 1:
        starts = jnp.stack([jnp.maximum(far, first), first, jnp.minimum(near, last)])
        starts = jnp.clip(starts, 1e-100 * typical, FARTHEST)
        fall = _fall(piece, starts)
        depth = jnp.minimum(-jnp.log(jnp.clip(stop_gradient(mass), 1e-300, 1.0)), 41.0)
        far = starts[0] * jnp.exp(depth / jnp.where(fall[0] > 0, fall[0], 1.0))
        typical = jnp.maximum(typical, first * (1 + 0.7 / jnp.maximum(fall[1], 1.0)))
        if lower_tail:
            near = starts[2] * jnp.exp(-depth / jnp.maximum(-fall[2], 1.0))
    near = jnp.clip(first, near, FARTHEST)
    far = jnp.clip(jnp.minimum(far, last), near, FARTHEST)
    typical = jnp.clip(jnp.minimum(typical, (near + far) / 2), near, far)
    return part._replace(near=near, typical=typical, far=far)


def _fall(piece: Piece, distances: Array) -> Array:
    """How fast the mass per unit of log distance falls, per unit of log distance."""
    step = 1e-4
    points = piece.anchor + distances * jnp.array([[1.0], [1.0 + step]])
    logs = stop_gradient(piece.log_density(stop_gradient(jnp.clip(points, piece.low, piece.high))))
    return finite_or((logs[0] - logs[1]) / step - 1)
