"""The lattices with which refinement begins."""

import math
from collections.abc import Iterator

from jaxrisk.core.model import Model
from jaxrisk.engine.question import Question
from jaxrisk.methods.lattice.attempt import LatticeChoice, as_summarised, spacing_of
from jaxrisk.methods.lattice.placement.limits import (
    MANY_LINES,
    MAX_TABLE_VALUES,
    check_size,
    largest_size,
    layout_for,
    starting_size,
)
from jaxrisk.methods.lattice.placement.placement import Placement
from jaxrisk.methods.lattice.placement.region import Region
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.lattice.settings import MAX_SIZE, size_for
from jaxrisk.methods.lattice.transform.erlang import points_needed

# Exact lattices take at least the default tolerance's size, whose programs they then share.
_SHARED_SIZE = 2048
# The Erlang lattice needs no quadrature, so it is the quicker up to this size.
_CHEAP_ERLANG = 8192


def first_choices(
    model: Model, question: Question, rtol: float, placement: Placement
) -> Iterator[LatticeChoice]:
    """The Erlang lattice if it is cheap, and then the money lattice."""
    size, region = starting_size(model, question, rtol), placement.extent
    resolution = Resolution(size, layout_for(model, question), bool(placement.atoms_matter))
    if isinstance(region, Region) and math.isfinite(rate := float(placement.erlang_rate)):
        least = _SHARED_SIZE if model._line_count <= MANY_LINES else 0
        points = size_for(max(least, points_needed(rate, float(region.low) + float(region.width))))
        fitting = MAX_TABLE_VALUES // resolution.layout.count(model._line_count)
        if points <= min(max(size, _CHEAP_ERLANG), fitting):
            yield LatticeChoice(placement, resolution._replace(size=points), erlang=True)
    if resolution.atoms and bool(placement.discrete):
        choice = LatticeChoice(placement, resolution)
        size = _exact_size(as_summarised(model, rtol), question, choice)
    check_size(model, question, size)
    yield LatticeChoice(placement, resolution._replace(size=size))


def _exact_size(model: Model, question: Question, choice: LatticeChoice) -> int:
    """Enough points to put each of a discrete model's atoms on one, if that is affordable."""
    least, spacing = min(choice.resolution.size, _SHARED_SIZE), spacing_of(model, choice)
    if spacing is None or not isinstance(choice.placement.extent, Region):
        return least
    unit = float(spacing.unit)
    exact = size_for(float(choice.placement.extent.span) / unit) if unit > 0 else MAX_SIZE + 1
    affordable = min(4 * MAX_SIZE // (model._line_count + 2), largest_size(model, question))
    return max(exact, least) if exact <= affordable else choice.resolution.size
