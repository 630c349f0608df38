"""A range of a claim size as points with the logs of their masses, which never underflow."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity

# The log of nothing. It is finite, so that no NaN reaches a gradient.
NOTHING = -1e200
# The lattice's weights are of degree 7, so five points leave three degrees for the density.
_ROOTS, _WEIGHTS = (x[:, None] / 2 for x in np.polynomial.legendre.leggauss(5))
# A tilt may pile the mass within this share of a range's end.
_NEAREST_TOP = 1e-7


class LogNodes(NamedTuple):
    """Both have a column for each panel, and no panel straddles two cells."""

    amount: Array
    log_mass: Array

    def tilted(self, tilt: Array) -> tuple[Array, Array]:
        """The log of the mass under the weight `exp(tilt * amount)`, and the mean."""
        logs = self.log_mass + tilt * self.amount
        top = stop_gradient(logs.max())
        masses = jnp.exp(logs - top)
        return top + jnp.log(masses.sum()), jnp.sum(masses * self.amount) / masses.sum()


class ClaimNodes(NamedTuple):
    continuous: list[LogNodes]
    atoms: list[LogNodes]

    @property
    def nodes(self) -> list[LogNodes]:
        return [*self.continuous, *self.atoms]

    def flat(self) -> LogNodes:
        columns = zip(*self.nodes, strict=True)
        return LogNodes(*(jnp.concatenate([x.ravel() for x in column]) for column in columns))

    def weighted(self, power: Array, unit: Array) -> "ClaimNodes":
        """Times `(amount / unit) ** power`."""

        def one(nodes: LogNodes) -> LogNodes:
            return nodes._replace(log_mass=nodes.log_mass + power * jnp.log(nodes.amount / unit))

        return ClaimNodes(*(list(map(one, group)) for group in self))


class Range(NamedTuple):
    """Claims in `(low, high]`, on panels cut at `cells` multiples of `step` and at knots."""

    low: Array
    high: Array
    step: Array
    cells: int
    knots: int


def safe_log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NOTHING)


def _points(amount: Array, mass: Array, within: Range) -> LogNodes:
    amount, mass = jnp.atleast_1d(amount), jnp.atleast_1d(mass)
    inside = (amount > within.low) & (amount <= within.high)
    log_mass = safe_log(jnp.where(inside, mass, 0.0))
    return LogNodes(jnp.where(inside, amount, within.high)[None], log_mass[None])


def _graded(start: Array, stop: Array, count: int, crowding: float = 1) -> Array:
    """In geometric progression, or with `crowding` above 1, closer together towards `stop`."""
    exponents = 1 - np.linspace(1, 0, count) ** crowding
    return start * jnp.exp(jnp.log(jnp.maximum(stop / start, 1.0)) * exponents)


def _knots(piece: Piece, within: Range) -> Array:
    """Graded from both ends, through the claim's own range, and on past that range."""
    low, high, count = piece.low, piece.high, within.knots
    span = jnp.maximum(high - low, within.low)
    reach = jnp.maximum(*(jnp.abs(end - piece.anchor) for end in (low, high)))
    nearest = jnp.maximum(piece.near, jnp.minimum(within.low, 1e-3 * piece.typical))
    far = jnp.maximum(jnp.minimum(piece.far, reach), nearest)
    distances = jnp.append(_graded(nearest, far, count, 1.7), _graded(far, reach, count // 2))
    return jnp.concatenate(
        [
            low + _graded(jnp.minimum(within.low, 1e-3 * span), span, count),
            high - _graded(_NEAREST_TOP * span, span / 2, count // 2),
            piece.anchor + piece.direction * distances,
            within.step * (jnp.floor(low / within.step) + np.arange(1, within.cells + 1)),
        ]
    )


def _panels(piece: Piece, within: Range) -> LogNodes:
    harmless = stop_gradient(
        jnp.clip(piece.anchor + piece.direction * piece.typical, piece.low, piece.high)
    )
    piece = piece.restricted(within.low, within.high)
    low = jnp.where(piece.low < piece.high, piece.low, piece.high)
    knots = stop_gradient(_knots(piece._replace(low=low), within))
    knots = jnp.sort(knots if piece.breaks is None else jnp.append(knots, piece.breaks))
    # The ends keep their gradients, and the knots have none.
    edges = jnp.concatenate([jnp.array([-np.inf]), knots, jnp.array([np.inf])])
    edges = jnp.where(edges <= low, low, jnp.where(edges >= piece.high, piece.high, edges))
    left, width = edges[:-1], jnp.diff(edges)
    live = width > 0
    amount = left + width * (_ROOTS + 0.5)
    log_density = piece.log_density(jnp.where(live, amount, harmless))
    log_mass = log_density + np.log(_WEIGHTS) + safe_log(width)
    live &= log_mass > NOTHING
    return LogNodes(jnp.where(width > 0, amount, within.high), jnp.where(live, log_mass, NOTHING))


def claims_in(
    claim: Severity, pieces: tuple[Piece, ...], within: Range, capacity: int
) -> ClaimNodes:
    """Of the continuous part, only `pieces` are taken."""
    continuous = [_panels(piece, within) for piece in pieces]
    continuous += [_points(*piece.lump, within) for piece in pieces if piece.lump is not None]
    atoms = claim._atoms(capacity)
    return ClaimNodes(continuous, [] if atoms is None else [_points(*atoms, within)])
