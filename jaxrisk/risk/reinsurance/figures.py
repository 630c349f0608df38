"""One treaty's figures: from a lattice for its layer where that serves, and else by the engine."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.model import Model, is_simulated
from jaxrisk.core.parameters import Parameter, as_float_array, frozen, known, on_host
from jaxrisk.engine.estimate import CAUSES, LATTICE, QUADRATURE, ROUND_OFF
from jaxrisk.engine.method import FINE_RTOL
from jaxrisk.engine.question import Question
from jaxrisk.methods.lattice.settings import check_rtol
from jaxrisk.methods.layers.read import LayerFigures, LayerRequest
from jaxrisk.methods.layers.value import independent_lines, is_large, value_layer
from jaxrisk.methods.solve import is_concrete, solve, tolerance_for
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.reinsurance import cession, premiums
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.schedule import Schedule, Schedules, arrays_for
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.measures.distortions import DistortionMeasure
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.measures.tail import VaR
from jaxrisk.risk.reinsurance.question import (
    ChancesQuestion,
    CovarianceQuestion,
    MeansQuestion,
    ValuesQuestion,
)

MEAN = Mean()
# Prices are quoted to three or four digits.
PRICING_RTOL = 1e-4
LAYER_LATTICE = "layer lattice"
# The engine's causes for each of the errors that a layer's lattice gives.
_AS_CAUSES = np.eye(len(CAUSES))[[LATTICE, QUADRATURE, ROUND_OFF]] > 0
# A layer this much thinner than the treaty's is hit in full, and so counts its claims.
_THIN = 1e-8


class Valued(NamedTuple):
    """Some figures, their worst relative error by cause, and the method that gave them."""

    figures: LayerFigures
    errors: Array
    method: str


class CoveredLayer(NamedTuple):
    """A treaty of a cover, on one line or, for None, on the whole model."""

    cover: Reinsured
    line: str | None
    treaty: Treaty

    def request(
        self, *items: Schedule, measure: Measure = MEAN, tail_chances: Parameter = None
    ) -> LayerRequest:
        account, (start, cover) = premiums.account(self.treaty), self.treaty._annual_layer
        paid, start = (account.recovery, account.reinstated), on_host(start)
        distortion = measure if isinstance(measure, DistortionMeasure) else None
        ends = as_float_array([start, start + on_host(cover)])
        both = Schedules.of(*paid), Schedules.of(*paid, *items)
        return LayerRequest(*both, ends, as_float_array(tail_chances), distortion)

    def value(self, request: LayerRequest, rtol: float, quick: bool = True) -> Valued:
        """Without `quick`, only a large model is tried on the layer's own lattice."""
        model, found = self._own_model(), None
        if model is not None and (quick or is_large(model)):
            low, width = map(as_float_array, self.treaty._claim_layer)
            found = value_layer(model, low, width, request, rtol)
        if model is None or found is None:
            return self._by_engine(request, rtol)
        errors = arrays_for(found[1]).where(_AS_CAUSES, on_host(found[1])[:, None], 0.0).sum(axis=0)
        own = Valued(found[0], errors, LAYER_LATTICE)
        if (errors := known(errors)) is None or errors.sum() <= rtol or is_large(model):
            return own
        return min(own, self._by_engine(request, rtol), key=lambda x: known(x.errors).sum())

    def _own_model(self) -> Model | None:
        model = self.cover._plain
        if self.line is None:
            return model
        is_book = isinstance(model, Portfolio | CopulaPortfolio)
        return cession.named_lines(model)[self.line] if is_book else None

    def _sum(self, limit: Parameter) -> Model:
        """A model whose total is the yearly sum in a layer of this width, at the attachment."""
        terms = {"attachment": self.treaty.attachment, "per_event": self.treaty.per_event}
        return self.cover._claims_ceded_to(self.line, Treaty(limit=limit, **terms))

    def _by_engine(self, request: LayerRequest, rtol: float) -> Valued:
        model, errors, methods = self._sum(self.treaty.limit), [], []

        def ask(question: Question, model: Model = model) -> Array:
            solution = solve(model, question, rtol, None)
            estimate = solution.estimate
            errors.append(on_host(estimate.errors)[0])
            methods.append(solution.method)
            return arrays_for(estimate).append(*map(on_host, (estimate.total, estimate.parts)))

        means = None
        if is_concrete(self.cover) and not is_simulated(model):
            means = ask(MeansQuestion(MEAN, request.items))
        if means is None or known(errors[0]).sum() > rtol:
            errors.clear()
            means = ask(ValuesQuestion(MEAN, request.items))
        loaded = means
        if request.distortion is not None:
            loaded = ask(ValuesQuestion(request.distortion, request.items))  # pyright: ignore[reportArgumentType]
        figures = LayerFigures(means, loaded)
        if request.tail_chances is not None:
            paid, xp = request.paid, arrays_for((self.cover, request))
            centres = xp.where(means[:2] < np.inf, means[:2], 0.0)
            covariance = ask(CovarianceQuestion(paid, centres))[np.array([[0, 1], [1, 2]])]
            sums = [ask(VaR(1 - x)._question(False))[0] for x in on_host(request.tail_chances)]
            chances = ask(ChancesQuestion(request.ends))[1:]
            claims = np.float64(np.nan)
            if self.treaty._has_claim_terms:
                low, width = map(on_host, frozen(self.treaty)._claim_layer)
                thin = _THIN * xp.where(low > 0, xp.minimum(low, width), xp.minimum(width, 1.0))
                claims = ask(MEAN._question(False), self._sum(thin))[0] / thin
            figures = LayerFigures(
                means, loaded, covariance, paid.at(jnp.stack(sums)), chances, claims
            )
        stacked = arrays_for(errors).stack(errors)
        return Valued(figures, stacked[stacked.sum(axis=1).argmax()], methods[0])


