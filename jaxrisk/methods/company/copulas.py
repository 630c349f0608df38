"""Every copula as a map from independent normal variables to the units' normal scores."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.module import Module
from jaxrisk.core.parameters import replace
from jaxrisk.dependence.copulas.copula import FactorCopula, Factors
from jaxrisk.dependence.copulas.elliptical import EllipticalCopula, normal_score
from jaxrisk.methods.company.arrays import add_rows
from jaxrisk.methods.company.derivatives import slope_of
from jaxrisk.methods.rays.axis import REACH, Axis
from jaxrisk.numerics.elementary import log_rising, normal_cdf
from jaxrisk.runtime.program import program

# A singular matrix is shrunk to this least eigenvalue, since derivatives need its density.
_LEAST_EIGENVALUE = 1e-4
# Maps between scores are tabulated on this many cells, which leaves an error of about 3e-5.
_CELLS = 1024
# The factor's rule is that of a lattice of this size, which is good to about 1e-6.
_RULE_SIZE = 512


class Scores(Module):
    """Arrays have the variables or the units on their first axis, and the points on their last."""

    @property
    @abc.abstractmethod
    def dimensions(self) -> int: ...

    @abc.abstractmethod
    def directions(self) -> tuple[Array, Array]:
        """The likeliest way for each unit to be large, a row each; and for all of them to be."""

    @abc.abstractmethod
    def at(self, normals: Array) -> tuple[Array, Array | float]:
        """The scores, which have no derivative, and any weight that they need."""

    @abc.abstractmethod
    def log_density(self, normals: Array, scores: Array) -> Array | float:
        """The copula's, given any factor. Only its derivative is used, in it and in the scores."""

    def error(self) -> Array | float:
        return 0.0


class Independent(Scores):
    dimensions: int = eqx.field(static=True, default=1)  # pyright: ignore[reportIncompatibleMethodOverride]

    def directions(self) -> tuple[Array, Array]:
        return jnp.ones((1, 1)), jnp.ones(1)

    def at(self, normals: Array) -> tuple[Array, float]:
        return normals, 1.0

    def log_density(self, normals: Array, scores: Array) -> float:
        return 0.0


class GaussianScores(Scores):
    """`root` is the matrix's Cholesky factor, which moves smoothly from scenario to scenario."""

    root: Array
    inverse: Array
    shrinkage: Array

    @property
    def dimensions(self) -> int:
        return len(self.root)

    def directions(self) -> tuple[Array, Array]:
        return self.root, self.root.sum(axis=0)

    def at(self, normals: Array) -> tuple[Array, Array | float]:
        return stop_gradient(self.root) @ normals, 1.0

    def _log_size(self) -> Array:
        return jnp.log(jnp.diag(self.root)).sum()

    def log_density(self, normals: Array, scores: Array) -> Array:
        return add_rows(scores**2 - (self.inverse @ scores) ** 2) / 2 - self._log_size()

    def error(self) -> Array:
        return 4 * self.shrinkage


def _interpolated(table: Array, place: Array, start: Array | int = 0) -> Array:
    """`place` runs from -1 to 1 over `_CELLS` cells, which begin at `start` in the flat table."""
    place = jnp.clip((place + 1) * (_CELLS / 2), 0, _CELLS - 1e-9)
    cell, flat = place.astype(np.int32), table.ravel()
    return flat[start + cell] + (place - cell) * (flat[start + cell + 1] - flat[start + cell])


class StudentScores(Scores):
    """The first variable sets the radius. `table` has the score at even steps of arcsinh(t)."""

    normal: GaussianScores
    df: Array
    end: Array
    table: Array

    @property
    def dimensions(self) -> int:
        return 1 + self.normal.dimensions

    def directions(self) -> tuple[Array, Array]:
        own, common = self.normal.directions()
        lean = jnp.minimum(2 / jnp.sqrt(self.df), 1.5)
        common = jnp.append(-lean, common / (jnp.linalg.norm(common) + 1e-100))
        return jnp.hstack([jnp.full((len(own), 1), -lean), own]), common

    def _variables(self, normals: Array) -> tuple[Array, Array]:
        radius, weight = Axis(stop_gradient(self.df), self.end).radius(normals[0])
        return self.normal.at(normals[1:])[0] / radius, weight

    def at(self, normals: Array) -> tuple[Array, Array]:
        t, weight = self._variables(normals)
        return _interpolated(stop_gradient(self.table), jnp.arcsinh(t) / self.end), weight

    def log_density(self, normals: Array, scores: Array) -> Array:
        def margin(t: Array, df: Array) -> Array:
            constant = log_rising(df / 2, 0.5) - jnp.log(np.pi * df) / 2
            return constant - (df + 1) / 2 * jnp.log1p(t * t / df)

        (t, _), df, count = self._variables(normals), self.df, len(scores)
        held = stop_gradient(scores)
        log_slope = margin(t, stop_gradient(df)) + (held**2 + np.log(2 * np.pi)) / 2
        own = _interpolated(self.table, jnp.arcsinh(t) / self.end)
        t += slope_of(scores - own) * jnp.exp(-jnp.maximum(log_slope, -100.0))
        distance = jnp.sum((self.normal.inverse @ t) ** 2, axis=0)
        joint = log_rising(df / 2, count / 2) - count / 2 * jnp.log(df) - self.normal._log_size()
        return joint - (df + count) / 2 * jnp.log1p(distance / df) - margin(t, df).sum(axis=0)


