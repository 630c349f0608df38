"""A random number of claims."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.independent import LineFamily
from jaxrisk.core.margin import margins_of
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.parameters import replace
from jaxrisk.distributions.counts.count import Count

# Claims are drawn about this many at a time.
_DRAWS_AT_ONCE = 1 << 18


def sum_claims(claim: Model, counts: Array, key: Array) -> Array:
    """For each count, the sum of that many draws of `claim`, with shape `(n, lines)`."""
    n, lines = counts.shape[0], claim._line_count
    width = max(1, min(_DRAWS_AT_ONCE // lines, 64 * n))
    ends = jnp.cumsum(counts)

    def add_block(block: Array, sums: Array) -> Array:
        owner = jnp.searchsorted(ends, block * width + jnp.arange(width), side="right")
        draws = claim._sample(jax.random.fold_in(key, block), width)
        return sums.at[owner].add(draws, mode="drop")

    blocks = jnp.ceil(jnp.nan_to_num(ends[-1]) / width).astype(int)
    return jax.lax.fori_loop(0, blocks, add_block, jnp.zeros((n, lines)))


class Compound(LineFamily):
    """The sum of `count` independent claims: `S = X_1 + ... + X_N`.

    Vector parameters give that many independent lines. `severity` may also be a model of several
    lines, such as a `MixedGamma` or a `Portfolio`; each event then hits all of them.
    """

    count: Count
    severity: Model

    def _check_shapes(self) -> None:
        if not isinstance(self.count, Count):
            raise ValueError(
                f"Compound: count must be a count law such as Poisson(3) or Fixed(3), but is "
                f"{self.count!r:.80}. For joint counts, use MultiCompound."
            )
        if not isinstance(self.severity, Model):
            raise ValueError(
                f"Compound: severity must be a claim size such as Lognormal(0, 1) or "
                f"Constant(1), but is {self.severity!r:.80}."
            )
        if not self._stacks and self.count._batch_shape:
            raise ValueError(
                f"Compound: a {type(self.severity).__name__} claim needs one count for all its "
                f"lines, but the count has {self.count._line_count}."
            )
        super()._check_shapes()

    @property
    def _stacks(self) -> bool:
        return self.severity._stacks

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return super()._batch_shape if self._stacks else ()

    @property
    def _line_count(self) -> int:
        return super()._line_count if self._stacks else self.severity._line_count

    @property
    def _sample_shape(self) -> tuple[int, ...]:
        return self._batch_shape if self._stacks else self.severity._sample_shape

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.severity._given_names

    def _claim_sizes(self) -> Iterator[Any]:
        return self.severity._claim_sizes()

    def _margins(self) -> list[Margins] | None:
        if self._stacks:
            return super()._margins()
        return [
            Margins(positions, lambda i, build=build: replace(self, severity=build(i)))
            for positions, build in margins_of(self.severity)
        ]

    def _line_log_transform(self, basis: Basis) -> Array:
        return self.count._log_pgf(self.severity._transform_less_one(basis))

    def _events_sample(self, key: Array, n: int) -> Array:
        count_key, claim_key = jax.random.split(key)
        return sum_claims(self.severity, self.count._line_sample(count_key, n), claim_key)

    def _line_sample(self, key: Array, n: int) -> Array:
        return self._events_sample(key, n)[:, 0]

    def _sample(self, key: Array, n: int) -> Array:
        return super()._sample(key, n) if self._stacks else self._events_sample(key, n)
