"""A random number of claims."""

from collections.abc import Iterator
from typing import Any

import jax
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.independent import LineFamily
from jaxrisk.core.lines import Lines
from jaxrisk.core.margin import margins_of
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.parameters import replace
from jaxrisk.distributions.counts.count import Count
from jaxrisk.models.sampling.claims import tally_claims
from jaxrisk.models.sampling.members import side_by_side, split
from jaxrisk.models.sampling.request import Request, Tally
from jaxrisk.models.sampling.years import draw, tally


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

    def _tally(self, key: Array, n: int, request: Request) -> Tally:
        if self._batch_shape:
            keys = split(key, self._line_count)
            return side_by_side(Lines(self), keys, request, lambda x, k, own: tally(x, k, n, own))
        count_key, claim_key = jax.random.split(key)
        counts = self.count._line_sample(count_key, n)
        return tally_claims(self.severity, counts, claim_key, request)

    def _line_sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n)[:, 0]

    def _sample(self, key: Array, n: int) -> Array:
        return draw(self, key, n)
