"""A claim size seen through a rising, piecewise-linear function."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.piece import Piece
from jaxrisk.distributions.derived import Derived
from jaxrisk.distributions.severity import Severity, require_severity
from jaxrisk.distributions.windows import cut
from jaxrisk.numerics.elementary import (
    ROUND_OFF,
    at_least,
    at_most,
    finite_or,
    power,
    times,
)
from jaxrisk.runtime.program import program

_CUT_FIELDS = ("low", "high", "near", "typical", "far", "lump")


class Segments(NamedTuple):
    """On `(low[i], low[i + 1]]` the function is `start[i] + slope[i] * (x - low[i])`.

    It is 0 up to `low[0]`, may jump only there, and its last segment is endless. A segment that
    begins at inf is unused. `flat[i]` says that a slope is always 0 (True), never (False), or
    depends on the parameters (None).
    """

    low: Array
    start: Array
    slope: Array
    flat: tuple[bool | None, ...]

    @classmethod
    def of(cls, *rows: tuple[Any, Any, Any, bool | None]) -> "Segments":
        *numbers, flat = zip(*rows, strict=True)
        low, start, slope = (jnp.array(column, float) for column in numbers)
        return cls(low, jnp.where(low < jnp.inf, start, jnp.inf), slope, flat)

    @property
    def high(self) -> Array:
        return jnp.append(self.low[1:], jnp.inf)

    @property
    def divisor(self) -> Array:
        return jnp.where(self.slope > 0, self.slope, 1.0)

    @property
    def last_slope(self) -> Array:
        return jnp.sum(jnp.where((self.low < jnp.inf) & (self.high == jnp.inf), self.slope, 0.0))

    def containing(self, x: Array) -> Array:
        """The segment of each `x`, or -1 before the first."""
        return jnp.sum(self.low < x[..., None], axis=-1) - 1

    def reaching(self, y: Array) -> Array:
        """The last segment that starts at or below each `y`, up to round-off; or the first."""
        return jnp.maximum(jnp.sum(self.start * (1 - ROUND_OFF) <= y[..., None], axis=-1) - 1, 0)

    def apply(self, x: Array) -> Array:
        at = self.containing(x)
        i = jnp.maximum(at, 0)
        value = self.start[i] + times(self.slope[i], x - finite_or(self.low[i]))
        end = jnp.append(self.start[1:], jnp.inf)[i]
        # A segment's top must give exactly the next start: (a + l) - a need not be l.
        value = jnp.where((x == self.high[i]) & (x < jnp.inf), end, at_most(value, end))
        return jnp.where(at < 0, 0.0, value)

    def preimage(self, y: Array) -> Array:
        """The greatest `x` at which the function is at most `y`."""
        i = self.reaching(y)
        rise = at_least(finite_or(y) - finite_or(self.start[i]), 0.0)
        x = jnp.where(self.slope[i] > 0, self.low[i] + rise / self.divisor[i], self.high[i])
        return jnp.where(y < 0, -1.0, jnp.where(y == jnp.inf, jnp.inf, x))


@program
def _cut_numbers(source: Severity, low: Array, high: Array, beyond: Array) -> list[dict[str, Any]]:
    parts = (cut(piece, low, high, beyond) for piece in source._pieces())
    return [{name: getattr(part, name) for name in _CUT_FIELDS} for part in parts]


def _mean_rise(source: Severity, slope: Array, mass: Array, *ends: Array) -> Array:
    excess, some = finite_or(source._excess_moment(1, *ends)), mass > 1e-150
    return jnp.where(some, slope * excess / jnp.where(some, mass, 1.0), 0.0)


@jax.custom_jvp
def flat_rise(source: Severity, slope: Array, mass: Array, *ends: Array) -> Array:
    """How far a flat segment's `mass` rises: not at all, but with a derivative in the slope."""
    # Under `vmap` the value must be mapped wherever its derivative is, which a constant is not.
    return 0 * mass


flat_rise.defjvp(lambda primals, tangents: jax.jvp(_mean_rise, primals, tangents))


