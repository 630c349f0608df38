"""What the Gaussian and t copulas share, and the Gaussian copula."""

import abc
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import Domain
from jaxrisk.core.mixing import block_length, fold_blocks
from jaxrisk.core.parameters import (
    Condition,
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.core.types import Numbers, PyTree, Real
from jaxrisk.dependence.copulas import correlation as matrices
from jaxrisk.dependence.copulas.copula import FactorCopula, Factors
from jaxrisk.dependence.copulas.factor_rule import MAX_FACTORS, MAX_QUADRATURE_FACTORS, normal_rule
from jaxrisk.dependence.copulas.named_matrix import Names, as_matrix, order_for
from jaxrisk.dependence.copulas.ranks import from_ranks
from jaxrisk.numerics.elementary import normal_cdf, normal_score, normal_tails

# One number, a matrix or a data frame, a dict of pairs or of rows, or the path of a file.
Correlations: TypeAlias = Numbers | Mapping[Any, Any] | os.PathLike[str]

# Lines need this much variance of their own to have a density given the factors.
MIN_OWN_VARIANCE = 1e-4
_CDF_SIZE, _CDF_TOLERANCE = 1 << 16, 1e-6
_CORRELATION = Domain(
    # The slack leaves room for a central difference on the diagonal.
    lambda x: abs(x) <= 1 + 1e-4,
    "between -1 and 1",
    lambda x: f"If that is a percentage, write {x / 100:.12g}." if abs(x) <= 100 else "",
)


class EllipticalFactors(Factors):
    """A line's variable times a radius is `loadings @ z` plus normal noise of its own.

    A node is `(z, radius)`, a line is `(loadings, noise)`, and a score is the variable with the
    log of its density.
    """

    def _noise(self, node: PyTree, line: PyTree, score: PyTree) -> Array:
        return (score[0] * node[1] - line[0] @ node[0]) / line[1]

    def density(self, node: PyTree, line: PyTree, score: PyTree) -> Array:
        log = -(self._noise(node, line, score) ** 2) / 2 - score[1]
        return jnp.exp(log) * (node[1] / (line[1] * np.sqrt(2 * np.pi)))

    def tails(self, node: PyTree, line: PyTree, score: PyTree) -> tuple[Array, Array]:
        return normal_tails(self._noise(node, line, score))


class _GaussianFactors(EllipticalFactors):
    def _score(self, line: PyTree, below: Array, above: Array) -> tuple[Array, Array]:
        score = normal_score(below, above)
        return score, -(score**2 + np.log(2 * np.pi)) / 2


def _in_full(kind: str, correlation: Correlations | None) -> Parameter:
    """One number and traced values are taken as they are."""
    if correlation is None or isinstance(correlation, numbers.Number):
        return correlation
    is_array = not isinstance(correlation, Mapping)
    if getattr(correlation, "ndim", None) == 0 or (is_array and is_traced(correlation)):
        return correlation
    try:
        return as_matrix(correlation)
    except ValueError as error:
        raise ValueError(f"{kind}: {error}") from None


def of_ranks(kind: str, correlation: Correlations, rank: str, df: Real | None = None) -> Any:
    given = _in_full(kind, correlation)
    return from_ranks(
        given if isinstance(given, np.ndarray) else on_host(as_float_array(given)), rank, df
    )


class EllipticalCopula(FactorCopula):
    """A copula built on normal scores, given by `correlation` or by `loadings`."""

    correlation: Parameter = parameter(_CORRELATION, default=None, kw_only=True)
    loadings: Parameter = parameter(_CORRELATION, default=None, kw_only=True)
    _names: Names = eqx.field(static=True, default=None, init=False, repr=False)

    def _take(self, correlation: Correlations | None, loadings: Numbers | None) -> None:
        self.correlation, self.loadings = _in_full(type(self).__name__, correlation), loadings
        self._names = getattr(self.correlation, "names", None)

    def _for_names(self, names: Sequence[str] | None) -> Self:
        if self._names is None:
            return self
        order = np.arange(len(self._names)) if names is None else order_for(names, self._names)
        matrix = as_float_array(on_host(self.correlation)[np.ix_(order, order)])
        return replace(self, correlation=matrix, _names=None)

    @abc.abstractmethod
    def _uniforms(self, key: Array, normals: Array) -> Array: ...

    def _check_shapes(self) -> None:
        kind = type(self).__name__
        if (self.correlation is None) == (self.loadings is None):
            raise ValueError(f"{kind}: give exactly one of correlation= and loadings=.")
        shape = self._given().shape
        if self.loadings is None and shape not in ((), shape[:1] * 2):
            raise ValueError(
                f"{kind}: correlation must be one number or a square matrix, but has shape {shape}."
            )
        if len(shape) > 2 or 0 in shape:
            raise ValueError(
                f"{kind}: loadings must be one number, one for each line, or a matrix of lines "
                f"by factors, but has shape {shape}."
            )
        if len(shape) == 2 and shape[1] > MAX_FACTORS:
            raise ValueError(
                f"{kind}: {shape[1]:,} columns pass the limit of {MAX_FACTORS:,}. Give loadings "
                f"on fewer factors."
            )

    def _given(self) -> Array:
        return self.correlation if self.loadings is None else self.loadings

    @property
    def _has_matrix(self) -> bool:
        return self.loadings is None and self.correlation.ndim == 2

    @property
    def _fixed_lines(self) -> int | None:
        return len(self._given()) if self._given().ndim else None

    def _least_own_variance(self) -> Array | np.ndarray:
        if self._has_matrix:
            return matrices.least_eigenvalue(self.correlation)
        given = on_host(self._given())
        if self.loadings is None:
            return 1 - abs(given)
        return 1 - (given**2).reshape(self._fixed_lines or 1, -1).sum(axis=1).max()

    def _has_densities(self) -> Array | np.ndarray | bool:
        return self._least_own_variance() >= MIN_OWN_VARIANCE

    def _matrix(self, lines: int) -> Array:
        if self._has_matrix:
            return matrices.tidied(self.correlation)
        if self.loadings is None:
            return matrices.tidied(jnp.full((lines, lines), self.correlation))
        loadings = self.loadings.reshape(self._fixed_lines or 1, -1) * np.ones((lines, 1))
        return matrices.tidied(loadings @ loadings.T)

    def _conditions(self) -> Iterator[Condition]:
        if self._has_matrix:
            yield from matrices.matrix_conditions(self.correlation, self._names)
            return
        own = self._least_own_variance()
        yield Condition(
            own >= -matrices.SLACK,
            lambda: (
                f"the factors would explain {1 - own:.6g} of a line's variance. A correlation, or "
                f"the sum of a line's squared loadings, can be at most 1."
            ),
        )

    def _conditions_for(self, lines: int) -> Iterator[Condition]:
        if self.loadings is None and not self._has_matrix and lines > 2:
            yield Condition(
                on_host(self.correlation) >= 0,
                lambda: f"one negative correlation joins only two lines. Give {lines} a matrix.",
            )

    def _valuation_conditions(self, lines: int) -> Iterator[Condition]:
        yield from self._conditions_for(lines)
        own = self._least_own_variance()
        yield Condition(
            own >= MIN_OWN_VARIANCE,
            lambda: (
                f"the copula is singular or nearly so: a line keeps {max(own, 0):.2g} of its "
                f"variance given the others, and the limit is {MIN_OWN_VARIANCE:g}. Use "
                f"ComonotoneCopula for lines that move as one, or shrink the correlations by 0.1%."
            ),
        )

    def _normal_factor_count(self, lines: int) -> int:
        if self._has_matrix:
            return max(lines - 1, 1)
        return self._given().shape[1] if self._given().ndim == 2 else 1

    def _loadings_and_noise(self, lines: int) -> tuple[Array, Array]:
        if self._has_matrix:
            loadings = matrices.matrix_loadings(self.correlation)
        elif self.loadings is None:
            loadings = matrices.equal_loadings(self.correlation, lines)
        elif self.loadings.ndim:
            loadings = self.loadings.reshape(lines, -1)
            if loadings.shape[1] > MAX_QUADRATURE_FACTORS:
                loadings = matrices.by_importance(loadings)
        else:
            loadings = jnp.full((lines, 1), self.loadings)
        return loadings, jnp.sqrt(jnp.maximum(1 - jnp.sum(loadings**2, axis=1), 1e-30))

    def _sample(self, key: Array, n: int, lines: int) -> Array:
        (loadings, noise), keys = self._loadings_and_noise(lines), jax.random.split(key, 3)
        shared = jax.random.normal(keys[0], (n, loadings.shape[1])) @ loadings.T
        return self._uniforms(keys[1], shared + noise * jax.random.normal(keys[2], (n, lines)))

    def _cdf(self, u: Array) -> Array:
        """By quadrature over the factors; NaN where that fails its own check."""
        if (count := self._factor_count(u.shape[1])) > MAX_QUADRATURE_FACTORS:
            raise ValueError(
                f"{type(self).__name__}: the cdf needs {count} factors, and the limit is "
                f"{MAX_QUADRATURE_FACTORS}. Estimate it from sample()."
            )
        factors = self._factors(u.shape[1], _CDF_SIZE)
        scores = jax.vmap(factors.score)(factors.lines, u.T, 1 - u.T)

        def given(node: PyTree) -> Array:
            return jax.vmap(factors.tails, (None, 0, 0))(node, factors.lines, scores)[0].prod(
                axis=0
            )

        best, check = fold_blocks(
            lambda total, nodes, weights: total + weights.T @ jax.vmap(given)(nodes),
            jnp.zeros((2, len(u))),
            factors.rule.flat_nodes(),
            factors.rule.versions(),
            block_length(u.size),
        )
        return jnp.where(jnp.abs(best - check) < _CDF_TOLERANCE, best, jnp.nan)


class GaussianCopula(EllipticalCopula):
    """The copula of correlated normal scores.

    Give one of the two arguments; the other stays None. The correlations are those of the scores,
    and not of the losses.

    Args:
        correlation: A matrix, or one number for every pair. A matrix may be one triangle, or
            percentages. If it has names, as a data frame, a dict of pairs or a file does, they are
            matched to those of the lines.
        loadings: One number, one for each line, or a matrix `[line, factor]`. Two lines then have
            correlation `loadings[j] @ loadings[k]`.

    Example:
        >>> print(f"{rk.GaussianCopula(correlation=0.5).cdf([0.5, 0.5]):.4f}")
        0.3333
    """

    def __init__(
        self, *, correlation: Correlations | None = None, loadings: Numbers | None = None
    ) -> None:
        self._take(correlation, loadings)

    @classmethod
    def from_kendall(cls, correlation: Correlations) -> Self:
        """The copula with these values of Kendall's tau.

        Args:
            correlation: Kendall's tau, in any form that `GaussianCopula` takes. It holds for lines
                without atoms.

        Returns:
            The copula whose correlations are `sin(pi * tau / 2)`.
        """
        return cls(correlation=of_ranks(cls.__name__, correlation, "kendall"))

    @classmethod
    def from_spearman(cls, correlation: Correlations) -> Self:
        """The copula with these values of Spearman's rho.

        Args:
            correlation: Spearman's rho, in any form that `GaussianCopula` takes. It holds for lines
                without atoms.

        Returns:
            The copula whose correlations are `2 * sin(pi * rho / 6)`.
        """
        return cls(correlation=of_ranks(cls.__name__, correlation, "spearman"))

    def _factor_count(self, lines: int) -> int:
        return self._normal_factor_count(lines)

    def _factors(self, lines: int, size: int) -> Factors:
        rule = normal_rule(self._factor_count(lines), size, self._sharpness(lines))
        rule = rule._replace(nodes=(rule.nodes, np.ones(rule.weights.shape)))
        return _GaussianFactors(rule, self._loadings_and_noise(lines))

    def _uniforms(self, key: Array, normals: Array) -> Array:
        return normal_cdf(normals)
