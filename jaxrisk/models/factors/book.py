"""A factor model's parameters at full shape, and what every way of valuing it needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p, log_mix
from jaxrisk.core.mixing import block_length, sum_over
from jaxrisk.models.factors.claims import OwnFactorClaim
from jaxrisk.models.factors.triggers import LoadingRows, Patterns, Triggers

# The most on-off patterns of one line's loadings that are listed.
MAX_LINE_PATTERNS = 1 << 10
# A claim's quadrature holds about this many values for each point of the lattice.
VALUES_PER_POINT = 6


class FactorBook(NamedTuple):
    """Line k is `scales[k] * (sum of its factors that are on)^exponents[k]`."""

    loadings: np.ndarray
    shapes: Array
    scales: Array
    exponents: Array
    triggers: Triggers

    @property
    def line_count(self) -> int:
        return len(self.loadings)

    @property
    def is_contingent(self) -> bool:
        return self.triggers.own is not None or len(self.triggers.needs) > 0

    @property
    def shared(self) -> np.ndarray:
        """The loadings on factors that reach several lines."""
        return self.loadings & (self.loadings.sum(axis=0) > 1)

    @property
    def own(self) -> np.ndarray:
        return self.loadings & ~self.shared

    @property
    def shared_factors(self) -> np.ndarray:
        return np.flatnonzero(self.shared.any(axis=0))

    def with_like_factors_added(self) -> "FactorBook":
        """Factors that always reach the same lines add up to one gamma variable."""
        marks = np.concatenate([self.loadings[None], self.triggers.needs])
        labels: dict[bytes, int] = {}
        places = [labels.setdefault(x.tobytes(), len(labels)) for x in np.moveaxis(marks, -1, 0)]
        if self.triggers.own is not None or len(labels) == len(places):
            return self
        kept = np.unique(places, return_index=True)[1]
        return self._replace(
            loadings=self.loadings[:, kept],
            shapes=None
            if self.shapes is None
            else jax.ops.segment_sum(self.shapes, np.array(places), len(kept)),
            triggers=self.triggers._replace(needs=self.triggers.needs[..., kept]),
        )

    def over_states(self, logs: Array) -> Array:
        """Mix the log transforms of the common triggers' outcomes."""
        return logs[0] if len(logs) == 1 else log_mix(self.triggers.state_chances(), logs)

    def line_patterns(self, chosen: np.ndarray) -> Patterns:
        """The ways in which each line's chosen loadings can be on or off."""
        group = LoadingRows.by_line(chosen)
        if not self.triggers.can_list(group, MAX_LINE_PATTERNS):
            raise ValueError(
                f"GammaFactors: a line has {group.real.shape[1]} loadings with triggers, and the "
                f"ways in which they can be on or off pass the limit of {MAX_LINE_PATTERNS:,} a "
                "line (fewer with very many lines). Use fewer factors in a line, or `sample`."
            )
        return self.triggers.patterns(group)

    def line_sums(self, patterns: Patterns, by_factor: Array) -> Array:
        """Each line's sum of factors, with shape `(patterns, lines)`, from one row of loadings."""
        (lines,), (factors,), _ = patterns.group
        terms = patterns.on[0] * by_factor[factors]
        return jax.ops.segment_sum(terms.T, lines, self.line_count, indices_are_sorted=True).T

    def loading_chances(self) -> Array:
        """The chance that each loading is on."""
        needs, common, own = self.triggers
        chances = jnp.where(needs, common[:, None, None], 1.0).prod(axis=0)
        return chances * self.loadings * (1.0 if own is None else own)

    def draw_sums(self, key: Array, factors: Array) -> Array:
        """Draw the triggers, and add up each line's factors. `factors` has a row for each draw."""
        if not self.is_contingent:
            return jnp.dot(factors, self.loadings.T.astype(float))
        needs, common, own = self.triggers
        lines, columns = np.nonzero(self.loadings)

        def draw(item: tuple[Array, Array]) -> Array:
            uniforms = jax.random.uniform(item[0], (len(needs) + len(lines),))
            idle = uniforms[: len(needs)] >= common
            on = ~(idle[:, None] & needs[:, lines, columns]).any(axis=0)
            if own is not None:
                on &= uniforms[len(needs) :] < own[lines, columns]
            return jax.ops.segment_sum(on * item[1][columns], lines, self.line_count)

        items = jax.random.split(key, len(factors)), factors
        return jax.lax.map(draw, items, batch_size=min(len(factors), block_length(len(lines))))


class OwnFactors(NamedTuple):
    """The sum of a line's own factors has `shapes[line, p]` with `chances[state, line, p]`."""

    shapes: Array
    chances: Array
    scales: Array
    exponents: Array

    @classmethod
    def of(cls, book: FactorBook) -> "OwnFactors":
        patterns = book.line_patterns(book.own).without_empty()
        return cls(patterns.sums(book.shapes), patterns.chances, book.scales, book.exponents)

    def transforms(self, basis: Basis, line: Array, log_bases: Array) -> Array:
        """What each pattern adds to a line whose shared factors sum to each base, less one."""
        alone = basis.select(line[None])

        def one(log_base: Array, shape: Array) -> Array:
            safe = jnp.where(shape > 0, shape, 1.0)
            claim = OwnFactorClaim(safe, self.scales[line], self.exponents[line], log_base)
            return jnp.where(shape > 0, alone.transform(claim), 0.0)

        if not self.shapes.size:
            return jnp.zeros((len(log_bases), 0, basis.column_count), complex)
        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(log_bases, self.shapes[line])

    def mixed(self, line: Array | np.ndarray, transforms: Array) -> Array:
        """Turn the last axis but one from patterns into states."""
        return jnp.sum(self.chances[:, line, :, None] * transforms[..., None, :, :], axis=-2)

    def log_transform(self, basis: Basis, log_bases: Array) -> Array:
        """Of all lines together, with shape `(bases, states, columns)` for `(lines, bases)`."""

        def one(line: Array) -> Array:
            return log1p(self.mixed(line, self.transforms(basis, line, log_bases[line])))

        lines, bases = log_bases.shape
        work = bases * max(self.shapes.shape[1] * VALUES_PER_POINT, len(self.chances))
        shape = (bases, len(self.chances), basis.column_count)
        return sum_over(one, np.arange(lines), shape, work * basis.size)
