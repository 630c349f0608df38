"""A formula for a factor model's transform, given its triggers and perhaps its shared factors."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.dependence.copulas.copula import MAX_WORK
from jaxrisk.models.factors.book import FactorBook


class Conditioning(NamedTuple):
    """`by_state` gives the log transform for each outcome of the common triggers.

    `checks` and `max_size` are as for a model. `node_factors` are integrated at nodes.
    """

    by_state: Callable[[FactorBook, Basis], Array]
    checks: int = 0
    max_size: int | None = None
    node_factors: int = 0


def largest_size(claims: Callable[[int], int]) -> int:
    """The finest lattice worth trying, if a lattice of `size` points transforms `claims(size)`."""
    size = 512
    while claims(4 * size) * 4 * size <= MAX_WORK:
        size *= 4
    return size
