"""The sums of 0, 1, 2, ... claims that end inside one layer, and what annual terms leave of them.

Each number of claims has a grid of its own that just spans its sum. The continuous part is spread
over it with cubic weights. Atoms go to their nearest points and keep their exact amounts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.point_masses import PointMasses, Points
from jaxrisk.distributions.terms.band import past_atoms
from jaxrisk.distributions.terms.ramps import Ramps
from jaxrisk.numerics.elementary import at_least

# Spare points at each end of a grid, for what the cubic weights put outside the sum's range.
_MARGIN = 8
# Cells of the layer narrow towards its bottom. An awkward power keeps their edges off round atoms.
_GRADING = 1.37
_NEVER, _FFT_NOISE = 1e-100, 1e-15
_CAPACITY = 1024
# A density has few atoms beside it, such as a policy limit, and their sums need few points.
_FEW_ATOMS, _POINTS_FOR_FEW = 4, 256


def _atoms_inside(claim: Severity, low: Array, width: Array) -> Points | None:
    if (atoms := claim._atoms(_CAPACITY)) is None:
        return None
    amounts, masses = atoms
    inside = (amounts > past_atoms(claim, low)) & (amounts <= past_atoms(claim, low + width))
    return jnp.where(inside, amounts - low, 0.0), jnp.where(inside, masses, 0.0)


def _cells(claim: Severity, low: Array, width: Array, count: int, atoms: Points | None) -> Points:
    """The continuous mass of each cell, at its mean as a share of the width (Simpson's rule)."""
    edges = np.linspace(0, 1, count + 1) ** _GRADING
    shares = np.interp(np.arange(2 * count + 1) / 2, np.arange(count + 1), edges)
    above = claim._sf(past_atoms(claim, low + width * shares))
    if atoms is not None:
        place = stop_gradient(atoms[0] / at_least(width, _NEVER))
        passed = jnp.searchsorted(shares[1:-1], place, method="sort") + 1
        above += jnp.cumsum(jnp.zeros(len(shares)).at[passed].add(atoms[1]))
    mass, upper_half = above[:-2:2] - above[2::2], above[1::2] - above[2::2]
    known = mass > 1e-13 * above[0]
    middle = jnp.where(known, jnp.clip(upper_half / jnp.where(known, mass, 1.0), 0, 1), 0.5)
    return edges[:-1] + np.diff(edges) * (1 + 4 * middle) / 6, mass


def _spread(place: Array, masses: Array, size: int) -> Array:
    cell = jnp.floor(stop_gradient(place))
    t = place - cell
    outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    weights = jnp.stack([outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)])
    points = (cell.astype(int) + np.arange(-1, 3)[:, None]) % size
    return jnp.zeros(size).at[points].add(weights * masses)


def _raised(spectra: Array, exponents: np.ndarray) -> Array:
    """Each row to its own whole power, by squaring, which is safe at 0 and quick."""
    total = jnp.ones_like(spectra)
    for bit in range(int(exponents.max()).bit_length()):
        total = jnp.where((exponents[:, None] >> bit) & 1, total * spectra, total)
        spectra = spectra * spectra
    return total


def _smooth_sums(cells: Points, atoms: Points | None, counts: np.ndarray, size: int) -> Array:
    """Masses at even points from 0 to each count's greatest sum, less those of atoms alone."""
    span = size - 2 * _MARGIN

    def spectra(points: Points) -> Array:
        def spread(count: Any) -> Array:
            return _spread(points[0] * (span / count), points[1], size)

        return jnp.fft.rfft(jax.vmap(spread)(np.maximum(counts, 1)))

    lumps = 0.0 if atoms is None else spectra(atoms)
    sums = _raised(spectra(cells) + lumps, counts)
    sums = sums * (counts[:, None] > 0) if atoms is None else sums - _raised(lumps, counts)  # pyright: ignore[reportArgumentType]
    masses = jnp.fft.irfft(sums)
    below, beyond = masses[:, -_MARGIN:].sum(axis=1), masses[:, span + 1 : -_MARGIN].sum(axis=1)
    return masses[:, : span + 1].at[:, 0].add(below).at[:, -1].add(beyond)


