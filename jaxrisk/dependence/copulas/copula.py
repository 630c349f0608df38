"""The base of all copulas, and their form as lines that are independent given shared factors."""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.domains import PROBABILITY
from jaxrisk.core.module import Module
from jaxrisk.core.parameters import Checked, Condition, is_traced
from jaxrisk.core.types import PyTree
from jaxrisk.dependence.copulas.factor_rule import node_count
from jaxrisk.dependence.joint_counts.joint_count import checked_draws
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.numerics.factor_quadrature import Quadrature
from jaxrisk.runtime.program import program

# A margin's tail beyond this probability depends on the factors as it does here.
FARTHEST = 1e-18
# The engine stops refining where nodes times lines times lattice points would pass this.
MAX_WORK = 1 << 27


class Factors(Module):
    """A rule over the shared factors, and each line's uniform variable given them.

    `lines` has the lines on the first axis of each leaf. The methods take one line's slice of it
    and one of the rule's nodes, and act elementwise on the score.
    """

    rule: Quadrature
    lines: PyTree

    @abc.abstractmethod
    def _score(self, line: PyTree, below: Array, above: Array) -> PyTree: ...

    @abc.abstractmethod
    def density(self, node: PyTree, line: PyTree, score: PyTree) -> Array: ...

    @abc.abstractmethod
    def tails(self, node: PyTree, line: PyTree, score: PyTree) -> tuple[Array, Array]:
        """The conditional cdf and survival function."""

    def score(self, line: PyTree, below: Array, above: Array) -> PyTree:
        """All that can be worked out from `u = below = 1 - above` before a node is known."""
        return self._score(line, *off_the_ends(below, above))


def off_the_ends(below: Array, above: Array, least: float = FARTHEST) -> tuple[Array, Array]:
    return jnp.where(below < least, least, below), jnp.where(above < least, least, above)


def rise(start: tuple[Array, Array], stop: tuple[Array, Array]) -> Array:
    """The probability between two pairs of cdf and survival function, from the smaller side."""
    return jnp.where(stop[0] < start[1], stop[0] - start[0], start[1] - stop[1])


class Copula(Checked):
    """The joint law of uniform variables, one for each line."""

    @property
    def _fixed_lines(self) -> int | None:
        """The number of lines, or None if any number will do."""
        return None

    @abc.abstractmethod
    def _cdf(self, u: Array) -> Array:
        """At points of shape `(points, lines)`."""

    @abc.abstractmethod
    def _sample(self, key: Array, n: int, lines: int) -> Array: ...

    def _for_names(self, names: Sequence[str] | None) -> Self:
        """The copula for lines of these names, in their order, if it has names of its own."""
        return self

    def _conditions_for(self, lines: int) -> Iterator[Condition]:
        """Requirements that depend on the number of lines."""
        yield from ()

    def _check_shapes(self) -> None:
        for name, value, _, _ in self._parameters():
            if value.ndim:
                raise ValueError(
                    f"{type(self).__name__}: {name} must be one number, not shape {value.shape}."
                )

    def _check_lines(self, lines: int) -> None:
        if lines < 1 or self._fixed_lines not in (None, lines):
            raise ValueError(
                f"This {type(self).__name__} joins {self._fixed_lines or 'one or more'} lines, "
                f"but is given {lines}."
            )

    def _suits(self, lines: int) -> Array | np.ndarray | bool:
        """Raise if the copula cannot join this many lines; under tracing, return whether it can."""
        self._check_lines(lines)
        suits = self._is_valid() if is_traced(self) else True
        for holds, explain in self._conditions_for(lines):
            if not is_traced(holds) and not holds:
                raise ValueError(f"{type(self).__name__}: {explain()}")
            suits = suits & holds
        return suits

    def cdf(self, u: ArrayLike) -> Array:
        """`P(U_1 <= u_1, ..., U_K <= u_K)`.

        Args:
            u: Levels from 0 to 1, with the lines on the last axis.

        Returns:
            The chance at each point. A Gaussian or t copula has it only for one or two factors.
        """
        points = checked_argument("u", u, PROBABILITY)
        if not points.ndim:
            raise ValueError("u needs an entry for each line, but is one number.")
        return _cdf(self, points, self._suits(points.shape[-1]))

    def sample(self, key: Array, n: int, lines: int | None = None) -> Array:
        """Draws of the uniform variables.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            n: The number of draws.
            lines: By default, the copula's own number of lines, or two.

        Returns:
            An array of shape `(n, lines)`.
        """
        lines = self._fixed_lines or 2 if lines is None else int(lines)
        suits = self._suits(lines)
        return _draw(self, key, checked_draws(n, lines), lines, suits)


class FactorCopula(Copula):
    """A copula whose lines are independent given some shared factors."""

    @abc.abstractmethod
    def _factors(self, lines: int, size: int) -> Factors: ...

    def _factor_count(self, lines: int) -> int:
        """The dimensions to integrate over: 0 if a finite sum is exact."""
        return 1

    def _valuation_conditions(self, lines: int) -> Iterator[Condition]:
        """What the factors need, beyond a valid copula."""
        yield from self._conditions_for(lines)

    def _has_densities(self) -> Array | np.ndarray | bool:
        """Whether every line has a density given the factors, which mixing transforms needs."""
        return True

    def _sharpness(self, lines: int) -> float:
        # The more lines there are, the better the factors alone predict their total.
        return math.sqrt(max(1.0, lines / 10))

    def _finest_size(self, lines: int) -> int:
        factors, size = self._factor_count(lines), 1 << 20
        while factors and size > 1024:
            if node_count(factors, size, self._sharpness(lines)) * lines * size <= MAX_WORK:
                break
            size //= 2
        return size


def require_copula(owner: str, copula: object, lines: int) -> None:
    if not isinstance(copula, Copula):
        raise ValueError(
            f"{owner}: copula must be a copula such as ClaytonCopula(2), but is {copula!r:.80}."
        )
    copula._check_lines(lines)


@program
def _cdf(copula: Copula, u: Array, suits: Array | np.ndarray | bool) -> Array:
    values = copula._cdf(u.reshape(-1, u.shape[-1])).reshape(u.shape[:-1])
    values = jnp.where((u == 0).any(axis=-1), 0.0, values)
    return jnp.where(suits & ~jnp.isnan(u).any(axis=-1), values, jnp.nan)


_draw = program(
    lambda copula, key, n, lines, suits: jnp.where(suits, copula._sample(key, n, lines), jnp.nan),
    static_argnums=(2, 3),
)
