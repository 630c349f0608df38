"""The moments that a model loses by mixing, judged from how fast its conditional ones grow."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.basis import Basis
from jaxrisk.core.model import Model
from jaxrisk.core.piece import Claim
from jaxrisk.distributions.severity import Severity
from jaxrisk.numerics.elementary import finite_or

_LEVELS = np.array([1e-16, 1e-24, 1e-32])


class _MomentBasis(Basis):
    """One column: the generating function of the moments, to second order in each line's tag.

    Dependence between the lines is left out, since only each line's own moments are read.
    """

    tags: Array

    @property
    def size(self) -> int:
        return 64

    @property
    def sees_lines_linearly(self) -> bool:
        return True

    @property
    def column_count(self) -> int:
        return 1

    def check_index(self) -> np.ndarray:
        return np.zeros(1, int)

    def transform(self, claim: Claim) -> Array:
        return self.shared(claim, jnp.ones(1))

    def shared(self, claim: Claim, loadings: Array) -> Array:
        e = loadings @ self.tags
        return finite_or(claim._moment(1)) * e + finite_or(claim._moment(2)) * e * e / 2

    def reweighted(self, claim: Claim) -> tuple[Array, Any, Callable[[Array], Array]]:
        return (
            claim._typical() * jnp.ones(2),
            np.array([False, True]),
            lambda _: self.transform(claim),
        )

    def tabled(self, total: Any, amounts: Array) -> Array:
        e = amounts.T @ self.tags
        return total.probs @ (e + e * e / 2)

    def split(self, claim: Claim, parts: Callable[[Array], Array]) -> Array:
        at = claim._typical() * jnp.ones(1)
        return self.shared(claim, parts(at)[:, 0] / at)


def _line_moments(model: Model) -> Array:
    """Each line's first two moments, with shape `(2, lines)`."""
    zero = jnp.zeros((model._line_count, 1), complex)

    def means(tags: Array) -> Array:
        log, pull_back = jax.vjp(lambda e: model._log_transform(_MomentBasis(e)), tags)
        return pull_back(jnp.ones_like(log))[0][:, 0].real

    mean = means(zero)
    variance = jax.lax.map(
        lambda k: jax.jvp(means, (zero,), (zero.at[k].set(1),))[1][k],
        jnp.arange(len(zero)),
        batch_size=64,
    )
    return jnp.stack([mean, variance + mean**2])


def far_quantiles(mixing: Severity) -> Array:
    """A row of ever further quantiles for each end of the law."""
    levels = jnp.array([_LEVELS, 1 - _LEVELS])
    return jnp.maximum(mixing._invert(levels, levels[::-1]), 1e-300)


def mixed_tail_indices(build: Callable[[Array], Model], paths: Array) -> Array:
    """For each line, the order from which mixing makes its moments infinite.

    A conditional moment of order r that grows steadily as `level^-g`, along a row of
    `far_quantiles`, gives the index `r / g`. Slowing growth is no power law, and gives inf.
    """
    moments = jax.vmap(lambda node: _line_moments(build(node)))(paths.ravel())
    logs = jnp.log(moments).reshape(*paths.shape, 2, -1)
    earlier, later = (jnp.diff(logs, axis=1) / np.log(_LEVELS[0] / _LEVELS[1])).swapaxes(0, 1)
    growth = jnp.where((later > 1e-3) & (later > 0.97 * earlier), later, 0.0)
    # A moment too large for floats to follow is far past the border.
    overflows = (logs[:, 0] > 200) | (logs[:, 0] > 80) & ~jnp.isfinite(logs[:, 2])
    # The nudge puts a tail that is exactly on the border on the infinite side, where it belongs.
    first, second = jnp.where(overflows, 10.0, growth).max(axis=0) * (1 + 1e-6)
    return jnp.where(first >= 1, 1 / first, jnp.maximum(2 / second, 1 + 1e-6))
