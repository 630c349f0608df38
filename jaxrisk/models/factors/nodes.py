"""Conditioning on the shared factors at many nodes, given which the lines are independent."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import log1p
from jaxrisk.core.mixing import block_length, log_either, log_mixture, map_over
from jaxrisk.dependence.copulas import factor_rule
from jaxrisk.models.factors import spline
from jaxrisk.models.factors.book import VALUES_PER_POINT, FactorBook, OwnFactors
from jaxrisk.models.factors.claims import amounts_at, fixed_amounts
from jaxrisk.models.factors.conditioning import Conditioning, largest_size
from jaxrisk.models.factors.log_gamma import LOG_ZERO, log_quantile
from jaxrisk.models.factors.triggers import LoadingRows

# Up to this many lines' transforms are multiplied directly, which is cheaper than adding logs.
_MAX_PRODUCT = 64


def _rule_arguments(factors: int, size: int, lines: int) -> tuple[int, int, float]:
    """A line may be an atom given the factors, so nodes must be about as dense as the lattice.

    Many lines smooth each other, and make each node dearer.
    """
    density = min(1.0, max(12 / lines, 0.25))
    if factors == 1:
        return 1, size, 8 * density * math.sqrt(size / 512)
    return factors, int(4 * density * size), 1.0


def node_count(factors: int, size: int, lines: int) -> int:
    return factor_rule.node_count(*_rule_arguments(factors, size, lines))


def check_count(factors: int) -> int:
    return spline.SPLINE_CHECK + factor_rule.check_count(factors)


def conditioning(book: FactorBook) -> Conditioning:
    factors, lines = len(book.shared_factors), book.line_count
    if not factors:
        return Conditioning(_independent)
    if factors > factor_rule.MAX_FACTORS:
        raise ValueError(
            f"GammaFactors: {factors:,} shared factors pass the limit of "
            f"{factor_rule.MAX_FACTORS:,}, which holds unless all powers are 1."
        )
    patterns = book.triggers.pattern_count(LoadingRows.by_line(book.shared))
    each = lines * patterns if book.is_contingent else 1 + lines // 4
    size = largest_size(lambda n: each * node_count(factors, n, lines))
    return Conditioning(log_transform, check_count(factors), size, factors)


def _independent(book: FactorBook, basis: Basis) -> Array:
    return OwnFactors.of(book).log_transform(basis, jnp.full((book.line_count, 1), LOG_ZERO))[0]


def hazard_nodes(factors: int, size: int, lines: int = 1) -> tuple[np.ndarray, Array]:
    """Logs of independent unit exponential variables, and the versions of their weights."""
    rule = factor_rule.normal_rule(*_rule_arguments(factors, size, lines))
    versions = rule.versions()
    versions = jnp.concatenate([versions[:, :1]] * spline.SPLINE_CHECK + [versions], axis=1)
    return np.log(-scipy.special.log_ndtr(-rule.flat_nodes())), versions


def gamma_nodes(shapes: Array, size: int, lines: int) -> tuple[Array, Array]:
    """Logs of independent gamma factors, with shape `(nodes, factors)`, and their weights."""
    hazards, versions = hazard_nodes(len(shapes), size, lines)

    def place(row: Array) -> Array:
        return log_quantile(shapes[:, None], jnp.ones(1), row)

    return map_over(place, hazards, 32 * len(shapes)), versions


def _factors(less_one: Array) -> Array:
    """Transforms, kept off zero so that their logs have derivatives."""
    factors = 1 + less_one
    return jnp.where(jnp.real(factors) ** 2 + jnp.imag(factors) ** 2 < 1e-40, 1e-20, factors)


@jax.custom_jvp
def log_product(less_one: Array) -> Array:
    """The log of the product of transforms over the first axis."""
    if len(less_one) > _MAX_PRODUCT:
        return log1p(less_one).sum(axis=0)
    product = jnp.prod(_factors(less_one), axis=0)
    return log_either(product - 1, product)


@log_product.defjvp
def _log_product_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factors = _factors(primals[0])
    inverses = jnp.conj(factors) * (1 / (jnp.real(factors) ** 2 + jnp.imag(factors) ** 2))
    return log_product(primals[0]), jnp.sum(tangents[0] * inverses, axis=0)


def each_amount(basis: Basis, amounts: Array) -> Array:
    """The transform, less one, of each `amounts[line, i]` on its line."""

    def on_line(line: Array | np.ndarray, row: Array) -> Array:
        return jax.vmap(lambda x: fixed_amounts(basis.select(line[None]), x[None]))(row)

    return jax.vmap(on_line)(np.arange(len(amounts)), amounts)


def over_nodes(
    log_given: Callable[[Array], Array],
    rule: tuple[Array | np.ndarray, Array],
    basis: Basis,
    states: int,
    work: int,
) -> Array:
    """Mix log transforms of shape `(states, columns)`. Each holds `work` rows while it is made."""
    block = block_length(work * max(basis.size, basis.column_count))
    shape = (states, basis.column_count)
    return log_mixture(
        jax.vmap(log_given), *rule, shape, block, lambda versions: basis.pick(versions)[:, None]
    )


def log_transform(book: FactorBook, basis: Basis) -> Array:
    """For each state of the common triggers."""
    own, factors, lines = OwnFactors.of(book), book.shared_factors, np.arange(book.line_count)
    patterns = book.line_patterns(book.shared).without_empty()
    on, reached = jnp.asarray(patterns.on), patterns.on.any(axis=-1)
    columns = jnp.asarray(
        np.searchsorted(factors, patterns.group.factors).clip(max=len(factors) - 1)
    )
    shapes = jnp.where(reached, patterns.sums(book.shapes), 1.0)
    scales = book.scales[:, None] * reached
    intervals = spline.interval_count(basis.size, 1)

    def grid(line: Array | np.ndarray, shape: Array) -> spline.SplineGrid:
        return spline.SplineGrid.of_gamma(shape, book.exponents[line], intervals)

    def tabulate(line: Array) -> tuple[Array, Array]:
        """Splines of what the own factors add in each pattern, and what they are alone."""
        bases = jax.vmap(lambda shape: grid(line, shape).logs())(shapes[line])
        bases = jnp.where(scales[line, :, None] > 0, bases, LOG_ZERO)
        found = own.transforms(basis, line, jnp.append(bases.ravel(), LOG_ZERO))
        samples = found[:-1].reshape(*bases.shape, *found.shape[1:])
        return jax.vmap(lambda s: spline.coefficients(s, basis))(samples), found[-1]

    work = shapes.shape[1] * max(1, own.shapes.shape[1]) * intervals * VALUES_PER_POINT
    tables, alone = map_over(tabulate, lines, work * basis.size)

    def added(line: Array | np.ndarray, shape: Array, log_base: Array, table: Array) -> Array:
        weights = spline.bell(grid(line, shape).place(log_base) - spline.centres(intervals))
        return own.mixed(line, spline.combine(weights, table))

    def given(logs: Array) -> Array:
        bases = jax.nn.logsumexp(jnp.where(on, logs[columns][:, None], LOG_ZERO), axis=-1)
        amounts = amounts_at(scales, book.exponents[:, None] * bases)
        each = jax.vmap(jax.vmap(added, (None, 0, 0, 0)))(lines, shapes, bases, tables)
        if not book.is_contingent:
            return log1p(fixed_amounts(basis, amounts[:, 0])) + log_product(each[:, 0])
        fixed = each_amount(basis, amounts)[:, :, None]
        unreached = jax.vmap(own.mixed)(lines, alone)
        change = fixed + each * (1 + fixed) - unreached[:, None]
        chances = patterns.chances.transpose(1, 2, 0)[..., None]
        return log_product(unreached + jnp.sum(chances * change, axis=1))

    states = book.triggers.state_count
    rule = gamma_nodes(book.shapes[factors], basis.size, book.line_count)
    return over_nodes(given, rule, basis, states, shapes.size * max(states // 2, 2))
