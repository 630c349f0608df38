"""One line of a factor model, alone."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.model import Margins, Model
from jaxrisk.core.types import PyTree
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.generalized_gamma import GeneralizedGamma
from jaxrisk.models.factors.book import FactorBook
from jaxrisk.numerics.elementary import log_rising


class LineLaw(Model):
    """`scales[p] * Gamma(shapes[p])^exponent` with `chances[p]`, and otherwise zero.

    With a leading axis on every field it holds all the lines of a book.
    """

    chances: Array
    shapes: Array
    scales: Array
    exponent: Array

    @classmethod
    def of(cls, book: FactorBook) -> "LineLaw":
        patterns = book.line_patterns(book.loadings).without_empty()
        reached = patterns.on.any(axis=-1)
        chances = jnp.tensordot(book.triggers.state_chances(), patterns.chances, 1) * reached
        shapes = jnp.where(reached, patterns.sums(book.shapes), 1.0)
        return cls(chances, shapes, book.scales[:, None] * np.ones(shapes.shape), book.exponents)

    def means(self) -> Array:
        """Each pattern's mean."""
        return self.scales * jnp.exp(log_rising(self.shapes, self.exponent[..., None]))

    def each_line(self) -> list[Margins]:
        return [Margins(np.arange(len(self.exponent)), lambda i: line_of(self, i))]

    @property
    def _line_count(self) -> int:
        return 1

    def _claims(self) -> GeneralizedGamma:
        return GeneralizedGamma(self.shapes, self.scales, 1 / self.exponent)

    def _claim_sizes(self) -> Iterator[Severity]:
        yield self._claims()

    def _log_transform(self, basis: Basis) -> Array:
        transforms = jax.vmap(basis.transform)(self._claims()._broadcast(len(self.shapes)))
        return log1p(jnp.sum(self.chances[:, None] * transforms, axis=0))

    def _sample(self, key: Array, n: int) -> Array:
        choice_key, size_key = jax.random.split(key)
        pattern = jnp.searchsorted(jnp.cumsum(self.chances), jax.random.uniform(choice_key, (n,)))
        logs = jax.random.loggamma(size_key, jnp.append(self.shapes, 1.0)[pattern])
        return (jnp.append(self.scales, 0.0)[pattern] * jnp.exp(self.exponent * logs))[:, None]


def line_of(lines: PyTree, index: Array | np.ndarray | int) -> PyTree:
    return jax.tree.map(lambda x: jnp.asarray(x)[index], lines)
