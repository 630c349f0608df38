"""Pricing aggregate terms from the law of the sum that they apply to."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Cells, Focus, PointQuestion, Question, RangeQuestion
from jaxrisk.methods.lattice.totals.through import stop_losses
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.risk.measures.measure import Measure


class _Premium(Question):
    """The total is the value of what the treaty pays, and the one part is its base premium."""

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

    def _sums(self, used: Array) -> Array:
        """From the value of each successive cover: that of them all, and of what is reinstated."""
        rates = self.treaty.reinstatement_rates if self.treaty.reinstatements else 0.0
        return jnp.stack([used.sum(axis=0), (rates * used[:-1].T).T.sum(axis=0)])

    def finish(self, sums: Array) -> Answer:
        total = self.treaty.share * sums[0]
        reinstated = sums[1] / self.treaty.limit if self.treaty.reinstatements else 0.0
        return Answer.of(total, (total / (1 + reinstated))[None])


class PremiumQuestion(_Premium, RangeQuestion):
    """Losses and reinstatement premiums both rise with the sum, so they share its weights."""

    def cut(self, law: Law) -> Any:
        return self._edges()

    def integrand(self, cells: Cells) -> Array:
        edges, mass = self._edges()[:, None], cells.moments.probability
        limited = jnp.where(cells.amount > edges, finite_or(edges) * mass, cells.moments.total)
        return self._sums(jnp.diff(limited, axis=0) * self.measure._weights(cells))


class PurePremiumQuestion(_Premium, PointQuestion):
    """Under the mean, one lattice that reaches the last edge gives every cover's value."""

    @property
    def jumps_at_atoms(self) -> bool:
        return False

    @property
    def reads_amount(self) -> bool:
        return True

    def strictness(self, lines: int) -> float:
        return 0.01

    def focus(self) -> Focus:
        return Focus(0.5, finite_or(self._edges()).max())

    def read(self, law: Law) -> Answer:
        used = -jnp.diff(stop_losses(law, self._edges()))
        return self.finish(self._sums(used))._replace(at=self.focus().amount)
