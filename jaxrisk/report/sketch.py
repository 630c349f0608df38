"""The total's law at the many points of a picture, as accurately as the eye needs."""

from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.lines import pack
from jaxrisk.methods.lattice.placement.spacing import is_discrete, may_have_atoms
from jaxrisk.methods.lattice.settings import Lattice
from jaxrisk.risk.measures.tail import VaR
from jaxrisk.risk.readings import Kind, Reading, ask_at
from jaxrisk.risk.results.result import warn

# Among thousands of atoms, refining each point takes minutes. One lattice is finer than a picture.
# Its size is the default tolerance's, whose trace it shares.
_LATTICE = 2048
_BLOCK, _MORE_LATTICES = 64, 2
_LEAST_ATOM = 1e-3
# An error in a probability below this share of it, or of 1 in 100, does not show.
_UNSEEN = 0.05
# A step that holds this many times its neighbours' mass may hold an atom.
_STANDS_OUT, _NEIGHBOURS = 1.5, 9
# With this share of its mass in such steps, a discrete law is better shown as stems alone.
_IN_CLUSTERS = 0.9
# Steps are pooled where fine atoms would make their masses ragged.
_POOLED, _RAGGED = 5, 0.02


class Shape(NamedTuple):
    """The density's `heights` at `amounts`, and the atoms that are drawn apart from it."""

    amounts: np.ndarray
    heights: np.ndarray
    atoms: np.ndarray
    masses: np.ndarray


def read(function: Any, points: Any) -> np.ndarray:
    """One of the law's functions, in blocks of one length, so that it is traced once."""
    padded = np.pad(np.asarray(points, float), (0, -len(points) % _BLOCK), "edge")
    return np.concatenate([function(x) for x in padded.reshape(-1, _BLOCK)])[: len(points)]


def _has_atoms(law: Any) -> bool:
    return law._lattice is None and may_have_atoms(pack(law._model))


def _roughly(law: Any, question: Any, points: np.ndarray) -> np.ndarray:
    """Rows of values and of their absolute errors, from a few lattices for each block of points."""

    def once(at: np.ndarray) -> np.ndarray:
        found = ask_at(law._model, question, at, law._rtol, Lattice(_LATTICE))
        values, floors = np.asarray(found.parts)[:, 0], np.asarray(found.floor)[:, 0]
        errors = np.asarray(found.error) * np.maximum(abs(values), floors)
        return np.column_stack([values, errors, np.asarray(found.error) > law._rtol])

    def block(at: np.ndarray) -> np.ndarray:
        # A lattice is tilted to suit its highest point, which may drown far lower ones.
        rows, top = once(at), at.max()
        for _ in range(_MORE_LATTICES):
            if not (missed := rows[:, 2] > 0).any() or at[missed].max() == top:
                break
            again = once(np.minimum(at, top := at[missed].max()))
            rows = np.where((missed & ~(again[:, 1] > rows[:, 1]))[:, None], again, rows)
        return rows[:, :2]

    return read(block, points).T


def survival_at(law: Any, amounts: np.ndarray) -> np.ndarray:
    if not _has_atoms(law):
        return read(law.sf, amounts)
    chances, errors = _roughly(law, lambda at: Reading(at, float(Kind.SF)), amounts)
    # Beside an atom that is not on the lattice, the curve is only smoothed over a short way.
    if not np.quantile(errors / np.maximum(chances, 0.01), 0.9) <= _UNSEEN:
        warn("The picture of the total's law is rough.")
    return np.minimum.accumulate(np.clip(chances, 0, 1))


def _stands_out(steps: np.ndarray) -> np.ndarray:
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(steps, _NEIGHBOURS // 2, "reflect"), _NEIGHBOURS
    )
    return steps > _STANDS_OUT * np.quantile(around, 0.25, axis=1)


def _atoms(law: Any, above: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The atom in each step that stands out, found by the quantile halfway up that step."""
    stands_out = _stands_out(steps) & (steps > _LEAST_ATOM)
    if not len(levels := 1 - (above + steps / 2)[stands_out]):
        return np.zeros(0), np.zeros(0)
    places = np.unique(_roughly(law, lambda at: VaR(at)._question(False), levels)[0])
    masses, errors = _roughly(law, lambda at: Reading(at, float(Kind.PMF)), np.nan_to_num(places))
    real = (masses > _LEAST_ATOM) & (errors < _UNSEEN * masses) & ~np.isnan(places)
    return places[real], masses[real]


def shape_of(law: Any, amounts: np.ndarray) -> Shape:
    """`amounts` are evenly spaced."""
    if not _has_atoms(law) and law._lattice is None:
        masses = read(law.pmf, [0.0])
        shown = (masses > _LEAST_ATOM) & (amounts[0] <= 0 <= amounts[-1])
        return Shape(amounts, read(law.pdf, amounts), np.zeros(1)[shown], masses[shown])
    above, width = survival_at(law, amounts), amounts[1] - amounts[0]
    steps = -np.diff(above, prepend=1.0)
    atoms, masses = _atoms(law, above, steps)
    np.subtract.at(steps, np.searchsorted(amounts, atoms).clip(0, len(steps) - 1), masses)
    steps, middles = np.maximum(steps[1:], 0.0), amounts[1:] - width / 2
    if steps[_stands_out(steps)].sum() > _IN_CLUSTERS * steps.sum() and is_discrete(
        pack(law._model)
    ):
        # What is left is atoms too close to tell apart, and each step's share one stem.
        held = steps > _LEAST_ATOM
        atoms, masses = np.append(atoms, middles[held]), np.append(masses, steps[held])
        steps = 0 * steps if masses.sum() > _IN_CLUSTERS else np.where(held, 0.0, steps)
    if np.abs(np.diff(steps, 2)).sum() > _RAGGED * steps.sum():
        steps, middles = (
            x[: len(x) - len(x) % _POOLED].reshape(-1, _POOLED).mean(axis=1)
            for x in (steps, middles)
        )
    return Shape(middles, steps / width, atoms, masses)
