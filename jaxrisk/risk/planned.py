"""A valuation as one program, by plans that were made on known values."""

from jaxrisk.core.model import Model
from jaxrisk.engine.plans import Plans, Recorder
from jaxrisk.engine.task import Solution
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.results.allocation import Fields, fields_of
from jaxrisk.risk.rules.rules import Rule
from jaxrisk.runtime.program import program

# A plan for other models aims this many times under rtol. That leaves room for their ranges to
# grow, and for derivatives, whose errors are a few times the value's.
MARGIN = 8.0


def make_plans(
    model: Model, measure: Measure, rule: Rule, rtol: float, margin: float = MARGIN
) -> tuple[Plans, Solution]:
    """The plans that a plain call ends on, and its solution. The values must be known."""
    recorder = Recorder(margin)
    solution = rule._allocate(model, measure, rtol, recorder)
    return recorder.plans(), solution


@program(static_argnums=(3, 4))
def follow_plans(model: Model, measure: Measure, rule: Rule, rtol: float, plans: Plans) -> Fields:
    estimate = rule._allocate(model, measure, rtol, plans).estimate
    return fields_of(estimate, rtol, not measure._batch_shape)
