"""The sum of lines that are all at the same quantile, as a claim size.

Each line's quantile is a cubic in the normal score, on intervals that end wherever a line has an
atom or a corner. The sum is flat on an interval where every line is, and has an atom there.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.lines import Lines
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import Real
from jaxrisk.dependence.copulas.score_table import ROOTS, WEIGHTS, ScoreTable, cubic, score_tables
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.tail_mark import TailMark
from jaxrisk.numerics.elementary import LOG_ROOT_TAU, at_least, at_most, normal_tails

_NEWTON_STEPS = 5
_ON_ATOM = 1e-13


class ComonotoneSum(Severity):
    """`curves[:, j]` is the sum on interval j, which rises from `starts[j]` to `stops[j]`."""

    table: ScoreTable
    curves: Array
    starts: Array
    stops: Array
    decay: Array

    @classmethod
    def of(cls, table: ScoreTable, decay: Array) -> "ComonotoneSum":
        curves = table.curves.sum(axis=0)
        # A cubic through a jump overshoots, so its end is held between the true values beside it.
        following = jnp.append(cubic(curves, ROOTS[0])[0][1:], jnp.inf)
        stops = at_least(at_most(curves.sum(axis=0), following), cubic(curves, ROOTS[-1])[0])
        stops = _running_top(stops)
        starts = jnp.where(_flat(curves), stops, jnp.minimum(curves[0], stops))
        before = jnp.append(0.0, stops[:-1])
        return cls(table, curves, jnp.where(starts < before, before, starts), stops, decay)

    def _place(self, x: Array) -> tuple[Array, Array]:
        """The first interval that ends above x, and x's place in it from 0 to 1."""
        index = jnp.searchsorted(self.stops, stop_gradient(x) * (1 + _ON_ATOM), side="right")
        index = jnp.minimum(index, len(self.stops) - 1)
        curve, start, stop = self.curves[:, index], self.starts[index], self.stops[index]
        inside = (x > start) & (x < stop)
        target, span = jnp.where(inside, x, start), jnp.where(inside, stop - start, 1.0)

        def improve(_: int, t: Array) -> Array:
            value, slope = cubic(curve, t)
            return jnp.clip(t - (value - target) / jnp.maximum(slope, 0.05 * span), -0.01, 1.01)

        t = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, (target - start) / span)
        return index, jnp.where(inside, t, 1.0 * (x >= stop))

    def _log_density(self, x: Array) -> Array:
        index, t = self._place(x)
        start, stop = self.starts[index], self.stops[index]
        inside, width = (x > start) & (x < stop), jnp.diff(self.table.edges)[index]
        slope = jnp.maximum(cubic(self.curves[:, index], t)[1], 0.05 * (stop - start))
        stretch = jnp.where(inside, width, 1.0) / jnp.where(inside, slope, 1.0)
        log = jnp.log(stretch) - self.table.score(index, t) ** 2 / 2 - LOG_ROOT_TAU
        return jnp.where(inside, log, -jnp.inf)

    def _pieces(self) -> tuple[Piece, ...]:
        typical, (mass, means, _) = self._typical(), self.table.beyond()
        high = stop_gradient(jnp.maximum(2 * means.sum(), typical))
        lump, breaks = (means.sum(), mass), jnp.append(self.starts, self.stops)
        spread = (1e-9 * typical, typical, high)
        return (Piece(self._log_density, 0.0, high, *spread, lump=lump, breaks=breaks),)

    def _atoms(self, capacity: int) -> tuple[Array, Array]:
        return self.stops, jnp.where(self.stops > self.starts, 0.0, self.table.masses())

    def _tails(self, x: Array) -> tuple[Array, Array]:
        index, t = self._place(x)
        score = self.table.score(index, t)
        past, before = x * (1 + _ON_ATOM) >= self.stops[-1], x < self.starts[0]
        score = jnp.where(past, 40.0, jnp.where(before, -40.0, score))
        return normal_tails(score)

    def _invert(self, p: Array, q: Array) -> Array:
        raise TypeError("The engine asks a comonotone sum for no quantile.")

    def _partial(self, order: float, index: Array, start: Real, stop: Real) -> Array:
        """`E[S^order]` over part of an interval."""
        t = (start + (stop - start) * ROOTS.reshape(-1, *(1,) * index.ndim)) + 0 * index
        heights = jnp.exp(-(self.table.score(index, t) ** 2) / 2 - LOG_ROOT_TAU)
        values = cubic(self.curves[:, index], t)[0] ** int(order) * heights
        return (
            jnp.tensordot(WEIGHTS, values, 1) * (stop - start) * jnp.diff(self.table.edges)[index]
        )

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        whole = self._partial(order, jnp.arange(len(self.stops)), 0.0, 1.0)
        index, t = self._place(x)
        intervals = jnp.arange(len(whole))
        below = (intervals < index[..., None]) @ whole + self._partial(order, index, 0.0, t)
        above = (intervals > index[..., None]) @ whole + self._partial(order, index, t, 1.0)
        mass, means, square = self.table.beyond()
        lump = mass * means.sum() ** int(order)
        passed = jnp.where(x >= means.sum(), lump, 0.0)
        return below + passed, above + ((lump if order == 1 else mass * square) - passed)

    def _typical(self) -> Array:
        chances = jnp.where(self.stops > 0, self.table.masses(), 0.0)
        logs = jnp.log(jnp.where(self.stops > 0, self.stops, 1.0))
        return stop_gradient(jnp.exp(chances @ logs / jnp.maximum(chances.sum(), 1e-300)))

    def _decay_rate(self) -> Array:
        return self.decay

    def parts(self, x: Array) -> Array:
        """Each line's amount where the sum is x, with shape `(lines, points)`."""
        atom = jnp.searchsorted(self.stops, stop_gradient(x) * (1 - _ON_ATOM))
        atom = jnp.minimum(atom, len(self.stops) - 1)
        on_end = self.stops[atom] <= x * (1 + _ON_ATOM)
        index, t = self._place(x)
        index, t = jnp.where(on_end, atom, index), jnp.where(on_end, 1.0, t)
        amounts = jnp.maximum(cubic(self.table.curves[:, :, index].swapaxes(0, 1), t)[0], 0.0)
        past = x > self.stops[-1] * (1 + _ON_ATOM)
        amounts = jnp.where(past, self.table.beyond()[1][:, None], amounts)
        total = amounts.sum(axis=0)
        return x * jnp.where(
            total > 0, amounts / jnp.where(total > 0, total, 1.0), 1 / len(amounts)
        )


