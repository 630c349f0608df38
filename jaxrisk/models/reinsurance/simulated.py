"""Views of treaties that no transform gives, so that their years must be drawn."""

from collections.abc import Iterator
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import NONNEGATIVE, PROBABILITY, REAL
from jaxrisk.core.model import Lifted, Margins, Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import (
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.models.reinsurance.cession import NamedPart, has_counts, named_parts, require_claims
from jaxrisk.models.reinsurance.layers import Tower, as_tower
from jaxrisk.models.reinsurance.sampled_stage import SampledStage, placed
from jaxrisk.models.reinsurance.stage import Covered, Stage
from jaxrisk.models.reinsurance.treaty import SIDES, Side, Treaty
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw

MAX_SIMULATED_SUMS = 1 << 14


class OfYears(Model):
    """A function of the years of `model`, with the same lines unless it says otherwise."""

    model: eqx.AbstractVar[Any]

    _takes_signed: ClassVar[bool] = True

    @property
    def _line_count(self) -> int:
        return self.model._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.model._given_names

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self.model._sample_shape

    @property
    def _is_simulated(self) -> bool:
        return True

    @property
    def _is_yearly(self) -> bool:
        """Whether the claims are lost in their sums, so that no per-claim treaty can follow."""
        return has_counts(self.model)

    def _claim_sizes(self) -> Iterator[Any]:
        return self.model._claim_sizes()

    def _log_transform(self, basis: Basis) -> NoReturn:
        raise ValueError(
            "The lines under these treaties are simulated, so only their total and its allocations "
            "can be valued. For anything else, put the view's `sample` in a YearTable."
        )

    def _floor(self) -> Parameter:
        return self.model._floor()

    def _floors(self) -> Parameter:
        """A bound under each line. No treaty takes a line further below zero."""
        floors = on_host(self.model._lifted().floors)
        return floors * (floors < 0)

    def _lifted(self) -> Lifted:
        if self._floor() is None:
            return super()._lifted()
        return Lifted(assemble(Raised, self, as_float_array(-(floors := self._floors()))), floors)

    def _multiplied(self, factor: Parameter) -> "Rescaled":
        return assemble(Rescaled, self, as_float_array(factor * np.ones(self._line_count)))

    def _margins(self) -> list[Margins] | None:
        lines = np.arange(self._line_count)

        def alone(line: Any) -> Model:
            return Merged(
                self._multiplied((jnp.asarray(lines) if is_traced(line) else lines) == line)
            )

        return [Margins(lines, alone)] if len(lines) > 1 else None


class Raised(OfYears):
    """Each line plus an amount that keeps it from falling below zero."""

    model: Model
    by: Parameter = parameter(REAL, rank=1)

    def _floor(self) -> None:
        return None

    def _sample(self, key: Array, n: int) -> Array:
        return self.model._sample(key, n) + self.by


class Rescaled(OfYears):
    model: Model
    factors: Parameter = parameter(NONNEGATIVE, rank=1)

    def _floors(self) -> Parameter:
        return super()._floors() * on_host(self.factors)

    def _sample(self, key: Array, n: int) -> Array:
        return self.model._sample(key, n) * self.factors


class Merged(OfYears):
    """All the lines as one. Unlike a `Total`, it may be below zero."""

    model: Model

    _line_count = property(lambda self: 1)  # pyright: ignore[reportAssignmentType]
    _given_names = property(lambda self: None)  # pyright: ignore[reportAssignmentType]
    _sample_shape = property(lambda self: ())  # pyright: ignore[reportAssignmentType]

    def _floors(self) -> Parameter:
        return super()._floors().sum(keepdims=True)

    def _sample(self, key: Array, n: int) -> Array:
        return self.model._sample(key, n).sum(axis=1, keepdims=True)


def _as_covered(lines: Any) -> Covered:
    return tuple(tuple(own) if isinstance(own, list) else own for own in lines)


class SimulatedView(OfYears):
    """One `side` of `model` under treaties, which cover all its lines or each its own `lines`.

    `share` is what a later quota share leaves.
    """

    model: Model
    treaties: Tower = eqx.field(converter=as_tower)
    side: Side = eqx.field(static=True, default="net")
    lines: Covered = eqx.field(static=True, default=(), converter=_as_covered)
    share: Parameter = parameter(PROBABILITY, default=None)

    def _check_shapes(self) -> None:
        valid = isinstance(self.model, Model) and self.side in SIDES and self.treaties
        if not (valid and all(isinstance(treaty, Treaty) for treaty in self.treaties)):
            raise ValueError(f"SimulatedView: it needs a model, treaties and a side in {SIDES}.")
        places = [np.atleast_1d(own) for own in self.lines]
        if len(places) not in (0, len(self.treaties)) or not all(
            np.isin(own, range(self._line_count)).all() for own in places
        ):
            raise ValueError("SimulatedView: lines must give the position of each treaty's line.")
        sums = self._line_count + (sum(map(len, places)) or self._line_count * len(self.treaties))
        if sums > MAX_SIMULATED_SUMS:
            raise ValueError(
                f"These treaties need a simulation, and {self._line_count:,} lines in "
                f"{len(self.treaties)} layers pass its limit of {MAX_SIMULATED_SUMS:,} sums a year."
            )
        if np.shape(self.share):
            raise ValueError("SimulatedView: share must be one number.")
        if not self.lines and any(treaty._has_claim_terms for treaty in self.treaties):
            require_claims(self.model, any(treaty.per_event for treaty in self.treaties))

    def _stage(self) -> Stage:
        return Stage.of(self.treaties, self.side, self.lines, self._line_count, self.share)

    @property
    def _is_yearly(self) -> bool:
        return super()._is_yearly and any(x._is_annual(self.side) for x in self.treaties)

    def _named_parts(self) -> dict[str, NamedPart]:
        """A later cover may name the members of the book, and sees each under its own treaties."""
        stage, found = self._stage(), {}
        for name, (places, part) in named_parts(self.model).items():
            own = stage.on(np.array(places)).treaties
            found[name] = NamedPart(places, assemble(SimulatedView, part, own, self.side, (), None))
        return found

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        towers = placed(self.treaties, self.lines, self._line_count)
        stage = SampledStage(towers, self.side, float(self.side != "ceded"), self.share)
        return stage.tally(self.model, key, n, request)

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n) * jnp.where(self._is_valid(), 1.0, jnp.nan)


