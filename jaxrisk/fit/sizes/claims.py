"""A sample of claims, each with its own reporting threshold, and perhaps only a lower bound."""

from typing import Any, NamedTuple

import numpy as np

from jaxrisk.fit.losses import per_row, read_losses


class Claims(NamedTuple):
    """A claim below its threshold would not have been recorded."""

    amounts: np.ndarray
    censored: np.ndarray
    thresholds: np.ndarray

    @property
    def rows(self) -> int:
        return len(self.amounts)

    @property
    def exact(self) -> np.ndarray:
        return self.amounts[~self.censored]

    @property
    def floor(self) -> float:
        """The data say nothing about claims below this."""
        return float(self.thresholds.min())

    def passing(self, level: float) -> np.ndarray:
        """Which claims are known to be above a level."""
        return (self.amounts > level) | (self.censored & (self.amounts == level))

    def above(self, level: float) -> "Claims":
        """The sample that a threshold at `level` would have left."""
        kept = self.passing(level)
        thresholds = np.maximum(self.thresholds[kept], level)
        return Claims(self.amounts[kept], self.censored[kept], thresholds)

    def pooled(self, cells: int) -> "Claims":
        """Each exact amount moved to the geometric mean of its cell. Cells are even in the log."""
        logs = np.log(self.exact)
        cell = np.minimum((logs - logs.min()) / np.ptp(logs) * cells, cells - 1).astype(int)
        means = np.bincount(cell, logs) / np.maximum(np.bincount(cell), 1)
        amounts = self.amounts.copy()
        amounts[~self.censored] = np.clip(np.exp(means[cell]), self.exact.min(), self.exact.max())
        return self._replace(amounts=amounts)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Amounts, and the times that the log survival function at each enters the likelihood."""
        points = np.concatenate([self.amounts[self.censored], self.thresholds])
        signs = np.where(np.arange(len(points)) < self.censored.sum(), 1.0, -1.0)
        distinct, place = np.unique(points, return_inverse=True)
        times = np.bincount(place, signs)
        return distinct[distinct > 0], times[distinct > 0]

    def survival(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct exact amounts, and the product-limit estimate before and after each.

        It is Kaplan and Meier's, with each claim at risk only from its threshold on.
        """
        points, ends = np.unique(self.exact, return_counts=True)
        entered = np.searchsorted(np.sort(self.thresholds), points, side="right")
        at_risk = entered - np.searchsorted(np.sort(self.amounts), points)
        after = np.cumprod(1 - ends / at_risk)
        return points, np.append(1.0, after[:-1]), after


def read_claims(amounts: Any, threshold: Any, limits: Any, censored: Any) -> Claims:
    losses = read_losses(amounts, censored, limits)
    if len(losses.names) > 1:
        raise ValueError(
            f"amounts must be one column, but has {len(losses.names)}. Fit each on its own, or "
            "use fit_mixed_gamma for their joint law."
        )
    values = losses.amounts[:, 0]
    thresholds = per_row(losses, "threshold", 0.0 if threshold is None else threshold, amounts)
    if (bad := (thresholds < 0) | np.isinf(thresholds)).any():
        raise ValueError(f"threshold must be finite and not negative, but is {thresholds[bad][0]}.")
    if (low := np.flatnonzero(values < thresholds)).size:
        raise ValueError(
            f"amounts: row {low[0]} is {values[low[0]]:.12g}, below its threshold of "
            f"{thresholds[low[0]]:.12g} ({low.size:,} such in all). A threshold says that smaller "
            "claims were never recorded. To fit the large claims alone, leave the others out; if "
            "the amounts are net of a deductible, add it back."
        )
    if (zeros := np.flatnonzero(values == 0)).size:
        raise ValueError(
            f"amounts: row {zeros[0]} is 0 ({zeros.size:,} such in all). Leave the claims that "
            "cost nothing out of the amounts, and out of their count."
        )
    return Claims(values, losses.censored[:, 0], thresholds)
