"""The Gumbel copula."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.domains import Domain
from jaxrisk.core.parameters import Parameter, parameter
from jaxrisk.dependence.copulas.factor_rule import normal_rule
from jaxrisk.dependence.copulas.frailty import FrailtyCopula
from jaxrisk.numerics.elementary import cumulative_hazard, normal_cdf
from jaxrisk.numerics.factor_quadrature import Quadrature
from jaxrisk.numerics.roots import bisect, implicit_root

# Keeps the frailty random, and so the gradient right, at independence.
_LEAST_EXCESS = 1e-9
_ROOTS, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The density's integral is cut where its exponential variable has these logs.
_CUTS = np.array([-300, -150, -80, -40, -25, -15, -9, -5, -2.5, -1, 0.5, 1.5, 2.3, 3, 3.8])
_SHORTEST, _LONGEST = 1e-9, 120.0


def _log_zolotarev(excess: Array, t: Array) -> Array:
    """`log A` at the angle `pi (1 - exp(-t))`, for the stable index `1 / (1 + excess)`.

    With t and E standard exponential, the frailty is `(A / E)^excess` (Kanter, 1975).
    """
    angle, rest = -np.pi * jnp.expm1(-t), np.pi * jnp.exp(-t)
    sine, part = jnp.sin(jnp.minimum(angle, rest)), angle * excess / (1 + excess)
    growth = -2 * jnp.sin(part / 2) ** 2 - jnp.cos(angle) * jnp.sin(part) / sine
    return jnp.log1p(growth) / excess + jnp.log(jnp.sin(part) / sine)


def _time_of(excess: Array, target: Array) -> Array:
    """Where `_log_zolotarev` reaches the target."""
    fixed, goal = stop_gradient((excess, target))

    ends = (jnp.full_like(goal, np.log(end)) for end in (_SHORTEST, _LONGEST))
    t = jnp.exp(bisect(lambda log: _log_zolotarev(fixed, jnp.exp(log)) <= goal, *ends, halvings=48))
    slope = jax.jvp(lambda at: _log_zolotarev(fixed, at), (t,), (jnp.ones_like(t),))[1]
    # A narrow peak must carry its cuts with it, or the gradient cancels away.
    steep = jnp.where(slope > 1e3, slope, 0.0)
    return implicit_root(lambda at: _log_zolotarev(excess, at) - target, t, steep)


def _density(excess: Array, w: Array) -> Array:
    """The density of `log(A / E)`."""
    least = _log_zolotarev(excess, jnp.array(_SHORTEST))
    cuts = _time_of(excess, jnp.logaddexp(least, w[..., None] + _CUTS))
    widths = jnp.diff(cuts, prepend=0.0)[..., None]
    t = cuts[..., None] - widths * (1 + _ROOTS) / 2
    log_e = _log_zolotarev(excess, t) - w[..., None, None]
    return jnp.sum(widths * _WEIGHTS / 2 * jnp.exp(log_e - jnp.exp(log_e) - t), axis=(-2, -1))


class GumbelCopula(FrailtyCopula):
    """Gumbel's copula, `C(u) = exp(-sum((-log u)^theta)^(1 / theta))`, for any number of lines.

    Large losses come together. Kendall's tau is `1 - 1 / theta`.

    Args:
        theta: From 1, for independence, to 50.

    Example:
        >>> print(f"{rk.GumbelCopula(2).cdf([0.5, 0.5]):.4f}")
        0.3752
    """

    theta: Parameter = parameter(
        Domain(
            lambda x: (x >= 1) & (x <= 50),
            "between 1 and 50",
            lambda x: f"If that is Kendall's tau, write {1 / (1 - x):.6g}." if 0 <= x < 1 else "",
        )
    )

    def _excess(self) -> Array:
        return self.theta - 1 + jnp.where(self.theta < 1 + _LEAST_EXCESS, _LEAST_EXCESS, 0.0)

    def _sharpness(self, lines: int) -> float:
        return 4 * super()._sharpness(lines)

    def _log_generator(self, below: Array, above: Array) -> tuple[Array, Array]:
        excess, depth = self._excess(), cumulative_hazard(above, below)
        return (1 + excess) * jnp.log(depth), jnp.log1p(excess) + excess * jnp.log(depth) + depth

    def _laplace(self, log_s: Array) -> Array:
        return jnp.exp(-jnp.exp(log_s / (1 + self._excess())))

    def _log_frailty_rule(self, lines: int, size: int) -> Quadrature:
        rule, excess = normal_rule(1, size, self._sharpness(lines)), self._excess()

        def place(score: Array) -> Array:
            """Close to the quantile of `log(A / E)`; the weights make up the difference."""
            below, above = normal_cdf(score), normal_cdf(-score)
            t = cumulative_hazard(below, above)
            return _log_zolotarev(excess, t) - jnp.log(cumulative_hazard(above, below)) - t

        score = jnp.asarray(rule.nodes[..., 0])
        w, slope = jax.jvp(place, (score,), (jnp.ones_like(score),))
        return rule.reweighted(excess * w, jnp.log(slope * _density(excess, w)) + score**2 / 2)

    def _draw_log_frailty(self, key: Array, n: int) -> Array:
        negative_log_t, negative_log_e = jax.random.gumbel(key, (2, n))
        log_a = _log_zolotarev(self._excess(), jnp.exp(-negative_log_t))
        return self._excess() * (log_a + negative_log_e)
