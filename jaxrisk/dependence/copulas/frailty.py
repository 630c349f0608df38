"""Archimedean copulas, in the frailty form of Marshall and Olkin (1988)."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.types import PyTree
from jaxrisk.dependence.copulas.copula import FactorCopula, Factors, off_the_ends
from jaxrisk.numerics.factor_quadrature import Quadrature


def _swapped(flip: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
    return jnp.where(flip, pair[1], pair[0]), jnp.where(flip, pair[0], pair[1])


class _FrailtyFactors(Factors):
    """Nodes are the log of the frailty. `lines` marks those that are turned upside down."""

    copula: "FrailtyCopula"

    def _score(self, line: Array, below: Array, above: Array) -> tuple[Array, Array]:
        return self.copula._log_generator(*_swapped(line, (below, above)))

    def density(self, node: Array, line: Array, score: PyTree) -> Array:
        return jnp.exp(node + score[1] - _hazard(node, score))

    def tails(self, node: Array, line: Array, score: PyTree) -> tuple[Array, Array]:
        hazard = _hazard(node, score)
        return _swapped(line, (jnp.exp(-hazard), -jnp.expm1(-hazard)))


def _hazard(node: Array, score: PyTree) -> Array:
    return jnp.exp(jnp.minimum(node + score[0], 30.0))


class FrailtyCopula(FactorCopula):
    """`C(u) = L(g(u_1) + ... + g(u_K))`, where L is a frailty's Laplace transform and g undoes it.

    Given the frailty V, the lines are independent with cdf `exp(-V g(u))`.
    """

    @abc.abstractmethod
    def _log_generator(self, below: Array, above: Array) -> tuple[Array, Array]:
        """`log g(u)` and `log(-g'(u))` at `u = below = 1 - above`."""

    @abc.abstractmethod
    def _laplace(self, log_s: Array) -> Array: ...

    @abc.abstractmethod
    def _log_frailty_rule(self, lines: int, size: int) -> Quadrature: ...

    @abc.abstractmethod
    def _draw_log_frailty(self, key: Array, n: int) -> Array: ...

    def _flipped(self, lines: int) -> Array:
        return jnp.zeros(lines, bool)

    def _factors(self, lines: int, size: int) -> Factors:
        return _FrailtyFactors(self._log_frailty_rule(lines, size), self._flipped(lines), self)

    def _cdf(self, u: Array) -> Array:
        logs, _ = self._log_generator(*off_the_ends(u, 1 - u, 1e-150))
        return self._laplace(jax.nn.logsumexp(logs, axis=1))

    def _sample(self, key: Array, n: int, lines: int) -> Array:
        frailty_key, own_key = jax.random.split(key)
        log_frailty = self._draw_log_frailty(frailty_key, n)[:, None]
        u = self._laplace(-jax.random.gumbel(own_key, (n, lines)) - log_frailty)
        return jnp.where(self._flipped(lines), 1 - u, u)
