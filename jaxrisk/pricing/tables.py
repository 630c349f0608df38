"""Claim sizes from tables of limited means: increased limit factors and exposure curves."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.domains import NONNEGATIVE, PROBABILITY
from jaxrisk.core.parameters import Parameter, is_traced, known, on_host
from jaxrisk.distributions.severity import checked_argument
from jaxrisk.distributions.sizes.discrete import Discrete

MAX_TABLE_ROWS = 1000
# Slopes that are equal on paper differ by this much of the first after subtraction.
_SLOPE_ROUND_OFF = 1e-12


def check_concave(amounts: np.ndarray, means: np.ndarray, place: Callable[[int], str]) -> None:
    """Refuse a table that no claim size has. `place` names a row."""
    if amounts[0] == 0 and means[0] != 0:
        raise ValueError(f"{place(0)}: the table must be 0 at 0, but is {means[0]:.12g}.")
    skipped = int(amounts[0] == 0)
    x, y = np.append(0.0, amounts[skipped:]), np.append(0.0, means[skipped:])
    if len(x) < 2 or not y[1] > 0:
        raise ValueError(f"{place(len(x[:2]) - 2 + skipped)}: the table must rise from 0.")
    for row in np.flatnonzero((np.diff(x) <= 0) | (np.diff(y) < 0))[:1]:
        raise ValueError(
            f"{place(row + skipped)}: ({x[row + 1]:.12g}, {y[row + 1]:.12g}) follows "
            f"({x[row]:.12g}, {y[row]:.12g}), but the first column must rise and the second must "
            "not fall."
        )
    slopes = np.diff(y) / np.diff(x)
    for row in np.flatnonzero(np.diff(slopes) > _SLOPE_ROUND_OFF * slopes[0])[:1] + 1:
        raise ValueError(
            f"{place(row + skipped)}: the table is not concave. It rises by {slopes[row]:.6g} for "
            f"each unit up to {x[row + 1]:.12g}, but only by {slopes[row - 1]:.6g} up to "
            f"{x[row]:.12g}, so a higher layer would be hit more often than a lower. Correct this "
            "row or the one before, or give them more digits."
        )


def _from_limited_means(amounts: Parameter, means: Parameter) -> Discrete:
    if amounts.ndim != 1 or amounts.shape != means.shape or not 1 <= len(means) <= MAX_TABLE_ROWS:
        raise ValueError(
            f"A table needs two lists of one length, from 1 to {MAX_TABLE_ROWS:,}, but they have "
            f"shapes {amounts.shape} and {means.shape}."
        )
    if (table := known((amounts, means))) is not None:
        check_concave(table[0], table[1], lambda row: f"Row {row + 1}")
        amounts, means = (column[int(table[0][0] == 0) :] for column in (amounts, means))
    xp = jnp if is_traced((amounts, means)) else np
    slopes = xp.diff(means, prepend=0.0) / xp.diff(amounts, prepend=0.0)
    masses = -xp.diff(slopes, append=0.0) / slopes[0]
    return Discrete(amounts, xp.where((masses < 0) & (masses > -2 * _SLOPE_ROUND_OFF), 0.0, masses))


def from_increased_limits(limits: Parameter, factors: Parameter) -> Discrete:
    """The claim size whose limited means are in proportion to a table of increased limit factors.

    The table is read by straight lines from 0, so every claim is at one of its limits, and none
    passes the last. A layer between two listed limits has exactly the table's expected loss.

    Args:
        limits: Rising policy limits.
        factors: Their factors, on any base. A table that is not concave is refused.

    Returns:
        The claim size, for `limits_profile`.

    Example:
        >>> claim = rk.from_increased_limits([100, 500, 1000], [1, 1.8, 2.1])
        >>> print(f"{claim.limited_moment(1000) / claim.limited_moment(100):.2f}")
        2.10
    """
    columns = {"limits": limits, "factors": factors}
    return _from_limited_means(
        *(on_host(checked_argument(*x, NONNEGATIVE)) for x in columns.items())
    )


def from_exposure_curve(deductibles: Parameter, shares: Parameter) -> Discrete:
    """The damage ratio whose exposure curve, `E[min(X, d)] / E[X]`, is a given table.

    The table is read by straight lines from 0, so every loss is at one of its points.

    Args:
        deductibles: Rising shares of the sum insured, from 0 to 1.
        shares: The share of the expected loss below each. The last must be 1, and a table that is
            not concave is refused.

    Returns:
        The damage ratio, for `risk_profile`.

    Example:
        >>> curve = rk.from_exposure_curve([0.1, 0.5, 1], [0.4, 0.8, 1])
        >>> print(f"{curve.mean():.2f} {curve.pmf(1):.2f}")
        0.25 0.10
    """
    columns = {"deductibles": deductibles, "shares": shares}
    points, shares = (on_host(checked_argument(*x, PROBABILITY)) for x in columns.items())
    curve = _from_limited_means(points, shares)
    if (last := known(shares[-1])) is not None and abs(last - 1) > 1e-9:
        raise ValueError(
            f"Row {len(shares)}: an exposure curve must end at 1, but ends at {last:.12g}."
        )
    return curve
