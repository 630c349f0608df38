"""Multiples of a claim: scaling, a proportional share and inflation."""

import abc
import math

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import POSITIVE, PROBABILITY, Domain
from jaxrisk.core.parameters import Parameter, parameter, replace
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise, Segments
from jaxrisk.numerics.elementary import times

_GROWTH = Domain(
    lambda x: (x > -1) & (x < math.inf),
    "finite and above -1",
    lambda x: f"If that is a percentage, write {x / 100:.12g}." if -100 < x <= -1 else "",
)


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


class Scaled(_Multiple):
    """`factor * X`, as for a change of currency."""

    severity: Severity
    factor: Parameter = parameter(POSITIVE)

    def _factor(self) -> Array:
        return self.factor


class Share(_Multiple):
    """`share * X`, for a share from 0 to 1: coinsurance or a quota share."""

    severity: Severity
    share: Parameter = parameter(PROBABILITY)

    def _factor(self) -> Array:
        return self.share

    def _segments(self) -> Segments:
        return Segments.of((0.0, 0.0, self.share, None))


class Inflated(_Multiple):
    """`(1 + rate) * X`. Five per cent is a rate of 0.05."""

    severity: Severity
    rate: Parameter = parameter(_GROWTH)

    def _factor(self) -> Array:
        return 1 + self.rate
