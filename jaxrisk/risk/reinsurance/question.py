"""Questions about a treaty's annual terms, put to the law of the sum that they apply to."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Cells, Focus, PointQuestion, Question, RangeQuestion
from jaxrisk.methods.lattice.totals.through import stop_losses
from jaxrisk.methods.layers.claims import SAME
from jaxrisk.methods.layers.read import SMALL_CHANCE, SMALL_SPREAD
from jaxrisk.models.reinsurance.schedule import Schedules
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.risk.measures.measure import Measure


class _OfSum(Question):
    @property
    def layout(self) -> Rows:
        return Rows(lines=False)


class _Values(_OfSum):
    """The total is the recovery's value. The parts are the reinstatement rate's, and any others."""

    measure: Measure
    items: Schedules

    def needed_moment(self) -> Array:
        return jnp.where(self.items.endless[0], self.measure._needed_moment(), 0.0)

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        return heavy.any(), heavy.any() & self.items.endless[1:]

    def finish(self, sums: Array) -> Answer:
        # The rate stands beside a base premium of 1, and the other amounts beside the recovery.
        floors = jnp.append(1.0, jnp.full(len(sums) - 2, jnp.abs(sums[0])))
        return Answer.of(sums[0], sums[1:])._replace(floor=floors)


class ValuesQuestion(_Values, RangeQuestion):
    """The amounts all move with the sum, so they share its weights."""

    def cut(self, law: Law) -> Array:
        return self.items.edges

    def integrand(self, cells: Cells) -> Array:
        edges, mass = self.items.edges[:, None], cells.moments.probability
        limited = jnp.where(cells.amount > edges, finite_or(edges) * mass, cells.moments.total)
        return self.items.from_limited(limited) * self.measure._weights(cells)


class MeansQuestion(_Values, PointQuestion):
    """Under the mean, one lattice that reaches the last edge gives every value."""

    @property
    def jumps_at_atoms(self) -> bool:
        return False

    @property
    def reads_amount(self) -> bool:
        return True

    def strictness(self, lines: int) -> float:
        return 0.01

    def focus(self) -> Focus:
        return Focus(0.5, finite_or(self.items.edges).max())

    def read(self, law: Law) -> Answer:
        values = self.items.from_limited(-stop_losses(law, self.items.edges))
        return self.finish(values)._replace(at=self.focus().amount)


class CovarianceQuestion(_OfSum, RangeQuestion):
    """The recovery's variance; its covariance with the reinstatement rate, and that rate's own."""

    paid: Schedules
    means: Array

    def needed_moment(self) -> Array:
        return jnp.where(self.paid.endless[0], 2.0, 0.0)

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        return heavy.any(), jnp.zeros(2, bool)

    def cut(self, law: Law) -> Array:
        return self.paid.edges

    def integrand(self, cells: Cells) -> Array:
        gaps = self.paid.at(cells.amount) - self.means[:, None]
        return (gaps * cells.moments.probability)[np.array([0, 0, 1])] * gaps[np.array([0, 1, 1])]

    def finish(self, sums: Array) -> Answer:
        spread = jnp.maximum(jnp.sqrt(jnp.abs(sums[0])), SMALL_SPREAD * self.means[0])
        return Answer.of(sums[0], sums[1:])._replace(floor=jnp.append(spread, 1.0))


class ChancesQuestion(_OfSum, RangeQuestion):
    """The chances that the sum is positive, passes `ends[0]`, and reaches `ends[1]`."""

    cut_moves = True

    ends: Array

    def needed_moment(self) -> float:
        return 0.0

    def infinite(self, heavy: Array, meanless: Array) -> tuple[Array, Array]:
        return jnp.array(False), jnp.zeros(2, bool)

    def cut(self, law: Law) -> Array:
        return self.ends

    def integrand(self, cells: Cells) -> Array:
        bars = jnp.append(0.0, self.ends * np.array([1 + SAME, 1 - SAME]))
        return jnp.where(cells.amount > bars[:, None], cells.moments.probability, 0.0)

    def finish(self, sums: Array) -> Answer:
        return Answer.of(sums[0], sums[1:])._replace(floor=SMALL_CHANCE * sums[:1])
