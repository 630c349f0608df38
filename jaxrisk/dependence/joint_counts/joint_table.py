"""Joint counts given by their probabilities."""

import math
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.complex_math import expm1, log1p
from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.mixing import log_either
from jaxrisk.core.parameters import Condition, Parameter, on_host, parameter, sums_to_one
from jaxrisk.core.types import Names
from jaxrisk.dependence.joint_counts.joint_count import ClaimTransforms, JointCount

# The table is folded into a matrix as square as its axes allow, with sides of at most this.
MAX_TABLE_SIDE = 2048


def _fold(shape: tuple[int, ...]) -> tuple[int, int]:
    """How many axes become the matrix's rows, and its longer side."""
    sides = [max(math.prod(shape[:i]), math.prod(shape[i:])) for i in range(1, len(shape) + 1)]
    return 1 + sides.index(min(sides)), min(sides)


def _cells(shape: tuple[int, ...]) -> np.ndarray:
    return np.indices(shape, float).reshape(len(shape), math.prod(shape)).T


def draw_cells(key: Array, probs: Array, n: int) -> Array:
    """Draws of a table's indices, with shape `(n, axes)`."""
    cells = jax.random.choice(key, probs.size, (n,), p=probs.ravel())
    return jnp.stack(jnp.unravel_index(cells, probs.shape), axis=1).astype(float)


class JointTable(JointCount):
    """Joint counts given by a table: `P(N_1 = i, N_2 = j, ...) = probs[i, j, ...]`.

    Args:
        probs: An array with an axis for each line, and a sum of 1.
        names: The lines' names.

    Example:
        >>> rk.JointTable([[0.5, 0.1], [0.2, 0.2]]).mean().round(4).tolist()
        [0.4, 0.3]
    """

    probs: Parameter = parameter(PROBABILITY)
    names: Names | None = eqx.field(
        static=True, default=None, kw_only=True, converter=lambda x: x and tuple(map(str, x))
    )

    def _check_shapes(self) -> None:
        if not self.probs.ndim or not self.probs.size:
            raise ValueError(
                "JointTable: probs needs an axis for each line, and none may be empty."
            )
        if _fold(self.probs.shape)[1] > MAX_TABLE_SIDE:
            raise ValueError(
                f"JointTable: a table of shape {self.probs.shape} passes the limit, which is "
                f"what folds into {MAX_TABLE_SIDE:,} by {MAX_TABLE_SIDE:,}."
            )
        super()._check_shapes()

    def _conditions(self) -> Iterator[Condition]:
        yield sums_to_one("probs", on_host(self.probs).ravel())

    @property
    def _line_count(self) -> int:
        return self.probs.ndim

    @property
    def _given_names(self) -> tuple[str, ...] | None:
        return None if self.names is None else tuple(self.names)

    def _log_pgf(self, claims: ClaimTransforms) -> Array:
        shape, log_z = self.probs.shape, log1p(claims.stacked())
        axes, _ = _fold(shape)
        rows, columns = _cells(shape[:axes]) @ log_z[:axes], _cells(shape[axes:]) @ log_z[axes:]
        probs = self.probs.reshape(len(rows), len(columns)) / self.probs.sum()
        powers = jnp.exp(rows)
        less_one = probs.sum(axis=1) @ expm1(rows) + jnp.sum(powers * (probs @ expm1(columns)), 0)
        return log_either(less_one, jnp.sum(powers * (probs @ jnp.exp(columns)), axis=0))

    def _sample(self, key: Array, n: int) -> Array:
        return draw_cells(key, self.probs, n)
