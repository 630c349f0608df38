"""The total's law near one amount, from sums over outcomes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module, assemble
from jaxrisk.core.parameters import replace
from jaxrisk.engine.checks import Checks, checked
from jaxrisk.engine.estimate import ATOMS, LATTICE, QUADRATURE
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import PointQuestion
from jaxrisk.methods.sampling.outcomes import ModelOutline, Sample
from jaxrisk.numerics.replicates import REPLICATES, with_replicates
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# The kinds of check, and the cause that each counts under.
SAMPLING, TABLES, KERNEL, CENTRING = range(4)
CAUSES = (QUADRATURE, LATTICE, LATTICE, QUADRATURE)
# Totals this close, relatively, are one atom. A lattice gives atoms to about 1e-11.
_ON_ATOM = 1e-9
# The law is read this many bandwidths from the centre, and the kernels reach four times as far.
_REACH = 8.0
# An amount with more probability than this above it is not in the tail.
_BODY = 0.2
_ABOVE, _BELOW, _ATOM, _NARROW, _WIDE, _SLOPE = range(6)


class Centre(NamedTuple):
    """An amount with about `tail` above it, and the `gaps` to the outcomes below and above.

    `scale` is the distance over which the smaller tail changes by a factor of e.
    """

    amount: Array
    tail: Array
    scale: Array
    gaps: Array


@program
def centre_of(outcomes: Sample, tail: Array, amount: Array, known: Any = None) -> Centre:
    """At the quantile with `tail` above it, or at `amount` unless that is NaN.

    `known` is an amount and a better value of the probability above it than these outcomes give.
    """
    order = jnp.argsort(outcomes.total)
    totals, weights = outcomes.total[order], outcomes.weights[order]
    upper = jnp.append(jax.lax.cumsum(weights, reverse=True), 0.0)
    tails = jnp.where(upper < 0.5, upper, 1 - jnp.append(0.0, jnp.cumsum(weights)))

    def count_to(x: Array) -> Array:
        return jnp.sum(totals <= x + _ON_ATOM * jnp.abs(x))

    def quantile(chance: Array) -> Array:
        return totals[jnp.minimum(jnp.sum(tails[1:] > chance), len(totals) - 1)]

    error = 0.0 if known is None else tails[count_to(known[0])] - known[1]
    found = jnp.where(jnp.isnan(amount), quantile(tail * (1 + 1e-12) + error), amount)
    tail = jnp.where(jnp.isnan(amount), tail, tails[count_to(found)])
    rarity = jnp.minimum(tail, 1 - tail)
    scale = quantile(tail - 0.46 * rarity) - quantile(tail + 0.46 * rarity)
    distances, slack = totals - found, _ON_ATOM * jnp.abs(found)
    gaps = jnp.stack([jnp.where(x > slack, x, jnp.inf).min() for x in (-distances, distances)])
    gaps = jnp.where(jnp.isinf(gaps), 0.0, gaps)
    return Centre(
        found, tail, jnp.where(scale > slack, scale, 0.01 * jnp.abs(found) + 1e-100), gaps
    )


def _rows(outcomes: Sample, features: Array, layout: Rows) -> Array:
    """Sums of each feature times each of the rows of `Moments`."""
    total = outcomes.total
    lines = outcomes.lines if layout.lines else total[None]
    rows = [
        features.sum(axis=1, keepdims=True),
        (first := features @ lines.T).sum(1, keepdims=True),
    ]
    rows.append(first)
    if layout.second != "none":
        others = total[None] if layout.second == "total" else lines
        cross = jax.lax.map(lambda own: ((own * lines) @ others.T).ravel(), features)
        rows += [cross.sum(axis=1, keepdims=True), cross]
    return jnp.concatenate(rows, axis=1)


class Kernels(Module):
    """Sums outcomes near `amount`."""

    amount: Array
    bandwidth: Array
    layout: Rows = eqx.field(static=True)

    @property
    def top(self) -> Array:
        """No kernel reaches past this."""
        return self.amount + 4 * _REACH * self.bandwidth

    def sums(self, outcomes: Sample) -> Array:
        """Rows above, below and on the amount; their density by two kernels; and its slope."""
        at, bandwidth = self.amount, self.bandwidth
        gap = outcomes.total - at
        atom = jnp.abs(gap) <= _ON_ATOM * jnp.abs(at)
        y = jnp.clip(gap / (4 * bandwidth), -_REACH, _REACH)
        widest = computed_once(jnp.where(atom, 0.0, jnp.exp(-(y**2) / 2)))
        unit = 1 / (4 * bandwidth * np.sqrt(2 * np.pi))
        # Richardson's extrapolation of normal kernels, whose bias is then of fourth order.
        wide, narrow = (
            (8 * widest**4 - widest) * unit / 3,
            (16 * widest**16 - 2 * widest**4) * unit / 3,
        )
        # A parameter moves probability across the amount, which the indicator's derivative lacks.
        flux = stop_gradient(narrow) * (gap - stop_gradient(gap))
        features = [((gap > 0) & ~atom) + flux, ((gap < 0) & ~atom) - flux, atom, narrow, wide]
        features.append(widest * y * unit / (4 * bandwidth))
        return _rows(outcomes, jnp.stack(features) * outcomes.weights, self.layout)

    def with_excess(self, sums: Array, excess: Array) -> Array:
        """`excess` holds the lines' means that were cut off outcomes above `top`."""
        lines = excess if self.layout.lines else excess.sum(keepdims=True)
        return sums.at[_ABOVE, 1:].add(jnp.append(excess.sum(), lines))


