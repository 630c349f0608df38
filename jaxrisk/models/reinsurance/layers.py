"""A tower of treaties as arrays: each layer, and what one side takes of its yearly sum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.parameters import is_traced, on_host
from jaxrisk.distributions.terms.ramps import Ramps
from jaxrisk.models.reinsurance.treaty import Side, Treaty

Tower = tuple[Treaty, ...]


def as_tower(treaties: Any) -> Tower:
    return tuple(treaties) if isinstance(treaties, list | tuple) else (treaties,)


class Layers(NamedTuple):
    """A row for each treaty. Of a loss outside every layer, the side takes the share `kept`."""

    low: Any
    width: Any
    terms: Ramps
    kept: Any

    @classmethod
    def of(cls, tower: Tower, side: Side) -> "Layers":
        xp, bends = jnp if is_traced(tower) else np, [treaty._bends(side) for treaty in tower]
        length = 1 + max(len(changes) for _, changes in bends)
        ramps = [Ramps.of(*own, length) for own in bends]
        low, width = xp.array([list(map(on_host, t._claim_layer)) for t in tower], float).T
        return cls(
            low, width, Ramps(*map(xp.stack, zip(*ramps, strict=True))), float(side != "ceded")
        )

    def scaled(self, share: Any) -> "Layers":
        """The same side, of which only this share is kept."""
        if share is None:
            return self
        terms = self.terms._replace(slopes=on_host(share) * self.terms.slopes)
        return self._replace(terms=terms, kept=on_host(share) * self.kept)

    def rising(self) -> "Layers":
        order = jnp.lexsort(stop_gradient((self.width, self.low)))
        low, width, terms = jax.tree.map(lambda x: jnp.asarray(x)[order], self[:3])
        return Layers(low, width, terms, self.kept)

    def last_knots(self) -> Any:
        """The yearly sum past which each layer's terms are linear."""
        knots = self.terms.knots
        return (jnp if is_traced(knots) else np).where(knots < np.inf, knots, 0.0).max(axis=1)

    def full_hits(self) -> Any:
        """How many claims through any layer take its sum past its last knot."""
        xp = jnp if is_traced(self) else np
        hits = self.last_knots() / xp.where(self.width > 0, self.width, np.inf)
        return xp.floor(hits.max() + 1e-9) + 1

    def of_one_claim(self) -> Ramps:
        """What the side takes of a year's only claim."""
        bends = []
        for low, width, knots, slopes in zip(self.low, self.width, *self.terms, strict=True):
            xp = jnp if is_traced(self) else np
            changes = xp.diff(slopes, prepend=self.kept)
            places = low + xp.where(knots < width, knots, width)
            bends += [*zip(places, changes, strict=True), (low + width, self.kept - slopes[-1])]
        return Ramps.of(self.kept, bends)

    def settle(self, gross: Array, inside: Array) -> Array:
        """The side's amounts by year and line, from `inside[layer, year, line]`.

        What a layer's terms take off its sum goes back to the lines in proportion to their parts.
        """
        sums = inside.sum(axis=2)
        change = jax.vmap(Ramps.apply)(self.terms, sums) - self.kept * sums
        shares = inside / jnp.where(sums > 0, sums, 1.0)[..., None]
        amounts = self.kept * gross + jnp.sum(change[..., None] * shares, axis=0)
        # A loss that is ceded whole must leave exactly nothing.
        return amounts - stop_gradient(jnp.where(jnp.abs(amounts) < 1e-14 * gross, amounts, 0.0))
