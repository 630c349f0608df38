"""The transform of a line's net loss under a layer with aggregate terms.

Given how many claims end inside the layer and how many pass through it, the loss is a sum of
independent parts: the small claims, the attachment for each hit, the excesses over the top, and
what the aggregate terms leave of the layer's sum.
"""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.domains import LIMIT, NONNEGATIVE
from jaxrisk.core.mixing import off_axis
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Condition, Parameter, as_float_array, parameter
from jaxrisk.distributions.counts.by_hits import by_hits, cut_short
from jaxrisk.distributions.counts.fixed import Fixed
from jaxrisk.distributions.derived import Window
from jaxrisk.distributions.numerics.elementary import at_least, at_most, finite_or
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Constant
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.piecewise import Piecewise, Segments
from jaxrisk.distributions.terms.tower import Retained
from jaxrisk.models.compound import Compound
from jaxrisk.models.reinsurance.layer_hits import most_hits
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.models.total import Total

_NEVER = 1e-100


class _Inside(Piecewise):
    """`X - attachment`, given that the claim ends inside the layer."""

    severity: Severity
    attachment: Parameter = parameter(NONNEGATIVE)
    limit: Parameter = parameter(LIMIT)

    def _chance(self) -> Array:
        return self.severity._mass(self.attachment, self.attachment + self.limit)

    def _source(self) -> Severity:
        # If none does, this law has no weight, and only needs to be a law.
        ends = jnp.stack([self.attachment, self.attachment + self.limit])
        return Window(
            self.severity, *jnp.where(self._chance() > _NEVER, ends, np.array([-1, np.inf]))
        )

    def _segments(self) -> Segments:
        return Segments.of((self.attachment, 0.0, 1.0, False))

    def _typical(self) -> Array:
        return jnp.where(self.limit > 0, at_most(super()._typical(), self.limit), 1.0)


def _inside(claim: Any, treaty: Treaty) -> _Inside:
    terms = (np.array(x) if isinstance(x, float) else x for x in treaty._claim_layer)
    return assemble(_Inside, claim, *terms)


def sums_inside(claim: Any, treaty: Treaty, size: int) -> Total:
    """The sums of 2, 3, ... claims that end inside the layer, for the engine to tabulate."""
    counts = assemble(Fixed, np.arange(2.0, size))
    return assemble(Total, assemble(Compound, counts, _inside(claim, treaty)))


def _joined(first: Array, second: Array | float) -> Array:
    """The transform of a sum of independent parts, with all three less one."""
    return first + second + first * second


def _powers(x: Array, size: int, times: Any, one: float) -> Array:
    return jax.lax.scan(lambda p, _: (times(p, x), p), jnp.full_like(x, one), length=size)[1]


