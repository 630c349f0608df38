"""A valuation that is planned once, and then serves every model of one structure."""

import dataclasses
from collections.abc import Hashable

import jax
import numpy as np

from jaxrisk.core.lines import pack
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.estimate import INVALID
from jaxrisk.engine.plans import Plans
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.risk.allocate import assembled, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.planned import follow_plans, make_plans
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import describe, reason_for, report, require_model, warn
from jaxrisk.risk.rules.rules import EULER, Rule
from jaxrisk.runtime.staging import outside_transformations
from jaxrisk.runtime.tiers import task


def _structure(packed: Model) -> Hashable:
    leaves, tree = jax.tree.flatten(packed)
    return tree, tuple(map(np.shape, leaves))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Prepared:
    """What `prepare` returns. `size`, `method` and `remark` are as in a `Solution`."""

    measure: Measure
    rule: Rule
    rtol: float
    plans: Plans
    structure: Hashable
    size: int
    method: str
    remark: str
    was_ok: bool

    def __repr__(self) -> str:
        how = f"{describe(self.measure)} by {describe(self.rule)}"
        return f"<{how}, prepared for the {self.method} method at rtol={self.rtol:g}>"

    @task("valuing")
    def __call__(self, model: Model) -> Allocation:
        require_model(model)
        if _structure(packed := pack(model)) != self.structure:
            raise ValueError(
                "This function was prepared for a model of another structure: its classes, "
                "settings and numbers of lines must be the same. Call rk.prepare on this model."
            )
        fields = follow_plans(packed, self.measure, self.rule, self.rtol, self.plans)
        if not is_traced(fields.errors):
            self._report(model, np.asarray(fields.errors))
        asked = self.measure, self.rule
        return assembled(model, asked, fields, self.rtol, self.size, self.method, self.remark)

    def _report(self, model: Model, errors: np.ndarray) -> None:
        if errors[..., INVALID].any() or not self.was_ok:
            report(errors, self.rtol, model, self.measure, self.rule)
        elif reason := reason_for(errors, self.rtol):
            warn(
                f"The estimated error is {errors.sum(axis=-1).max():.1e}, above "
                f"rtol={self.rtol:g}: {reason}. This model has outgrown its plan. Call rk.prepare "
                "again, on this model or on the hardest that you will value."
            )


@task("preparing")
def prepare(
    model: Model, measure: Measure, rule: Rule = EULER, *, rtol: float | None = None
) -> Prepared:
    """`allocate` as a lean function of the model, for `jit`, `grad`, `hessian`, `vmap` and `scan`.

    The method, the number of points and every branch are chosen now, on `model` and with a margin,
    so that only they are traced. A lattice's origin and step still follow each model that is given.
    The function keeps its error estimate: a model that has outgrown the plan is not `ok`, and
    outside `jit` and `vmap` an `AccuracyWarning` says so.

    Args:
        model: A model with known values, about as hard as the hardest that will be valued.
        measure: A risk measure such as `TVaR(0.995)`.
        rule: How the total is split among the lines.
        rtol: The largest relative error allowed. By default it suits the method, as in `allocate`.

    Returns:
        A function from any model with the same classes and shapes to its `Allocation`.

    Example:
        >>> import jax
        >>> capital = rk.prepare(rk.Lognormal(0.0, 1.0), rk.TVaR(0.99))
        >>> slope = jax.grad(lambda mu: capital(rk.Lognormal(mu, 1.0)).total)
        >>> print(f"{capital(rk.Lognormal(0.5, 1.0)).total:.3f} {slope(0.5):.3f}")
        25.107 25.107
    """
    require_model(model)
    require_method(measure, rule)
    # Inside `jit` a model that is only closed over can still be valued at once.
    with outside_transformations():
        if is_traced((model, measure, rule)):
            raise ValueError(
                "prepare plans on known values, so it cannot take a traced model, measure or rule. "
                "Call it outside jit, grad and vmap, and use the function that it returns inside."
            )
        rtol = tolerance_for(model, rtol)
        plans, (estimate, size, method, remark) = make_plans(model, measure, rule, rtol)
        report(estimate.errors, rtol, model, measure, rule)
        structure, was_ok = _structure(pack(model)), not reason_for(estimate.errors, rtol)
    size = max((choice.size for _, choice in plans.choices), default=size)
    return Prepared(measure, rule, rtol, plans, structure, size, method, remark, was_ok)
