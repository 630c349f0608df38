"""The comonotonic upper bound of a factor model."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.core.model import Margins
from jaxrisk.models.factors import nodes
from jaxrisk.models.factors.bound_law import BoundLaw
from jaxrisk.models.factors.bounds import ConvexBound
from jaxrisk.models.factors.claims import amounts_at, fixed_amounts
from jaxrisk.models.factors.comonotone import SameLevel
from jaxrisk.models.factors.margin import LineLaw

# A node costs one transform for all the lines, so they can be denser than usual.
_DENSITY = 4


class ComonotonicUpperBound(ConvexBound):
    """The model's own lines, all at the same level of their laws: the riskiest way to join them.

    Its quantile is the sum of the lines' quantiles.

    Args:
        model: A `GammaFactors`, whose TVaR and stop-loss premiums are at most the bound's.

    Example:
        >>> model = rk.GammaFactors([[1, 0], [0, 1]], shapes=1, scales=[10, 20])
        >>> print(f"{rk.ComonotonicUpperBound(model).quantile(0.99):.2f}")
        138.16
    """

    def _parts(self) -> tuple[Array, SameLevel]:
        """The chance of any loss, and the lines given one."""
        book = self.model._book()
        lines = LineLaw.of(book)
        positive = lines.chances.sum(axis=1)
        occurs = positive > 0
        most = jnp.where(occurs.any(), positive.max(), 1.0)
        divisor = jnp.where(occurs, positive, most)
        weights = jnp.where(
            occurs[:, None], lines.chances / divisor[:, None], 1 / lines.shapes.shape[1]
        )
        scales = book.scales * (occurs | ~occurs.any())
        delays = jnp.log(most / divisor)
        claim = SameLevel(jnp.ones(()), scales, book.exponents, lines.shapes, weights, delays)
        return positive.max(), claim

    def _law(self) -> BoundLaw:
        return BoundLaw.of_one(*self._parts())

    @property
    def _checks(self) -> int:
        return nodes.check_count(1) if self.model._structure().is_contingent else 0

    def _log_transform(self, basis: Basis) -> Array:
        if not self._checks:
            return super()._log_transform(basis)
        # Each line sets in at its own level, and the total's density has a kink at each.
        chance, claim = self._parts()

        def given(log: Array) -> Array:
            amounts = amounts_at(1.0, claim.log_parts(log[0]) - jnp.log(claim._typical()))
            return log1p(fixed_amounts(basis, amounts * claim._typical()))[None]

        rule = nodes.hazard_nodes(1, _DENSITY * basis.size)
        work = 2 + claim.shapes.size * 32 // basis.size
        return log1p(chance * expm1(nodes.over_nodes(given, rule, basis, 1, work)[0]))

    def _margins(self) -> list[Margins]:
        return LineLaw.of(self.model._book()).each_line()