class Piecewise(Derived):
    """The law of `g(X)`, where `X` is `_source()` and `g` is `_segments()`."""

    severity: eqx.AbstractVar[Severity]

    @abc.abstractmethod
    def _segments(self) -> Segments: ...

    def _source(self) -> Severity:
        return self.severity

    def _check_shapes(self) -> None:
        require_severity(self, "severity", self.severity)
        super()._check_shapes()

    def _preimage(self, y: Array) -> Array:
        return self._nudged(self._segments().preimage(y))

    def _nudged(self, x: Array) -> Array:
        """Round-off in the inverse must not step back over an atom."""
        return x if self.severity._atoms(1) is None else x * (1 + ROUND_OFF)

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._source()._tails(self._preimage(x))

    def _invert(self, p: Array, q: Array) -> Array:
        return self._segments().apply(self._source()._invert(p, q))

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._segments().apply(self._source()._line_sample(key, n))

    def _pdf(self, x: Array) -> Array:
        g = self._segments()
        slope = g.slope[g.reaching(x)]
        rising = (slope > 0) & (x >= g.start[0])
        stretch = jnp.where(rising, 1 / jnp.where(rising, slope, 1.0), 0.0)
        return times(stretch, self._source()._pdf(g.preimage(x)))

    def _pmf(self, x: Array) -> Array:
        g, source, y = self._segments(), self._source(), x[..., None]
        start = finite_or(g.start)
        on_start = jnp.abs(y - start) <= ROUND_OFF * start
        flats = jnp.where(on_start & (g.slope == 0), source._mass(g.low, g.high), 0.0)
        back = g.low + (finite_or(y, -1.0) - start) / g.divisor
        for exact in (jnp.round(back), g.low, g.high):
            back = jnp.where(jnp.abs(back - exact) <= ROUND_OFF * back, exact, back)
        inside = (back > g.low) & (back <= g.high) & (g.slope > 0)
        rising = jnp.where(inside, source._pmf(back), 0.0)
        return jnp.sum(flats + rising, axis=-1) + jnp.where(x == 0, source._cdf(g.low[0]), 0.0)

    @program
    def _cuts(self) -> list[Any]:
        """For each segment that may rise: the pieces' new ranges, and its slope and intercept."""
        g, source = self._segments(), self._source()
        low, used = finite_or(g.low), (g.low < jnp.inf) & (g.slope > 0)
        high, shift = jnp.where(used, g.high, low), finite_or(g.start) - g.divisor * low
        beyond = source._sf(low)
        return [
            (_cut_numbers(source, low[i], high[i], beyond[i]), g.divisor[i], shift[i])
            for i, flat in enumerate(g.flat)
            if not flat
        ]

    def _pieces(self) -> tuple[Piece, ...]:
        if not (pieces := self._source()._pieces()):
            return ()
        return tuple(
            piece._replace(**fields).mapped(slope, shift)
            for ranges, slope, shift in self._cuts()
            for piece, fields in zip(pieces, ranges, strict=True)
        )

    def _flat_atoms(self, g: Segments, low: Array, high: Array) -> tuple[Array, Array]:
        """The position and mass that each flat segment makes of `(low, high]`."""
        source, position = self._source(), finite_or(g.start)
        mass = jnp.where(g.slope > 0, 0.0, source._mass(low, high))
        if None in g.flat:
            position += flat_rise(source, g.slope, mass, low, high, finite_or(g.low))
        return position, mass

    @program(static_argnums=1)
    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        g, parts = self._segments(), []
        if flats := [i for i, flat in enumerate(g.flat) if flat is not False]:
            low = finite_or(g.low)
            atoms = self._flat_atoms(g, low, jnp.where(g.low < jnp.inf, g.high, low))
            parts.append(tuple(column[jnp.array(flats)] for column in atoms))
        if (atoms := self._source()._atoms(capacity)) is not None:
            at = g.containing(atoms[0])
            rising = (at >= 0) & (g.slope[at] > 0)
            parts.append((g.apply(atoms[0]), jnp.where(rising, atoms[1], 0.0)))
        if not parts:
            return None
        positions, masses = zip(*parts, strict=True)
        return jnp.concatenate(positions), jnp.concatenate(masses)

    def _excess_moment(self, order: float, low: Array, high: Array, shift: Array) -> Array:
        g, shift = self._segments(), shift[..., None]
        # Amounts of 0 add nothing, but including them keeps the gradient of a limit of 0.
        low = at_least(jnp.where(low > 0, self._preimage(low), 0.0)[..., None], g.low)
        high = at_most(self._preimage(high)[..., None], g.high)
        used = (low < jnp.inf) & (high >= low)
        low, high = jnp.where(used, low, finite_or(g.low)), jnp.where(used, high, finite_or(g.low))
        rising = used & (g.slope > 0)
        origin = finite_or(g.low) + (shift - finite_or(g.start)) / g.divisor
        ends = jnp.broadcast_arrays(low, jnp.where(rising, high, low), jnp.where(rising, origin, 0))
        total = times(power(g.divisor, order), self._source()._excess_moment(order, *ends))
        total = jnp.where(rising, total, 0.0)
        if any(flat is not False for flat in g.flat):
            position, mass = self._flat_atoms(g, low, high)
            total += jnp.where(used, mass * power(at_least(position - shift, 0.0), order), 0.0)
        return total.sum(axis=-1)

    def _typical(self) -> Array:
        g, size = self._segments(), self.severity._typical()
        amounts = g.apply(finite_or(g.low) + jnp.maximum(size, 0.1 * finite_or(g.low)))
        least = jnp.min(jnp.where(amounts > 0, amounts, jnp.inf))
        return finite_or(least, size)

    def _tail_index(self) -> Array:
        return jnp.where(self._segments().last_slope > 0, self.severity._tail_index(), jnp.inf)

    def _decay_rate(self) -> Array:
        slope = self._segments().last_slope
        rate = times(1 / jnp.where(slope > 0, slope, 1.0), self.severity._decay_rate())
        return jnp.where(slope > 0, rate, jnp.inf)
