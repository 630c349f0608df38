"""One event's loss under secondary uncertainty: a beta law for each event of a table."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.lines import sum_lines
from jaxrisk.core.model import Margins, Model, default_names
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter, as_float_array, is_traced, parameter
from jaxrisk.core.types import Names, Numbers
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.catastrophe.beta_mixture import (
    BareMixture,
    BetaMixture,
    MixtureTable,
    mixture_tables,
)
from jaxrisk.models.catastrophe.rows import check_columns, columns_of
from jaxrisk.models.catastrophe.secondary import EventMoments, amounts, checked_moments

# Each line is tabulated and transformed on its own.
MAX_BETA_LINES = 64


def _require_data(owner: str, scale: Numbers, *events: Numbers) -> None:
    if is_traced(events) or np.ndim(scale):
        raise ValueError(
            f"{owner}: the events cannot be traced, and scale must be one number. Build the model "
            "first, and then vary its scale or its count with rk.with_parameters."
        )


def _draw(events: EventMoments, weights: Array, key: Array, n: int) -> tuple[Array, Array]:
    """Events' positions, and their losses."""
    pick, draw = jax.random.split(key)
    chosen = jax.random.choice(pick, len(weights), (n,), p=weights / weights.sum())
    return chosen, EventMoments(*(column[chosen] for column in events)).sample(draw)


class BetaLosses(BetaMixture):
    """One event's loss under secondary uncertainty: a beta law for each event of a table.

    The events are data that is tabulated once, and `scale` is the only parameter. `event_table`
    builds a year of them.

    Args:
        means: Each event's mean loss.
        sds: Each event's standard deviation.
        exposures: Each event's greatest loss. Its beta law runs from 0 to that.
        weights: An event is drawn in proportion to its weight, such as its yearly rate.
        scale: It multiplies every loss.

    Example:
        >>> loss = rk.BetaLosses([10, 50], sds=[5, 20], exposures=[100, 200], weights=[3, 1])
        >>> print(f"{loss.mean():.2f}")
        20.00
    """

    means: Array
    sds: Array
    exposures: Array
    weights: Array
    scale: Parameter = parameter(POSITIVE)
    _table: MixtureTable  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        means: Numbers,
        sds: Numbers,
        exposures: Numbers,
        weights: Numbers,
        scale: Numbers = 1.0,
    ) -> None:
        _require_data("BetaLosses", scale, means, sds, exposures, weights)
        events, weights = checked_moments(means, sds, exposures, weights)
        self.means, self.sds, self.exposures, self.weights = map(as_float_array, (*events, weights))
        self.scale, (self._table,) = scale, mixture_tables(events, weights[:, None])

    def _line_sample(self, key: Array, n: int) -> Array:
        events = EventMoments(self.means, self.sds, self.exposures)
        return self.scale * _draw(events, self.weights, key, n)[1]


class BetaEvents(Model):
    """`BetaLosses` for events that hit several lines.

    Each event's total is beta, and the lines share that total as they share its mean.

    Args:
        means: A row for each event, and a column for each of at most 64 lines.
        sds: The standard deviation of each event's total.
        exposures: The greatest total of each event.
        weights: An event is drawn in proportion to its weight.
        scale: It multiplies every loss.
        names: The lines' names, if `means` has none.

    Example:
        >>> rk.BetaEvents({"home": [8, 30], "shops": [2, 20]}, [5, 20], [100, 200], [3, 1]).names
        ('home', 'shops')
    """

    means: Array
    sds: Array
    exposures: Array
    weights: Array
    scale: Parameter = parameter(POSITIVE)
    _whole: MixtureTable  # pyright: ignore[reportGeneralTypeIssues]
    # The total's law with each event weighted by line k's share of it, and that share's mean.
    _parts: MixtureTable  # pyright: ignore[reportGeneralTypeIssues]
    _shares: Array  # pyright: ignore[reportGeneralTypeIssues]
    _alone: tuple[MixtureTable, ...]  # pyright: ignore[reportGeneralTypeIssues]
    names: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(
        self,
        means: Numbers,
        sds: Numbers,
        exposures: Numbers,
        weights: Numbers,
        scale: Numbers = 1.0,
        *,
        names: Names | None = None,
    ) -> None:
        _require_data("BetaEvents", scale, means, sds, exposures, weights)
        self.means, self.names = columns_of("BetaEvents", means, names)
        check_columns("BetaEvents", self.means, self.names, "event")
        if len(self.names) > MAX_BETA_LINES:
            raise ValueError(
                f"{len(self.names):,} lines with secondary uncertainty pass the limit of "
                f"{MAX_BETA_LINES}. Add some of them together."
            )
        means = amounts("means", self.means)
        events, weights = checked_moments(means.sum(axis=1), sds, exposures, weights)
        self.sds, self.exposures, self.weights = map(as_float_array, (*events[1:], weights))
        shares = _shares_of(means)
        by_line = weights[:, None] * shares
        self.scale, self._shares = scale, as_float_array(by_line.sum(axis=0) / weights.sum())
        # A line that no event hits has no share, and any law will do for it.
        by_line = np.where(by_line.any(axis=0), by_line, weights[:, None])
        self._whole, *parts = mixture_tables(events, np.column_stack([weights, by_line]))
        self._parts = jax.tree.map(lambda *rows: as_float_array(np.stack(rows)), *parts)
        self._alone = tuple(
            mixture_tables(EventMoments(*(x * share for x in events)), weights[:, None])[0]
            for share in shares.T
        )

    @property
    def _line_count(self) -> int:
        return len(self.names)

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if self.names == default_names(self._line_count) else self.names

    def _total(self) -> Severity:
        return assemble(BareMixture, self.scale, self._whole)

    def _part_laws(self) -> Severity:
        return assemble(BareMixture, jnp.broadcast_to(self.scale, self._shares.shape), self._parts)

    def _claim_sizes(self) -> Iterator[Severity]:
        yield self._total()

    def _transform_less_one(self, basis: Basis) -> Array:
        """As if each event went whole to one line, with that line's share as its chance."""
        if not basis.sees_lines_linearly:
            raise ValueError(
                "Under secondary uncertainty, the lines of an event table have a total, "
                "allocations and stand-alone laws, but no joint law. Read the table with "
                "`secondary=False` for that."
            )

        def part(claim: Severity, own: Basis, share: Array) -> Array:
            return share * own.transform(claim)

        return sum_lines(part, self._part_laws(), self._line_count, basis, self._shares)

    def _log_transform(self, basis: Basis) -> Array:
        return log1p(self._transform_less_one(basis))

    def _margins(self) -> list[Margins]:
        return [
            Margins(np.array([line]), lambda _, own=table: assemble(BareMixture, self.scale, own))
            for line, table in enumerate(self._alone)
        ]

    def _sample(self, key: Array, n: int) -> Array:
        totals = self.means.sum(axis=1)
        chosen, losses = _draw(EventMoments(totals, self.sds, self.exposures), self.weights, key, n)
        ratios = losses / jnp.where(totals > 0, totals, 1.0)[chosen]
        return self.scale * ratios[:, None] * self.means[chosen]


def _shares_of(means: np.ndarray) -> np.ndarray:
    totals = means.sum(axis=1, keepdims=True)
    return np.where(totals > 0, means / np.where(totals > 0, totals, 1.0), 1 / means.shape[1])
