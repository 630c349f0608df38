"""Fitting an exposure curve to observed damage ratios."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.domains import PROBABILITY, Domain
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import Parameter
from jaxrisk.core.uncertainty import Uncertainty, with_uncertainty
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.mbbefd import MBBEFD
from jaxrisk.risk.results.result import warn
from jaxrisk.runtime.program import program

MAX_RATIOS = 1_000_000
_FEWEST_PARTIAL = 3
_RATIO = Domain(
    lambda x: (x > 0) & (x <= 1),
    "above 0 and at most 1",
    lambda x: "Divide each loss by its sum insured, and leave out those of 0.",
)
# The search is over log(b) and log(g - 1), within these, from the best of these Swiss Re curves.
_BOUNDS = np.array([[-40.0, 40.0], [-20.0, 40.0]])
_STARTS = np.array([0.5, 1.5, 3.0, 4.5, 6.0, 8.0])
_DIFFERENCE = 1e-4


@program
def _loss(point: Array, ratios: Array, floors: Array) -> tuple[Array, Array]:
    """Minus the mean log likelihood, and its gradient."""

    def loss(point: Array) -> Array:
        law = assemble(MBBEFD, jnp.exp(point[0]), 1 + jnp.exp(point[1]))
        partial = point[1] + law._partial()._log_density(ratios)
        logs = jnp.where(ratios < 1, partial, 0.0) - jnp.log(law.g * law._sf(floors))
        return -logs.mean()

    return jax.value_and_grad(loss)(point)


def fit_mbbefd(ratios: Parameter, *, deductibles: Parameter = 0.0) -> MBBEFD:
    """The `MBBEFD` curve that makes some damage ratios most likely.

    Args:
        ratios: Each loss from the ground up, over its sum insured. A ratio of 1 is a total loss.
        deductibles: The ratio below which a loss would not have been seen: one, or one for each.

    Returns:
        The curve. It carries its sampling error into `interval`, as other fitted laws do.

    Example:
        >>> import numpy as np
        >>> ratios = rk.MBBEFD.swiss_re(3).quantile((np.arange(2000) + 0.5) / 2000)
        >>> print(f"{rk.fit_mbbefd(ratios).mean():.3f}")
        0.087
    """
    from scipy.optimize import minimize

    ratios = np.asarray(checked_argument("ratios", ratios, _RATIO))
    floors = np.asarray(checked_argument("deductibles", deductibles, PROBABILITY))
    if ratios.ndim != 1 or len(ratios) > MAX_RATIOS or floors.shape not in ((), ratios.shape):
        raise ValueError(
            f"Give a list of up to {MAX_RATIOS:,} ratios, and one deductible or one for each, but "
            f"they have shapes {ratios.shape} and {floors.shape}."
        )
    if (unseen := (ratios < floors) | (floors == 1)).any():
        raise ValueError(f"ratios[{unseen.argmax()}] is not above its deductible. Add that back.")
    if len(np.unique(ratios[ratios < 1])) < _FEWEST_PARTIAL:
        raise ValueError(f"A curve needs at least {_FEWEST_PARTIAL} different ratios below 1.")

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = _loss(point, ratios, floors)
        return float(value), np.asarray(slope)

    usual = MBBEFD.swiss_re(_STARTS)
    start = min(np.log([usual.b, np.asarray(usual.g) - 1]).T, key=lambda point: loss(point)[0])
    options = {"ftol": 1e-14, "gtol": 1e-9}
    best = minimize(loss, start, jac=True, bounds=_BOUNDS, method="L-BFGS-B", options=options).x
    curve, steps = MBBEFD(np.exp(best[0]), 1 + np.exp(best[1])), _DIFFERENCE * np.eye(2)
    curvature = np.array([loss(best + step)[1] - loss(best - step)[1] for step in steps])
    information = len(ratios) * (curvature + curvature.T) / (4 * _DIFFERENCE)
    # Below this, one standard error spans the whole range that was searched.
    if np.linalg.eigvalsh(information)[0] < np.ptp(_BOUNDS[0]) ** -2:
        warn(
            "These ratios do not settle both of the curve's parameters, as happens when all are "
            "small. Its upper end is a guess, and it has no sampling error."
        )
        return curve
    to_logs = np.diag([1.0, 1 - 1 / float(curve.g)])
    covariance = to_logs @ np.linalg.inv(information) @ to_logs
    return with_uncertainty(curve, Uncertainty.from_covariance(["b", "g"], covariance))
