"""Scenarios that leave claim sizes alone can share their transforms, if they share a lattice.

Each scenario is placed by its own pilot, but on a ladder of lattices. Those on the same rung are
then valued together, with the rung as an input that is not mapped. So whatever does not vary is
computed once for a block, and no neighbour has any say in a result.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.batch.job import Job, Values, claim_sizes_of
from jaxrisk.batch.scenarios import Columns
from jaxrisk.core.model import Model
from jaxrisk.methods.lattice.method import is_one_lattice
from jaxrisk.methods.lattice.placement.limits import MANY_LINES
from jaxrisk.methods.lattice.placement.placement import Placement, locate
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.settings import Preset
from jaxrisk.risk.rules.rules import Euler

# What a claim's transform takes from the region.
RUNG = ("width", "span", "tilt")


def is_worth_sharing(job: Job, first: Model) -> bool:
    """Whether at least half of the claim sizes are the same in every scenario."""
    if type(job.rule) is not Euler or not is_one_lattice(first, job.measure._question(True)):
        return False
    outline = job.build.outline()
    varies = job.build.varying(outline)
    claims = [(claim._line_count, varies(claim)) for claim in claim_sizes_of(outline)]
    steady = sum(lines * (-1 if varied else 1) for lines, varied in claims)
    return bool(claims) and steady >= 0 and outline._line_count <= MANY_LINES


def place_on_ladder(job: Job, size: int, atoms: bool, shared: Any, row: Columns) -> Placement:
    return locate(job.packed(row), job.measure._question(True), job.rtol, size, on_ladder=True)


def value_on_rung(job: Job, size: int, atoms: bool, rung: Any, placed: Any) -> Values:
    row, placement = placed
    region = placement.extent._replace(**dict(zip(RUNG, rung, strict=True)))
    lattice = Preset(size, atoms=atoms, placement=placement._replace(extent=region))
    return job.value(row, lattice, apart=True)


def rungs(placements: Placement) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each rung and its scenarios. An upward tilt is not on the ladder, and atoms need more."""
    assert isinstance(placements.extent, Region)
    keys = np.stack([getattr(placements.extent, name) for name in RUNG], axis=1)
    usable = np.flatnonzero((keys > 0).all(axis=1) & ~np.asarray(placements.atoms_matter))
    found, which = np.unique(keys[usable], axis=0, return_inverse=True)
    order = np.argsort(which.ravel(), kind="stable")
    groups = np.split(usable[order], np.cumsum(np.bincount(which.ravel())))
    yield from zip(found, groups[:-1], strict=True)