class CededByLayer(OfYears):
    """What each of a ceded view's treaties pays, as a line of its own."""

    model: SimulatedView
    labels: tuple[str, ...] = eqx.field(static=True, converter=tuple)

    _line_count = property(lambda self: len(self.labels))  # pyright: ignore[reportAssignmentType]
    _given_names = property(lambda self: self.labels)  # pyright: ignore[reportAssignmentType]
    _sample_shape = property(lambda self: (len(self.labels),))  # pyright: ignore[reportAssignmentType]

    def _floors(self) -> Parameter:
        return super()._floors().sum() * np.ones(len(self.labels))

    def _sample(self, key: Array, n: int) -> Array:
        view = self.model
        each = (
            replace(view, treaties=(treaty,), lines=view.lines[index : index + 1])
            for index, treaty in enumerate(view.treaties)
        )
        return jnp.stack([own._sample(key, n).sum(axis=1) for own in each], axis=1)


class WithInuringPremiums(OfYears):
    """A view of covers on each other's nets, plus the premiums that vary under the earlier ones."""

    model: Model

    def _sample(self, key: Array, n: int) -> Array:
        amounts, view = self.model._sample(key, n), self.model
        while isinstance(view, SimulatedView | Merged):
            if isinstance(view, SimulatedView) and view.side == "net":
                costs = replace(view, side="result")._sample(key, n) - view._sample(key, n)
                amounts += costs if costs.shape == amounts.shape else costs.sum(1, keepdims=True)
            view = view.model
        return amounts
