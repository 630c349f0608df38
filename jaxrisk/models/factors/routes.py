"""The choice, from a factor model's structure alone, of how to value it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log_mix
from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS
from jaxrisk.models.factors import linear, nodes, radial, spline
from jaxrisk.models.factors.book import Book, OwnFactors
from jaxrisk.models.factors.driver import LOG_ZERO
from jaxrisk.models.factors.triggers import Group

# Refinement stops before the claims transformed times the lattice's points pass this.
_MAX_WORK = 1 << 27


class Route(NamedTuple):
    """`by_state` gives the log transform for each outcome of the common triggers.

    Factor j is first merged into `merged[j]`. `node_factors` of them are integrated at nodes.
    """

    by_state: Callable[[Book, Basis], Array]
    checks: int = 0
    max_size: int | None = None
    node_factors: int = 0
    merged: np.ndarray | None = None
    claim_sizes: Callable[[Book], list[Any]] | None = None

    def value(self, book: Book, basis: Basis) -> Array:
        if self.merged is not None:
            shapes = jax.ops.segment_sum(book.shapes, self.merged, int(self.merged.max()) + 1)
            book = _merge(book, self.merged)._replace(shapes=shapes)
        return over_states(book, self.by_state(book, basis))


def over_states(book: Book, logs: Array) -> Array:
    return logs[0] if len(logs) == 1 else log_mix(book.triggers.state_chances(), logs)


def largest_size(claims: Callable[[int], int]) -> int:
    """The finest lattice worth trying, if a lattice of `size` points transforms `claims(size)`."""
    size = 512
    while claims(4 * size) * 4 * size <= _MAX_WORK:
        size *= 4
    return size


def _merge(book: Book, merged: np.ndarray) -> Book:
    kept = np.unique(merged, return_index=True)[1]
    triggers = book.triggers._replace(needs=book.triggers.needs[..., kept])
    return book._replace(loadings=book.loadings[:, kept], triggers=triggers)


def _like_factors(book: Book) -> np.ndarray | None:
    """Factors that always reach the same lines add up to one gamma variable."""
    if book.triggers.own is not None:
        return None
    marks = np.concatenate([book.loadings[None], book.triggers.needs])
    labels: dict[bytes, int] = {}
    columns = np.moveaxis(marks, -1, 0)
    merged = np.array([labels.setdefault(column.tobytes(), len(labels)) for column in columns])
    return merged if len(labels) < len(merged) else None


def _independent(book: Book, basis: Basis) -> Array:
    return OwnFactors.of(book).log_transform(basis, jnp.full((book.line_count, 1), LOG_ZERO))[0]


def choose(book: Book, is_linear: bool) -> Route:
    if is_linear and linear.applies(book):
        return Route(linear.log_transform, claim_sizes=linear.claim_sizes)
    if (merged := _like_factors(book)) is not None:
        book = _merge(book, merged)
    factors, lines = len(book.shared_factors), book.line_count
    if not factors:
        return Route(_independent, merged=merged)
    if radial.applies(book):
        size = largest_size(
            lambda n: 4 * lines * spline.interval_count(n, lines) * radial.scenario_count(book, n)
        )
        return Route(radial.log_transform, factors, size, merged=merged)
    if factors > MAX_FACTORS:
        raise ValueError(
            f"GammaFactors: {factors:,} shared factors pass the limit of {MAX_FACTORS:,}, which "
            "holds unless all powers are 1."
        )
    patterns = book.triggers.pattern_count(Group.by_line(book.shared))
    each = lines * patterns if book.is_contingent else 1 + lines // 4
    size = largest_size(lambda n: each * nodes.node_count(factors, n, lines))
    return Route(nodes.log_transform, nodes.check_count(factors), size, factors, merged)
