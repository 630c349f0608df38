"""The lower bounds of Zhou, Dhaene and Yao (2018): the lines' means given one gamma variable."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.model import Margins
from jaxrisk.models.factors import nodes
from jaxrisk.models.factors.book import FactorBook
from jaxrisk.models.factors.bound_law import BoundLaw
from jaxrisk.models.factors.bounds import ConvexBound
from jaxrisk.models.factors.claims import amounts_at
from jaxrisk.models.factors.comonotone import GivenFactor, PowerSum, with_some_loss
from jaxrisk.models.factors.conditioning import largest_size
from jaxrisk.models.factors.margin import LineLaw
from jaxrisk.models.factors.triggers import MAX_PATTERNS, LoadingRows
from jaxrisk.numerics.elementary import log_rising

# The most loading matrices that are put on the lattice one by one.
_MAX_LISTED = 256


def _line_means(book: FactorBook, sums: Array) -> Array:
    """The lines' means when their factors' shapes add up to `sums`, on the last axis."""
    rising = jnp.exp(log_rising(jnp.where(sums > 0, sums, 1.0), book.exponents))
    return jnp.where(sums > 0, book.scales * rising, 0.0)


def _coefficients(book: FactorBook, sums: Array) -> Array:
    """Theorems 2 and 6: a line's mean given the sum of all factors is this times a power of it."""
    return _line_means(book, sums) * jnp.exp(-log_rising(book.shapes.sum(), book.exponents))


class GeneralLowerBound(ConvexBound):
    """Each line's mean given the sum of all the factors, and given the triggers.

    It is the gLB of Zhou, Dhaene and Yao (2018), and with triggers their CgLB. The closed forms
    list every loading matrix that the triggers allow; `allocate` does not need to.

    Args:
        model: A `GammaFactors`, whose TVaR and stop-loss premiums are at least the bound's.

    Example:
        >>> model = rk.GammaFactors([[1], [1]], shapes=1, scales=[10, 20])
        >>> print(f"{rk.GeneralLowerBound(model).quantile(0.99):.2f}")
        138.16
    """

    def _can_list(self, limit: int = MAX_PATTERNS) -> bool:
        book = self.model._structure()
        return book.triggers.can_list(LoadingRows.together(book.loadings), limit)

    def _law(self) -> BoundLaw:
        if not self._can_list():
            raise ValueError(
                f"GeneralLowerBound: the triggers allow more than {MAX_PATTERNS:,} loading "
                "matrices, too many for the closed forms. Use rk.allocate or rk.aggregate on it."
            )
        book = self.model._book()
        matrices = book.triggers.patterns(LoadingRows.together(book.loadings)).without_empty()
        coefficients = _coefficients(book, book.line_sums(matrices, book.shapes))
        claims = jax.vmap(lambda row: PowerSum(book.shapes.sum(), row, book.exponents))(
            coefficients
        )
        return BoundLaw(book.triggers.state_chances() @ matrices.chances[:, 0], claims)

    @property
    def _checks(self) -> int:
        return 0 if self._can_list(_MAX_LISTED) else nodes.check_count(1)

    @property
    def _max_size(self) -> int | None:
        if self._can_list(_MAX_LISTED):
            return None
        book = self.model._structure()
        each = book.line_count * book.triggers.pattern_count(LoadingRows.by_line(book.loadings))
        return largest_size(lambda size: each * nodes.node_count(1, size, book.line_count))

    def _log_transform(self, basis: Basis) -> Array:
        if self._can_list(_MAX_LISTED):
            return super()._log_transform(basis)
        book = self.model._book()
        patterns = book.line_patterns(book.loadings).without_empty()
        coefficients = _coefficients(book, patterns.sums(book.shapes).T).T
        chances = patterns.chances.transpose(1, 2, 0)[..., None]

        def given(log: Array) -> Array:
            amounts = amounts_at(coefficients, book.exponents[:, None] * log)
            fixed = nodes.each_amount(basis, amounts)
            return nodes.log_product(jnp.sum(chances * fixed[:, :, None], axis=1))

        states = book.triggers.state_count
        rule = nodes.gamma_nodes(book.shapes.sum()[None], basis.size, book.line_count)
        work = coefficients.size * max(states // 2, 2)
        return book.over_states(nodes.over_nodes(given, rule, basis, states, work))

    def _margins(self) -> list[Margins]:
        book = self.model._book()
        lines = LineLaw.of(book)
        shapes = jnp.full_like(lines.shapes, book.shapes.sum())
        scales = _coefficients(book, lines.shapes.T).T
        return LineLaw(lines.chances, shapes, scales, lines.exponent).each_line()

    def _sample(self, key: Array, n: int) -> Array:
        book, (size_key, trigger_key) = self.model._book(), jax.random.split(key)
        sums = book.draw_sums(trigger_key, jnp.broadcast_to(book.shapes, (n, len(book.shapes))))
        logs = jax.random.loggamma(size_key, book.shapes.sum(), (n, 1))
        return _coefficients(book, sums) * jnp.exp(book.exponents * logs)


class CommonFactorLowerBound(ConvexBound):
    """Each line's mean given the common factor: the aLB of Zhou, Dhaene and Yao (2018).

    The common factor is the first of those that reach the most lines, together with any others
    that reach the same lines. A line that it misses is a constant. The model has no triggers.

    Args:
        model: A `GammaFactors`, whose TVaR and stop-loss premiums are at least the bound's.

    Example:
        >>> model = rk.GammaFactors([[1, 1, 0], [1, 0, 1]], shapes=[1, 2, 3], scales=[10, 20])
        >>> print(f"{rk.CommonFactorLowerBound(model).quantile(0.99):.2f}")
        218.16
    """

    def _check_shapes(self) -> None:
        super()._check_shapes()
        if self.model._structure().is_contingent:
            raise ValueError(
                "CommonFactorLowerBound: with triggers, no factor is sure to be common. "
                "Use GeneralLowerBound."
            )

    def _parts(self) -> tuple[GivenFactor, Array]:
        book = self.model._book()
        reached = book.loadings[:, book.loadings.sum(axis=0).argmax()]
        common = (book.loadings == reached[:, None]).all(axis=0)
        rests = (book.loadings & ~common) @ book.shapes
        claim = GivenFactor(common @ book.shapes, book.scales * reached, book.exponents, rests)
        return claim, _line_means(book, rests)

    def _law(self) -> BoundLaw:
        return BoundLaw.of_one(1.0, *self._parts())

    def _margins(self) -> list[Margins]:
        claim, floors = self._parts()

        def build(line: Array) -> BoundLaw:
            index = jnp.asarray(line)[None]
            some, coefficient = with_some_loss(claim.coefficients[index], jnp.ones(1))
            alone = GivenFactor(
                claim.shape, coefficient, claim.exponents[index], claim.rests[index]
            )
            return BoundLaw.of_one(some, alone, floors[index])

        return [Margins(np.arange(self._line_count), build)]
