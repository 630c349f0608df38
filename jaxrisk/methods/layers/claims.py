"""What the claims put into a layer: their atoms, and a table of the rest's survival function."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.severity import Severity
from jaxrisk.runtime.program import program

# Amounts this close, in relative terms, are one amount that was rounded in two ways.
SAME = 1e-11
# The table's amounts are geometric in the claim, or from this share of a layer that starts at 0.
_FINEST = 1e-5
_ATOM_CAPACITY = 4096


class LayerClaims(NamedTuple):
    """One line's `min(max(X - attachment, 0), top)`, with `masses` at `places` above 0.

    `smooth[k]` is the chance that it passes `amounts[k]` without being an atom, and `above[k]` the
    whole chance. The amounts run from 0 to the top, and are geometric once `offset` is added.
    """

    amounts: Array
    offset: Array
    smooth: Array
    above: Array
    places: Array
    masses: Array

    def excess(self, amounts: Array, stride: int = 1) -> Array:
        """The integral of `smooth` above each amount, by parabolas on every `stride`th node."""
        top, heights = self.amounts[-1], (self.smooth * (self.amounts + self.offset))[::stride]
        left, middle, right = heights[:-1:2], heights[1::2], heights[2::2]
        width = jnp.log1p(top / self.offset) / len(left)
        place = jnp.log1p(jnp.where(amounts < top, amounts, top) / self.offset) / width
        panel = jnp.minimum(stop_gradient(place).astype(int), len(left) - 1)
        whole = (left + 4 * middle + right) / 6
        later = jax.lax.cumsum(jnp.append(whole[1:], 0.0), reverse=True)
        terms = (
            later,
            right,
            (4 * middle - 3 * right - left) / 2,
            (left - 2 * middle + right) * 2 / 3,
        )
        rest, (c0, c1, c2, c3) = panel + 1 - place, (term[panel] for term in terms)
        return width * (c0 + rest * (c1 + rest * (c2 + rest * c3)))


def _tabulate(claim: Severity, attachment: Array, top: Array, panels: int) -> LayerClaims:
    offset = stop_gradient(attachment + _FINEST * top)
    growth = jnp.log1p(top / offset)
    amounts = jnp.append(offset * jnp.expm1(growth * np.arange(panels) / panels), top)
    points = (attachment + amounts) * (1 + SAME)
    above = claim._sf(points)
    places, masses = claim._atoms(_ATOM_CAPACITY) or (jnp.zeros(1), jnp.zeros(1))
    passed = jnp.searchsorted(stop_gradient(points), stop_gradient(places))
    atomic = jax.lax.cumsum(jnp.zeros(panels + 2).at[passed].add(masses), reverse=True)[1:]
    inside = (passed > 0) & (passed <= panels)
    places = jnp.append(jnp.where(inside, places - attachment, top), top)
    masses = jnp.append(jnp.where(inside, masses, 0.0), above[-1])
    smooth = above - atomic - (above - atomic)[-1]
    return LayerClaims(amounts, offset, smooth, above, places, masses)


@program(static_argnums=(3, 4))
def tabulate(
    claims: Severity, attachment: Array, top: Array, lines: int, panels: int
) -> LayerClaims:
    """A table for each of some like lines, on a first axis."""
    if not claims._batch_shape:
        table = _tabulate(claims, attachment, top, panels)
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (lines, *x.shape)), table)
    return jax.lax.map(
        lambda one: _tabulate(one, attachment, top, panels), claims._broadcast(lines)
    )
