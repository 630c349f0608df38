"""Seeing a reporting threshold in the amounts themselves."""

import math

import numpy as np

_LEAST_CLAIMS = 100
# The lowest tenth of the claims may be this many times as wide as the next. It is about 1 at a cut,
# and over 3 where a density dies away.
_WIDEST = 1.6


def sharp_edge(amounts: np.ndarray) -> float:
    """The amount at which the claims start abruptly, or 0 if they thin out or start near 0.

    To take it for a threshold does no harm if it is none, as the model is of the claims above it.
    """
    if len(amounts) < _LEAST_CLAIMS:
        return 0.0
    least, tenth, fifth = np.quantile(amounts, [0, 0.1, 0.2]).tolist()
    if not 0 < tenth - least < min(least, _WIDEST * (fifth - tenth)):
        return 0.0
    # A round figure is preferred, if the gap up to the least claim could be chance.
    gap = 5 * (tenth - least) / (len(amounts) / 10)
    for digits in range(1, 7):
        unit = 10.0 ** (math.floor(math.log10(least)) + 1 - digits)
        rounded = float(f"{math.floor(least / unit * (1 + 1e-12)) * unit:.{digits}g}")
        if 0 <= least - rounded <= gap:
            return rounded
    return least
