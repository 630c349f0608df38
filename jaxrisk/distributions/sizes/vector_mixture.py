"""A mixture of the entries of one claim size with vector parameters, traced once for them all."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.complex_math import log_mix
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.derived import Derived
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import finite_or, times
from jaxrisk.runtime.program import program

MAX_COMPONENTS = 10_000
# The components times the numbers that describe one, such as the values of a table.
_MOST_NUMBERS = 1 << 24
# Components times points that are evaluated together. More would leave the processor's cache.
_BLOCK_VALUES = 1 << 16
# Each component cuts the panels at up to so many knots of its own, and every component is then
# evaluated at each. The second figure bounds those pairs; many components blur each other anyway.
_OWN_KNOTS, _KNOT_PAIRS = 32, 1 << 21
# Beside a pole, the derivative is the small difference of two large terms, and needs finer panels.
_KNOTS_AT_A_POLE = 128
# Panels are graded down to this share of a typical claim.
_FINEST = 1e-7


def check_vector(law: Severity, weights: Array) -> None:
    count = law._line_count
    if weights.shape != (count,):
        raise ValueError(
            f"Mixture: the vector has {count} components, but the weights have shape "
            f"{weights.shape}. Give one weight for each."
        )
    if count > MAX_COMPONENTS:
        raise ValueError(f"Mixture: {count:,} components pass the limit of {MAX_COMPONENTS:,}.")
    numbers = sum(x.size * (1 if x.shape[:1] == (count,) else count) for x in jax.tree.leaves(law))
    if numbers > _MOST_NUMBERS:
        raise ValueError(
            f"Mixture: {count:,} components of this law need {numbers:,} numbers, above the limit "
            f"of {_MOST_NUMBERS:,}. Use fewer components, or a shorter table."
        )


def _density(piece: Piece, x: Array, inside: Array) -> Array:
    spare = jnp.clip(piece.anchor + piece.direction * piece.typical, piece.low, piece.high)
    logs = piece.log_density(jnp.where(inside, x, stop_gradient(spare)))
    return jnp.where(inside, jnp.exp(jnp.where(inside, logs, 0.0)), 0.0)


def _moving_ends(piece: Piece) -> tuple[Array, Array]:
    """Lumps of no mass, whose derivatives are the mass that a piece gains as its ends move.

    Several components may end at one amount, so the panels' own edges could not tell them apart.
    """
    ends = finite_or(jnp.array([piece.low, piece.high], float))
    moves, used = ends - stop_gradient(ends), (ends > 0) & (piece.low < piece.high)
    places = ends - moves / 2
    return places, jnp.array([-1, 1]) * moves * _density(piece, places, used)


def _outline(piece: Piece, most_knots: int) -> dict[str, Array]:
    """What the merged piece needs to know of one component's."""
    knots = min(most_knots, _OWN_KNOTS if piece.lump is None else _KNOTS_AT_A_POLE)
    lumps = [] if piece.lump is None else [tuple(map(jnp.atleast_1d, piece.lump))]
    lumps += [] if piece.log_density is None else [_moving_ends(piece)]
    places, masses = (jnp.concatenate(column) for column in zip(*lumps, strict=True))
    low, high, near, typical, far, anchor = stop_gradient(piece[1:7])
    near = jnp.maximum(near, _FINEST * typical if piece.lump is None else 0.0)
    distances = near * (jnp.maximum(far, near) / near) ** np.linspace(0, 1, 2 + knots)
    graded = jnp.clip(finite_or(anchor + piece.direction * distances), low, jnp.maximum(low, high))
    breaks = [jnp.array([low, high], float), graded if knots else graded[:0]]
    breaks += [] if piece.breaks is None else [piece.breaks]
    extent = {"low": low, "high": high, "first": graded.min(), "last": graded.max()}
    return extent | {"breaks": jnp.concatenate(breaks), "places": places, "masses": masses}


