"""Treaties and other terms as a list of steps, which act on claims or on their yearly sums.

Steps up to the last that cuts layers from claims act on each claim, and the rest on the year.
Whatever is held aside in between is added up with the claims.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.module import Module
from jaxrisk.core.parameters import replace
from jaxrisk.distributions.terms.piecewise import Piecewise
from jaxrisk.models.reinsurance.stage import Stage
from jaxrisk.runtime.program import program


class Amounts(NamedTuple):
    """Arrays of shape `[part, line, outcome]`. Part 0 is the loss, and any others its layers."""

    parts: Array
    held: tuple[Array, ...] = ()

    @classmethod
    def of(cls, losses: Array) -> "Amounts":
        return cls(losses[None])


class TreatyStep(Module):
    @abc.abstractmethod
    def apply(self, amounts: Amounts) -> Amounts: ...

    def on(self, lines: np.ndarray) -> "TreatyStep":
        """The step for some of the lines, if it does not join them to the others."""
        return self

    def joins(self, units: np.ndarray) -> bool:
        """Whether it needs the lines of several units at once. `units` has one for each line."""
        return False

    def tails(self, tails: Array) -> Array:
        """From and to `[kind, line]`, where each kind of index is infinite for a bounded line."""
        return tails


class CutLayers(TreatyStep):
    """Finds the parts in each layer: of each claim if `on_claims`, and otherwise of the sum.

    With `aside`, they are held for a `Charge`, and the losses pass on whole.
    """

    stage: Stage
    on_claims: bool = eqx.field(static=True)
    aside: bool = eqx.field(static=True, default=False)

    def apply(self, amounts: Amounts) -> Amounts:
        parts = self.stage.cut(amounts.parts[0])
        return (
            Amounts(amounts.parts, (*amounts.held, parts))
            if self.aside
            else Amounts(parts, amounts.held)
        )

    def on(self, lines: np.ndarray, all_layers: bool = False) -> "CutLayers":
        stage = self.stage.on(lines, all_layers or self.aside)
        return CutLayers(stage, self.on_claims and stage.sees_claims, self.aside)

    def joins(self, units: np.ndarray) -> bool:
        return not self.on_claims and self.stage.joins(units, self.stage.by_event)


class Settle(TreatyStep):
    """From the parts to the side's amounts: by line, or with `by_layer` a row for each layer."""

    stage: Stage
    by_layer: bool = eqx.field(static=True, default=False)

    def apply(self, amounts: Amounts) -> Amounts:
        sums = amounts.parts[1:].sum(axis=1)
        if not self.by_layer:
            return Amounts(self.stage.settle(amounts.parts)[None], amounts.held)
        return Amounts((self.stage.taken(sums) if len(sums) else sums)[None], amounts.held)

    def on(self, lines: np.ndarray) -> "Settle":
        return Settle(self.stage.on(lines), self.by_layer)

    def joins(self, units: np.ndarray) -> bool:
        return self.stage.joins(units, [self.by_layer or x for x in self.stage.annual])

    def tails(self, tails: Array) -> Array:
        stage = self.stage
        if not stage.treaties:
            return tails[:, :0] if self.by_layer else jnp.where(stage.kept > 0, tails, jnp.inf)
        slopes = stage.last_slopes()[:, None] * np.array(stage.covers)
        if self.by_layer:
            return jnp.where(slopes > 1e-12, tails[:, None], jnp.inf).min(axis=2)
        return jnp.where(stage.kept + slopes.sum(axis=0) > 1e-12, tails, jnp.inf)


class Charge(TreatyStep):
    """Adds the premiums that vary with the parts that were last held aside."""

    stage: Stage

    def apply(self, amounts: Amounts) -> Amounts:
        *held, parts = amounts.held
        costs = self.stage.settle(parts) - replace(self.stage, side="net").settle(parts)
        merged = amounts.parts.shape[1] < len(costs)
        return Amounts(amounts.parts + (costs.sum(axis=0) if merged else costs), tuple(held))

    def on(self, lines: np.ndarray) -> "Charge":
        return Charge(self.stage.on(lines, all_layers=True))

    def joins(self, units: np.ndarray) -> bool:
        return self.stage.joins(units, self.stage.annual)