def _flat(curves: Array) -> Array:
    return (curves[1:] == 0).all(axis=0)


def _running_top(values: Array) -> Array:
    """The largest value so far, with the gradient of the last one to reach it."""
    reached = values >= jax.lax.cummax(stop_gradient(values))
    return values[jax.lax.cummax(jnp.where(reached, np.arange(len(values)), 0))]


def comonotone_log_transform(lines: Lines, basis: Basis) -> Array:
    """The best table's transform, and in the columns of the first check a coarser table's."""
    indices, decays = lines.map(
        lambda line: tuple(jnp.asarray(x, float) for x in (line._tail_index(), line._decay_rate()))
    )
    decay = stop_gradient(1 / jnp.sum(1 / decays))

    def transform(table: ScoreTable) -> Array:
        total = ComonotoneSum.of(table, decay)
        return basis.split(total, total.parts)

    tables = score_tables(lines, stop_gradient(indices), basis.size)
    if not basis.check_index().any():
        best = transform(jax.tree.map(lambda x: x[0], tables))
    else:
        best = jnp.sum(basis.pick(jnp.eye(2)) * jax.vmap(transform)(tables), axis=0)
    # The table ends, so each line's lack of moments is told apart.
    return log1p(best) + TailMark(indices)._log_transform(basis)
