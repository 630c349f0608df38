"""The profit and the capital of each choice, with its treaties priced afresh."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.parameters import as_float_array, replace
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean, StandardDeviation
from jaxrisk.risk.measures.tail import TailVariance
from jaxrisk.risk.reinsurance.treaties import treaty_premium
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.studies.choices import ChoiceCube, Values
from jaxrisk.risk.studies.search import require_number
from jaxrisk.risk.studies.valuing import require_one_measure, value_quietly
from jaxrisk.risk.studies.variables import Subject, require_subject, viewed
from jaxrisk.runtime.program import program

Income: TypeAlias = float | Callable[[Values], Array]
# These hold no mean to take away.
_SPREADS = (StandardDeviation, TailVariance)


class Terms(NamedTuple):
    """What `optimise` and `efficient_frontier` are told about money."""

    measure: Measure
    pricing: Measure | None
    loading: float
    income: Income
    includes_mean: bool


class ValuedChoice(NamedTuple):
    """One choice. `figures` are its profit and its capital, and `slopes` theirs in the cube."""

    point: np.ndarray
    vector: np.ndarray
    figures: np.ndarray
    slopes: np.ndarray
    subject: Subject
    mean: Allocation
    capital: Allocation
    error: float


@program
def _loaded(bases: Array, loading: Array) -> list[Array]:
    return list((1 + loading) * bases.ravel())


def _treaties(subject: Subject) -> list[tuple[str, str | None, Treaty]]:
    return list(subject._each()) if isinstance(subject, Reinsured) else []


def _with_premiums(cover: Subject, premiums: list[Array]) -> Subject:
    """Each treaty that has no premium takes its entry of `premiums`."""
    if not premiums or not isinstance(cover, Reinsured):
        return cover
    towers: dict[str | None, list[Treaty]] = {}
    for (_, line, treaty), premium in zip(_treaties(cover), premiums, strict=True):
        priced = replace(treaty, premium=premium) if treaty.premium is None else treaty
        towers.setdefault(line, []).append(priced)
    # In the form that it was given, so that its parameters keep their names.
    lines = sorted(cover.treaties) if isinstance(cover.treaties, dict) else [None]
    structure = jax.tree.structure(cover.treaties, is_leaf=lambda node: isinstance(node, Treaty))
    treaties = structure.unflatten([treaty for line in lines for treaty in towers[line]])
    return replace(cover, treaties=treaties)


class Economics:
    """Values each point once, for all the searches of one call."""

    def __init__(self, choices: ChoiceCube, terms: Terms, rtol: float | None) -> None:
        require_one_measure(terms.measure, "An optimiser")
        require_number("loading", terms.loading, -1)
        if not callable(terms.income):
            require_number("income", terms.income)
        self.choices, self.terms = choices, terms
        first = choices.subject(choices.vector(choices.start)[0])
        require_subject(first, "An optimiser")
        self.rtol = tolerance_for(viewed(first, "net"), rtol)
        self._seen: dict[bytes, ValuedChoice | None] = {}
        if (start := self.at(choices.start)) is None:
            raise ValueError(
                "The capital, the mean or a premium is infinite or has no gradient at the start."
            )
        self.start = start

    def _premiums(self, vector: Array) -> tuple[list[Array], Array]:
        """One for each treaty, or none if all have their own; and their error."""
        cover = self.choices.subject(vector)
        unpriced = [label for label, _, treaty in _treaties(cover) if treaty.premium is None]
        if not unpriced or not isinstance(cover, Reinsured):
            return [], as_float_array(0.0)
        if self.terms.pricing is None:
            raise ValueError(
                f"{unpriced[0]} has no premium, so say how treaties are priced: by a distortion "
                "such as pricing=rk.ProportionalHazard(0.8), or pricing=rk.Mean() with a loading."
            )
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            prices = treaty_premium(cover, self.terms.pricing, rtol=self.rtol)
        return _loaded(prices.base, float(self.terms.loading)), prices.error

    def _whole_cost(
        self, measure: Measure, vector: Array, premiums: list[Array]
    ) -> tuple[Array, Allocation]:
        whole = viewed(_with_premiums(self.choices.subject(vector), premiums), "result")
        found = value_quietly(whole, measure, self.rtol)
        return found.total, found

    def _income(self, vector: np.ndarray) -> np.ndarray:
        """Its value, then its gradient."""
        if not callable(income := self.terms.income):
            return np.append(float(income), np.zeros(len(vector)))
        value, pull_back = jax.vjp(lambda x: as_float_array(income(self.choices.values(x))), vector)
        if value.ndim:
            raise ValueError(f"income must give one number, but gave shape {value.shape}.")
        return np.append(value, pull_back(np.ones(()))[0])

    def _outcome(self, point: np.ndarray) -> ValuedChoice | None:
        vector, stretch = self.choices.vector(point)
        try:
            if self.choices.subject(vector)._problem():
                return None
        except ValueError:
            return None
        premiums, through_prices, price_error = jax.vjp(self._premiums, vector, has_aux=True)

        def valued(measure: Measure) -> tuple[Allocation, np.ndarray]:
            """With its total and then its gradient. Each has its own pass, so none runs twice."""
            cost = functools.partial(self._whole_cost, measure)
            total, pull_back, found = jax.vjp(cost, vector, premiums, has_aux=True)
            direct, in_premiums = pull_back(np.ones(()))
            indirect = np.asarray(through_prices(in_premiums)[0]) if premiums else 0.0
            return found, np.append(total, np.asarray(direct) + indirect)

        (mean, of_mean), (capital, of_measure) = valued(Mean()), valued(self.terms.measure)
        is_whole = self.terms.includes_mean or isinstance(self.terms.measure, _SPREADS)
        rows = np.array([self._income(vector) - of_mean, of_measure - (0 if is_whole else of_mean)])
        if not np.isfinite(rows).all():
            return None
        subject = _with_premiums(self.choices.subject(vector), premiums)
        error = max(float(np.max(np.asarray(x))) for x in (mean.error, capital.error, price_error))
        return ValuedChoice(
            point, vector, rows[:, 0], rows[:, 1:] * stretch, subject, mean, capital, error
        )

    def at(self, point: np.ndarray) -> ValuedChoice | None:
        """None where the model is invalid, or a figure is not finite."""
        if (key := point.tobytes()) not in self._seen:
            self._seen[key] = self._outcome(point)
        return self._seen[key]
