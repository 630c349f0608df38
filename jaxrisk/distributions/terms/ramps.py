"""Continuous piecewise-linear functions of an amount, and claim sizes seen through them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import LIMIT, NONNEGATIVE
from jaxrisk.core.parameters import Condition, Parameter, is_traced, on_host, parameter
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.terms.piecewise import Piecewise, Segments
from jaxrisk.numerics.elementary import finite_or

# An amount this close to a knot counts as below it, which picks the derivative as the knot rises.
_ON_KNOT = 1e-12


class Ramps(NamedTuple):
    """0 at 0, with slope `slopes[i]` from `knots[i]` to the next knot. A knot at inf is unused."""

    knots: Any
    slopes: Any

    @classmethod
    def of(cls, first_slope: Any, bends: list[tuple[Any, Any]], length: int = 0) -> "Ramps":
        """From each bend's place and change of slope, in any order; padded to `length` knots."""
        rows = [(0.0, first_slope), *bends] + [(np.inf, 0.0)] * (length - 1 - len(bends))
        xp, held = (jnp, stop_gradient) if is_traced(rows) else (np, lambda x: x)
        knots, changes = xp.array(rows, float).T
        # At a tie the rises come first, so that no slope is below zero on the way.
        order = xp.lexsort((-held(changes), held(knots)))
        slopes = xp.cumsum(changes[order])
        # Changes that cancel must leave a slope of exactly 0, which makes an atom.
        return cls(knots[order], slopes - held(xp.where(slopes < _ON_KNOT, slopes, 0.0)))

    def spans(self, x: Array) -> Array:
        """How much of `(0, x]` lies in each segment, on a new first axis."""
        shape = (-1,) + (1,) * jnp.ndim(x)
        low, high = self.knots.reshape(shape), jnp.append(self.knots[1:], jnp.inf).reshape(shape)
        reached = jnp.where(x > high * (1 + _ON_KNOT), finite_or(high), x)
        return jnp.where(x > low * (1 + _ON_KNOT), reached - finite_or(low), 0.0)

    def apply(self, x: Array) -> Array:
        return jnp.tensordot(self.slopes, self.spans(x), axes=1)

    @property
    def starts(self) -> Array:
        """The value at each knot."""
        used = self.knots[1:] < np.inf
        rises = self.slopes[:-1] * jnp.where(used, jnp.diff(finite_or(self.knots)), 0.0)
        return jnp.append(0.0, jnp.cumsum(rises))

    @property
    def last(self) -> tuple[Any, Any]:
        """The last knot that is used, and the slope beyond it."""
        index = (self.knots < np.inf).sum() - 1
        return self.knots[index], self.slopes[index]


class Ramped(Piecewise):
    """`g(X)`, where g is 0 at 0 and has slope `slopes[i]` from `knots[i]` to the next knot."""

    severity: Severity
    knots: Parameter = parameter(LIMIT, rank=1)
    slopes: Parameter = parameter(NONNEGATIVE, rank=1)

    def _check_shapes(self) -> None:
        super()._check_shapes()
        if self.knots.shape[-1] != self.slopes.shape[-1]:
            raise ValueError("Ramped: give one slope for each knot.")

    def _conditions(self) -> Iterator[Condition]:
        knots = on_host(self.knots)
        yield Condition(knots[..., 1:] >= knots[..., :-1], lambda: "knots must never fall.")

    def _segments(self) -> Segments:
        starts = Ramps(self.knots, self.slopes).starts
        starts = jnp.where(self.knots < np.inf, starts, np.inf)
        return Segments(self.knots, starts, self.slopes, (None,) * len(self.knots))
