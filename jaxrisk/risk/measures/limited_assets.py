"""Prices when assets are limited, and the lines share a default equally (Mildenhall and Major)."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Cells, Question, RangeQuestion
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean

# An outcome this close to the assets, relatively, uses them all.
ON_ASSETS = 1e-11


class LimitedAssets(Measure):
    """A distortion's price of `min(S, assets)`. Line k is paid `X_k * min(1, assets / S)`.

    With `Mean()` it is the expected payment. Outcomes that use all the assets pay the same total,
    and so get one weight: the linear natural allocation. `lifted` weights them by S instead.

    Args:
        measure: `Mean()`, or a distortion such as `Wang(0.3)`.
        assets: The most that can be paid.
        lifted: Whether the outcomes in default are weighted by their own totals.
    """

    measure: Measure
    assets: Parameter = parameter(POSITIVE)
    lifted: bool = eqx.field(static=True, default=False, kw_only=True)

    def _check_shapes(self) -> None:
        if not isinstance(self.measure, DistortionMeasure | Mean):
            raise ValueError(
                "LimitedAssets: measure must be Mean() or a distortion such as Wang(0.3), but is "
                f"{type(self.measure).__name__}."
            )
        super()._check_shapes()

    def _question(self, lines: bool) -> Question:
        return _Paid(self, lines)

    def _needed_moment(self) -> float:
        return 0.0

    def _weights(self, cells: Cells) -> Array:
        raise ValueError("LimitedAssets has no compositional shares. Use the rule Euler().")


class _Paid(RangeQuestion):
    adds_up = cut_moves = True

    price: LimitedAssets
    lines: bool = eqx.field(static=True)

    @property
    def layout(self) -> Rows:
        return Rows(self.lines)

    def needed_moment(self) -> Any:
        return 0.0

    def cut(self, law: Law) -> Any:
        return self.price.assets

    def integrand(self, cells: Cells) -> Array:
        """What is paid in full, for the total and each line; then their shares of a default."""
        moments, price = cells.moments, self.price
        rows = jnp.concatenate([moments.total[None], moments.lines])
        short = cells.amount >= price.assets * (1 - ON_ASSETS)
        weights = price.measure._weights(cells)
        shares = rows * (weights if price.lifted else 1.0) / jnp.where(short, cells.amount, 1.0)
        return jnp.concatenate([jnp.where(short, 0.0, rows * weights), jnp.where(short, shares, 0)])

    def finish(self, sums: Array) -> Answer:
        (in_full, shares), price = jnp.split(sums, 2), self.price
        if not price.lifted and isinstance(price.measure, DistortionMeasure):
            some = shares[0] > 1e-140
            chance = jnp.where(some, shares[0], 1.0)
            shares = jnp.where(some, shares * price.measure._g(chance) / chance, 0.0)
        paid = in_full + price.assets * shares
        return Answer.of(paid[0], paid[1:])