def _atom_sums(atoms: Points, counts: np.ndarray, size: int) -> Points:
    """The mean sum at each point, as a share of the width, and its mass."""
    many = np.maximum(counts, 1)[:, None]
    density = (size - 1) // many
    nearest = jnp.round(stop_gradient(atoms[0]) * density)
    moved = atoms[1] * (atoms[0] * density - nearest)
    rows = np.arange(len(counts))[:, None]
    blank = jnp.zeros((2, len(counts), size))
    both = jnp.stack([jnp.broadcast_to(atoms[1], moved.shape), moved])
    own, offset = jnp.fft.rfft(blank.at[:, rows, nearest.astype(int)].add(both))
    others = _raised(own, many[:, 0] - 1) * (counts[:, None] > 0)
    masses, offsets = jnp.fft.irfft(jnp.stack([others * own, others * offset * many]))
    present = masses > _FFT_NOISE * masses.sum(axis=1, keepdims=True)
    offsets = jnp.where(present, offsets / jnp.where(present, masses, 1.0), 0.0)
    # A rare point's offset is mostly round-off, and no offset at all is the likeliest truth.
    noise = jnp.abs(offsets * masses) < _FFT_NOISE * many
    offsets -= stop_gradient(jnp.where(noise, offsets, 0.0))
    return (np.arange(size) + offsets) / density, jnp.where(present, masses, 0.0)


class LayerSums(NamedTuple):
    """Row n of `smooth` and `atoms` is the law of n claims that end inside the layer."""

    width: Array
    chance: Array
    smooth: Array | None
    atoms: Points | None

    @classmethod
    def of(cls, claim: Severity, low: Array, width: Array, rows: int, size: int) -> "LayerSums":
        counts, atoms = np.arange(rows), _atoms_inside(claim, low, width)
        cells = _cells(claim, low, width, size, atoms) if claim._pieces() else None
        chance = sum(points[1].sum() for points in (cells, atoms) if points)
        scale = jnp.where(chance > _NEVER, 1 / at_least(chance, _NEVER), 0.0)
        atoms = atoms and (atoms[0] / at_least(width, _NEVER), atoms[1] * scale)
        few = cells and atoms and len(atoms[0]) <= _FEW_ATOMS
        return cls(
            width,
            jnp.asarray(chance),
            cells and _smooth_sums((cells[0], cells[1] * scale), atoms, counts, size),
            atoms and _atom_sums(atoms, counts, max(_POINTS_FOR_FEW, 8 * rows) if few else size),
        )

    def left(self, terms: Ramps, before: Array, each: Array) -> PointMasses:
        """The laws of `terms(before + sum) + each * n`, stacked over the number n of claims."""
        rows = len(self.atoms[0] if self.smooth is None else self.smooth)  # pyright: ignore[reportOptionalSubscript]
        counts = np.arange(rows)[:, None]
        atoms = [(jnp.full((rows, 1), terms.apply(before)), 1.0 * (counts == 0))]
        smooth = None
        if self.atoms is not None:
            atoms.append((terms.apply(before + self.width * self.atoms[0]), self.atoms[1]))
        if self.smooth is not None:
            smooth, flats = self._through(terms, before, np.maximum(counts, 1))
            smooth = smooth[0] + each * counts, smooth[1]
            atoms.append(flats)
        amounts, masses = (jnp.concatenate(parts, axis=1) for parts in zip(*atoms, strict=True))
        return PointMasses(smooth, (amounts + each * counts, masses))

    def _through(self, terms: Ramps, before: Array, counts: np.ndarray) -> tuple[Points, Points]:
        """Each point stands for a cell. The part of it where the terms are flat makes an atom."""
        assert self.smooth is not None
        span = self.smooth.shape[1] - 1
        shares = np.clip(np.arange(span + 2) - 0.5, 0, span) / span
        width = at_least(self.width, _NEVER)
        spans = terms.spans(before + width * (counts * shares))
        values = jnp.tensordot(terms.slopes, spans, axes=1)
        inside = jnp.diff(spans) * (self.smooth / (width * (counts * np.diff(shares))))
        flat = terms.slopes == 0
        masses = inside.sum(axis=2) * flat[:, None]
        # This adds zero, but gives the derivative in a slope that is at its bound.
        depth = jnp.sum(inside * spans[..., 1:], axis=2) / at_least(masses, _NEVER)
        depth = stop_gradient(jnp.where(masses > _FFT_NOISE, depth, 0.0))
        amounts = terms.starts[:, None] + terms.slopes[:, None] * depth
        rising = jnp.tensordot(1.0 - flat, inside, axes=1)
        return ((values[:, :-1] + values[:, 1:]) / 2, rising), (amounts.T, masses.T)
