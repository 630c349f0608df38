"""The basis that models are given: claim sizes in, transforms and their perturbations out.

Line k's claims are weighted by `exp(e_k x)`, to the needed order in `e_k`. Derivatives of the
joint transform in `e` are then the moment transforms (Jiang and Ren 2022, Theorem 3.1).
"""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.module import Module
from jaxrisk.distributions.severity import Severity
from jaxrisk.methods.lattice.discretise.masses import Masses, claim_masses, pool, weighted_claim
from jaxrisk.methods.lattice.discretise.nodes import Grid
from jaxrisk.runtime.program import program

# Pooling needs more than a few lines, each with no more than a few atoms.
_FEW = 64


class Columns(Module):
    """A row of points at which transforms are wanted."""

    # Whether `evaluate` is linear in the masses, so that claims may be added up before it.
    pools: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def size(self) -> int: ...

    @property
    def fineness(self) -> int:
        return self.size

    @property
    @abc.abstractmethod
    def count(self) -> int: ...

    @abc.abstractmethod
    def grid(self, scale: Any) -> Grid:
        """The cells for a claim that will be multiplied by `scale`, in the claim's own units."""

    @abc.abstractmethod
    def evaluate(self, masses: Masses, scale: Any) -> Array:
        """The transform of a masses on `grid(scale)`; less one for a probability law."""

    def check_index(self) -> np.ndarray:
        return np.zeros(self.count, int)

    def of_claim(self, claim: Any, order: int, scale: Any) -> list[Array]:
        """The transforms of `x^r` times the law of `scale * X`, for r from 0 to `order`."""
        measures = claim_masses(claim, self.grid(scale), order)
        return [self.evaluate(masses, scale) for masses in measures]


class LatticeBasis(Basis):
    """`tags[k]` is `e_k`, with shape `(columns,)` or `(1,)`. It is unused at order 0."""

    tags: Array  # pyright: ignore[reportIncompatibleVariableOverride]
    columns: Columns
    order: int = eqx.field(static=True)
    pairs: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        return self.columns.size

    @property
    def sees_lines_linearly(self) -> bool:
        return not self.pairs

    @property
    def fineness(self) -> int:
        return self.columns.fineness

    @property
    def column_count(self) -> int:
        return self.columns.count

    def check_index(self) -> np.ndarray:
        return self.columns.check_index()

    def transform(self, claim: Any) -> Array:
        return _series(_transforms(self.columns, claim, self.order), self.tags[0])

    def pooled(self, claims: Any, weights: Array) -> Array | None:
        """Discrete claims, such as obligors' exposures, go on the lattice together."""
        count, grid = len(weights), self.columns.grid(1.0)
        many = count > _FEW and isinstance(claims, Severity) and claims._stacks
        if not (many and self.columns.pools and self.tags.shape[1] == 1):
            return None
        stack = claims._broadcast(count)
        first = jax.tree.map(lambda x: x[0], stack)
        atoms = first._atoms(grid.atom_capacity)
        if first._pieces() or atoms is None or len(atoms[0]) > _FEW:
            return None

        def line(claim: Severity, e: Array) -> Any:
            terms = [masses.amounts() for masses in claim_masses(claim, grid, self.order)]
            return jax.tree.map(lambda *same: _series(list(same), e), *terms)

        places = jax.vmap(lambda claim: claim_masses(claim, grid, 0)[0].panels[0][:3])(stack)
        amounts = jax.vmap(line)(stack, self.tags[:, 0])
        return jax.vmap(lambda w: self.columns.evaluate(pool(places, amounts, w), 1.0), 1)(weights)

    def shared(self, claim: Any, loadings: Array) -> Array:
        total = loadings.sum()
        scale = jnp.where(total > 0, total, 1.0)
        terms = self.columns.of_claim(claim, self.order, scale)
        return jnp.where(total > 0, _series(terms, (loadings / scale) @ self.tags), 0.0)

    def apportioned(self, claim: Any, shares: Array, weights: Array) -> Array:
        """Every pattern has the same total, so the claim is transformed once."""
        total, *moments = self.columns.of_claim(claim, self.order, 1.0)
        e = shares @ self.tags
        terms = (term * (weights @ e**r) / math.factorial(r) for r, term in enumerate(moments, 1))
        return sum(terms, weights.sum() * total)

    def reweighted(self, claim: Any) -> tuple[Array, Array, Callable[[Array], Array]]:
        points, is_atom, masses = weighted_claim(claim, self.columns.grid(1.0), self.order)

        def transform(weights: Array) -> Array:
            terms = [self.columns.evaluate(masses(weights, r), 1.0) for r in range(self.order + 1)]
            return _series(terms, self.tags[0])

        return points, is_atom, transform

    def split(self, claim: Any, parts: Callable[[Array], Array]) -> Array:
        total = self.columns.of_claim(claim, 0, 1.0)[0]
        if self.order == 0:
            return total
        points, _, masses = weighted_claim(claim, self.columns.grid(1.0), self.order)
        positive = jnp.where(points > 0, points, claim._typical())
        return total + self._by_shares(masses, 1.0, parts(positive) / positive)

    def tabled(self, total: Any, amounts: Array) -> Array:
        whole = self.columns.of_claim(total, 0, 1.0)[0]
        if self.order == 0:
            return whole
        points, _, masses = weighted_claim(total, self.columns.grid(1.0), self.order)
        # The points are the values, once for the lattice and once for beyond it, and two spares.
        shares = amounts / jnp.where(total.values == 0, 1.0, total.values)
        shares = jnp.pad(jnp.tile(shares, (len(points) - 2) // len(total.values)), ((0, 0), (0, 2)))
        if self.tags.shape[1] > 1 or jnp.iscomplexobj(self.tags):
            return whole + self._by_shares(masses, 1.0, shares)
        tilt = self.tags[:, 0] @ shares
        return whole + sum(
            self.columns.evaluate(masses(tilt**r / math.factorial(r), r), 1.0)
            for r in range(1, self.order + 1)
        )

    def reweighted_split(self, claim: Any) -> tuple[Array, Callable[[Array, Array], Array]]:
        points, _, masses = weighted_claim(claim, self.columns.grid(1.0), self.order)

        def transform(weights: Array, shares: Array) -> Array:
            total = self.columns.evaluate(masses(weights, 0), 1.0)
            return total + self._by_shares(masses, weights, shares) if self.order else total

        return jnp.where(points > 0, points, claim._typical()), transform

    def _by_shares(
        self, masses: Callable[[Array, int], Masses], weights: Any, shares: Array
    ) -> Array:
        """The terms of first and second order of a claim that is shared out among the lines."""

        def transforms(rows: Array, r: int) -> Array:
            return jax.vmap(lambda w: self.columns.evaluate(masses(weights * w, r), 1.0))(rows)

        if self.order > 2:
            raise ValueError("Lines that share one claim have moments of order 1 and 2 only.")
        total = jnp.sum(self.tags * transforms(shares, 1), axis=0)
        if self.order == 2:
            pairs = jax.lax.map(lambda share: transforms(share * shares, 2), shares)
            total += jnp.sum(self.tags[:, None] * self.tags * pairs, axis=(0, 1)) / 2
        return total


@program(static_argnums=2)
def _transforms(columns: Columns, claim: Any, order: int) -> list[Array]:
    """A family is traced once, for every model in which it appears."""
    return columns.of_claim(claim, order, 1.0)


def _series(terms: list[Array], e: Array) -> Array:
    total = terms[0]
    for r, term in enumerate(terms[1:], 1):
        total = total + term * (e**r / math.factorial(r))
    return total