class VectorMixture(Derived):
    """The working part of a `Mixture` of one vector. `probs` sum to 1."""

    law: Severity
    probs: Array

    def _each(self, value: Callable[[Severity], Any]) -> Any:
        """A value of each component, on a new first axis."""
        return jax.vmap(value)(self.law._broadcast(len(self.probs)))

    def _average(self, value: Callable[[Severity], Array], *points: Array) -> Array:
        """The mean of a value at some points, holding only a block of components at a time."""

        def block_sum(block: tuple[Severity, Array]) -> Array:
            return jax.vmap(lambda law, prob: times(prob, value(law)))(*block).sum(axis=0)

        count, size = len(self.probs), math.prod(jnp.broadcast_shapes(*map(jnp.shape, points)))
        laws, steps = self.law._broadcast(count), -(-count // max(1, _BLOCK_VALUES // max(size, 1)))
        if count * size <= 8 * _BLOCK_VALUES:
            return block_sum((laws, self.probs))
        # The last block is filled up with copies of no weight.
        index = np.arange(steps * -(-count // steps)).reshape(steps, -1)
        blocks = jax.tree.map(lambda x: x[index % count], (laws, self.probs))
        blocks = blocks[0], blocks[1] * (index < count)
        summed = jax.checkpoint(block_sum, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        shape = jax.eval_shape(summed, jax.tree.map(lambda x: x[0], blocks)).shape
        return jax.lax.scan(lambda sums, b: (sums + summed(b), None), jnp.zeros(shape), blocks)[0]

    def _least(self, value: Callable[[Severity], Any]) -> Array:
        values = self._each(lambda law: jnp.asarray(value(law), float))
        return jnp.where(self.probs > 0, values, jnp.inf).min()

    @program(static_argnums=1)
    def _log_density(self, index: int, x: Array) -> Array:
        def density(law: Severity) -> Array:
            piece = law._pieces()[index]
            if piece.log_density is None:
                return jnp.zeros_like(x)
            return _density(
                piece, x, (x >= piece.low) & (x <= piece.high) & (piece.low < piece.high)
            )

        # The floor's square is still a float, as second derivatives need.
        return jnp.log(self._average(density, x) + 1e-150)

    @program
    def _merged(self) -> list[dict[str, Any]]:
        knots, merged = _KNOT_PAIRS // len(self.probs) ** 2, []
        for own in self._each(lambda law: [_outline(piece, knots) for piece in law._pieces()]):
            low, size = own["low"].min(), stop_gradient(self._typical())
            far = jnp.maximum(own["last"].max() - low, _FINEST * size)
            near = jnp.clip(own["first"].min() - low, _FINEST**2 * size, far)
            lump = own["places"].ravel(), (self.probs[:, None] * own["masses"]).ravel()
            extent = {"low": low, "high": own["high"].max(), "anchor": low, "lump": lump}
            spread = {"near": near, "typical": jnp.clip(size, near, far), "far": far}
            merged.append(extent | spread | {"breaks": own["breaks"].ravel()})
        return merged

    def _pieces(self) -> tuple[Piece, ...]:
        return tuple(
            Piece(functools.partial(self._log_density, index), **fields)
            for index, fields in enumerate(self._merged())
        )

    @program(static_argnums=1)
    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        if (atoms := self._each(lambda law: law._atoms(capacity))) is None:
            return None
        return atoms[0].ravel(), (self.probs[:, None] * atoms[1]).ravel()

    @program
    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._average(lambda law: jnp.stack(law._tails(x)), x)
        return below, above

    def _sf(self, x: Array) -> Array:
        return self._average(lambda law: law._sf(x), x)

    def _pdf(self, x: Array) -> Array:
        return self._average(lambda law: law._pdf(x), x)

    def _pmf(self, x: Array) -> Array:
        return self._average(lambda law: law._pmf(x), x)

    def _mass(self, low: Array, high: Array) -> Array:
        return self._average(lambda law: law._mass(low, high), low, high)

    def _invert(self, p: Array, q: Array) -> Array:
        return self._solved_quantile(p, q)

    def _top(self) -> Array:
        return -self._least(lambda law: -law._quantile(jnp.ones(())))

    def _moment(self, order: float) -> Array:
        return self._average(lambda law: law._moment(order))

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        ends = low, high, shift
        return self._average(lambda law: law._excess_moment(order, *ends), *ends)

    @program
    def _typical(self) -> Array:
        positive, sizes = self._each(lambda law: (law._sf(jnp.zeros(())), law._typical()))
        weights = self.probs * positive + 1e-100
        return jnp.exp(weights @ jnp.log(sizes) / weights.sum())

    def _tail_index(self) -> Array:
        return self._least(lambda law: law._tail_index())

    def _decay_rate(self) -> Array:
        return self._least(lambda law: law._decay_rate())

    def _log_laplace(self, s: Array) -> Array:
        logs = self._each(lambda law: law._log_laplace(s))
        return log_mix(self.probs, jnp.where(jnp.isinf(logs), 0.0, logs))

    def _line_sample(self, key: Array, n: int) -> Array:
        pick, draw = jax.random.split(key)
        count = len(self.probs)
        chosen = jax.random.choice(pick, count, (n,), p=self.probs)
        laws = self.law._broadcast(count)

        def one(pair: tuple[Array, Array]) -> Array:
            return jax.tree.map(lambda x: x[pair[0]], laws)._line_sample(pair[1], 1)[0]

        numbers = sum(x.size for x in jax.tree.leaves(laws)) // count
        batch = min(n, max(1, _MOST_NUMBERS // numbers))
        return jax.lax.map(one, (chosen, jax.random.split(draw, n)), batch_size=batch)
