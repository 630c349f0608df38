"""The law that every convex bound has: fixed amounts, plus one of several comonotone claims."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.mixing import block_length, sum_over
from jaxrisk.core.model import Model
from jaxrisk.core.types import Real
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.generalized_gamma import gamma_tails_at_log
from jaxrisk.models.factors import log_gamma
from jaxrisk.models.factors.book import VALUES_PER_POINT
from jaxrisk.models.factors.claims import continuous_law, fixed_amounts
from jaxrisk.models.factors.comonotone import ComonotoneClaim
from jaxrisk.models.factors.margin import line_of
from jaxrisk.numerics.elementary import at_least
from jaxrisk.numerics.quantiles import forgiving, solve_quantile


class BoundLaw(Model):
    """The lines are `floors` plus, with `chances[i]`, their parts of claim i.

    `claims` is a `ComonotoneClaim` with a leading axis on every leaf. The chances may sum to
    less than 1.
    """

    chances: Array
    claims: ComonotoneClaim
    floors: Array | None = None

    @classmethod
    def of_one(
        cls, chance: Real, claim: ComonotoneClaim, floors: Array | None = None
    ) -> "BoundLaw":
        chances, claims = jax.tree.map(lambda x: jnp.asarray(x, float)[None], (chance, claim))
        return cls(chances, claims, floors)

    def _children(self) -> Iterator[tuple[str, Model]]:
        yield from ()

    @property
    def _line_count(self) -> int:
        return self.claims.coefficients.shape[1]

    @property
    def least(self) -> Array:
        """Each line's least value."""
        return jnp.zeros(self._line_count) if self.floors is None else self.floors

    def _claim_sizes(self) -> Iterator[Severity]:
        yield continuous_law()

    def _log_transform(self, basis: Basis) -> Array:
        def term(item: tuple[Array, ComonotoneClaim]) -> Array:
            return item[0] * item[1].transform_on(basis)

        work = (self._line_count + 4) * VALUES_PER_POINT * basis.size
        log = log1p(sum_over(term, (self.chances, self.claims), (basis.column_count,), work))
        return log if self.floors is None else log + log1p(fixed_amounts(basis, self.floors))

    def _sample(self, key: Array, n: int) -> Array:
        def draw(own_key: Array) -> Array:
            choice_key, size_key = jax.random.split(own_key)
            index = jnp.searchsorted(jnp.cumsum(self.chances), jax.random.uniform(choice_key))
            claim = line_of(self.claims, jnp.minimum(index, len(self.chances) - 1))
            parts = jnp.exp(claim.log_parts(jax.random.loggamma(size_key, claim.shape)))
            return self.least + jnp.where(index < len(self.chances), parts, 0.0)

        block = min(n, block_length(32 * self._line_count))
        return jax.lax.map(draw, jax.random.split(key, n), batch_size=block)

    def _drivers(self, excess: Array) -> Array:
        """For each claim, the log of the driver at which it equals `excess`."""
        inside = (excess > 0) & (excess < jnp.inf)
        log = jnp.log(jnp.where(inside, excess, 1.0))
        found = jax.vmap(lambda claim: claim.log_driver(log))(self.claims)
        return jnp.where(inside, found, jnp.where(excess > 0, 100.0, log_gamma.LOG_ZERO))

    def _tails_at(self, logs: Array) -> tuple[Array, Array]:
        below, above = gamma_tails_at_log(self.claims.shape, logs)
        return at_least(1 - self.chances.sum(), 0.0) + self.chances @ below, self.chances @ above

    def tails(self, x: Array) -> tuple[Array, Array]:
        """The total's cdf and survival function at one amount."""
        excess = x - self.least.sum()
        below, above = self._tails_at(self._drivers(excess))
        return jnp.where(excess < 0, 0.0, below), jnp.where(excess < 0, 1.0, above)

    def _locate(self, level: Array) -> tuple[Array, Array]:
        """The total's quantile less its least value, and each claim's driver there."""
        positive = self.chances.sum()
        on_floor = (forgiving(level, 1 - level)[1] >= positive) & (level < 1)
        scale = jnp.where(positive > 0, positive, 1.0)
        tail = jnp.where(on_floor | (level >= 1), scale / 2, 1 - level)
        head = jnp.where(on_floor | (level >= 1), 1 - scale / 2, level)
        if len(self.chances) > 1:
            excess = solve_quantile(lambda x: self._tails_at(self._drivers(x)), head, tail)
            logs = self._drivers(excess)
        else:
            hazard = log_gamma.log_hazard((head - (1 - scale)) / scale, tail / scale)
            logs = log_gamma.log_quantile(self.claims.shape, jnp.ones(1), hazard)[None]
            excess = jnp.exp(line_of(self.claims, 0).log_amount(logs[0]))
        excess = jnp.where(level >= 1, np.inf, excess)
        return jnp.where(on_floor, 0.0, excess), jnp.where(on_floor, log_gamma.LOG_ZERO, logs)

    def quantile(self, level: Array) -> Array:
        return self.least.sum() + self._locate(level)[0]

    def _parts_above(self, logs: Array) -> Array:
        return self.chances @ jax.vmap(lambda claim, log: claim.parts_above(log))(self.claims, logs)

    def tail(self, level: Array) -> tuple[Array, Array, Array]:
        """The quantile, and each line's part of the CTE and of the TVaR."""
        excess, logs = self._locate(level)
        above, beyond = self._parts_above(logs), jnp.minimum(self.chances.sum(), 1 - level)
        cte = self.least + above / jnp.where(beyond > 0, beyond, jnp.nan)
        return self.least.sum() + excess, cte, self.least + above / (1 - level)

    def stop_loss(self, retention: Array) -> Array:
        excess = retention - self.least.sum()
        logs = self._drivers(excess)
        beyond = jnp.where(excess < 0, 1.0, self._tails_at(logs)[1])
        return self._parts_above(logs).sum() - excess * beyond
