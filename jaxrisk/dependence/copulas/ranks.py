"""The correlations of normal scores that give stated rank correlations."""

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxrisk.core.parameters import is_traced
from jaxrisk.core.types import Real

RANKS = ("kendall", "spearman")
_NODES, _ANGLES = 40, np.linspace(0, np.pi / 2, 65)


def _student_spearman(df: float) -> np.ndarray:
    """Spearman's rho where the correlation is the sine of each of `_ANGLES`.

    It is `6 / pi * E[arcsin(rho V_1 V_2)]`, where `V_i^2 = W_i / (W + W_i)` for independent
    chi-squared variables.
    """
    scores, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    squares = scipy.special.gammainccinv(df / 2, scipy.special.ndtr(scores).clip(max=1 - 1e-16))
    v, weights = np.sqrt(squares / (squares[:, None] + squares)), weights / weights.sum()
    products = v[:, :, None] * v[:, None]
    means = [np.arcsin(np.sin(angle) * products) @ weights @ weights @ weights for angle in _ANGLES]
    return np.array(means) / means[-1]


def from_ranks(values: Array | np.ndarray, rank: str, df: Real | None = None) -> Array | np.ndarray:
    """For lines without atoms, under a Gaussian copula or a t copula of `df` degrees of freedom."""
    if rank not in RANKS:
        raise ValueError(f"rank must be 'kendall' or 'spearman', but is {rank!r:.40}.")
    xp = jnp if is_traced(values) else np
    if xp is np and (largest := np.abs(values).max()) > 1 + 1e-12:
        raise ValueError(f"A rank correlation lies between -1 and 1, but one is {largest:.12g}.")
    if rank == "kendall":
        return xp.sin(np.pi / 2 * values)
    if df is None:
        return 2 * xp.sin(np.pi / 6 * values)
    if is_traced((values, df)):
        raise ValueError("StudentCopula.from_spearman cannot be traced. Use from_kendall.")
    rising = scipy.interpolate.CubicSpline(_student_spearman(float(df)), np.sin(_ANGLES))
    return 0 * values + np.sign(values) * rising(np.abs(np.asarray(values)))