class MarkGross(TreatyStep):
    """Holds the losses aside, as those by which a copula ranks the unit's years."""

    def apply(self, amounts: Amounts) -> Amounts:
        return Amounts(amounts.parts, (*amounts.held, amounts.parts))


class Shift(TreatyStep):
    by: Array

    def apply(self, amounts: Amounts) -> Amounts:
        return amounts._replace(parts=amounts.parts + jnp.reshape(self.by, (-1, 1)))

    def on(self, lines: np.ndarray) -> "Shift":
        return Shift(_entries(self.by, lines))


class Scale(TreatyStep):
    factors: Array

    def apply(self, amounts: Amounts) -> Amounts:
        return amounts._replace(parts=amounts.parts * self.factors[:, None])

    def on(self, lines: np.ndarray) -> "Scale":
        return Scale(_entries(self.factors, lines))

    def tails(self, tails: Array) -> Array:
        decay = tails[2] / jnp.where(self.factors > 0, self.factors, 1.0)
        return jnp.where(self.factors > 0, tails.at[2].set(decay), jnp.inf)


class Merge(TreatyStep):
    """Makes one line of all, and applies the `terms` of a claim size to it if they are given."""

    terms: Piecewise | None = None

    def apply(self, amounts: Amounts) -> Amounts:
        total = amounts.parts.sum(axis=1, keepdims=True)
        return amounts._replace(
            parts=total if self.terms is None else self.terms._segments().apply(total)
        )

    def joins(self, units: np.ndarray) -> bool:
        return True

    def tails(self, tails: Array) -> Array:
        endless = self.terms is None or self.terms._segments().last_slope > 0
        return jnp.where(endless, tails.min(axis=1, keepdims=True), jnp.inf)


Steps = tuple[TreatyStep, ...]
_entries = program(lambda values, places: jnp.ravel(values)[places])


@program
def through(steps: Steps, amounts: Amounts) -> Amounts:
    for step in steps:
        amounts = step.apply(amounts)
    return amounts


def tails_through(steps: Steps, tails: Array) -> Array:
    for step in steps:
        tails = step.tails(tails)
    return tails


def for_lines(steps: Steps, lines: np.ndarray) -> Steps:
    """Parts that are yet to be settled keep every layer, to be put beside other lines' parts."""
    if steps and isinstance(last := steps[-1], CutLayers):
        return (*(step.on(lines) for step in steps[:-1]), last.on(lines, all_layers=True))
    return tuple(step.on(lines) for step in steps)


def split_at_sum(steps: Steps) -> tuple[Steps, Steps]:
    """Those for each claim, and those for the year."""
    count = max(
        (i + 1 for i, x in enumerate(steps) if isinstance(x, CutLayers) and x.on_claims), default=0
    )
    return steps[:count], steps[count:]


def split_at_join(steps: Steps, units: np.ndarray) -> tuple[Steps, Steps]:
    """Those for each unit alone, and those for the units together."""
    count = next((i for i, step in enumerate(steps) if step.joins(units)), len(steps))
    last = steps[count - 1] if 0 < count < len(steps) else None
    count -= isinstance(last, CutLayers) and not last.on_claims
    return steps[:count], steps[count:]


def within_event(steps: Steps) -> Steps:
    """For the claims inside one event, whose sum is what a cover by event and later ones see."""
    by_event = (
        i for i, x in enumerate(steps) if isinstance(x, CutLayers) and any(x.stage.by_event)
    )
    first = next(by_event, len(steps))
    later = (replace(x, on_claims=False) if isinstance(x, CutLayers) else x for x in steps[first:])
    return (*steps[:first], *later)
