"""One side of a tower, as a function of claims and of their yearly sums."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.module import Module, assemble
from jaxrisk.core.parameters import Parameter, replace
from jaxrisk.distributions.terms.ramps import Ramps
from jaxrisk.models.reinsurance.layers import Layers, Tower
from jaxrisk.models.reinsurance.treaty import Side

# Each treaty's line, or the lines that share it. Empty if every treaty covers them all.
Covered = tuple[int | tuple[int, ...], ...]


class Stage(Module):
    """One side of a tower, whose layer j covers the lines marked in `covers[j]`.

    `share` is what a later quota share leaves. `cuts[j]` says that layer j has terms for each
    claim, and `annual[j]` that this side of it depends on the year's sum. With `keeps_others`,
    lines that no layer covers stay whole on any side.
    """

    treaties: Tower
    share: Parameter
    side: Side = eqx.field(static=True)
    covers: tuple[tuple[bool, ...], ...] = eqx.field(static=True)
    cuts: tuple[bool, ...] = eqx.field(static=True)
    annual: tuple[bool, ...] = eqx.field(static=True)
    keeps_others: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(
        cls, tower: Tower, side: Side, lines: Covered, count: int, share: Parameter = None
    ) -> "Stage":
        covers = np.array(
            [np.isin(np.arange(count), x) for x in lines or [range(count)] * len(tower)]
        )
        cuts, annual = zip(*((x._has_claim_terms, x._is_annual(side)) for x in tower), strict=True)
        return assemble(
            cls, tower, share, side, tuple(map(tuple, covers.tolist())), cuts, annual, False
        )

    def on(self, lines: np.ndarray, all_layers: bool = False) -> "Stage":
        covers = [tuple(row[k] for k in lines) for row in self.covers]
        kept = [j for j, row in enumerate(covers) if all_layers or any(row)]
        fields = {name: getattr(self, name) for name in ("treaties", "cuts", "annual")}
        fields = {
            name: tuple(x[j] for j in kept) for name, x in {**fields, "covers": covers}.items()
        }
        return replace(self, **fields)

    def joins(self, units: np.ndarray, layers: Sequence[bool]) -> bool:
        """Whether one of the marked layers covers lines of several units."""
        rows = (row for row, marked in zip(self.covers, layers, strict=True) if marked)
        return any(len(set(units[np.array(row)])) > 1 for row in rows)

    @property
    def sees_claims(self) -> bool:
        return any(cuts and any(row) for cuts, row in zip(self.cuts, self.covers, strict=True))

    @property
    def by_event(self) -> list[bool]:
        return [
            bool(x.per_event) and cuts for x, cuts in zip(self.treaties, self.cuts, strict=True)
        ]

    @property
    def kept(self) -> Parameter:
        return float(self.side != "ceded") * (1.0 if self.share is None else self.share)

    def cut(self, losses: Array) -> Array:
        """Lines share an event's part in a layer as they share the event."""
        parts = [losses]
        for treaty, covers, cuts in zip(self.treaties, self.covers, self.cuts, strict=True):
            seen = losses if all(covers) else losses * np.array(covers)[:, None]
            pooled = treaty.per_event and sum(covers) > 1
            loss, (low, width) = seen.sum(axis=0) if pooled else seen, treaty._claim_layer
            inside = jnp.where(loss - low > width, width, jnp.where(loss > low, loss - low, 0.0))
            inside = inside * seen / jnp.where(loss > 0, loss, 1.0) if pooled else inside
            parts.append(inside if cuts else seen)
        return jnp.stack(parts)

    def taken(self, sums: Array) -> Array:
        """What the side takes of each layer's sum. Only a quota share takes part in a gain."""
        terms = Layers.of(self.treaties, self.side).scaled(self.share).terms
        gains = [x._bends("ceded" if self.side == "ceded" else "net")[0] for x in self.treaties]
        gains = jnp.array(gains) * (1.0 if self.share is None else self.share)
        return jax.vmap(Ramps.apply)(terms, sums) + gains[:, None] * jnp.where(sums < 0, sums, 0.0)

    def settle(self, parts: Array) -> Array:
        """What a layer's terms change goes to the lines in proportion to their parts of its sum."""
        if not self.treaties:
            return (1.0 if self.keeps_others else self.kept) * parts[0]
        sums = parts[1:].sum(axis=1)
        changes = (self.taken(sums) - self.kept * sums)[:, None]
        if parts.shape[1] > 1:
            changes = changes * parts[1:] / jnp.where(sums == 0, 1.0, sums)[:, None]
        amounts = self.kept * parts[0] + changes.sum(axis=0)
        if self.keeps_others:
            amounts = jnp.where(np.any(self.covers, axis=0)[:, None], amounts, parts[0])
        # A loss that is ceded whole must leave exactly nothing.
        noise = jnp.abs(amounts) < 1e-13 * jnp.abs(parts[0])
        return amounts - jax.lax.stop_gradient(jnp.where(noise, amounts, 0.0))

    def last_slopes(self) -> Array:
        """How much each layer changes what the side takes of a claim without bound."""
        layers = Layers.of(self.treaties, self.side).scaled(self.share)
        slopes = jax.vmap(lambda terms: terms.last[1])(jax.tree.map(jnp.asarray, layers.terms))
        return jnp.where(layers.width == np.inf, slopes - self.kept, 0.0)
