"""Bounds on a factor model's total in convex order, each a model of its own."""

import abc
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import LEVEL, PROBABILITY, REAL
from jaxrisk.core.mixing import block_length
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Checked, Condition, as_float_array, is_traced, on_host
from jaxrisk.core.types import PyTree
from jaxrisk.distributions.severity import Severity, checked_argument
from jaxrisk.models.factors.bound_law import BoundLaw
from jaxrisk.models.factors.claims import continuous_law
from jaxrisk.models.factors.gamma_factors import GammaFactors
from jaxrisk.runtime.program import program


class ConvexBound(Model):
    """Lines with the same means as a factor model's, whose total has closed forms.

    Each method acts on the total, elementwise, and is differentiable.
    """

    model: GammaFactors

    @abc.abstractmethod
    def _law(self) -> BoundLaw: ...

    def _check_shapes(self) -> None:
        if not isinstance(self.model, GammaFactors):
            raise ValueError(
                f"{type(self).__name__}: model must be a GammaFactors, but is {self.model!r:.80}."
            )

    def _walk(self) -> Iterator[Checked]:
        # How the model itself would be valued has no bearing here; only its parameters do.
        yield self

    def _conditions(self) -> Iterator[Condition]:
        for _, value, domain, _ in self.model._parameters():
            yield Condition(domain.holds(on_host(value)), lambda: self.model._problem() or "")

    @property
    def _line_count(self) -> int:
        return self.model._line_count

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return self.model._given_names

    def _claim_sizes(self) -> Iterator[Severity]:
        yield continuous_law()

    def _log_transform(self, basis: Basis) -> Array:
        return self._law()._log_transform(basis)

    def _sample(self, key: Array, n: int) -> Array:
        return self._law()._sample(key, n)

    def _read(self, method: str, points: Array) -> PyTree:
        if not is_traced(self) and (problem := self._problem()):
            raise ValueError(problem)
        return _read(self, method, points)

    def _tail(self, level: ArrayLike) -> tuple[Array, Array, Array]:
        return self._read("tail", checked_argument("level", level, LEVEL))

    def mean(self) -> Array:
        """Each line's mean, which is the model's."""
        return self.model.mean()

    def cdf(self, x: ArrayLike) -> Array:
        """`P(S <= x)`.

        Args:
            x: An amount, or an array of them.

        Returns:
            The chance at each amount.
        """
        return self._read("tails", as_float_array(x))[0]

    def sf(self, x: ArrayLike) -> Array:
        """`P(S > x)`, accurate far into the tail.

        Args:
            x: An amount, or an array of them.

        Returns:
            The chance at each amount.
        """
        return self._read("tails", as_float_array(x))[1]

    def quantile(self, p: ArrayLike) -> Array:
        """The least `x` with `P(S <= x) >= p`. It is no bound on the model's quantile.

        Args:
            p: From 0 to 1, or an array of such levels.

        Returns:
            The amount at each level.
        """
        return self._read("quantile", checked_argument("p", p, PROBABILITY))

    def stop_loss(self, retention: ArrayLike) -> Array:
        """`E[max(S - retention, 0)]`.

        Args:
            retention: An amount, or an array of them.

        Returns:
            The premium at each retention. It bounds the model's.
        """
        return self._read("stop_loss", checked_argument("retention", retention, REAL))

    def cte(self, level: ArrayLike) -> Array:
        """`E[S | S > quantile(level)]`.

        Args:
            level: Strictly between 0 and 1, or an array of such levels.

        Returns:
            The tail mean at each level. On an atom at zero, it is the mean given a loss.
        """
        return self.cte_by_line(level).sum(axis=-1)

    def cte_by_line(self, level: ArrayLike) -> Array:
        """`E[X_k | S > quantile(level)]`, with the lines on a new last axis.

        Args:
            level: Strictly between 0 and 1, or an array of such levels.

        Returns:
            Parts that sum to `cte`.
        """
        return self._tail(level)[1]


@program(static_argnums=1)
def _read(bound: ConvexBound, method: str, points: Array) -> PyTree:
    law, flat = bound._law(), points.ravel()
    block = max(1, min(len(flat), block_length(64 * law.claims.coefficients.size)))
    found = jax.lax.map(getattr(law, method), flat, batch_size=block)
    usable = jnp.where(bound._is_valid() & ~jnp.isnan(flat), 1.0, np.nan)
    return jax.tree.map(lambda x: (x.T * usable).T.reshape(points.shape + x.shape[1:]), found)
