"""The area under a survival function beyond given amounts, by adaptive quadrature on the host."""

from collections.abc import Callable

import numpy as np

# Lobatto's rule, whose nodes at a panel's ends see a fall there however steep it is. They are
# drawn in a little, as the function may step at an end.
_LEGENDRE, _INSET = np.polynomial.Legendre.basis(6), 1e-9
_ROOTS = np.concatenate([[-1], _LEGENDRE.deriv().roots(), [1]])
_NODES, _WEIGHTS = _ROOTS * (1 - 2 * _INSET), 2 / (6 * 7 * _LEGENDRE(_ROOTS) ** 2)
# Past this many doublings of the amount, a tail has vanished or follows a power law.
_OCTAVES = 120
_MOST_HALVINGS, _MOST_PANELS = 30, 1 << 12
_TOLERANCE = 1e-10
# Where the function falls by less than this share, a straight line is within its square.
_NEARLY_FLAT = 1e-5

Survival = Callable[[np.ndarray], np.ndarray]


def _lobatto(sf: Survival, left: np.ndarray, width: np.ndarray) -> np.ndarray:
    points = left[:, None] + width[:, None] * (_NODES + 1) / 2
    heights = sf(points.ravel())
    return (heights.reshape(len(heights), *points.shape) @ _WEIGHTS * width / 2).T


def _past(sf: Survival, end: float) -> float:
    near, far = sf(np.array([end / 2, end]))[0]
    if not far > 1e-290:
        return 0.0
    index = np.log2(near / far)
    return end * far / (index - 1) if index > 1 + 1e-9 else np.inf


def tail_areas(
    sf: Survival, starts: np.ndarray, jumps: np.ndarray, typical: float
) -> tuple[np.ndarray, np.ndarray]:
    """The integral of `sf` from each start to infinity, and its error. It may step at `jumps`.

    `sf` gives a row for each version of the function, and the first one sets the panels.
    """
    lowest = starts.min() or 1e-9 * typical
    octaves = np.arange(np.log2(lowest), np.log2(max(starts.max(), typical)) + _OCTAVES)
    edges = np.unique(np.concatenate([starts, jumps[jumps > starts.min()], 2.0**octaves]))
    left, width = edges[:-1], np.diff(edges)
    first, last = np.split(sf(np.append(left + _INSET * width, edges[1:] - _INSET * width)).T, 2)
    areas, errors = (first + last) / 2 * width[:, None], np.zeros(len(left))
    # Each panel is judged beside the area past the last start that lies before it.
    places = np.searchsorted(edges, starts)
    judges = np.sort(places)[np.searchsorted(np.sort(places), np.arange(len(left)), "right") - 1]
    allowed = _TOLERANCE * _from_the_end(areas[:, 0])[judges]
    falls = first[:, 0] - last[:, 0]
    steep = (falls > _NEARLY_FLAT * first[:, 0]) & (falls * width > 1e-3 * allowed)
    owner = np.flatnonzero(steep)
    left, width, areas[owner] = left[owner], width[owner], 0.0
    whole = _lobatto(sf, left, width)
    for halvings in range(_MOST_HALVINGS + 1):
        left, width = np.append(left, left + width / 2), np.tile(width / 2, 2)
        halves = _lobatto(sf, left, width)
        better = np.add(*np.split(halves, 2))
        change = abs(better - whole)[:, 0]
        done = ~(change > allowed[owner])
        done |= halvings == _MOST_HALVINGS or np.count_nonzero(~done) > _MOST_PANELS
        np.add.at(areas, owner[done], better[done])
        np.add.at(errors, owner[done], change[done])
        if done.all():
            break
        again = np.tile(~done, 2)
        left, width, whole = (x[again] for x in (left, width, halves))
        owner = np.tile(owner, 2)[again]
    return _from_the_end(areas)[places].T + _past(sf, edges[-1]), _from_the_end(errors)[places]


def _from_the_end(terms: np.ndarray) -> np.ndarray:
    return np.cumsum(terms[::-1], axis=0)[::-1]