class FactorScores(Scores):
    """The first variable picks a node of the factor's rule, by the weight `above` each.

    `table[node, unit]` has the unit's score at even steps of its own variable.
    """

    factors: Factors
    nodes: Any
    weights: Array
    above: Array
    table: Array

    @property
    def dimensions(self) -> int:
        return 1 + self.table.shape[1]

    def directions(self) -> tuple[Array, Array]:
        ways = jnp.eye(self.dimensions)
        return ways[1:], ways[0]

    def _node(self, normals: Array) -> Array:
        return jnp.minimum(
            jnp.searchsorted(self.above, normal_cdf(-normals[0])), len(self.above) - 1
        )

    def at(self, normals: Array) -> tuple[Array, float]:
        units = self.table.shape[1]
        starts = (self._node(normals) * units + np.arange(units)[:, None]) * (_CELLS + 1)
        return _interpolated(self.table, normals[1:] / REACH, starts), 1.0

    def log_density(self, normals: Array, scores: Array) -> Array:
        index, factors = self._node(normals), self.factors
        nodes = jax.tree.map(lambda x: x[index], self.nodes)

        def of_unit(line: Any, own: Array) -> Array:
            score = factors.score(line, normal_cdf(own), normal_cdf(-own))
            return jax.vmap(factors.density, (0, None, 0))(nodes, line, score)

        densities = jax.vmap(of_unit)(factors.lines, scores)
        return jnp.log(self.weights[index] + 1e-100) + jnp.log(densities + 1e-100).sum(axis=0)


@program(static_argnums=1)
def elliptical_scores(copula: EllipticalCopula, units: int) -> Scores:
    matrix = copula._matrix(units)
    least = jnp.linalg.eigvalsh(jnp.nan_to_num(stop_gradient(matrix)))[0]
    shrinkage = jnp.maximum(_LEAST_EIGENVALUE - least, 0.0)
    root = jnp.linalg.cholesky(matrix + shrinkage * (np.eye(units) - matrix))
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(units), lower=True)
    normal, df = GaussianScores(root, inverse, shrinkage), getattr(copula, "df", None)
    if df is None:
        return normal
    end = jnp.arcsinh(Axis(stop_gradient(df), jnp.ones(())).at_depth(REACH))
    upper = normal_score(
        *Axis(df, end).tails(jnp.sinh(end * np.linspace(0, 1, _CELLS // 2 + 1)[1:]))
    )
    return StudentScores(normal, df, end, jnp.concatenate([-upper[::-1], jnp.zeros(1), upper]))


@program(static_argnums=1)
def factor_scores(copula: FactorCopula, units: int) -> Scores:
    factors, grid = copula._factors(units, _RULE_SIZE), np.linspace(-REACH, REACH, _CELLS + 1)
    nodes, weights = (
        jax.tree.map(jnp.asarray, factors.rule.flat_nodes()),
        factors.rule.versions()[:, 0],
    )
    fixed, levels = stop_gradient(factors), jnp.asarray(scipy.special.ndtr(np.stack([grid, -grid])))

    def of_unit(line: Any) -> Array:
        score = fixed.score(line, *levels)
        below, above = jax.vmap(lambda node: fixed.tails(node, line, score))(stop_gradient(nodes))
        own = jax.lax.cummax(normal_score(below + 1e-300, above + 1e-300), axis=1)
        return jax.vmap(lambda row: jnp.interp(grid, row, grid))(own)

    table = jax.lax.map(of_unit, fixed.lines).swapaxes(0, 1)
    order = jnp.argsort(-table[:, 0, _CELLS // 2])
    nodes, weights, table = jax.tree.map(lambda x: x[order], (nodes, weights, table))
    above = jnp.cumsum(stop_gradient(weights))
    return FactorScores(replace(factors, rule=None), nodes, weights, above, table)
