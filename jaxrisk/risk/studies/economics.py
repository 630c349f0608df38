"""The profit and the capital of each choice, with its treaties priced afresh."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.parameters import as_float_array, replace
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.reinsurance.treaties import treaty_premium
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.studies.choices import ChoiceCube, Values
from jaxrisk.risk.studies.search import require_number
from jaxrisk.risk.studies.valuing import require_one_measure, value_quietly
from jaxrisk.risk.studies.variables import Subject, require_subject, viewed
from jaxrisk.runtime.program import program

Income: TypeAlias = float | Callable[[Values], Array]


class Terms(NamedTuple):
    """What `optimise` and `efficient_frontier` are told about money."""

    measure: Measure
    pricing: Measure | None
    loading: float
    income: Income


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


@program
def _less_income(income: Array, mean: Array, capital: Array) -> Array:
    return jnp.stack([income - mean, capital - income])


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

    def _priced(self, cover: Subject) -> tuple[Subject, list[Array]]:
        """The cover with a premium in every treaty, and the error of those that were added."""
        treaties = list(cover._each()) if isinstance(cover, Reinsured) else []
        unpriced = [label for label, _, treaty in treaties if treaty.premium is None]
        if not unpriced or not isinstance(cover, Reinsured):
            return cover, []
        if self.terms.pricing is None:
            raise ValueError(
                f"{unpriced[0]} has no premium, so say how treaties are priced: by a distortion "
                "such as pricing=rk.ProportionalHazard(0.8), or pricing=rk.Mean() with a loading."
            )
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            prices = treaty_premium(cover, self.terms.pricing, rtol=self.rtol)
        towers: dict[str | None, list[Treaty]] = {}
        premiums = _loaded(prices.base, float(self.terms.loading))
        for (_, line, treaty), premium in zip(treaties, premiums, strict=True):
            priced = replace(treaty, premium=premium) if treaty.premium is None else treaty
            towers.setdefault(line, []).append(priced)
        # In the form that it was given, so that its parameters keep their names.
        given, by_line = cover.treaties, isinstance(cover.treaties, dict)
        flat = [
            treaty for line in (sorted(given) if by_line else [None]) for treaty in towers[line]
        ]
        structure = jax.tree.structure(given, is_leaf=lambda node: isinstance(node, Treaty))
        return replace(cover, treaties=structure.unflatten(flat)), [prices.error]

    def _figures(self, vector: Array) -> tuple[Array, tuple]:
        subject, errors = self._priced(self.choices.subject(vector))
        whole, income = viewed(subject, "result"), self.terms.income
        mean, capital = (value_quietly(whole, x, self.rtol) for x in (Mean(), self.terms.measure))
        income = as_float_array(income(self.choices.values(vector)) if callable(income) else income)
        if income.ndim:
            raise ValueError(f"income must give one number, but gave shape {income.shape}.")
        return _less_income(income, mean.total, capital.total), (subject, mean, capital, errors)

    def _outcome(self, point: np.ndarray) -> ValuedChoice | None:
        vector, stretch = self.choices.vector(point)
        try:
            if self.choices.subject(vector)._problem():
                return None
        except ValueError:
            return None
        figures, pull_back, found = jax.vjp(self._figures, vector, has_aux=True)
        slopes = np.array([pull_back(unit)[0] for unit in np.eye(2)]) * stretch
        if not (np.isfinite(figures := np.asarray(figures)).all() and np.isfinite(slopes).all()):
            return None
        subject, mean, capital, errors = found
        error = max(float(np.max(x)) for x in (mean.error, capital.error, *errors))
        return ValuedChoice(point, vector, figures, slopes, subject, mean, capital, error)

    def at(self, point: np.ndarray) -> ValuedChoice | None:
        """None where the model is invalid, or a figure is not finite."""
        if (key := point.tobytes()) not in self._seen:
            self._seen[key] = self._outcome(point)
        return self._seen[key]
