"""The main entry point."""

from typing import Any

from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.methods.lattice.settings import Lattice, as_lattice
from jaxrisk.methods.solve import Solution, tolerance_for
from jaxrisk.models.line_names import members_of
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.repeated import loop_of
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
    return assembled(model, method, fields, rtol, *solution[1:])


def assembled(
    model: Model, method: Any, fields: Fields, rtol: float, size: int, by: str, remark: str = ""
) -> Allocation:
    names, remark = model._given_names, f"{_remarks(model)} {remark}".strip()
    return assemble(
        Allocation,
        *fields[:-1],
        by,
        fields.errors,
        method,
        names,
        rtol,
        size,
        remark,
        members_of(model),
    )


@task("valuing")
def allocate(
    model: Model,
    measure: Measure,
    rule: Rule = EULER,
    *,
    rtol: float | None = None,
    lattice: Lattice | int | None = None,
) -> Allocation:
    """The capital that `measure` asks for, and each line's part of it under `rule`.

    The valuation is refined until its estimated relative error is under `rtol`; where that cannot
    be done, an `AccuracyWarning` says why. Under `jit` and `vmap` nothing is refined and nothing is
    raised: an invalid model gives NaN with `ok` false.

    Args:
        model: One line, a book, or a view of a `Reinsured` such as its `net`.
        measure: A risk measure such as `TVaR(0.995)`. Vector parameters give a result for each.
        rule: How the total is split among the lines.
        rtol: The largest relative error allowed in the total and in each part. By default it suits
            the method: 1e-6 on a lattice, and 1e-4 to 1e-2 where the model must be sampled.
        lattice: A number of points or a `Lattice`, to be used as it is.

    Returns:
        The `total`, its parts `by_line`, and their `error`, `ok`, `note` and `method`.

    Example:
        >>> book = rk.Portfolio({"motor": rk.Gamma(4, scale=1), "fire": rk.Gamma(2, scale=1)})
        >>> capital = rk.allocate(book, rk.TVaR(0.99))
        >>> print(f"{capital.total:.3f}", capital.shares.round(3), capital.ok)
        14.574 [0.667 0.333] True
    """
    require_model(model)
    require_method(measure, rule)
    rtol = tolerance_for(model, rtol)
    usual = lattice is None and type(rule) is Euler
    loop, leaves = loop_of(model, measure, rtol) if usual else (None, [])
    if loop and (fields := loop.answer(leaves)):
        return assembled(model, (measure, rule), fields, rtol, loop.size, "lattice")
    solution = rule._allocate(model, measure, rtol, as_lattice(lattice))
    report(solution.estimate.errors, rtol, model, measure, rule)
    if loop:
        loop.note(model, measure, rtol, solution)
    return as_allocation(model, (measure, rule), solution, rtol)
