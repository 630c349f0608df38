"""The year's largest event, from the same generating functions that give the year's total.

No event passes x with chance `G(P(X <= x))`. So a basis that answers each claim size with its cdf,
in place of its transform, turns any model of counts into the law of its maximum.
"""

from collections.abc import Iterator
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import as_float_array, is_traced, replace
from jaxrisk.core.piece import Claim
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.models.catastrophe.beta_losses import BetaEvents
from jaxrisk.models.catastrophe.event_table import EventLosses
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.multiples import ModelMultiple, without_multiples
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program

# The root of the round-off, at which it is as large as the chance of two such events.
_RARE = 1e-8
_COUNTED = Compound | MultiCompound | Conditional | YearTable


class NoEvents(ValueError):
    """The model has yearly amounts that it does not split into events."""


def _in_order(law: Severity) -> Severity:
    """Each look at a discrete law sorts it, which is quick if it is sorted already."""
    if not isinstance(law, Discrete) or law._batch_shape or is_traced(law):
        return law
    order = np.argsort(law.values)
    return assemble(Discrete, *(as_float_array(np.asarray(x)[order]) for x in law._table()))


@program
def _row_totals(event: EventLosses) -> Discrete:
    return event._total()


@program
def _yearly_maxima(table: YearTable) -> Discrete:
    largest = jnp.zeros(len(table.weights)).at[table.year.astype(int)].max(table.losses.sum(axis=1))
    return assemble(Discrete, largest, table.weights / table.weights.sum())


def _total_of(event: Model) -> Severity:
    """One event's loss, in all the lines that it hits."""
    if isinstance(event, EventLosses):
        return _in_order(_row_totals(event))
    if isinstance(event, BetaEvents):
        return event._total()
    if isinstance(event, Apportioned):
        return event.severity
    return _in_order(event) if isinstance(event, Severity) else Total(event)


def as_events(model: Model) -> Model:
    """A model with the same counts, each of whose claims is an event's total."""
    model = without_multiples(model)
    if isinstance(model, Compound):
        return replace(model, severity=_total_of(model.severity))
    if isinstance(model, MultiCompound):
        return replace(model, severities=Lines(map(_total_of, model._claim_lines)))
    if isinstance(model, Portfolio):
        return Portfolio([as_events(member) for member in model.lines])
    if isinstance(model, Conditional):
        return Conditional(lambda theta: as_events(model._given(theta)), model.mixing)
    if isinstance(model, YearTable):
        if model.year is None:
            raise NoEvents("A YearTable of whole years does not say what their events were.")
        return _in_order(_yearly_maxima(model))
    if needs_tabulating(model):
        raise NoEvents("Aggregate terms and copulas act on a year's total, which has no events.")
    if (floor := model._floor()) is not None and not is_traced(floor) and np.any(floor < 0):
        raise NoEvents("A line that may be below zero is not an event's loss.")
    if isinstance(model, Severity | EventLosses | BetaEvents | Apportioned):
        return _total_of(model)
    raise NoEvents(f"A {type(model).__name__} gives a year's amounts, and not its events.")


def lone_amounts(model: Model) -> Iterator[Model]:
    """The parts that have no count, and so are taken as one event each year."""
    if isinstance(model, Portfolio):
        for member in model.lines:
            yield from lone_amounts(member)
    elif isinstance(model, ModelMultiple):
        yield from lone_amounts(model.severity)
    elif not isinstance(model, _COUNTED):
        yield model


def has_counted_events(model: Model) -> bool:
    return any(isinstance(part, _COUNTED) for part in model._walk())


def _not_a_claim(*_: object) -> NoReturn:
    raise NoEvents("The model has parts that give a year's amounts, and not its events.")


class _CdfBasis(Basis):
    """`amounts` has a row for the model's best quadrature, and one for each of its checks."""

    tags: Array
    amounts: Array
    gain: Array
    points: int = eqx.field(static=True)

    reweighted = shared = split = _not_a_claim  # pyright: ignore[reportAssignmentType]

    @property
    def size(self) -> int:
        return self.points

    @property
    def column_count(self) -> int:
        return self.amounts.size

    def check_index(self) -> np.ndarray:
        return np.arange(len(self.amounts)).repeat(self.amounts.shape[1])

    def transform(self, claim: Claim) -> Array:
        # A cdf of exactly 0 has no log.
        passing = jnp.minimum(claim._sf(self.amounts.ravel()), 1 - 2.0**-53)
        return (-self.gain * passing).astype(complex)


def maximum_tails(
    events: Model, amounts: Array, fineness: int, far: bool = False
) -> tuple[Array, Array]:
    """The cdf and the survival function of the largest claim, at amounts as in `_CdfBasis`.

    `far` keeps the relative accuracy of chances below 1e-10, at twice the cost.
    """

    def log_at(gain: Array) -> Array:
        basis = _CdfBasis(jnp.zeros((events._line_count, 1)), amounts, gain, fineness)
        return jnp.real(events._log_transform(basis)).reshape(amounts.shape)

    log = log_at(jnp.ones(()))
    if far and any(isinstance(part, MultiCompound | Conditional) for part in events._walk()):
        # Joint counts may have a floor of round-off. Far out, the chance is the expected count.
        expected = jax.jvp(log_at, (jnp.zeros(()),), (jnp.ones(()),))[1]
        log = jnp.where(expected > -_RARE, expected, log)
    log = jnp.where(amounts < 0, -jnp.inf, log - jax.lax.stop_gradient(jnp.maximum(log, 0.0)))
    return jnp.exp(log), -jnp.expm1(log)
