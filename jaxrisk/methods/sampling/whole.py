"""The total's law over its whole range, from a histogram of outcomes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module, assemble
from jaxrisk.engine.checks import Checks, cells_of, checked, read_cells
from jaxrisk.engine.estimate import ExactSummary
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, PointQuestion, Question
from jaxrisk.methods.sampling.near import CAUSES, KERNEL, SAMPLING, TABLES
from jaxrisk.methods.sampling.outcomes import Sample
from jaxrisk.numerics.replicates import REPLICATES, with_replicates
from jaxrisk.runtime.program import program

# A density is read across this many bins on each side.
_DENSITY_BINS = 4


class Bins(NamedTuple):
    """Bins of equal width in `arcsinh((x - middle) / scale)`, from `low` to `high`."""

    middle: Array
    scale: Array
    low: Array
    high: Array

    def place(self, x: Array) -> Array:
        return (jnp.arcsinh((x - self.middle) / self.scale) - self.low) / (self.high - self.low)

    def amount(self, place: Any) -> Array:
        return self.middle + self.scale * jnp.sinh(self.low + place * (self.high - self.low))


@program
def bins_for(outcomes: Sample, ends: Array) -> Bins:
    """Fine bins near the median of the outcomes that are not zero, and wide ones in the tails."""
    order = jnp.argsort(outcomes.total)
    totals = outcomes.total[order]
    below = jnp.cumsum(outcomes.weights[order] * (totals != 0))
    lower, middle = totals[jnp.searchsorted(below, below[-1] * np.array([0.1, 0.5]))]
    scale = jnp.maximum((middle - lower) / 2, 1e-6 * jnp.abs(middle) + 1e-100)
    low, high = jnp.arcsinh((ends - middle) / scale) + np.array([-1e-3, 1e-3])
    return stop_gradient(Bins(middle, scale, low, high))


class Histogram(Module):
    """Sums outcomes on `count` nodes, with a row for each line if `lines`."""

    bins: Bins
    count: int = eqx.field(static=True)
    lines: bool = eqx.field(static=True)

    def sums(self, outcomes: Sample) -> Array:
        """Rows of probability, total and lines, on the nodes and then for a total of zero.

        An outcome is shared between the nodes on its two sides, which gives it a derivative.
        """
        bins, count, lines = self.bins, self.count, self.lines
        total = outcomes.total
        place = jnp.clip(bins.place(total), 0.0, 1.0) * (count - 1)
        node = jnp.minimum(jnp.floor(stop_gradient(place)), count - 2)
        share = jnp.where(total == 0, 0.0, place - node)
        index = jnp.where(total == 0, count, node).astype(np.int32)
        rows = jnp.vstack([jnp.ones_like(total), outcomes.lines if lines else total]).T
        weights = jnp.stack([1 - share, share], axis=1) * outcomes.weights[:, None]
        both = (
            jnp.zeros((count + 1, 2, rows.shape[1]))
            .at[index]
            .add(weights[..., None] * rows[:, None])
        )
        masses = (both[:, 0] + jnp.pad(both[: count - 1, 1], ((1, 1), (0, 0)))).T
        return jnp.vstack([masses[0], masses[1:].sum(axis=0), masses[1:]])


def versions_of(replicates: Array, changes: Array) -> Array:
    """Masses that sum to 1: the best, the replicates', the other tables', and two of the bins."""
    sampled = with_replicates(replicates)
    best = sampled[0]
    # Spreading each node over its neighbours adds three times the variance that the bins did.
    nodes = jnp.pad(best[:, :-1], ((0, 0), (1, 1)), mode="edge")
    coarse = best.at[:, :-1].set((nodes[:, :-2] + 2 * nodes[:, 1:-1] + nodes[:, 2:]) / 4)
    # An atom is spread evenly about its place, so only moving it shows that it was blurred.
    spikes = 2 * (best - coarse)[:, 1:-2]
    moved = best.at[:, 2:-1].add(spikes).at[:, 1:-2].add(-spikes)
    masses = jnp.concatenate([sampled, best + changes, moved[None], coarse[None]])
    return masses / masses[:, :1].sum(axis=-1, keepdims=True)


def _zero_node(bins: Bins, count: int) -> Array:
    """How many nodes lie below zero."""
    return jnp.where(bins.amount(1.5 / count) >= 0, 0, jnp.sum(_nodes(bins, count) < 0))


def _nodes(bins: Bins, count: int) -> Array:
    return bins.amount(np.linspace(0, 1, count))


def _in_order(masses: Array, bins: Bins) -> tuple[Array, Array]:
    """The masses and their mean amounts, with the atom at zero in its place among the nodes."""
    count = masses.shape[1] - 1
    nodes, places, zero = _nodes(bins, count), np.arange(count + 1), _zero_node(bins, count)
    held = masses[0, :-1] > 1e-100
    means = jnp.where(held, masses[1, :-1] / jnp.where(held, masses[0, :-1], 1.0), nodes)
    # A check's masses are differences, whose ratio may lie anywhere.
    means = jnp.clip(means, jnp.append(nodes[0], nodes[:-1]), jnp.append(nodes[1:], nodes[-1]))
    order = jnp.where(places == zero, count, places - (places > zero))
    return masses[:, order], jnp.append(means, 0.0)[order]


class BinnedLaw(Law):
    """`tails[:, j]` are the rows above `edges[j]`, but for the atom at zero, which is `zero`."""

    edges: Array
    tails: Array
    zero: Array
    layout: Rows = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    @classmethod
    def of(cls, masses: Array, bins: Bins, layout: Rows) -> "BinnedLaw":
        count = masses.shape[1] - 1
        edges = bins.amount(np.clip((np.arange(count + 1) - 0.5) / (count - 1), 0, 1))
        tails = jnp.pad(jax.lax.cumsum(masses[:, :-1], axis=1, reverse=True), ((0, 0), (0, 1)))
        return assemble(cls, edges, tails, masses[:, -1], layout)

    @property
    def whole(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.tails[:, 0] + self.zero

    @property
    def positive(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.tails[0, 0]

    @property
    def reach(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.full((), jnp.inf)

    def _bin(self, x: Array, margin: int = 0) -> Array:
        index = jnp.searchsorted(self.edges, stop_gradient(x), side="right") - 1
        return jnp.clip(index, margin, len(self.edges) - 2 - margin)

    def _rows_above(self, x: Array) -> Array:
        index = self._bin(x)
        share = (x - self.edges[index]) / (self.edges[index + 1] - self.edges[index])
        inside = self.tails[:, index] - self.tails[:, index + 1]
        return self.tails[:, index] - jnp.clip(share, 0.0, 1.0) * inside

    def density_rows(self, x: Array) -> Array:
        index = self._bin(x, _DENSITY_BINS)
        half = (self.edges[index + _DENSITY_BINS] - self.edges[index - _DENSITY_BINS]) / 2
        return (self._rows_above(x - half) - self._rows_above(x + half)) / (2 * half)

    def _quantile(self, tail: Array) -> Array:
        held = jax.lax.cummax(stop_gradient(self.tails[0]), reverse=True)
        index = jnp.searchsorted(-held, -stop_gradient(tail)) - 1
        index = jnp.clip(index, 0, len(self.edges) - 2)
        mass = self.tails[0, index] - self.tails[0, index + 1]
        share = (self.tails[0, index] - tail) / jnp.where(mass > 0, mass, 1.0)
        return self.edges[index] + share * (self.edges[index + 1] - self.edges[index])


@program
def read_whole(
    question: Question, replicates: Array, changes: Array, bins: Bins, summary: ExactSummary
) -> Checks:
    def read(masses: Array) -> Answer:
        if isinstance(question, PointQuestion):
            law = BinnedLaw.of(masses, bins, question.layout)
            return question.each(lambda one: one.read(law))
        masses, amounts = _in_order(masses, bins)
        cells = cells_of(masses, amounts, amounts == 0)
        return question.each(lambda one: read_cells(one, cells))

    kinds = [SAMPLING] * REPLICATES + [TABLES] * len(changes) + [KERNEL] * 2
    answers = jax.vmap(read)(versions_of(replicates, changes))
    return checked(question, answers, summary, kinds, CAUSES)


@program
def binned_profile(replicates: Array, changes: Array, bins: Bins) -> tuple[Array, Array]:
    """The law as the amounts and tails of a profile, with the coarser bins as its first check."""
    masses = versions_of(replicates, changes)
    masses = masses[np.array([0, len(masses) - 1, *range(1, len(masses) - 2)])]
    law = jax.vmap(lambda own: BinnedLaw.of(own, bins, Rows()))(masses)
    amounts = jnp.maximum(law.edges, 0.0)
    tails = jnp.concatenate([law.tails[..., :1] + law.zero[..., None], law.tails], axis=-1)
    return jnp.concatenate([amounts[:, :1], amounts], axis=-1), tails
