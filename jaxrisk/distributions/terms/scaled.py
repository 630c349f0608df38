"""Multiples of a claim: scaling, a proportional share and inflation."""

import abc
import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE, PROBABILITY, Domain
from jaxrisk.core.parameters import Parameter, known, parameter, replace
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise, Segments
from jaxrisk.numerics.elementary import times

GROWTH = Domain(
    lambda x: (x > -1) & (x < math.inf),
    "finite and above -1",
    lambda x: f"If that is a percentage, write {x / 100:.12g}." if -100 < x <= -1 else "",
)
# For `Scaled` and `Inflated`, the class that multiplies a whole model. `models/` fills it in.
WHOLE_MODEL_FORMS: dict[type, type] = {}


def _is_claim(severity: object) -> bool:
    if not isinstance(severity, Severity):
        return False
    floor = known(severity._floor())
    return floor is None or not floor < 0


class _ClaimOrModel(type(eqx.Module)):
    """One public name for two classes, since a multiple of a whole model is no claim size."""

    if not TYPE_CHECKING:

        def __call__(cls, *args: object, **kwargs: object) -> object:
            if cls in WHOLE_MODEL_FORMS and not _is_claim(
                args[0] if args else kwargs.get("severity")
            ):
                return WHOLE_MODEL_FORMS[cls](*args, **kwargs)
            return super().__call__(*args, **kwargs)

    def __instancecheck__(cls, instance: object) -> bool:
        return type(instance) is WHOLE_MODEL_FORMS.get(cls) or super().__instancecheck__(instance)


class _Multiple(Piecewise):
    @abc.abstractmethod
    def _factor(self) -> Array: ...

    def _segments(self) -> Segments:
        return Segments.of((0.0, 0.0, self._factor(), False))

    def _variance(self) -> Array:
        return times(self._factor() ** 2, self.severity._variance())

    def _log_laplace(self, s: Array) -> Array:
        return self.severity._log_laplace(s * self._factor())

    def _erlang_rate(self) -> Array | None:
        if (rate := self.severity._erlang_rate()) is None:
            return None
        some = self._factor() > 0
        return jnp.where(some, rate / jnp.where(some, self._factor(), 1.0), jnp.nan)

    def _size_biased(self, order: float) -> Severity:
        return replace(self, severity=self.severity.moment_transform(order))


class _PositiveMultiple(_Multiple, metaclass=_ClaimOrModel):
    """With no flat segment to allow for, the claim's own hooks serve, and trace far quicker."""

    def _preimage(self, y: Array) -> Array:
        return self._nudged(times(1 / self._factor(), y))

    def _moments(self, order: float, x: Array) -> tuple[Array, Array]:
        below, above = self.severity._moments(order, self._preimage(x))
        return times(self._factor() ** order, below), times(self._factor() ** order, above)

    def _moment(self, order: float) -> Array:
        return times(self._factor() ** order, self.severity._moment(order))

    def _pieces(self) -> tuple[Piece, ...]:
        return tuple(piece.mapped(self._factor()) for piece in self.severity._pieces())


class Scaled(_PositiveMultiple):
    """`factor * X`, as for a change of currency.

    Of a claim size it is a claim size. Of any other model, such as an event table, a year table or
    a book, it is a model with the same lines, in which every claim and event is multiplied.

    Args:
        severity: A claim size, or a whole model.
        factor: Above zero. One number, or one for each line.

    Example:
        >>> round(float(rk.Scaled(rk.Exponential(100), 1.25).mean()), 6)
        125.0
    """

    severity: Severity
    factor: Parameter = parameter(POSITIVE)

    def _factor(self) -> Array:
        return self.factor


class Share(_Multiple):
    """`share * X`: coinsurance, or a quota share of one claim.

    Args:
        severity: A claim size. For a whole model, use a `Treaty`.
        share: From 0 to 1.

    Example:
        >>> round(float(rk.Share(rk.Exponential(100), 0.3).mean()), 6)
        30.0
    """

    severity: Severity
    share: Parameter = parameter(PROBABILITY)

    def _factor(self) -> Array:
        return self.share

    def _segments(self) -> Segments:
        return Segments.of((0.0, 0.0, self.share, None))


class Inflated(_PositiveMultiple):
    """`(1 + rate) * X`. Like `Scaled`, it takes a claim size or a whole model.

    Terms inside it grow with it. For fixed terms on inflated claims, put the terms outside.

    Args:
        severity: A claim size, or a whole model such as an event table.
        rate: Above -1. Five per cent is 0.05. One number, or one for each line.

    Example:
        >>> events = rk.event_table([0.5, 0.02], {"home": [3, 80], "shops": [1, 45]})
        >>> round(float(rk.allocate(rk.Inflated(events, 0.05), rk.Mean()).total), 6)
        4.725
    """

    severity: Severity
    rate: Parameter = parameter(GROWTH)

    def _factor(self) -> Array:
        return 1 + self.rate