class NearLaw(Law):
    """A Taylor series about `centre`, and the atom there. `nudge` is added to its quantiles."""

    centre: Array
    span: Array
    nudge: Array
    tails: Array
    atom: Array
    density: Array
    slope: Array
    whole: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    layout: Rows = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    @property
    def positive(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.where(self.centre == 0, self.tails[0], 1.0)

    @property
    def reach(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return jnp.full((), jnp.inf)

    def _on_centre(self, x: Array) -> Array:
        return jnp.abs(x - self.centre) <= _ON_ATOM * jnp.abs(self.centre)

    def _rows_above(self, x: Array) -> Array:
        off = x - self.centre
        passed = (off < 0) & ~self._on_centre(x)
        return self.tails - off * (self.density + off * self.slope / 2) + passed * self.atom

    def density_rows(self, x: Array) -> Array:
        return self.density + (x - self.centre) * self.slope

    def _atom_rows(self, x: Array) -> Array:
        return self.atom * self._on_centre(x)

    def outside_atom(self, tail: Array) -> Array:
        """The probability by which a level misses the atom: positive above it, and 0 within."""
        over = self.tails[0] - tail
        return jnp.where(over > 0, over, jnp.minimum(over + self.atom[0], 0.0))

    def _quantile(self, tail: Array) -> Array:
        missed = self.outside_atom(tail)
        reached = jnp.abs(missed) < self.span * self.density[0]
        density = jnp.where(reached, self.density[0], 1.0)
        off = missed / density
        off *= 1 - jnp.clip(off * self.slope[0] / (2 * density), -0.5, 0.5)
        off = jnp.where(reached, off, jnp.sign(missed) * self.span)
        mean = self.atom[1] / jnp.where(self.atom[0] > 0, self.atom[0], 1.0)
        on_atom = (missed == 0) & (self.atom[0] > 0)
        return self.centre + self.nudge + jnp.where(on_atom, mean - stop_gradient(mean), off)

    def quantile(self, level: Any) -> Array:
        return self._quantile(1 - level)


def _laws(
    sums: Array, means: Array | None, centre: Centre, bandwidth: Array, layout: Rows
) -> NearLaw:
    """A law for each of a stack of sums."""
    whole, tails = sums[:, _ABOVE] + sums[:, _BELOW] + sums[:, _ATOM], sums[:, _ABOVE]
    if means is None:
        # In the body the weights' own error is shared by both sides, and cancels.
        sums = sums / jnp.where(centre.tail > _BODY, whole[:, :1, None], 1.0)
        whole, tails = whole / whole[:, :1], sums[:, _ABOVE]
    else:
        lines = means if layout.lines else means.sum()[None]
        whole = whole.at[:, : 2 + len(lines)].set(jnp.append(jnp.array([1.0, means.sum()]), lines))
    if layout.second == "none" and means is not None:
        # The smaller side has the smaller error.
        tails = jnp.where(centre.tail > 0.5, whole - sums[:, _BELOW] - sums[:, _ATOM], tails)
    one = jnp.ones(len(sums))
    places = centre.amount * one, _REACH * bandwidth * one, 0 * one
    rows = tails, sums[:, _ATOM], sums[:, _NARROW], sums[:, _SLOPE]
    return assemble(NearLaw, *places, *rows, whole, layout)


@program
def read_near(
    question: PointQuestion,
    replicates: Array,
    changes: Array,
    outline: ModelOutline,
    centre: Centre,
    bandwidth: Array,
) -> tuple[Checks, Array]:
    """The answer, and the probability above the centre. `changes` are the other tables' sums."""
    sampled = with_replicates(replicates)
    best = sampled[0]
    kernel = best.at[_NARROW].set((best[_NARROW] + best[_WIDE]) / 2)
    others = jnp.stack([kernel, best.at[_SLOPE].multiply(0.5), best])
    sums = jnp.concatenate([sampled, best + changes, others])
    tail, is_quantile = question.focus().tail, not question.reads_amount
    sums = sums.at[:, _NARROW:].multiply(jnp.where(outline.is_discrete, float(is_quantile), 1.0))
    laws = _laws(sums, outline.means, centre, bandwidth, question.layout)
    law = stop_gradient(laws.version(0))
    # A level that sampling cannot place on one atom may belong to the next.
    ends = stop_gradient(
        laws.tails[: REPLICATES + 1, :1] + laws.atom[: REPLICATES + 1, :1] * np.array([1, 0])
    )
    reach = jnp.sqrt(jnp.sum((ends - ends[0]) ** 2, axis=0))
    unsure = is_quantile & (law.atom[0] > 0) & ((ends[0] - tail) * np.array([1, -1]) < reach)
    nudge = jnp.where(unsure[1], centre.gaps[1], -centre.gaps[0] * unsure[0])
    laws = replace(laws, nudge=laws.nudge.at[-1].set(nudge))
    answers = laws.each_version(lambda one: question.each(lambda own: own.read(one)))
    kinds = [SAMPLING] * REPLICATES + [TABLES] * len(changes) + [KERNEL, CENTRING, CENTRING]
    estimate, spreads = checked(question, answers, outline.summary, kinds, CAUSES)
    assert spreads is not None
    missed = jnp.abs(law.outside_atom(tail))
    lost = is_quantile & (missed > 0) & ~(missed < law.span * law.density[0])
    stair = jnp.abs(nudge) / (jnp.abs(centre.amount) + 1e-300) * question.jumps_at_atoms
    estimate = estimate.plus(QUADRATURE, 1.0 * lost).plus(ATOMS, stair)
    return Checks(estimate, spreads.at[CENTRING].add(lost + stair)), law.tails[0]
