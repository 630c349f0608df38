"""Which models have a lattice for each layer, and how it is refined."""

import jax
import numpy as np
from jax import Array

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import Parameter, frozen, known, on_host
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.severity import Severity
from jaxrisk.methods.layers.claims import tabulate
from jaxrisk.methods.layers.read import LayerFigures, LayerRequest, read
from jaxrisk.methods.layers.tails import compound
from jaxrisk.models.compound import Compound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance.schedule import arrays_for
from jaxrisk.models.totals_within import needs_tabulating

# Each refinement has four times the cells or the panels. Under `jit` there is none to fall back on.
_FIRST_CELLS, _STATIC_CELLS, _MOST_CELLS = 1 << 13, 1 << 15, 1 << 19
_FIRST_PANELS, _FEWEST_PANELS, _MOST_PANELS = 1 << 11, 1 << 9, 1 << 15
# Past so many parameters, evaluating the claims outweighs all else.
MANY_PARAMETERS = 1 << 12
# The lines times their cells or panels stay under this, which bounds the time and the memory.
_MOST_VALUES = 1 << 24
# Claims are followed this far past the end of the cover, as a multiple of it.
_PAST_END = 1.05

Line = tuple[Count | None, Severity, int]


def independent_lines(model: Model) -> list[Line] | None:
    """Stacks of like lines, with the number in each; None if the model is of another kind."""
    if isinstance(model, Portfolio):
        members = [independent_lines(member) for member in pack(model).lines]
        return None if None in members else [line for own in members for line in own or ()]
    count, claim = (model.count, model.severity) if isinstance(model, Compound) else (None, model)
    if not isinstance(claim, Severity) or not claim._stacks or needs_tabulating(claim):
        return None
    return [(count, claim, model._line_count)]


def is_large(model: Model) -> bool:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(model)) > MANY_PARAMETERS


def value_layer(
    model: Model, attachment: Parameter, limit: Parameter, request: LayerRequest, rtol: float
) -> tuple[LayerFigures, Array] | None:
    """The figures and the errors of `read`; None for another kind of model, or an endless layer."""
    lines, limit, end = independent_lines(model), on_host(limit), on_host(request.ends)[1]
    cap = _PAST_END * frozen(end)
    top = arrays_for((limit, cap)).where(limit < cap, limit, cap)
    if lines is None or ((width := known(top)) is not None and not 0 < width < np.inf):
        return None
    if (most := _MOST_VALUES // model._line_count) < _FIRST_CELLS:
        return None
    is_static = known((model, attachment, request)) is None
    cells = _STATIC_CELLS if is_static else _FIRST_CELLS
    panels, groups = _FEWEST_PANELS if is_large(model) else _FIRST_PANELS, None
    while True:
        groups = groups or [(n, tabulate(x, attachment, top, k, panels)) for n, x, k in lines]
        figures, errors = read(compound(groups, top, end, cells), request)
        if (found := known(errors)) is None or found.sum() <= rtol:
            return figures, errors
        # Round-off does not fall with either.
        by_cells, by_panels = found[:2] > max(rtol - found[2], found[2]) / 2
        by_cells &= 4 * cells <= min(_MOST_CELLS, most)
        by_panels &= 4 * panels <= min(_MOST_PANELS, most)
        if not (by_cells or by_panels):
            return figures, errors
        cells *= 4 if by_cells else 1
        panels, groups = (4 * panels, None) if by_panels else (panels, groups)
