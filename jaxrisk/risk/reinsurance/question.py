"""Pricing aggregate terms from the law of the sum that they apply to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.distributions.numerics.elementary import finite_or
from jaxrisk.lattice.question import Answer, Cells, RangeQuestion
from jaxrisk.lattice.read.law import Law
from jaxrisk.lattice.transform.moments import Rows
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.measures.measure import Measure


class PremiumQuestion(RangeQuestion):
    """The total is the value of what the treaty pays, and the one part is its base premium.

    Losses and reinstatement premiums both rise with the sum, so they share its weights.
    """

    measure: Measure
    treaty: Treaty

    @property
    def layout(self) -> Rows:
        return Rows(lines=False)

    def needed_moment(self) -> Any:
        unlimited = (self.treaty._annual_layer[1] == np.inf) & (self.treaty.share > 0)
        return jnp.where(unlimited, self.measure._needed_moment(), 0.0)

    def _edges(self) -> Array:
        """Where each successive cover starts, and where the last one ends."""
        start, whole = self.treaty._annual_layer
        if self.treaty.reinstatements is None:
            return jnp.array([start, start + whole])
        return start + self.treaty.limit * np.arange(self.treaty.reinstatements + 2)

    def cut(self, law: Law) -> Any:
        return self._edges()

    def integrand(self, cells: Cells) -> Array:
        edges, mass = self._edges()[:, None], cells.moments.probability
        limited = jnp.where(cells.amount > edges, finite_or(edges) * mass, cells.moments.total)
        used = jnp.diff(limited, axis=0) * self.measure._weights(cells)
        rates = self.treaty.reinstatement_rates if self.treaty.reinstatements else 0.0
        charged = jnp.reshape(rates, (-1, 1)) * used[:-1]
        return jnp.stack([used.sum(axis=0), charged.sum(axis=0)])

    def finish(self, sums: Array) -> Answer:
        total = self.treaty.share * sums[0]
        reinstated = sums[1] / self.treaty.limit if self.treaty.reinstatements else 0.0
        return Answer.of(total, (total / (1 + reinstated))[None])
