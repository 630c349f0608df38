"""Conditioning on one or two shared factors, with their sum integrated on the lattice itself.

Given the shared factors, each line is a fixed amount plus an independent excess. With small own
shapes the total is then almost an atom, and no ordinary quadrature converges. But only the fixed
amounts move its transform quickly. The excesses' transform is a smooth function of the factors'
sum, and is replaced by a spline. Each B-spline weights the law of that sum, and the lattice takes
that law whole, as in Filon's method for oscillating integrals.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import expm1
from jaxrisk.core.mixing import block_length, log_either, log_mixture, sum_over
from jaxrisk.models.factors import spline
from jaxrisk.models.factors.book import VALUES_PER_POINT, FactorBook, OwnFactors
from jaxrisk.models.factors.claims import amounts_at
from jaxrisk.models.factors.comonotone import PowerSum, with_some_loss
from jaxrisk.models.factors.conditioning import Conditioning, largest_size
from jaxrisk.models.factors.log_gamma import LOG_ZERO, LogAxis
from jaxrisk.models.factors.triggers import LoadingRows
from jaxrisk.numerics.special import gamma_range

# The most sets of lines that one shared factor, or two, may reach as the triggers switch them.
_MAX_REACHES = {1: 64, 2: 8}


def conditioning(book: FactorBook) -> Conditioning | None:
    factors, lines = len(book.shared_factors), book.line_count
    shared = LoadingRows.together(book.shared)
    if not book.triggers.can_list(shared, _MAX_REACHES.get(factors, 0)):
        return None

    def claims(size: int) -> int:
        rays = book.triggers.pattern_count(shared) * (_direction_count(size) if factors == 2 else 1)
        return 4 * lines * spline.interval_count(size, lines) * rays

    return Conditioning(log_transform, factors, largest_size(claims))


def _direction_count(size: int) -> int:
    return 2 * max(6, round(14 * (size / 512) ** (1 / 3)))


def _directions(shapes: Array, size: int) -> tuple[Array, Array]:
    """The logs of the factors' shares of their sum, and the versions of their weights."""
    if len(shapes) == 1:
        return jnp.zeros((1, 1)), jnp.ones((1, 1))
    count, frozen = _direction_count(size), stop_gradient(shapes)
    low, high = gamma_range(frozen)
    width = jnp.minimum(2.0, 3 * jnp.sqrt(jnp.sum(1 / (frozen + 1))))
    axis = LogAxis(jnp.log1p(frozen[0]) - jnp.log1p(frozen[1]), width)
    ends = axis.place(jnp.stack([low[0] - high[1], high[0] - low[1]]))
    odds, slope = axis.log_and_slope(ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, count))
    logs = jax.nn.log_sigmoid(odds[:, None] * np.array([1.0, -1.0]))
    weights = jax.nn.softmax(logs @ shapes + jnp.log(slope))
    rough = weights * (np.arange(count) % 2)
    return logs, jnp.stack([weights, weights, rough / rough.sum()], axis=1)


def _along_ray(
    book: FactorBook, own: OwnFactors, basis: Basis, shape: Array, log_shares: Array
) -> Array:
    """For each state, when line k's shared factors are `exp(log_shares[k]) * Gamma(shape)`."""
    intervals = spline.interval_count(basis.size, book.line_count)
    grid = spline.SplineGrid.of_gamma(shape, book.exponents.max(), intervals)
    logs = own.log_transform(basis, log_shares[:, None] + grid.logs())
    top = stop_gradient(jnp.real(logs).max(axis=0))
    samples = jnp.stack([expm1(logs), jnp.exp(logs - top)], axis=1)
    reached = log_shares > LOG_ZERO / 2
    amounts = reached * amounts_at(book.scales, book.exponents * log_shares)
    some, amounts = with_some_loss(amounts, book.scales)

    claim = PowerSum(shape, amounts, book.exponents)
    points, transform = basis.reweighted_split(claim)
    at_points = claim.log_driver(jnp.log(points))
    shares, places = claim.shares(at_points), grid.place(at_points)

    def term(item: tuple[Array, Array, Array]) -> Array:
        centre, mass, (less_one, scaled) = item
        fixed = jnp.where(some, transform(spline.bell(places - centre) / mass, shares), 0.0)
        return mass * jnp.stack([fixed + (1 + fixed) * less_one, (1 + fixed) * scaled])

    items = spline.centres(intervals), grid.masses(shape), spline.coefficients(samples, basis)
    work = book.line_count * VALUES_PER_POINT * basis.size
    less_one, scaled = sum_over(term, items, samples.shape[1:], work)
    return log_either(less_one, scaled, top)


def log_transform(book: FactorBook, basis: Basis) -> Array:
    """For each state of the common triggers."""
    own, factors = OwnFactors.of(book), book.shared_factors
    reaches = book.triggers.patterns(LoadingRows.together(book.shared))
    # Whether each pattern puts each shared factor on each line.
    on = np.zeros((reaches.on.shape[1], book.line_count, len(factors)), bool)
    (lines,), (columns,), _ = reaches.group
    on[:, lines, np.searchsorted(factors, columns)] = reaches.on[0]
    shapes = book.shapes[factors]
    directions, versions = _directions(shapes, basis.size)
    terms = jnp.where(on[:, None], directions[:, None], LOG_ZERO)
    log_shares = jax.nn.logsumexp(terms, axis=-1).reshape(-1, book.line_count)

    def ray(logs: Array) -> Array:
        return _along_ray(book, own, basis, shapes.sum(), logs)

    if len(log_shares) == 1:
        return ray(log_shares[0])
    weights = reaches.chances[:, 0].T[:, None, :, None] * versions[:, None]
    weights = weights.reshape(-1, *weights.shape[2:])
    work = book.line_count * spline.interval_count(basis.size, book.line_count) * basis.size
    shape = (book.triggers.state_count, basis.column_count)
    block = block_length(VALUES_PER_POINT * work)
    return log_mixture(jax.vmap(ray), log_shares, weights, shape, block, basis.pick)
