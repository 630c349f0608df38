"""The lines or groups that make a joint lattice's axes, and where each axis lies."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.lines import pack
from jaxrisk.core.margin import total_of
from jaxrisk.core.model import Model
from jaxrisk.methods.lattice.attempt import place_lattice
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.placement.spacing import find_spacing, may_have_atoms
from jaxrisk.methods.lattice.read.joint_table import Extents, check_joint_size, largest_joint_size
from jaxrisk.methods.lattice.settings import first_size
from jaxrisk.methods.lattice.totals.tabulate import tabulate_totals
from jaxrisk.methods.solve import is_concrete
from jaxrisk.models.line_names import LineFinder
from jaxrisk.risk.measures.tail import TailVariance
from jaxrisk.runtime.program import program

_SIZES = {1: (2048, 32768), 2: (256, 1024, 2048), 3: (64, 128, 256), 4: (64,)}
_SMALLEST = 48


class Groups(NamedTuple):
    places: list[tuple[int, ...]]
    names: tuple[str, ...]
    lines: int

    @property
    def tags(self) -> np.ndarray:
        return np.stack([np.isin(np.arange(self.lines), own) for own in self.places], 1) * 1.0


def find_groups(model: Model, lines: Any) -> Groups:
    count = model._line_count
    listed = range(count) if lines is None else [lines] if isinstance(lines, str | int) else lines
    check_joint_size(count, max(1, len(listed)), 0)
    return Groups(*LineFinder(model.names).groups(listed), count)


def sizes_to_try(model: Model, groups: Groups, size: int | None) -> Iterator[int]:
    """The size given, or rising ones. Traced values get one of middling size."""
    count = len(groups.places)
    if size is not None:
        if not isinstance(size, int) or size < _SMALLEST or size % 2:
            raise ValueError(f"size must be an even number, {_SMALLEST} or more, but is {size!r}.")
        check_joint_size(groups.lines, count, size)
        yield size
        return
    check_joint_size(groups.lines, count, _SMALLEST)
    largest = largest_joint_size(groups.lines, count)
    sizes = sorted({min(size, largest) for size in _SIZES[count]})
    yield from sizes if is_concrete(model) else sizes[:2][-1:]


class JointPlacement(NamedTuple):
    """`stairs[a]` is how far unseen steps in axis a's cdf can move it; the rest are by axis too."""

    model: Model
    margins: list[Model]
    extents: Extents
    stairs: Array
    valid: Array
    meanless: Array
    heavy: Array


def place(model: Model, groups: Groups, upper: Any, level: float, rtol: float) -> JointPlacement:
    """Each axis reaches `upper`, or its quantile at `level` where that is None."""
    packed = pack(model)
    margins, rows = [total_of(packed, places) for places in groups.places], []
    for axis, margin in enumerate(margins):
        measure = TailVariance(level) if upper is None else TailVariance(threshold=upper[axis])
        placement = place_lattice(margin, measure._question(False), rtol)
        assert isinstance(placement.extent, Region)
        low, width, unit, stair = placement.extent.low, placement.extent.width, 0.0, 0.0
        if may_have_atoms(margin):
            frozen = tabulate_totals(jax.lax.stop_gradient(margin), first_size(rtol), rtol)[0]
            spacing = find_spacing(frozen, width)
            unit, stair = spacing.unit * spacing.on_unit, spacing.hidden_stair(width)
        facts = placement.summary
        rows.append((low, width, unit, stair, facts.valid, facts.meanless[0], facts.heavy[0, 0]))
    low, width, unit, stairs, valid, meanless, heavy = map(jnp.array, zip(*rows, strict=True))
    tabulated = tabulate_totals(packed, first_size(rtol), rtol)[0]
    valid = valid.all() & _is_valid(packed)
    return JointPlacement(
        tabulated, margins, Extents(low, width, unit), stairs, valid, meanless, heavy
    )


_is_valid = program(lambda model: model._is_valid())
