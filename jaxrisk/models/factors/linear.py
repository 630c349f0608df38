"""With all powers 1, each factor is one claim that its lines share, so the transform is exact."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.mixing import sum_over
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.models.factors.book import VALUES_PER_POINT, FactorBook
from jaxrisk.models.factors.triggers import LoadingRows, Patterns

# The most sets of lines that one factor may reach, as own triggers switch it.
_MAX_REACHES = 1 << 10


def applies(book: FactorBook) -> bool:
    return book.triggers.can_list(LoadingRows.by_factor(book.shared), _MAX_REACHES)


def _patterns(book: FactorBook) -> list[Patterns]:
    """Shared and own factors apart, so that the many own ones are not padded."""
    kinds = [chosen for chosen in (book.shared, book.own) if chosen.any()]
    return [
        book.triggers.patterns(LoadingRows.by_factor(chosen)).without_empty() for chosen in kinds
    ]


def claim_sizes(book: FactorBook) -> list[Gamma]:
    """What each factor adds to the total."""
    claims = []
    for (lines, factors, _), on, _ in _patterns(book):
        rows, patterns = np.nonzero(on.any(axis=-1))
        scales = jnp.sum(on[rows, patterns] * book.scales[lines[rows]], axis=-1)
        claims.append(Gamma(book.shapes[factors[rows, 0]], scale=scales))
    return claims


def log_transform(book: FactorBook, basis: Basis) -> Array:
    """For each state of the common triggers."""

    def factor(row: tuple[Array, ...]) -> Array:
        shape, lines, on, chances = row
        reached, claim = basis.select(lines), Gamma(shape, scale=1.0)
        transforms = jax.vmap(lambda flags: reached.shared(claim, flags * book.scales[lines]))(on)
        return log1p(jnp.sum(chances[..., None] * transforms, axis=1))

    shape = (book.triggers.state_count, basis.column_count)
    total = jnp.zeros(shape, complex)
    for (lines, factors, _), on, chances in _patterns(book):
        rows = book.shapes[factors[:, 0]], lines, on, chances.swapaxes(0, 1)
        work = on.shape[1] * max(VALUES_PER_POINT, shape[0]) + lines.shape[1]
        total += sum_over(factor, rows, shape, work * basis.size)
    return total
