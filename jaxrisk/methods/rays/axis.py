"""The copula's normal or t variable, and its place in a table of cells."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.dependence.copulas.factor_rule import log_gamma_nodes
from jaxrisk.dependence.copulas.student import absolute_tails
from jaxrisk.numerics.elementary import exp_remainder, normal_cdf, stirling_error
from jaxrisk.runtime.program import program

# Tables end at about this normal score, which leaves out 1e-17 of each line.
REACH = 8.5
# A t variable's cells widen beyond this size, so that a power tail fits in the table.
_BEND = 2.0
# The median's place. A law often steps there, and a step on a cell's edge would have no derivative.
MIDDLE = 0.50036


class Axis(NamedTuple):
    """`df` is None for a normal variable, and `end` is the coordinate of the table's end."""

    df: Any
    end: Array

    def place(self, variable: Array) -> Array:
        """From 0 to 1 across the table."""
        return MIDDLE + (MIDDLE / self.end) * (variable if self.df is None else _squash(variable))

    def variable(self, place: Any) -> Array:
        x = (place / MIDDLE - 1) * self.end
        return x if self.df is None else jnp.sign(x) * _BEND * ((1 - jnp.abs(x)) ** -4 - 1)

    def tails(self, variable: Array) -> tuple[Array, Array]:
        if self.df is None:
            small = normal_cdf(-jnp.abs(variable))
        else:
            small = absolute_tails(self.df, variable)[1] / 2
        return jnp.where(variable < 0, small, 1 - small), jnp.where(variable < 0, 1 - small, small)

    def at_depth(self, score: Any) -> Array:
        """The variable that is about as rare as a positive normal score."""
        if self.df is None:
            return jnp.asarray(score, float)
        return jnp.sqrt(self.df * jnp.expm1(score**2 / self.df))

    def radius(self, score: Array) -> tuple[Any, Any]:
        """What divides the normal variables at a normal score, and the weight that it needs."""
        if self.df is None:
            return 1.0, 1.0
        shape = self.df / 2
        log_square, log_weight = log_gamma_nodes(shape, score)
        constant = jnp.log(shape) / 2 - stirling_error(shape)
        return jnp.exp(log_square / 2), jnp.exp(log_weight + constant)

    def likeliest(self, variable: Array) -> tuple[Array, Array]:
        """The normal variable and the radius's score that most likely give a positive variable."""
        if self.df is None:
            return variable, jnp.zeros_like(variable)
        log_square = -jnp.log1p(variable**2 / self.df)
        return variable * jnp.exp(log_square / 2), -jnp.sqrt(self.df * exp_remainder(log_square))


def _squash(variable: Array) -> Array:
    """Square roots are several times quicker than a logarithm."""
    sign = jnp.where(variable < 0, -1.0, 1.0)
    return sign * (1 - 1 / jnp.sqrt(jnp.sqrt(1 + sign * variable / _BEND)))


class Edges(NamedTuple):
    """The probabilities below and above each edge of the cells."""

    axis: Axis
    below: Array
    above: Array


@program(static_argnums=1)
def cell_edges(df: Any, cells: int) -> Edges:
    farthest = Axis(stop_gradient(df), jnp.ones(())).at_depth(REACH)
    axis = Axis(df, farthest if df is None else _squash(farthest))
    return Edges(axis, *axis.tails(axis.variable(np.linspace(0, 1, cells + 1))))
