"""How far out SciPy's density can be believed, and how it falls off there."""

from typing import Any

import numpy as np

# Differences of this order are tiny on a smooth curve, and magnify noise about 100 times.
_ORDER = 8
_AUDIBLE = 1e-7
# A kink disturbs `_ORDER` differences, and noise nearly all.
_WINDOW, _NOISY_IN_WINDOW = 20, 12
# The tail's slope is compared at two points this many apart, which is a third in log amount.
_APART = 30


def sound_length(logs: np.ndarray) -> int:
    """How many values of a log density, on a smooth grid outwards, come before it turns to noise.

    A formula that cancels, such as one in `1 - x / (1 + x)`, gives noise and then smooth nonsense.
    """
    differences = np.diff(logs, _ORDER)
    loud = abs(differences) > _AUDIBLE + 1e-11 * abs(logs[_ORDER:])
    turns = np.diff(np.sign(differences)) != 0
    noisy = loud[1:-1] & (turns[1:] | turns[:-1])
    if len(noisy) < _WINDOW:
        return len(logs)
    windows = np.lib.stride_tricks.sliding_window_view(noisy, _WINDOW)
    starts = np.flatnonzero(windows[:, 0] & (windows.sum(axis=1) >= _NOISY_IN_WINDOW))
    return int(starts[0]) + _ORDER // 2 if len(starts) else len(logs)


def _plainest(value: float, doubt: float) -> float:
    """An index of exactly 1 or 2 decides whether a moment exists, so noise must not move it."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 10))
    return next((x for x in rounded if abs(x - value) <= doubt), value)


def _before_underflow(logs: np.ndarray) -> np.ndarray:
    """A density that was not computed in logs has lost its digits just before it underflows."""
    finite = np.isfinite(logs)
    sound = finite & ((logs > -650) | (logs < -750))
    # Where it does so depends on the unit of money.
    if not finite[-1] and -850 < (least := logs[finite].min(initial=0.0)) < -600:
        sound &= logs > least + 45
    return sound


def tail_behaviour(axis: Any) -> tuple[float, float]:
    """The tail index and the decay rate, read from the density as far out as it is sound."""
    if axis.high < np.inf:
        return np.inf, np.inf
    centre = max(axis.to_z(axis.law.quantile(0.75)), -300.0)
    z = centre + np.geomspace(1e-6, 250, 2000)
    logs = axis.log_density(z)
    sound = _before_underflow(logs - z)
    end = sound_length(np.where(sound, logs, np.nan))
    last = np.flatnonzero(sound[: max(end, _APART + 2)])[-1]
    pairs = np.array([[last - _APART - 1, last - _APART], [last - 1, last]])
    fall = -np.diff(logs[pairs])[:, 0]
    power = fall / np.diff(z[pairs])[:, 0]
    if power[1] < 1.1 * power[0]:
        doubt = 0.0 if end == len(z) else 1e-6 + abs(power[1] - power[0]) / 10
        return _plainest(float(f"{power[1]:.9g}"), doubt), 0.0
    rate = (fall + np.diff(z[pairs])[:, 0]) / np.diff(np.exp(z[pairs]))[:, 0]
    if abs(rate[1] / rate[0] - 1) < 0.02:
        return np.inf, float(rate[1])
    return np.inf, np.inf if rate[1] > rate[0] else 0.0
