"""A whole valuation in one compiled call, for the smallest lattice.

Elsewhere the stages compile apart, so that models and measures share them. On this lattice,
passing from stage to stage would take as long as their arithmetic.
"""

import jax

from jaxrisk.core.model import Model
from jaxrisk.lattice.accuracy.estimate import Verdict
from jaxrisk.lattice.attempt import Setup, attempt
from jaxrisk.lattice.placement.granularity import is_discrete
from jaxrisk.lattice.placement.limits import layout_for
from jaxrisk.lattice.placement.placement import Site, locate
from jaxrisk.lattice.placement.summary import check_count
from jaxrisk.lattice.question import PointQuestion, Question
from jaxrisk.lattice.read.table import Plan
from jaxrisk.lattice.settings import SMALLEST, first_size
from jaxrisk.lattice.transform.erlang import claim_rates
from jaxrisk.models.totals_within import needs_tabulating

_MOST_LINES = 64


def _plan(model: Model, question: Question) -> Plan:
    return Plan(SMALLEST, layout_for(model, question))


@jax.jit
def _at_once(model: Model, question: Question, rtol: float) -> tuple[Site, Verdict] | None:
    if is_discrete(model) or claim_rates(model) is not None:
        return None
    site = locate(model, question, rtol, SMALLEST)
    return site, attempt(model, question, rtol, Setup(site, _plan(model, question)))


def first_try(model: Model, question: Question, rtol: float) -> tuple[Setup, Verdict] | None:
    """None where the stages are quicker, or where the model has an exact lattice."""
    suits = (
        first_size(rtol) == SMALLEST
        and isinstance(question, PointQuestion)
        and not question._batch_shape
        and model._line_count <= _MOST_LINES
        and not (check_count(model) or needs_tabulating(model))
    )
    found = _at_once(model, question, rtol) if suits else None
    return found and (Setup(found[0], _plan(model, question)), found[1])
