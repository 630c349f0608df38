"""The book's transform at a block of nodes, and each obligor's part of a sum over frequencies.

Given the factors, the log of the transform is a sum over the obligors. The largest enter exactly.
The rest are small beside the shortest wave, and enter by their cumulants, whatever their number.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxrisk.dependence.copulas.copula import Factors
from jaxrisk.methods.loans.nodes import FactorNodes, Obligors
from jaxrisk.numerics.elementary import polynomial
from jaxrisk.runtime.hints import computed_once
from jaxrisk.runtime.program import program

# A cumulant series converges while the exposure times the frequency is below pi. Up to this
# product, at which the filter has removed everything, so many terms leave less than 1e-7.
SERIES_REACH, _TERMS = 2.0, 10


def _bernoulli_cumulants() -> list[np.ndarray]:
    """Coefficients in the chance p of cumulant m over `(m - 1)!`."""
    cumulants = [Polynomial([0, 1])]
    while len(cumulants) < _TERMS:
        cumulants.append(Polynomial([0, 1, -1]) * cumulants[-1].deriv() / len(cumulants))
    return [cumulant.coef for cumulant in cumulants]


_CUMULANTS = _bernoulli_cumulants()


class BookTransform(NamedTuple):
    """The transform is `E[exp(-s S)]`, and a large obligor's default multiplies it by `1 + waves`.

    The small obligors' series is in `s * scale`. `shift` is zero, but may have a derivative.
    `repeats` are the large classes' counts, or None if all are 1.
    """

    factors: Factors
    large: Obligors
    small: Obligors | None
    waves: Array
    s: Array
    scale: Array
    shift: Array
    repeats: Array | None


class _Given(NamedTuple):
    """At each node: the transform, and the chance of no loss.

    Obligor k's `E[X_k exp(-s S)]` is the transform times `large[node, k]`, or times the sum over m
    of `small[m, node, k] * powers[m]`.
    """

    transform: Array
    zero: Array
    large: Array
    small: Any
    powers: Any


def _log_survival(obligors: Obligors, survives: Array) -> Array:
    return jnp.log(survives + 1e-300) @ (obligors.counts * (obligors.exposures > 0))


def _given(book: BookTransform, places: Any) -> _Given:
    survives, defaults = book.large.tails(book.factors, places)
    wave = book.waves
    each = 1 + defaults[..., None] * wave
    size = computed_once(jnp.real(each) ** 2 + jnp.imag(each) ** 2)
    if (counts := book.repeats) is None:
        # A logarithm and an angle for each loan would take most of the time.
        product, log = jnp.prod(each, axis=1), 0.0
    else:
        product, log = 1.0, jax.lax.complex(counts @ jnp.log(size) / 2, counts @ jnp.angle(each))
    large = (defaults * book.large.exposures)[..., None] / size * (1 + wave) * jnp.conj(each)
    zero, small, powers = _log_survival(book.large, survives), None, None
    if (rest := book.small) is not None:
        survives, defaults = rest.tails(book.factors, places)
        relative = rest.exposures / book.scale
        terms = [polynomial(c, defaults) * relative**m for m, c in enumerate(_CUMULANTS)]
        small = jnp.stack(terms) * rest.exposures
        # Past the series' reach the filter leaves nothing, so it only has to stay finite.
        x = -book.s * book.scale
        x = jnp.where(jnp.abs(x) < 1.05 * SERIES_REACH, x, 0.0)
        powers = jnp.stack([x**m for m in range(_TERMS)])
        log += (
            (small @ rest.counts).T @ (powers * x / np.arange(1, _TERMS + 1)[:, None]) / book.scale
        )
        zero += _log_survival(rest, survives)
    return _Given(product * jnp.exp(log - book.shift * book.s), jnp.exp(zero), large, small, powers)


class Spectra(NamedTuple):
    """For each version of the quadrature: the transform, that of `S` times the law, and `P(0)`."""

    transform: Array
    total: Array
    zero: Array


def _all_bases(book: BookTransform) -> Any:
    return sum(tier.counts @ tier.bases for tier in (book.large, book.small) if tier is not None)


@program
def spectra(book: BookTransform, nodes: FactorNodes) -> Spectra:
    given = _given(book, nodes.places)
    means = jnp.einsum("k,zkw->zw", book.large.counts, given.large) + _all_bases(book)
    if book.small is not None:
        means += (given.small @ book.small.counts).T @ given.powers
    rows = given.transform, given.transform * means, given.zero
    return Spectra(*(nodes.weights.T @ row for row in rows))


@program
def contributions(
    book: BookTransform, nodes: FactorNodes, cotangents: Array, rules: Array
) -> Array:
    """Each class's transform of `X_k` times the law, summed against each of the cotangents.

    `cotangents[i]` goes with the quadrature's version `rules[i]`. The large classes come first.
    """
    given = _given(book, nodes.places)
    weighted = nodes.weights.T[rules, :, None] * given.transform * cotangents[:, None]
    found = [jnp.real(jnp.einsum("azw,zkw->ak", weighted, given.large))]
    bases = [book.large.bases]
    if book.small is not None:
        terms = jnp.real(weighted @ given.powers.T).swapaxes(1, 2).reshape(len(rules), -1)
        found.append(terms @ given.small.reshape(math.prod(given.small.shape[:2]), -1))
        bases.append(book.small.bases)
    whole = jnp.real(weighted.sum(axis=(1, 2)))
    return jnp.concatenate(found, axis=1) + whole[:, None] * jnp.concatenate(bases)


def values_a_node(book: BookTransform) -> int:
    """About how many numbers are held for each node."""
    small = 0 if book.small is None else len(book.small.counts)
    return 4 * (len(book.waves) + 2) * len(book.s) + _TERMS * small
