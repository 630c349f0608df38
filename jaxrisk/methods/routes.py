"""The copula models that are valued otherwise than by mixing their transforms on a lattice."""

import functools
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.lines import pack
from jaxrisk.core.memory import remembered
from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.dependence.copulas.comonotone import ComonotoneCopula
from jaxrisk.dependence.copulas.elliptical import MIN_OWN_VARIANCE, EllipticalCopula, GaussianCopula
from jaxrisk.dependence.copulas.factor_rule import (
    MAX_FACTORS,
    MAX_QUADRATURE_FACTORS,
    sampling_remark,
)
from jaxrisk.engine.estimate import INVALID, LATTICE, Estimate, better
from jaxrisk.engine.question import DirectQuestion, Question
from jaxrisk.methods.loans.alone import value_each_loan
from jaxrisk.methods.loans.nodes import has_own_rule
from jaxrisk.methods.loans.value import value_loans
from jaxrisk.methods.rays.value import BUDGET, DEFAULT_RTOL, ray_remark, value_by_rays
from jaxrisk.models.copula_portfolio import MAX_COPULA_LINES, CopulaPortfolio
from jaxrisk.models.loans import Loans, loans_of
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program

# From this tolerance up, rays are quicker than quadrature for matrices, compound lines and groups.
# A rule may ask for a third of the user's.
_LOOSE = 3e-5
# With less variance of its own than this, a line is too sharp a function of the factors.
_LEAST_OWN_VARIANCE = 1e-2
# Where nothing is refined, there are this many rays for each point of the lattice asked for.
_RAYS_A_POINT, UNREFINED_SIZE = 32, 2048
# So few loans have atoms that the lattice can hold apart, at a bearable cost.
_FEW_LOANS = 12

Answered = tuple[Estimate, int]
OnLattice = Callable[[Model, Question], Answered]


def _joins(node: Any) -> TypeGuard[CopulaPortfolio]:
    return isinstance(node, CopulaPortfolio)


def _own_variance(model: CopulaPortfolio) -> float:
    """The least that a line keeps given the factors; 1 if that is not known or cannot be small."""
    copula = frozen(model.copula)
    if not isinstance(copula, EllipticalCopula) or is_traced(copula):
        return 1.0
    return float(copula._least_own_variance())


def _needs_rays(model: Model) -> bool:
    """Whether quadrature over the factors would be sampling too, or could not converge."""
    if isinstance(model, Portfolio):
        return any(map(_needs_rays, model.lines))
    if not isinstance(model, CopulaPortfolio):
        return False
    if isinstance(model.copula, ComonotoneCopula):
        return model._has_groups or any(map(_needs_rays, model.lines))
    return isinstance(model.copula, EllipticalCopula) and (
        model._factor_count > MAX_QUADRATURE_FACTORS
        or _own_variance(model) < _LEAST_OWN_VARIANCE
        or any(map(_needs_rays, model.lines))
    )


def _is_rays_alone(rtol: float, model: Any) -> bool:
    """Two factors over tabulated lines take minutes, which the default tolerance must not."""
    slow = _joins(model) and isinstance(model.copula, EllipticalCopula) and model._factor_count > 1
    return _needs_rays(model) or (slow and rtol <= DEFAULT_RTOL and needs_tabulating(model))


def _for_rays(rtol: float, model: Any) -> CopulaPortfolio | None:
    """The model under a Gaussian or t copula, if rays suit it."""
    if not _is_rays_alone(rtol, model):
        if not (_joins(model) and isinstance(model.copula, EllipticalCopula) and rtol >= _LOOSE):
            return None
        if not (model.copula._has_matrix or needs_tabulating(model)):
            return None
    elif not (_joins(model) and isinstance(model.copula, EllipticalCopula)):
        copula = assemble(GaussianCopula, np.array(float(_joins(model))), None, None)
        model = assemble(CopulaPortfolio, copula, model.lines)
    return model if model._unit_count <= MAX_FACTORS else None


def _as_loans(model: Any) -> Loans | None:
    if not (_joins(model) and model._may_be_loans):
        return None
    sampled = _needs_rays(model) and _for_rays(0.0, model)
    if sampled and not has_own_rule(model.copula, model._line_count):
        return None
    loans = loans_of(pack(model).lines)
    if is_traced(holds := frozen(loans.holds)):
        return loans if model._line_count > _FEW_LOANS else None
    return loans if holds else None


def _independent(model: Any) -> Model:
    """The same lines without their copulas."""
    return jax.tree.map(
        lambda node: assemble(Portfolio, _independent(node.lines)) if _joins(node) else node,
        model,
        is_leaf=lambda node: isinstance(node, Model) and not isinstance(node, Portfolio),
    )