class LayerMixture(Model):
    """`NetOfLayer` as the engine values it, once it has tabulated `sums`."""

    line: Any
    treaty: Treaty
    sums: Any
    size: int = eqx.field(static=True)

    @property
    def _line_count(self) -> int:
        return 1

    @property
    def _checks(self) -> int:
        return 1

    def _conditions(self) -> Iterator[Condition]:
        yield Condition(self._most_hits()[1] < self.size, lambda: "too many claims hit the layer.")

    def _sample(self, key: Array, n: int) -> Array:
        raise TypeError("Sample the net view itself.")

    def _most_hits(self) -> Array:
        return most_hits(self.line, as_float_array(self.treaty._claim_layer[0]))

    def _after_full_hits(self) -> tuple[Array, Array, Array]:
        """After 0, 1, ... claims through the layer: what is kept, and the aggregate terms left."""
        deductible, cover = self.treaty._annual_layer
        used = np.arange(self.size) * finite_or(self.treaty._claim_layer[1])
        unmet = at_least(deductible - used, 0.0)
        owed = used - deductible + unmet
        # Cover that is just used up counts as spent, since a layer of no width has no derivative.
        paid = jnp.where((owed >= cover) & (owed > 0), cover, owed)
        return at_least(used - self.treaty.share * paid, 0.0), unmet, cover - paid

    def _fixed_amounts(self) -> Constant:
        attachments = np.arange(self.size) * self.treaty._claim_layer[0]
        return Constant(jnp.append(attachments, self._after_full_hits()[0]))

    def _excess(self) -> tuple[Layer, Array]:
        """What a claim leaves above the layer, and the chance that it leaves any."""
        claim, top = self.line.severity, jnp.asarray(sum(self.treaty._claim_layer), float)
        return Layer(claim, attachment=finite_or(top)), claim._sf(top)

    def _claim_sizes(self) -> Iterator[Any]:
        claim, (_, unmet, left) = self.line.severity, self._after_full_hits()
        yield Layer(claim, limit=self.treaty._claim_layer[0])
        yield self._fixed_amounts()
        yield Retained(
            _inside(claim, self.treaty), unmet[:, None], left[:, None], self.treaty.share
        )
        yield self._excess()[0]

    def _log_transform(self, basis: Basis) -> Array:
        size, claim, inside = (
            self.size,
            self.line.severity,
            _inside(self.line.severity, self.treaty),
        )
        attachment, (excess, through) = inside.attachment, self._excess()
        attachments, kept = jnp.split(jax.vmap(basis.transform)(self._fixed_amounts()), 2)

        chances = jnp.stack([inside._chance(), through])
        chances = jnp.where(chances > _NEVER, chances, 0.0)
        hit, divisors = chances.sum(), jnp.where(chances > 0, chances, 1.0)
        small = basis.transform(Layer(claim, limit=attachment)) - hit * attachments[1]
        scale, whole, rows = by_hits(self.line.count, small, hit, size)
        most = jnp.minimum(self._most_hits(), np.array([size - 1, size - 1 - size // 8]))
        rows = cut_short(rows, basis.pick(most))
        total = whole + jnp.sum(rows * attachments, axis=0)

        above = jnp.where(chances[1] > 0, basis.transform(excess) / divisors[1], 0.0)
        full = _joined(kept, _powers(above, size, _joined, 0.0))
        splits = _powers(chances / jnp.where(hit > 0, hit, 1.0), size, jnp.multiply, 1.0)
        counts = np.arange(size)
        ways = np.array([[math.comb(i + j, j) for j in range(size)] for i in range(size)], float)
        weights = ways * splits[:, :1] * splits[:, 1]
        rows = jnp.pad(rows * (1 + attachments), ((0, size), (0, 0)))

        def term(partial: Any, layer_sum: Severity | None) -> Array:
            room = jnp.where(chances[1] > 0, most[0] - partial, 0.0)
            rest = 0.0 if layer_sum is None else self._left_of(layer_sum, room, basis)
            own = jax.lax.dynamic_slice_in_dim(rows, partial, size)
            return jnp.sum(weights[partial][:, None] * own * _joined(full, rest), axis=0)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def tabulated(item: Any) -> Array:
            return jax.lax.cond(item[0] <= most[0], term, lambda *_: jnp.zeros_like(total), *item)

        total += term(0, None) + term(1, inside)
        total += jax.lax.map(tabulated, (counts[2:], self.sums)).sum(axis=0)
        past_pole = jnp.abs(jnp.imag(self.line.count._log_pgf(small))) > 1e-3
        return off_axis(scale + log1p(total), past_pole)

    def _left_of(self, layer_sum: Severity, room: Array, basis: Basis) -> Array:
        """Transforms of what is kept of a sum, after each number of claims through the layer."""
        _, unmet, left = self._after_full_hits()
        (deductible, cover), counts = self.treaty._annual_layer, np.arange(self.size)
        # Past the last corner of the terms nothing changes. On it, the derivatives still do.
        corner = (deductible + finite_or(cover)) * (1 + 1e-9)
        wanted = ((counts - 1) * finite_or(self.treaty._claim_layer[1]) <= corner) & (
            counts <= room
        )

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def transform(terms: tuple[Array, Array]) -> Array:
            return basis.transform(Retained(layer_sum, *terms, self.treaty.share))

        def step(last: Array, item: Any) -> tuple[Array, Array]:
            return (jax.lax.cond(item[0], transform, lambda _: last, item[1]),) * 2

        start = jnp.zeros(basis.column_count, complex)
        return jax.lax.scan(step, start, (wanted, (unmet, left)))[1]
