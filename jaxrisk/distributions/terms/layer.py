"""Deductibles and limits on one claim."""

import abc
from collections.abc import Iterator

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.domains import LIMIT, NONNEGATIVE
from jaxrisk.core.parameters import Condition, Parameter, on_host, parameter
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.derived import Window
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise, Segments
from jaxrisk.distributions.windows import cut
from jaxrisk.numerics.elementary import (
    ROUND_OFF,
    TINY,
    at_least,
    at_most,
    finite_or,
    power,
)
from jaxrisk.numerics.quantiles import forgiving


class _Deductible(Piecewise):
    """Terms under which small claims pay nothing, and may be left out of the law."""

    per_payment: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _unpaid(self) -> Array:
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
                on_host(self.severity.sf(self._unpaid())) > TINY,
                lambda: (
                    "practically no claim is large enough to be paid, so there is no law per "
                    "payment. Check that the claim size and the terms are in the same units."
                ),
            )

    def _source(self) -> Severity:
        if self.per_payment:
            return Window(self.severity, self._unpaid(), jnp.full((), jnp.inf))
        return self.severity


class Layer(_Deductible):
    """`min(max(X - attachment, 0), limit)`: an ordinary deductible, a policy limit or a layer.

    Per loss, a claim below the attachment counts as a payment of 0. With `per_payment`, the law
    is conditional on `X > attachment`, and belongs with a count of payments.

    Args:
        severity: The claim size X.
        limit: The most that is paid. It is a width, not a top.
        attachment: The deductible.
        per_payment: Whether to leave out the claims that pay nothing.

    Example:
        >>> print(f"{rk.Layer(rk.Uniform(0, 100), attachment=20, limit=30).mean():.1f}")
        19.5
    """

    severity: Severity
    limit: Parameter = parameter(LIMIT, default=jnp.inf, kw_only=True)
    attachment: Parameter = parameter(NONNEGATIVE, default=0.0, kw_only=True)
    per_payment: bool = eqx.field(default=False, static=True, kw_only=True)

    def _unpaid(self) -> Array:
        return self.attachment

    def _segments(self) -> Segments:
        return Segments.of(
            (self.attachment, 0.0, 1.0, False),
            (self.attachment + self.limit, self.limit, 0.0, True),
        )

    # Most books are made of layers, so the hooks that the engine calls skip the general segments.

    def _preimage(self, y: Array) -> Array:
        x = jnp.where(y >= self.limit * (1 - ROUND_OFF), jnp.inf, self._nudged(self.attachment + y))
        return jnp.where(y < 0, -1.0, x)

    def _pieces(self) -> tuple[Piece, ...]:
        source, low = self._source(), self.attachment
        return tuple(
            cut(piece, low, low + self.limit, source._sf(low)).mapped(shift=-low)
            for piece in source._pieces()
        )

    def _exhaustion(self) -> Array:
        return self._source()._sf(self.attachment + self.limit)

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        if self.severity._atoms(capacity) is not None:
            return super()._atoms(capacity)
        return finite_or(self.limit)[None], self._exhaustion()[None]

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        top, first, last = self.attachment + self.limit, self._preimage(low), self._preimage(high)
        start, stop = jnp.where(low > 0, at_most(first, top), self.attachment), at_most(last, top)
        inside = self._source()._excess_moment(order, start, stop, self.attachment + shift)
        reached = (last == jnp.inf) & ((first < jnp.inf) | (low == 0))
        paid = power(at_least(finite_or(self.limit) - shift, 0.0), order)
        return inside + jnp.where(reached, paid * self._exhaustion(), 0.0)

    def _typical(self) -> Array:
        size = jnp.maximum(self.severity._typical(), 0.1 * self.attachment)
        return jnp.where(self.limit > 0, at_most(size, self.limit), size)

    def _tail_index(self) -> Array:
        return jnp.where(self.limit < jnp.inf, jnp.inf, self.severity._tail_index())

    def _decay_rate(self) -> Array:
        return jnp.where(self.limit < jnp.inf, jnp.inf, self.severity._decay_rate())


class Franchise(_Deductible):
    """`X` in full if it exceeds `deductible`, and otherwise 0.

    With `per_payment`, the law is conditional on `X > deductible`.

    Args:
        severity: The claim size X.
        deductible: What a claim must pass to be paid.
        per_payment: Whether to leave out the claims that pay nothing.
    """

    severity: Severity
    deductible: Parameter = parameter(NONNEGATIVE)
    per_payment: bool = eqx.field(default=False, static=True)

    def _unpaid(self) -> Array:
        return self.deductible

    def _segments(self) -> Segments:
        return Segments.of((self.deductible, self.deductible, 1.0, False))

    def _invert(self, p: Array, q: Array) -> Array:
        # The level, not the claim's rounded quantile, decides the side of the jump.
        source = self._source()
        below, above = source._tails(self.deductible)
        early_p, early_q = forgiving(p, q)
        unpaid = (below > 0) & jnp.where(p <= 0.5, early_p <= below, early_q >= above)
        return jnp.where(unpaid, 0.0, at_least(source._invert(p, q), self.deductible))
