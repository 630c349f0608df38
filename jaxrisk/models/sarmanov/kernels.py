"""Sarmanov kernels `phi(x) = g(x) - E[g(X)]`, for a falling function g."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxrisk.core.basis import Basis
from jaxrisk.core.domains import POSITIVE
from jaxrisk.core.parameters import Broadcastable, Parameter, parameter
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.models.sarmanov.integrals import (
    expectation,
    expectation_below,
    support,
    survival_around,
)

# The lesser of two mixed Erlang claims costs the square of the number of weights.
_MOST_FGM_WEIGHTS = 1024


class SarmanovKernel(Broadcastable):
    """A kernel, whose values lie between -1 and 1. Methods are written for one line."""

    @abc.abstractmethod
    def _falling(self, claim: Severity, x: Array) -> Array:
        """`g(x)`."""

    @abc.abstractmethod
    def _mean(self, claim: Severity) -> Array | float:
        """`E[g(X)]`."""

    @abc.abstractmethod
    def _tilted(self, claim: Severity) -> Severity | None:
        """The law with density proportional to `g f`, if it has a closed form."""

    @abc.abstractmethod
    def _integral(self, claim: Severity, x: Array) -> Array:
        """`E[phi(X); X <= x]`."""

    def _value(self, claim: Severity, x: Array) -> Array:
        return self._falling(claim, x) - self._mean(claim)

    def _range(self, claim: Severity) -> Array:
        """The least and the greatest value on the claim's support."""
        return self._value(claim, support(claim)[::-1])

    def _covariance(self, claim: Severity) -> Array:
        """`E[X phi(X)]`."""
        if (tilted := self._tilted(claim)) is not None:
            return self._mean(claim) * (tilted._moment(1) - claim._moment(1))
        weighted = expectation(claim, lambda x: x * self._falling(claim, x))
        return weighted - self._mean(claim) * claim._moment(1)

    def _transforms(self, claim: Severity, basis: Basis) -> tuple[Array, Array]:
        """The transform of `f` less one, and the transform of `phi f`."""
        if (tilted := self._tilted(claim)) is not None:
            plain = basis.transform(claim)
            return plain, self._mean(claim) * (basis.transform(tilted) - plain)
        # The basis takes only laws whose tail is like the claim's, as that of (1 + phi / 2) f is.
        x, _, transform = basis.reweighted(claim)
        plain = transform(jnp.ones_like(x))
        return plain, 2 * (transform(1 + self._value(claim, x) / 2) - plain)


class ExponentialKernel(SarmanovKernel):
    """The `Sarmanov` kernel `phi(x) = exp(-t x) - E[exp(-t X)]`.

    Args:
        t: One number, or one for each line, in units of one over money. The dependence can be
            strongest when it is near `1 / E[X]`.

    Example:
        >>> model = rk.Sarmanov(rk.Exponential([1, 1]), 0.5, rk.ExponentialKernel(t=1))
        >>> model.alpha_range().round(4).tolist()
        [-4.0, 4.0]
    """

    t: Parameter = parameter(POSITIVE, default=1.0)

    def _falling(self, claim: Severity, x: Array) -> Array:
        finite = x < jnp.inf
        return jnp.where(finite, jnp.exp(-self.t * jnp.where(finite & (x > 0), x, 0.0)), 0.0)

    def _mean(self, claim: Severity) -> Array:
        if isinstance(claim, MixedErlang | Gamma | Exponential):
            return jnp.exp(jnp.real(claim._log_laplace(self.t + 0j)))
        return expectation(claim, lambda x: self._falling(claim, x))

    def _tilted(self, claim: Severity) -> Severity | None:
        if isinstance(claim, MixedErlang):
            return claim.tilted(self.t)
        if isinstance(claim, Gamma):
            return Gamma(claim.shape, rate=claim._decay_rate() + self.t)
        if isinstance(claim, Exponential):
            return Exponential(1 / (claim._decay_rate() + self.t))
        return None

    def _integral(self, claim: Severity, x: Array) -> Array:
        if (tilted := self._tilted(claim)) is not None:
            return self._mean(claim) * (tilted._cdf(x) - claim._cdf(x))
        below = expectation_below(claim, lambda y: self._falling(claim, y), x)
        return below - self._mean(claim) * claim._cdf(x)


class FGMKernel(SarmanovKernel):
    """The `Sarmanov` kernel `phi(x) = 1 - 2 F(x)`, of the Farlie-Gumbel-Morgenstern copula.

    At an atom, `F` is taken halfway up its jump.

    Example:
        >>> model = rk.Sarmanov(rk.Exponential([1, 2]), 0.5, rk.FGMKernel())
        >>> model.alpha_range().round(4).tolist()
        [-1.0, 1.0]
    """

    def _falling(self, claim: Severity, x: Array) -> Array:
        at_least, above = survival_around(claim, x)
        return at_least + above

    def _mean(self, claim: Severity) -> float:
        return 1.0

    def _tilted(self, claim: Severity) -> Severity | None:
        """The lesser of two claims."""
        if isinstance(claim, Exponential):
            return Exponential(claim.scale / 2)
        if isinstance(claim, MixedErlang) and claim.weights.size <= _MOST_FGM_WEIGHTS:
            masses = _race(jnp.append(claim._zero_mass(), claim._probs()))
            masses = masses / masses.sum()
            return MixedErlang(masses[1:], 2 * claim.rate, masses[0])
        return None

    def _integral(self, claim: Severity, x: Array) -> Array:
        return claim._cdf(x) * claim._sf(x)


def _race(masses: Array) -> Array:
    """The law of the number of phases, of either, until the first of two Erlang claims ends.

    One ends at its phase j with the other at phase m, with chance `C(j + m - 1, m) / 2^(j + m)`.
    """
    longer = jnp.cumsum(masses[::-1])[::-1][1:]
    j, m = jnp.arange(1, masses.size)[:, None], jnp.arange(masses.size - 1)
    log_paths = gammaln(j + m) - gammaln(j) - gammaln(m + 1) - (j + m) * np.log(2)
    chances = 2 * masses[1:, None] * longer * jnp.exp(log_paths)
    at_zero = jnp.zeros(2 * masses.size - 2).at[0].set(masses[0] * (2 - masses[0]))
    return at_zero.at[j + m].add(chances)
