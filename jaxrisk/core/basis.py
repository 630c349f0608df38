"""The view of the lattice that a model gets: a way to transform its claim sizes."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.module import Module
from jaxrisk.core.parameters import replace
from jaxrisk.core.piece import Claim
from jaxrisk.core.types import PyTree


class Basis(Module):
    """Turns a claim size into its transform at a row of points, called columns.

    Every transform is returned less one, which keeps its digits when counts are large. `tags`
    holds what the basis knows about each line, on the first axis of every leaf. A model hands
    each of its members the tags of that member's lines, and never looks inside them.
    """

    tags: eqx.AbstractVar[PyTree]

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The lattice's points. A model's own quadrature should get finer as this grows."""

    @property
    def fineness(self) -> int:
        """`size`, or more where a model that `_deepens` is to refine its quadrature alone."""
        return self.size

    @property
    def sees_lines_linearly(self) -> bool:
        """Whether all that is asked is the total's law and each line's mean given the total."""
        return False

    @property
    @abc.abstractmethod
    def column_count(self) -> int: ...

    @abc.abstractmethod
    def transform(self, claim: Claim) -> Array:
        """The transform, less one, of one claim size that hits this basis's one line."""

    @abc.abstractmethod
    def reweighted(self, claim: Claim) -> tuple[Array, Array, Callable[[Array], Array]]:
        """Transforms of many laws of the form `weight(x) * claim`, discretising the claim once.

        Returns quadrature points `x` over the whole support, a mask of those that are atoms, and
        a function from `weight(x)` to the transform less one. The weighted law must have mass 1,
        and a tail like the claim's.
        """

    @abc.abstractmethod
    def shared(self, claim: Claim, loadings: Array) -> Array:
        """The transform, less one, of one claim that adds `loadings[k]` times itself to line k."""

    @abc.abstractmethod
    def split(self, claim: Claim, parts: Callable[[Array], Array]) -> Array:
        """The transform, less one, of one claim of which line k takes `parts(x)[k]`.

        `parts` maps points of shape `(m,)` to amounts of shape `(lines, m)` that sum to them.
        """

    def apportioned(self, claim: Claim, shares: Array, weights: Array) -> Array:
        """The sum of `weights[m] * shared(claim, shares[m])`. Each row of shares sums to 1."""
        return weights @ jax.vmap(lambda row: self.shared(claim, row))(shares)

    def tabled(self, total: Any, amounts: Array) -> Array:
        """The transform, less one, of one draw from a table.

        `total` is a discrete claim size, and line k takes `amounts[k, i]` of its ith value.
        """
        raise ValueError(
            "A table of several lines cannot be inside this model. Put it in a Portfolio."
        )

    def reweighted_split(self, claim: Claim) -> tuple[Array, Callable[[Array, Array], Array]]:
        """`reweighted` and `split` together, for a continuous claim.

        Returns positive points, and a function of the weights and the lines' shares at them.
        """
        raise ValueError(
            "The lines of a factor model inside this model cannot be valued one at a time. Put "
            "it directly in a Portfolio, or use a rule that needs no stand-alone capital."
        )

    def pooled(self, claims: Any, weights: Array) -> Array | None:
        """`weights.T` times the transforms of a stack of claims, if that needs no row for each."""
        return None

    @abc.abstractmethod
    def check_index(self) -> np.ndarray:
        """For each column: 0 where the best quadrature is wanted, i for a model's ith check."""

    def pick(self, versions: Array) -> Array:
        """Spread `(..., 1 + checks)` versions of quadrature weights over `(..., columns)`.

        Version 0 is the best. The root of the summed squares of the changes that the other
        versions make to a result is added to its error.
        """
        index = self.check_index()
        return jnp.asarray(versions)[..., np.where(index < versions.shape[-1], index, 0)]

    def select(self, lines: slice | Array | np.ndarray) -> Self:
        """The basis for some of the lines, given as a slice or an array of positions."""
        return self.tagged(jax.tree.map(lambda tag: tag[lines], self.tags))

    def tagged(self, tags: PyTree) -> Self:
        return replace(self, tags=tags)
