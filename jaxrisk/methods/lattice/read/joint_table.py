"""Joint survival probabilities on a lattice with up to four axes, and reading them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.methods.lattice.placement.summary import check_count
from jaxrisk.methods.lattice.read.invert import untilt
from jaxrisk.methods.lattice.read.money_law import CENTRED, STENCIL, stencil_weights
from jaxrisk.methods.lattice.transform.joint_basis import Axes, JointBasis
from jaxrisk.methods.lattice.transform.money import z_less_one

MAX_AXES, MAX_POINTS, MAX_WORK = 4, 1 << 24, 1 << 30
# By the number of axes: the share of each that is read, and the least tilt. Round-off grows by the
# tilt along every axis at once, so more axes leave less room for either.
_READ = {1: 0.6, 2: 0.47, 3: 0.36, 4: 0.36}
_TILT = {1: 22.0, 2: 17.0, 3: 15.0, 4: 11.0}
_SPARE_CELLS = 5
# Nearer the origin than this many cells the lattice rings, and readings are interpolated.
_FIRST_SOUND = 4


class Extents(NamedTuple):
    """Each axis is wanted from `low` to `low + width`. Its lines are multiples of `unit`, if not 0.

    `room` lengthens every axis, which lessens round-off and wrap-around.
    """

    low: Array
    width: Array
    unit: Array
    room: Any = 1.0


def read_cells(axes: int, size: int) -> int:
    return int(_READ[axes] * size)


def usable_cells(axes: int, size: int) -> int:
    return read_cells(axes, size) - _SPARE_CELLS


def check_joint_size(lines: int, axes: int, size: int) -> None:
    if axes > MAX_AXES:
        raise ValueError(
            f"The joint lattice has at most {MAX_AXES} axes, but {axes} are asked for. "
            "Pick up to four lines, or groups of lines, with lines=."
        )
    if size > (largest := largest_joint_size(lines, axes)):
        raise ValueError(
            f"{size:,} points on each of {axes} axes pass the joint lattice's limit of "
            f"{MAX_POINTS:,} points, and {MAX_WORK:,} points times lines. "
            f"A size of {largest:,} would fit."
        )


def largest_joint_size(lines: int, axes: int) -> int:
    return int(min(MAX_POINTS, MAX_WORK / lines) ** (1 / axes) + 1e-6) // 2 * 2


def _axes(extents: Extents, size: int, coarseness: Any, tilt_change: Any) -> Axes:
    low, width, unit, room = extents
    count = len(low)
    wanted = width / usable_cells(count, size)
    exact = unit >= wanted * (1 - 1e-9)
    fine = jnp.where(exact, unit, wanted * room)
    step = jnp.where(exact, unit, fine * coarseness)
    tilt = jnp.clip(12 * size / jnp.sum(width / fine + 1), _TILT[count], 30.0) + tilt_change
    end = jnp.minimum(width + (_SPARE_CELLS + 3) * step, read_cells(count, size) * step)
    return Axes(jnp.floor(low / step), step, end, exact, tilt)


def finest_axes(extents: Extents, size: int) -> Axes:
    return _axes(extents, size, 1.0, 0.0)


def each_version(
    model: Model, extents: Extents, size: int, function: Any, every: bool = True
) -> Any:
    """`function(axes, check)` for versions in the order of a `Table`, the fourth with less tilt."""
    rows = [(1, 0, 0), (2, 0, 0), (4, 0, 0), (1, -1, 0)]
    rows += [(4, 0, check) for check in range(1, check_count(model) + 1)]
    return jax.lax.map(
        lambda row: function(_axes(extents, size, row[0], row[1]), row[2]),
        np.array(rows if every else rows[:1]),
    )


def joint_tails(
    model: Model, tags: Array, axes: Axes, size: int, check: Any, e: Any = None
) -> Array:
    """Joint tail sums. Along each axis: no condition, above zero, then above each point.

    With `e`, outcomes are weighted by `exp(e @ amounts)`, to second order.
    """
    count = tags.shape[1]
    basis = JointBasis(
        tags, axes, jnp.zeros(count) if e is None else e, check, size, 2 * (e is not None)
    )
    table = jnp.exp(model._log_transform(basis)).reshape(basis.shape)
    kept = read_cells(count, size)
    for axis in range(count):
        table = jnp.moveaxis(table, 0, -1)
        frequency = np.arange(table.shape[-1] - 2)
        turn = jnp.exp(axes.shift[axis] / size * (axes.tilt + 2j * np.pi * frequency))
        whole, zero = table[..., -2:-1], table[..., -1:]
        spectrum = (table[..., :-2] * turn - whole) * (1 / z_less_one(size, frequency, axes.tilt))
        tails = (jnp.fft.irfft if axis == count - 1 else jnp.fft.ifft)(spectrum)[..., :kept]
        table = jnp.concatenate([whole, whole - zero, tails * untilt(size, axes.tilt)[:kept]], -1)
    return jnp.real(table)


def reading(axes: Axes, axis: int, length: int, x: Array) -> tuple[Array, Array]:
    """Places along one axis of `joint_tails`, and their weights, for the event of passing x."""
    count = _FIRST_SOUND + 3 + STENCIL[-1] + 2
    step = axes.step[axis]
    finite = jnp.where(jnp.isinf(x), 0.0, x)
    place = jnp.maximum(finite / step - axes.shift[axis], 0.0)
    cell = jnp.floor(stop_gradient(place) - 0.5)
    centred = stencil_weights(CENTRED, place - 0.5 - cell)

    knots = np.array([0, *(_FIRST_SOUND + 0.5 + np.arange(3))])
    lagrange = jnp.array(
        [
            jnp.prod((place - np.delete(knots, i)) / (k - np.delete(knots, i)))
            for i, k in enumerate(knots)
        ]
    )
    at_knots = np.zeros((4, count))
    at_knots[0, 1] = 1
    for i in range(3):
        at_knots[1 + i, 2 + _FIRST_SOUND + i + STENCIL] = CENTRED[:, 0]
    first = np.arange(count) == 0

    point = jnp.floor(stop_gradient(finite / step * (1 + 1e-13) + 1e-9)) - axes.shift[axis]
    single = axes.exact[axis] | (finite <= 0)
    near = cell < _FIRST_SOUND
    start = jnp.where(near, 0, cell + 2 + STENCIL[0])
    start = jnp.where(single, jnp.where((finite <= 0) | (point < 0), x >= 0, point + 2), start)
    weights = jnp.where(near, lagrange @ at_knots, jnp.pad(centred, (0, count - len(STENCIL))))
    weights = jnp.where(single, first, weights) * (x < jnp.inf)
    places = start.astype(int) + np.arange(count)
    outside = jnp.any((places >= length) & (weights != 0))
    return jnp.minimum(places, length - 1), jnp.where(outside, jnp.nan, weights)


def dense_reading(axes: Axes, axis: int, length: int, x: Array) -> Array:
    places, weights = reading(axes, axis, length, x)
    return jnp.zeros(length).at[places].add(weights)


def contract(tails: Array, weights: list[Array]) -> Array:
    """Apply a vector, or each row of a matrix, along each axis."""
    return functools.reduce(lambda table, w: jnp.tensordot(table, w, (0, -1)), weights, tails)
