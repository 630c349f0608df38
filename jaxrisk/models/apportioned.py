"""One loss that several lines share, in proportions that vary with the event and with its size."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import POSITIVE, PROBABILITY
from jaxrisk.core.model import Model, default_names
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    on_host,
    parameter,
    sums_to_one,
)
from jaxrisk.distributions.derived import Window
from jaxrisk.distributions.severity import Severity, require_severity
from jaxrisk.numerics.elementary import times
from jaxrisk.runtime.program import program


class Apportioned(Model):
    """An event whose total is `severity`. With chance `weights[m]`, line k takes `shares[m, k]`.

    `thresholds` cut the totals into bands, each with its own patterns: `shares` and `weights`
    then have the bands on a first axis. A total on a threshold is in the band below it.
    """

    severity: Severity
    shares: Parameter = parameter(PROBABILITY, rank=3)
    weights: Parameter = parameter(PROBABILITY, rank=2)
    thresholds: Parameter = parameter(POSITIVE, rank=1, default=None)
    names: tuple[str, ...] = eqx.field(static=True, default=())  # pyright: ignore

    def __init__(
        self,
        severity: Severity,
        shares: Any,
        weights: Any = 1.0,
        *,
        thresholds: Any = None,
        names: Any = None,
    ) -> None:
        self.severity, self.weights, self.thresholds = severity, weights, thresholds
        self.shares = as_float_array(shares)
        names = default_names((self.shares.shape or (0,))[-1]) if names is None else names
        self.names = (names,) if isinstance(names, str) else tuple(map(str, names))  # pyright: ignore

    def _check_shapes(self) -> None:
        require_severity(self, "severity", self.severity)
        if self.severity._line_count > 1 or self.severity._batch_shape:
            raise ValueError("Apportioned: severity is the event's total, so must be one line.")
        cuts = None if self.thresholds is None else self.thresholds.shape
        banded = cuts is not None and len(cuts) == 1 and self.weights.ndim == 2
        if not (
            self.shares.ndim and self.shares.size and self.shares.shape[:-1] == self.weights.shape
        ) or not (
            self.weights.ndim < 2 if cuts is None else banded and len(self.weights) == cuts[0] + 1
        ):
            raise ValueError(
                "Apportioned: shares needs a row for each weight and a column for each line, and "
                "with thresholds both need a first axis of one more band than there are "
                f"thresholds. The shapes are {self.shares.shape}, {self.weights.shape} and {cuts}."
            )
        if not len(self.names) == len(set(self.names)) == self._line_count:
            raise ValueError(
                f"Apportioned: names must be {self._line_count} different names, but is "
                f"{self.names!r:.80}."
            )

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("shares", self.shares)
        yield sums_to_one("weights", on_host(self.weights).reshape(self.weights.shape or (1,)))
        if self.thresholds is not None:
            edges = on_host(self.thresholds)
            yield Condition(
                edges[1:] > edges[:-1], lambda: f"thresholds must rise, but are {edges}."
            )

    @property
    def _line_count(self) -> int:
        return self.shares.shape[-1]

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if self.names == default_names(self._line_count) else self.names

    def _bands(self) -> tuple[Array, Array, Array, Array]:
        """Each band's two ends, shares and weights."""
        cuts = np.zeros(0) if self.thresholds is None else self.thresholds
        weights = jnp.reshape(self.weights, (len(cuts) + 1, -1))
        shares = jnp.reshape(self.shares, (*weights.shape, -1))
        return (
            jnp.append(-1.0, cuts),
            jnp.append(cuts, np.inf),
            shares / shares.sum(axis=-1, keepdims=True),
            weights / weights.sum(axis=-1, keepdims=True),
        )

    def _claim_sizes(self) -> Iterator[Severity]:
        # A band has the atoms of the whole law, but is never mixed Erlang.
        ends: Any = np.array(-1.0), np.array(np.inf)
        yield self.severity if self.thresholds is None else Window(self.severity, *ends)

    def _transform_less_one(self, basis: Basis) -> Array:
        def band(low: Array, high: Array, shares: Array, weights: Array) -> Array:
            claim = Window(self.severity, low, high)
            return basis.apportioned(claim, shares, claim._chance() * weights)

        bands = self._bands()
        if self.thresholds is None:
            return basis.apportioned(self.severity, bands[2][0], bands[3][0])
        return jax.vmap(band)(*bands).sum(axis=0)

    def _log_transform(self, basis: Basis) -> Array:
        return log1p(self._transform_less_one(basis))

    def _sample(self, key: Array, n: int) -> Array:
        (_, tops, shares, weights), keys = self._bands(), jax.random.split(key)
        totals = self.severity._line_sample(keys[0], n)
        band = jnp.searchsorted(tops, totals)
        return (
            totals[:, None] * shares[band, jax.random.categorical(keys[1], jnp.log(weights)[band])]
        )

    def mean(self) -> Array:
        """Each line's mean."""
        return _means(self)


@program
def _means(model: Apportioned) -> Array:
    low, high, shares, weights = model._bands()
    totals = model.severity._moment_between(1, low, high)
    return times(jnp.einsum("bm,bmk->bk", weights, shares), totals[:, None]).sum(axis=0)
