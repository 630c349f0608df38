"""The two sides of a tower of per-claim layers."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import LIMIT, NONNEGATIVE, PROBABILITY
from jaxrisk.core.parameters import Condition, Parameter, as_float_array, on_host, parameter
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise, Segments
from jaxrisk.numerics.elementary import times
from jaxrisk.runtime.program import program

MAX_LAYERS = 32
_OVERLAP_TOLERANCE = 1e-12


def layers_apart(low: Any, limits: Any) -> Any:
    """For each layer, whether it overlaps no other."""
    top = (low + limits) * (1 - _OVERLAP_TOLERANCE)
    reaches = (low[..., None] < top[..., None, :]) & (low[..., None, :] < top[..., None])
    return reaches.sum(axis=-1) <= 1


def _columns(rows: list[tuple[Any, Any, Any]]) -> tuple[Array, ...]:
    return Segments.of(*((*row, None) for row in rows))[:3]


class _Tower(Piecewise):
    severity: Severity
    attachments: Parameter = parameter(NONNEGATIVE, rank=1)
    limits: Parameter = parameter(LIMIT, rank=1)
    shares: Parameter = parameter(PROBABILITY, rank=1)

    def __init__(
        self, severity: Severity, attachments: Any, limits: Any, shares: Any = 1.0
    ) -> None:
        terms = [as_float_array(term) for term in (attachments, limits, shares)]
        counts = [term.shape[-1] for term in terms if term.ndim]
        if len(set(counts)) > 1 or max(counts, default=1) > MAX_LAYERS:
            raise ValueError(
                f"{type(self).__name__}: attachments, limits and shares need one entry for each "
                f"of at most {MAX_LAYERS} layers, but have shapes {[t.shape for t in terms]}."
            )
        self.severity = severity
        self.attachments, self.limits, self.shares = (
            term if term.ndim else [on_host(term)] * max(counts, default=1) for term in terms
        )

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(
            layers_apart(on_host(self.attachments), on_host(self.limits)),
            lambda: (
                f"the layers overlap: attachments {self.attachments}, limits {self.limits}. A "
                "limit is a layer's width, not its top. Add up the shares of a layer placed twice."
            ),
        )

    def _layers(self) -> Iterator[tuple[Array, Array, Array, Array]]:
        """From the bottom up: each layer's attachment, limit and share, and the gap below it."""
        top = jnp.zeros(())
        for i in jnp.lexsort((self.limits, self.attachments)):
            low = self.attachments[i]
            # Round-off may leave touching layers a hair apart the wrong way.
            low = stop_gradient(jnp.maximum(low, top)) + (low - stop_gradient(low))
            yield low, self.limits[i], self.shares[i], jnp.where(top < jnp.inf, low - top, top)
            top = low + self.limits[i]


class Ceded(_Tower):
    """`sum(shares[i] * min(max(X - attachments[i], 0), limits[i]))`, over layers of one claim.

    The layers may come in any order, and must not overlap. A plain number serves for all layers.

    Args:
        severity: The claim size X.
        attachments: Where each layer starts.
        limits: Each layer's width.
        shares: The part of each layer that is placed.
    """

    def _segments(self) -> Segments:
        low, start, slope = self._numbers()
        return Segments(low, start, slope, (None, True) * len(self.limits))

    @program
    def _numbers(self) -> tuple[Array, ...]:
        rows, paid = [], jnp.zeros(())
        for low, limit, share, _ in self._layers():
            rows.append((low, paid, share))
            paid = paid + times(share, limit)
            rows.append((low + limit, paid, 0.0))
        return _columns(rows)


class Retained(_Tower):
    """`X` less what `Ceded` takes of it with the same arguments.

    Args:
        severity: The claim size X.
        attachments: Where each layer starts.
        limits: Each layer's width.
        shares: The part of each layer that is placed.
    """

    def _segments(self) -> Segments:
        low, start, slope = self._numbers()
        return Segments(low, start, slope, (False,) + (None, False) * len(self.limits))

    @program
    def _numbers(self) -> tuple[Array, ...]:
        kept = jnp.zeros(())
        rows: list[tuple[Any, Any, Any]] = [(0.0, kept, 1.0)]
        for low, limit, share, gap in self._layers():
            kept = kept + gap
            rows.append((low, kept, 1 - share))
            kept = kept + times(1 - share, limit)
            rows.append((low + limit, kept, 1.0))
        return _columns(rows)
