"""Deductibles and limits on one claim."""

import abc
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import LIMIT, NONNEGATIVE
from jaxrisk.core.parameters import Condition, on_host, parameter
from jaxrisk.distributions.derived import Window
from jaxrisk.distributions.elementary import TINY
from jaxrisk.distributions.piecewise import Piecewise, Segments
from jaxrisk.distributions.severity import Severity


class _Deductible(Piecewise):
    """Terms under which small claims pay nothing, and may be left out of the law."""

    per_payment: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _floor(self) -> Array:
        """Claims up to this size pay nothing."""

    def _check_shapes(self) -> None:
        if self.per_payment not in (True, False):
            raise ValueError(
                f"{type(self).__name__}: per_payment must be True or False, "
                f"but is {self.per_payment!r:.80}."
            )
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        if self.per_payment:
            yield Condition(
                on_host(self.severity.sf(self._floor())) > TINY,
                lambda: (
                    "practically no claim is large enough to be paid, so there is no law per "
                    "payment. Check that the claim size and the terms are in the same units."
                ),
            )

    def _source(self) -> Severity:
        if self.per_payment:
            return Window(self.severity, self._floor(), jnp.full((), jnp.inf))
        return self.severity


class Layer(_Deductible):
    """`min(max(X - attachment, 0), limit)`: an ordinary deductible, a policy limit or a layer.

    Per loss, a claim below the attachment counts as a payment of 0. With `per_payment`, the law
    is conditional on `X > attachment`, and belongs with a count of payments.
    """

    severity: Severity
    limit: Array = parameter(LIMIT, default=jnp.inf, kw_only=True)
    attachment: Array = parameter(NONNEGATIVE, default=0.0, kw_only=True)
    per_payment: bool = eqx.field(default=False, static=True, kw_only=True)

    def _floor(self) -> Array:
        return self.attachment

    def _segments(self) -> Segments:
        return Segments.of(
            (self.attachment, 0.0, 1.0, False),
            (self.attachment + self.limit, self.limit, 0.0, True),
        )


class Franchise(_Deductible):
    """`X` in full if it exceeds `deductible`, and otherwise 0.

    With `per_payment`, the law is conditional on `X > deductible`.
    """

    severity: Severity
    deductible: Array = parameter(NONNEGATIVE)
    per_payment: bool = eqx.field(default=False, static=True)

    def _floor(self) -> Array:
        return self.deductible

    def _segments(self) -> Segments:
        return Segments.of((self.deductible, self.deductible, 1.0, False))
