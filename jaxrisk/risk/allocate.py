"""The main entry point."""

from typing import Any

from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.methods.lattice.settings import Lattice, as_lattice, check_rtol
from jaxrisk.methods.routes import route_remark
from jaxrisk.methods.solve import Solution
from jaxrisk.models.line_names import members_of
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.repeated import habit_of
from jaxrisk.risk.results.allocation import Allocation, Fields, fields_of
from jaxrisk.risk.results.result import report, require_model
from jaxrisk.risk.rules.rules import EULER, Euler, Rule
from jaxrisk.runtime.tiers import task


def require_method(measure: Any, rule: Any = None) -> None:
    if not isinstance(measure, Measure):
        raise ValueError(
            f"measure must be a risk measure such as rk.TVaR(0.995), but is {measure!r:.80}."
        )
    if rule is not None and not isinstance(rule, Rule):
        raise ValueError(
            f"rule must be an allocation rule such as rk.Euler(), but is {rule!r:.80}."
        )


@remembered
def _remarks(model: Model) -> str:
    remarks = dict.fromkeys(getattr(module, "_remark", "") for module in model._walk())
    return " ".join(filter(None, remarks))


def as_allocation(
    model: Model, method: tuple[Any, ...], solution: Solution, rtol: float
) -> Allocation:
    """`method` starts with the measure."""
    fields = fields_of(solution.estimate, rtol, not method[0]._batch_shape)
    return _assembled(model, method, fields, rtol, solution.size, route_remark(model, rtol))


def _assembled(
    model: Model, method: Any, fields: Fields, rtol: float, size: int, route: str = ""
) -> Allocation:
    names, remark = model._given_names, f"{_remarks(model)} {route}".strip()
    return assemble(Allocation, *fields, method, names, rtol, size, remark, members_of(model))


@task("valuing")
def allocate(
    model: Model,
    measure: Measure,
    rule: Rule = EULER,
    *,
    rtol: float = 1e-6,
    lattice: Lattice | int | None = None,
) -> Allocation:
    """The capital that `measure` asks for, and each line's part of it under `rule`.

    The lattice is refined until the estimated relative error is under `rtol`; where that cannot be
    done, an `AccuracyWarning` says why. Under `jit` and `vmap` its size is fixed, by `rtol` or by
    `lattice`, and nothing is raised: an invalid model gives NaN with `ok` false.
    """
    require_model(model)
    require_method(measure, rule)
    rtol = check_rtol(rtol)
    usual = lattice is None and type(rule) is Euler
    habit, leaves = habit_of(model, measure, rtol) if usual else (None, [])
    if habit and (fields := habit.answer(leaves)):
        return _assembled(model, (measure, rule), fields, rtol, habit.size)
    solution = rule._allocate(model, measure, rtol, as_lattice(lattice))
    report(solution.estimate.errors, rtol, model, measure, rule)
    if habit:
        habit.note(model, measure, rtol, solution.size)
    return as_allocation(model, (measure, rule), solution, rtol)