def methods_of(methods: Iterable[str]) -> str:
    return " and ".join(filter(None, dict.fromkeys(methods)))


def tolerance(layers: list[CoveredLayer], rtol: float | None, finest: float = FINE_RTOL) -> float:
    """`rtol` if it is given, and otherwise what the coarsest method that is needed can reach."""
    if rtol is not None:
        return check_rtol(rtol)
    hard = [x for x in layers if (own := x._own_model()) is None or not independent_lines(own)]
    return max([finest, *(tolerance_for(x._sum(x.treaty.limit), None) for x in hard)])


def remarks_of(model: Model) -> str:
    return " ".join(filter(None, dict.fromkeys(getattr(x, "_remark", "") for x in model._walk())))


def layers_of(cover: Reinsured) -> list[CoveredLayer]:
    return [CoveredLayer(cover, line, treaty) for _, line, treaty in cover._each()]


def names_of(cover: Reinsured) -> tuple[str, ...]:
    return tuple(label for label, _, _ in cover._each())


def account_items(treaty: Treaty) -> list[Schedule]:
    account = premiums.account(treaty)
    return [account.corridor, account.premium, account.commission, account.profit_commission]


def expected_items(treaty: Treaty, means: Array, base: Parameter = 0.0) -> dict[str, Parameter]:
    """From the means of a request for `account_items`. `base` stands in for a missing premium."""
    (recoveries, reinstated, *changes), xp = on_host(means), arrays_for((treaty, means, base))
    corridor, premium, commission, returned = (item.fixed for item in account_items(treaty))
    if treaty.premium is None:
        premium = base
    else:
        base = on_host(treaty.premium)
    brokerage = (
        0.0 if treaty.brokerage is None else on_host(treaty.brokerage) * (premium + changes[1])
    )
    return {
        "recoveries": recoveries,
        "corridor": corridor + changes[0],
        "premium": premium,
        "swing_premium": changes[1],
        "reinstatement_premium": xp.where(reinstated > 0, base, 0.0) * reinstated,
        "commission": commission + changes[2],
        "profit_commission": returned + changes[3],
        "brokerage": brokerage,
    }
