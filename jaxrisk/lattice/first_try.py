"""A whole valuation in one compiled call, for the smallest lattice.

Elsewhere the stages compile apart, so that models and measures share them. On this lattice,
passing from stage to stage would take as long as their arithmetic.
"""

from jaxrisk.core.model import Model
from jaxrisk.core.programs.program import program
from jaxrisk.lattice.accuracy.estimate import Estimate
from jaxrisk.lattice.attempt import LatticeChoice, attempt
from jaxrisk.lattice.placement.limits import layout_for
from jaxrisk.lattice.placement.placement import Placement, locate
from jaxrisk.lattice.placement.spacing import is_discrete
from jaxrisk.lattice.placement.summary import check_count
from jaxrisk.lattice.question import PointQuestion, Question
from jaxrisk.lattice.read.table import Resolution
from jaxrisk.lattice.settings import SMALLEST, first_size
from jaxrisk.lattice.transform.erlang import claim_rates
from jaxrisk.models.totals_within import needs_tabulating

_MOST_LINES = 64


def _plan(model: Model, question: Question) -> Resolution:
    return Resolution(SMALLEST, layout_for(model, question))


@program
def _at_once(model: Model, question: Question, rtol: float) -> tuple[Placement, Estimate] | None:
    if is_discrete(model) or claim_rates(model) is not None:
        return None
    placement = locate(model, question, rtol, SMALLEST)
    return placement, attempt(
        model, question, rtol, LatticeChoice(placement, _plan(model, question))
    )


def first_try(
    model: Model, question: Question, rtol: float
) -> tuple[LatticeChoice, Estimate] | None:
    """None where the stages are quicker, or where the model has an exact lattice."""
    suits = (
        first_size(rtol) == SMALLEST
        and isinstance(question, PointQuestion)
        and not question._batch_shape
        and model._line_count <= _MOST_LINES
        and not (check_count(model) or needs_tabulating(model))
    )
    found = _at_once(model, question, rtol) if suits else None
    return found and (LatticeChoice(found[0], _plan(model, question)), found[1])
