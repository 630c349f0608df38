"""A Sarmanov model's closed forms, compiled once for each structure."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.lines import Lines
from jaxrisk.core.module import Module
from jaxrisk.core.types import PyTree
from jaxrisk.distributions.severity import Severity
from jaxrisk.models.sarmanov import polynomial
from jaxrisk.models.sarmanov.admissible import admissible_range, least_factor
from jaxrisk.models.sarmanov.integrals import expectation, survival_around
from jaxrisk.models.sarmanov.kernels import SarmanovKernel
from jaxrisk.models.sarmanov.sampling import draw_claims, draw_ends
from jaxrisk.runtime.program import program

# Lets the ends of an admissible range pass, whatever the rounding.
SLACK = 1e-11
_BLOCK_VALUES = 1 << 17


class SarmanovLaw(Module):
    """The parts of a `Sarmanov`, its margins packed. Points have the lines on the last axis."""

    margins: Lines
    kernel: SarmanovKernel
    alpha: Array
    terms: polynomial.Terms = eqx.field(static=True)

    def _each(self, function: Callable[..., PyTree], *data: PyTree) -> PyTree:
        """`function(claim, kernel, *its data)` for each line."""
        return self.margins.map(function, None, self.kernel._broadcast(self.margins.count), *data)

    def _ranges(self) -> Array:
        return self._each(lambda claim, kernel: kernel._range(claim))

    def _pairs(self, loadings: Array) -> Array:
        """`alpha_jk * loading_j * loading_k`, with ones on the diagonal."""
        alpha = polynomial.pair_matrix(self.alpha, self.terms, len(loadings))
        return jnp.where(np.eye(len(alpha), dtype=bool), 1.0, alpha * jnp.outer(loadings, loadings))

    def _joined(self, function: Callable[..., PyTree], x: Array, *data: PyTree) -> Array:
        """The polynomial in the two values that `function` gives for each line."""

        def block(rows: Array) -> Array:
            parts = self._each(function, rows.T, *data)
            product, total = polynomial.evaluate(self.alpha, self.terms, *parts)
            return jnp.where(jnp.isnan(rows).any(axis=1), jnp.nan, product + total)

        rows, width = x.reshape(-1, x.shape[-1]), _BLOCK_VALUES // x.shape[-1]
        if len(rows) <= width:
            return block(rows).reshape(x.shape[:-1])
        blocks = jnp.pad(rows, [(0, -len(rows) % width), (0, 0)]).reshape(-1, width, x.shape[-1])
        return jax.lax.map(block, blocks).ravel()[: len(rows)].reshape(x.shape[:-1])

    def log_transform(self, basis: Basis) -> Array:
        kernels = self.kernel._broadcast(self.margins.count)
        parts = self.margins.map(lambda claim, own, k: k._transforms(claim, own), basis, kernels)
        return polynomial.log_transform(self.alpha, self.terms, *parts)

    @program
    def tilted_claims(self) -> list[Severity | None]:
        """For each group of like margins: its tilted laws, or None if they have no closed form."""
        kernels = self.kernel._broadcast(self.margins.count)
        tilt = jax.vmap(lambda claim, kernel: kernel._tilted(claim))
        return [
            tilt(
                stack._broadcast(stack._line_count), jax.tree.map(lambda x, i=index: x[i], kernels)
            )
            for stack, index in self.margins.groups()
        ]

    @program
    def least_factor(self) -> Array:
        fixed = jax.lax.stop_gradient(self)
        return least_factor(fixed.alpha, self.terms, fixed._ranges())

    @program
    def alpha_range(self, place: Array) -> Array:
        return admissible_range(self.alpha, self.terms, self._ranges(), place)

    def sample(self, key: Array, n: int) -> Array:
        ends_key, claims_key = jax.random.split(key)
        ranges = self._ranges()
        tops = draw_ends(self.alpha, self.terms, ranges, ends_key, n)
        return self._each(draw_claims, ranges, tops, jax.random.split(claims_key, len(ranges))).T

    @program
    def pdf(self, x: Array) -> Array:
        def density(claim: Severity, at: Array) -> Array:
            mass = claim._pmf(at)
            return jnp.where(mass > 0, mass, claim._pdf(at))

        def kernels(claim: Severity, kernel: SarmanovKernel, at: Array) -> tuple[Array, Array]:
            return jnp.ones_like(at), kernel._value(claim, at)

        independent = self.margins.map(density, None, jnp.moveaxis(x, -1, 0)).prod(axis=0)
        return independent * self._joined(kernels, x)

    @program
    def cdf(self, x: Array) -> Array:
        return self._joined(lambda claim, k, at: (claim._cdf(at), k._integral(claim, at)), x)

    @program
    def conditional_cdf(self, x: Array, asked: Array, given: Array) -> Array:
        """The cdf of the `asked` line, given those marked in `given`. The rest integrate to 1."""

        def parts(
            claim: Severity, k: SarmanovKernel, at: Array, asked: Array, given: Array
        ) -> PyTree:
            known = jnp.where(given, k._value(claim, at), 0.0)
            plain = jnp.where(asked, claim._cdf(at), 1.0)
            return plain, jnp.where(asked, k._integral(claim, at), known)

        both = jnp.stack([x, jnp.where(asked, jnp.inf, x)])
        joint, margin = self._joined(parts, both, asked, given)
        return jnp.where(((x >= 0) | ~given).all(axis=-1), joint / margin, jnp.nan)

    @program
    def loadings(self) -> Array:
        """`E[X phi(X)] / sd(X)` for each line; NaN if the variance is infinite or zero."""

        def loading(claim: Severity, kernel: SarmanovKernel) -> Array:
            variance = claim._variance()
            usable = (variance > 0) & (variance < jnp.inf)
            return kernel._covariance(claim) / jnp.sqrt(jnp.where(usable, variance, jnp.nan))

        return self._each(loading)

    @program
    def correlation(self) -> Array:
        return self._pairs(self.loadings())

    @program
    def rank_correlations(self) -> tuple[Array, Array]:
        """Spearman's rho and Kendall's tau, from each kernel's covariance with the mid-rank."""

        def integrals(claim: Severity, kernel: SarmanovKernel) -> Array:
            def integrands(x: Array) -> Array:
                at_least, above = survival_around(claim, x)
                rank = (1 - at_least - above) / 2
                return jnp.stack([kernel._value(claim, x) * rank, rank**2, at_least - above])

            return expectation(claim, integrands)

        covariance, variance, tied = self._each(integrals).T
        rho = self._pairs(covariance / jnp.sqrt(variance))
        return rho, self._pairs(covariance * jnp.sqrt(8 / (1 - tied)))