@program
def _where_infinite(apart: Estimate, joined: Estimate) -> Estimate:
    """What is infinite for independent lines is so under any copula."""
    endless = jnp.isinf(apart.total)
    return jax.tree.map(lambda a, b: jnp.where(endless, a.T, b.T).T, apart, joined)


@program(static_argnums=2)
def _only_if(holds: Any, estimate: Estimate, cause: int) -> Estimate:
    spoilt = jnp.where(holds, 1.0, jnp.nan)
    estimate = estimate._replace(total=estimate.total * spoilt, parts=estimate.parts * spoilt)
    return estimate.plus(cause, 0 * spoilt)


_is_valid = program(lambda model: jax.lax.stop_gradient(model)._is_valid_loss())
_better = program(better)


@remembered
def _copula_books(model: Model) -> list[Any]:
    """Copies, since what is remembered must not refer to the model."""
    return [assemble(CopulaPortfolio, m.copula, m.lines) for m in model._walk() if _joins(m)]


def check_for_lattice(model: Model, question: Question) -> None:
    """Refuse the copula models that only another route can value."""
    for book in _copula_books(model):
        if book._has_groups and question.layout.second == "pairs":
            raise ValueError(
                "The covariances of the lines in a copula's groups are not available, as only "
                "each group's total is joined. Use Total(group), or the rule Covariance()."
            )
        if book._line_count > MAX_COPULA_LINES:
            raise ValueError(
                f"{book._line_count:,} lines pass the limit of {MAX_COPULA_LINES:,} for a copula. "
                f"Only a loan book may, when it stands alone: each line must lose a fixed amount "
                f"or nothing, and pairs of lines have no covariances."
            )
        if (own := _own_variance(book)) < MIN_OWN_VARIANCE and not book._problem():
            raise ValueError(
                f"A singular copula cannot be inside this model: a line keeps {max(own, 0):.2g} "
                f"of its variance given the others, and the limit is {MIN_OWN_VARIANCE:g}. Value "
                f"it alone or in a Portfolio, or shrink the correlations by 0.1%."
            )


def value_otherwise(
    model: Model, question: Question, rtol: float, size: int | None, on_lattice: OnLattice
) -> Answered | None:
    """None if the model is for the lattice. With a `size`, nothing is refined."""
    if not has_copula(model):
        return None
    pairs, direct = question.layout.second == "pairs", isinstance(question, DirectQuestion)
    additive = isinstance(question, DirectQuestion) and question.is_additive
    if additive and not has_copula(apart := _independent(model)):
        estimate, size = on_lattice(apart, question)
        return _only_if(_is_valid(model), estimate, INVALID), size
    linear = question.is_linear or not question.layout.lines
    if linear and (loans := _as_loans(model)) is not None:
        assert isinstance(model, CopulaPortfolio)
        estimate, points = value_loans(model, loans, question, rtol, size)
        estimate = _only_if(loans.holds, estimate, LATTICE)
        last = model._line_count > _FEW_LOANS or _needs_rays(model)
    elif (joined := _for_rays(rtol, model)) and not (pairs and joined._has_groups):
        last, choose = _is_rays_alone(rtol, model), functools.partial(_for_rays, rtol)
        rays, budget = size and size * _RAYS_A_POINT, BUDGET if last else BUDGET / 8
        estimate, points = value_by_rays(joined, question, rtol, rays, choose, budget)
        if direct:
            estimate = _where_infinite(on_lattice(_independent(model), question)[0], estimate)
    else:
        return None
    if size or last or np.all(np.asarray(frozen(estimate.errors)).sum(axis=1) <= rtol):
        return estimate, points
    other, points = on_lattice(model, question)
    return _better(other, estimate, rtol), points


def each_loan_alone(model: Model, question: Question) -> Estimate | None:
    """Each line's own estimate on a new first axis, if the model is a loan book."""
    loans = _as_loans(model)
    return None if loans is None else value_each_loan(model, loans, question)


def has_copula(model: Model) -> bool:
    return bool(_copula_books(model))


def is_routed(model: Model) -> bool:
    """Whether a question about the total alone is answered without the lattice's pilot."""
    return has_copula(model) and (_as_loans(model) is not None or _needs_rays(model))


def route_remark(model: Model, rtol: float) -> str:
    """A sentence for the result, if a copula's part of its error is sampled."""
    if not (books := _copula_books(model)):
        return ""
    if (
        _joins(model)
        and books[0]._may_be_loans
        and has_own_rule(books[0].copula, model._line_count)
    ):
        return ""
    if _for_rays(rtol, model):
        return ray_remark(rtol)
    return sampling_remark(max(book._factor_count for book in books))
