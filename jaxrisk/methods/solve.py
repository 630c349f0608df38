"""The package's engine: its rewrites and its methods, each in the order in which they are asked."""

from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.engine.method import FINE_RTOL
from jaxrisk.engine.question import Question, WholeRange
from jaxrisk.engine.rewrites import (
    above_floors,
    member_by_member,
    without_dependence,
    without_wrappers,
)
from jaxrisk.engine.select import Engine, Settings
from jaxrisk.engine.task import Solution, is_concrete
from jaxrisk.methods.company.method import WholeCompany
from jaxrisk.methods.company.towers import LatticeOrCompany
from jaxrisk.methods.finite.value import FiniteSums
from jaxrisk.methods.lattice.method import ErlangLattice, MoneyLattice, TextbookLattice
from jaxrisk.methods.lattice.placement.limits import check_size
from jaxrisk.methods.lattice.settings import SMALLEST, check_rtol
from jaxrisk.methods.lattice.totals.through import through_terms
from jaxrisk.methods.listed.method import ListedOutcomes
from jaxrisk.methods.loans.value import LoanCumulants
from jaxrisk.methods.rays.value import Rays
from jaxrisk.models.multiples import without_multiples
from jaxrisk.runtime.tiers import task

__all__ = ["ENGINE", "Solution", "is_concrete", "solve", "tolerance_for"]

ENGINE = Engine(
    rewrites=[without_wrappers, member_by_member, above_floors, without_dependence, through_terms],
    methods=[
        WholeCompany(),
        TextbookLattice(),
        FiniteSums(),
        ListedOutcomes(),
        LoanCumulants(),
        Rays(),
        LatticeOrCompany(),
        ErlangLattice(),
        MoneyLattice(),
    ],
)


@task("valuing")
def solve(model: Model, question: Question, rtol: float, lattice: Settings) -> Solution:
    """Answer a question about a model, to `rtol` if that can be done."""
    check_size(model, question, getattr(lattice, "size", SMALLEST))
    return ENGINE.solve(model, question, rtol, lattice)


@remembered
def _default_rtol(model: Model) -> float:
    # Most models have a transform in closed form, and a repeated call must not wait to learn that.
    if not any(isinstance(part, Model) and part._is_approximate for part in model._walk()):
        return FINE_RTOL
    plain = without_multiples(model)
    return ENGINE.default_rtol(
        plain if plain._floor() is None else plain._lifted().model, WholeRange()
    )


def tolerance_for(model: Model, rtol: float | None) -> float:
    """`rtol` if it is given, and otherwise the default of the method that suits the model."""
    return _default_rtol(model) if rtol is None else check_rtol(rtol)
