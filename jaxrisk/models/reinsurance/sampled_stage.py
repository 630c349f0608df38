"""One stage of treaties on simulated years."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter
from jaxrisk.distributions.terms.ramps import Ramps
from jaxrisk.models.reinsurance.layers import Layers, Tower
from jaxrisk.models.reinsurance.treaty import Side
from jaxrisk.models.sampling.request import Cut, Request, Tally
from jaxrisk.models.sampling.years import tally


class Placed(NamedTuple):
    """A tower, and the positions of the lines that share it."""

    tower: Tower
    lines: tuple[int, ...]

    @property
    def depth(self) -> int:
        """How many sums it needs from the claims. Other terms see only the year's loss."""
        return len(self.tower) * any(treaty._has_claim_terms for treaty in self.tower)

    def inside(self, found: Tally) -> tuple[np.ndarray, Array]:
        """Its columns, and `[layer, year, column]`, from a tally whose first cut is its own."""
        columns = np.flatnonzero(np.isin(found.lines, self.lines))
        rows = 1 + np.arange(self.depth) if self.depth else np.zeros(len(self.tower), int)
        return columns, found.sums[:, rows][..., columns].swapaxes(0, 1)

    def settled(self, side: Side, layers: Layers, losses: Array, inside: Array) -> Array:
        """What a side takes of its columns. Below zero, only a quota share takes a part."""
        amounts = layers.settle(losses, inside)
        if self.depth:
            return amounts
        is_annual = any(treaty._is_annual(side) for treaty in self.tower)
        slope = layers.kept if is_annual else layers.terms.slopes[0, 0]
        return jnp.where(losses.sum(axis=1, keepdims=True) > 0, amounts, slope * losses)

    def recoveries(self, found: Tally) -> Array:
        """What each treaty pays, `[treaty, year]`."""
        sums, terms = self.inside(found)[1].sum(axis=2), Layers.of(self.tower, "ceded").terms
        if self.depth or any(treaty._is_annual("ceded") for treaty in self.tower):
            return jax.vmap(Ramps.apply)(terms, sums)
        return terms.slopes[:, :1] * sums


def placed(treaties: Tower, lines: Sequence[int | tuple[int, ...]], count: int) -> list[Placed]:
    """Towers, from each treaty's line or lines. With none given, they cover all `count` lines."""
    towers: dict[tuple[int, ...], Tower] = {}
    for treaty, own in zip(treaties, lines or [tuple(range(count))] * len(treaties), strict=True):
        own = own if isinstance(own, tuple) else (own,)
        towers[own] = (*towers.get(own, ()), treaty)
    return [Placed(tower, own) for own, tower in towers.items()]


class SampledStage(NamedTuple):
    """One `side` of towers on different lines, and `uncovered` of other lines, times `share`."""

    towers: Sequence[Placed]
    side: Side
    uncovered: float
    share: Parameter | None = None

    def _layers(self, tower: Tower) -> Layers:
        return Layers.of(tower, self.side).scaled(self.share)

    def _outside(self) -> Parameter:
        return self.uncovered * (1.0 if self.share is None else self.share)

    def cut(self, count: int) -> Cut:
        rows = jnp.zeros((3, max(own.depth for own in self.towers), count))
        kept, depths, pools = jnp.full(count, self._outside()), np.zeros(count, int), [-1] * count
        for pool, own in enumerate(self.towers):
            layers, lines = self._layers(own.tower), np.array(own.lines)
            slopes, depths[lines] = layers.terms.slopes[:, 0], own.depth
            kept = kept.at[lines].set(layers.kept if own.depth else slopes[0])
            if own.depth:
                terms = jnp.stack([layers.low, layers.width, slopes - layers.kept])
                rows = rows.at[:, : own.depth, lines].set(terms[..., None])
            for line in own.lines if own.depth and own.tower[0].per_event else ():
                pools[line] = pool
        return Cut(rows[0], rows[1], rows[2], kept, tuple(depths.tolist()), tuple(pools))

    def amounts(self, found: Tally) -> Array:
        """The side's `[year, column]`, from a tally whose first cut is this stage's."""
        losses = found.sums[:, 0]
        amounts = self._outside() * losses
        for own in self.towers:
            columns, inside = own.inside(found)
            settled = own.settled(self.side, self._layers(own.tower), losses[:, columns], inside)
            amounts = amounts.at[:, columns].set(settled)
        return amounts

    def _yearly(self, count: int) -> np.ndarray:
        """Which lines are under annual terms."""
        yearly = np.zeros(count, bool)
        for tower, lines in self.towers:
            yearly[list(lines)] = any(treaty._is_annual(self.side) for treaty in tower)
        return yearly

    def applied(self, found: Tally, later: Request) -> Tally:
        """From a tally whose first cut is this stage's, that of its side for the `later` stages."""
        rest = found.sums[:, 1 + max(own.depth for own in self.towers) :]
        sums = jnp.concatenate([self.amounts(found)[:, None], rest], axis=1)
        return later.as_one_claim(found.with_sums(sums), self._yearly(found.line_count))

    def tally(self, model: Model, key: Array, n: int, request: Request) -> Tally:
        """The years of this side of `model`."""
        count, inner = model._line_count, request
        if self._yearly(count).any():
            # Annual terms make a draw of the model a year, even where it stands as a claim size.
            inner = dataclasses.replace(request, in_event=False)
        return self.applied(tally(model, key, n, inner.under(self.cut(count))), request)
