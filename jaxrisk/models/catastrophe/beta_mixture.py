"""A mixture of many events' beta laws, as a claim size that reads one table of its density."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module, assemble
from jaxrisk.core.parameters import as_float_array
from jaxrisk.core.piece import Piece
from jaxrisk.core.types import PyTree, Real
from jaxrisk.distributions.derived import Derived
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.held_as_table import HeldAsTable
from jaxrisk.models.catastrophe.beta_panels import NODES, WEIGHTS, tabulate_betas
from jaxrisk.models.catastrophe.secondary import EventMoments
from jaxrisk.numerics.elementary import running_sums

# The share of the mass that a table may miss. A sound one misses under a hundredth of this.
_LOST = 1e-6


class MixtureTable(Module):
    """Panels and lumps as in `BetaPanels`, and the atoms of events that have no density."""

    edges: Array | np.ndarray
    series: Array
    lumps: PyTree
    atoms: PyTree
    typical: Array
    top: Array


def mixture_tables(events: EventMoments, weights: np.ndarray) -> list[MixtureTable]:
    """A table for each column of weights. They have one shape, so that they can be stacked."""
    weights, sets = weights / weights.sum(axis=0), weights.shape[1]
    used = weights.any(axis=1)
    certain, total_or_none = used & events.is_certain, used & events.is_total_or_none
    spread = used & ~certain & ~total_or_none
    chance = (events.means[total_or_none] / events.exposures[total_or_none])[:, None]
    at = np.concatenate([[0.0], events.means[certain], events.exposures[total_or_none]])
    none = np.sum(weights[total_or_none] * (1 - chance), axis=0)
    atoms = np.vstack([none, weights[certain], weights[total_or_none] * chance]).T
    edges, series = np.array([1.0, 2.0]), np.zeros((sets, 1, len(NODES)))
    places, lumps = np.ones(1), np.zeros((sets, 1))
    if spread.any():
        edges, series, places, lumps = tabulate_betas(*(x[spread] for x in (*events, weights)))
        found = (series @ np.vander(NODES, increasing=True).T @ WEIGHTS).sum(1) + lumps.sum(1)
        fit = weights[spread].sum(axis=0) / np.where(found > 0, found, 1.0)
        if np.abs(fit - 1)[found > _LOST].max(initial=0) > _LOST:
            raise ValueError("The events' beta laws could not be tabulated accurately.")
        series, lumps = series * fit[:, None, None], lumps * fit[:, None]
    mean, some = events.means @ weights, (events.means > 0) @ weights
    typical = np.where(mean > 0, mean / np.where(mean > 0, some, 1.0), 1.0)
    tops = np.where(certain, events.means, events.exposures)
    tables = (
        MixtureTable(
            edges,
            series[k],
            (places, lumps[k]),
            (at, atoms[k]) if len(at) > 1 else None,
            typical[k],
            tops[weights[:, k] > 0].max(),
        )
        for k in range(sets)
    )
    return [jax.tree.map(as_float_array, table) for table in tables]


class BetaMixture(HeldAsTable, Derived):
    """`scale` times the amount whose law is in `_table`."""

    scale: eqx.AbstractVar[Array]
    _table: eqx.AbstractVar[MixtureTable]

    @property
    def _one_number(self) -> Array:
        return self._table.typical

    def _panel(self, x: Array) -> tuple[Array, Array]:
        """The panel of each amount, and its place there from -1 to 1."""
        edges, x = stop_gradient(self._table.edges), x / self.scale
        x = jnp.clip(x, edges[0], edges[-1])
        panel = jnp.clip(jnp.searchsorted(edges, stop_gradient(x)) - 1, 0, len(edges) - 2)
        return panel, 2 * (x - edges[panel]) / (edges[panel + 1] - edges[panel]) - 1

    def _height(self, panel: Array, t: Array) -> Array:
        terms = stop_gradient(self._table.series)[panel]
        total = terms[..., -1]
        for power in reversed(range(len(NODES) - 1)):
            total = total * t + terms[..., power]
        return jnp.maximum(total, 1e-100)

    def _log_density(self, x: Array) -> Array:
        panel, t = self._panel(x)
        width = jnp.diff(stop_gradient(self._table.edges))[panel] * self.scale
        return jnp.log(2 * self._height(panel, t) / width)

    def _scaled(self, points: tuple[Array, Array]) -> tuple[Array, Array]:
        places, masses = stop_gradient(points)
        return places * self.scale, masses

    def _pieces(self) -> tuple[Piece, ...]:
        edges = stop_gradient(self._table.edges) * self.scale
        spread = stop_gradient((edges[0], self._typical(), edges[-1]))
        lumps = self._scaled(self._table.lumps)
        return (Piece(self._log_density, edges[0], edges[-1], *spread, lump=lumps, breaks=edges),)

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        return self._table.atoms and self._scaled(self._table.atoms)

    def _integral(self, order: float, panel: Array, start: Real, stop: Real) -> Array:
        edges, half = stop_gradient(self._table.edges), jnp.asarray((stop - start) / 2)
        t = jnp.asarray(start)[..., None] + half[..., None] * (NODES + 1)
        x = edges[panel, None] + jnp.diff(edges)[panel, None] * (t + 1) / 2
        return half * (self._height(panel[..., None], t) * (self.scale * x) ** order @ WEIGHTS)

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        every = jnp.arange(len(self._table.series))
        before, after = running_sums(self._integral(order, every, -1.0, 1.0))
        panel, t = self._panel(x)
        below = before[panel] + self._integral(order, panel, -1.0, t)
        above = after[panel + 1] + self._integral(order, panel, t, 1.0)
        for points in filter(None, (self._table.lumps, self._table.atoms)):
            # Their mass is not 1, which a discrete law would take it for.
            places, masses = self._scaled(points)
            mass = masses.sum()
            parts = assemble(Discrete, places, jnp.where(mass > 0, masses, 1.0))._moments(order, x)
            below, above = below + mass * parts[0], above + mass * parts[1]
        return below, above

    def _tails(self, x: Array) -> tuple[Array, Array]:
        below, above = self._moments(0, x)
        return below / (below + above), above / (below + above)

    _moment_between, _excess_moment = Severity._moment_between, Severity._excess_moment

    def _pmf(self, x: Array) -> Array:
        if (atoms := self._atoms(0)) is None:
            return jnp.zeros_like(x)
        mass = atoms[1].sum()
        return mass * assemble(Discrete, atoms[0], jnp.where(mass > 0, atoms[1], 1.0))._pmf(x)

    def _invert(self, p: Array, q: Array) -> Array:
        return self._solved_quantile(p, q)

    def _top(self) -> Array:
        return self.scale * stop_gradient(self._table.top)

    def _typical(self) -> Array:
        return self.scale * stop_gradient(self._table.typical)

    def _decay_rate(self) -> float:
        return jnp.inf


class BareMixture(BetaMixture):
    """A mixture inside a model that keeps the events and declares the scale."""

    scale: Array
    _table: MixtureTable
