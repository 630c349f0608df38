"""How far capital could be from its estimate, given the sampling error of the fitted laws.

The gradient gives the direction in which that error moves capital most. The model is then valued
again at both ends of the parameters' confidence region in that direction, which is the
first-order reliability method. So an interval is lopsided where a tail makes it so.
"""

import dataclasses
import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.labels import Leaf, parameter_leaves
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import as_float_array, is_traced
from jaxrisk.core.programs.tiers import task
from jaxrisk.core.uncertainty import Entry, entries, fitted_laws
from jaxrisk.distributions.counts.count import Count
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.results.display import html_table, text_table
from jaxrisk.risk.results.result import Table, describe, require_model
from jaxrisk.risk.sensitivities import sensitivities

# The ends are shown to three digits, and are not known statistically to nearly as many.
INTERVAL_RTOL = 1e-3
_WORST_ERROR = 1e-2
# A tail that adds little at its estimate may dominate at its bound, so these many are tried alone.
_TRIED_ALONE = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CapitalInterval:
    """A confidence interval from `low` to `high` for the capital `total`.

    `sources` has the relative standard error that each fitted law gives the capital, largest
    first. `note` says why an end is infinite, or is NaN.
    """

    total: float
    low: float
    high: float
    probability: float
    sources: dict[str, float]
    note: str
    _measure: str

    @property
    def _range(self) -> str:
        return f"{three_digits(self.low)} to {three_digits(self.high)}"

    def _sentence(self) -> str:
        if math.isnan(self.low):
            return self.note
        text = f"Sampling error of the fit: the {100 * self.probability:.4g}% interval is"
        return f"{text} {self._range}. {self.note}".rstrip()

    def _table(self) -> Table:
        rows = [[name, f"{error:.1%}"] for name, error in self.sources.items()]
        title = f"{self._measure} = {three_digits(self.total)}"
        return title, ["fitted law", "relative standard error"], rows, self._sentence()

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())


def three_digits(value: float) -> str:
    if not 100 <= abs(value) < 1e15:
        return "infinity" if value == math.inf else f"{value:.3g}"
    return f"{float(f'{value:.3g}'):,.0f}"


class _Source(NamedTuple):
    """One estimate. `places` has, for each use of it in the model, each parameter's place."""

    name: str
    is_count: bool
    covariance: np.ndarray
    places: list[list[tuple[Leaf, Entry]]]

    def slopes(self, derivative: dict[str, float]) -> np.ndarray:
        def slope(leaf: Leaf, entry: Entry) -> float:
            unit = 1.0 if entry.signed else np.ravel(entry.array)[entry.place]
            return unit * derivative[leaf.entry_labels()[entry.place]]

        return np.sum([[slope(*place) for place in use] for use in self.places], axis=0)


def is_fitted(model: Model) -> bool:
    return next(fitted_laws(model), None) is not None


def _sources(model: Model) -> list[_Source]:
    """Copies of one fitted law, as a model file makes, share one error."""
    leaves: dict[int, list[Leaf]] = {}
    for leaf in parameter_leaves(model):
        leaves.setdefault(id(leaf.value), []).append(leaf)
    sources: dict[Any, _Source] = {}
    for law, doubt in {id(law): (law, doubt) for law, doubt in fitted_laws(model)}.values():
        known = entries(law)
        own = [known[label] for label in doubt.parameters]
        for use in zip(*(leaves.get(id(entry.array), ()) for entry in own), strict=False):
            label = use[0].entry_labels()[own[0].place]
            name = label.removesuffix(doubt.parameters[0]).rstrip(".")
            name = f"{name} ({type(law).__name__})" if name else type(law).__name__
            key = type(law), repr(doubt), *(np.asarray(e.array).tobytes() for e in own)
            fresh = _Source(name, isinstance(law, Count), doubt.covariance, [])
            sources.setdefault(key, fresh).places.append(list(zip(use, own, strict=True)))
    return list(sources.values())


def _moved(model: Model, sources: Sequence[_Source], steps: Sequence[np.ndarray]) -> Model:
    leaves, structure = jax.tree.flatten(model)
    changed: dict[int, tuple[np.ndarray, bool]] = {}
    for source, step in zip(sources, steps, strict=True):
        for use in source.places:
            for (leaf, entry), change in zip(use, step, strict=True):
                flat = changed.setdefault(leaf.place, (np.array(leaf.value), entry.is_weight))[
                    0
                ].flat
                old = flat[entry.place]
                flat[entry.place] = old + change if entry.signed else old * np.exp(change)
    for place, (values, is_weight) in changed.items():
        rescale = np.asarray(leaves[place]).sum() / values.sum() if is_weight else 1.0
        leaves[place] = as_float_array(values * rescale)
    return jax.tree.unflatten(structure, leaves)


@task("finding the interval")
def capital_interval(
    model: Model, measure: Measure, *, probability: float = 0.9
) -> CapitalInterval:
    """The interval that the sampling error of a model's fitted laws leaves for its capital.

    The laws are those from `fit_severity`, `fit_count` and `fit_losses`, or from a model file that
    holds their `uncertainty`, wherever they are in the model. The interval takes their families,
    and the rest of the model, as right.
    """
    require_model(model)
    require_method(measure)
    if measure._batch_shape or is_traced((model, measure)):
        raise ValueError("capital_interval takes one measure, outside jit, grad and vmap.")
    if not (isinstance(probability, float) and 0 < probability < 1):
        raise ValueError(f"probability must be strictly between 0 and 1, but is {probability!r}.")
    if not (sources := _sources(model)):
        raise ValueError(
            "The model holds no fitted law. Build it from the `model` of fit_severity, fit_count "
            "or fit_losses; a copy, such as with_parameters makes, has lost their uncertainty."
        )
    errors: list[float] = []

    def value(changed: Model) -> float:
        capital = allocate(changed, measure, rtol=INTERVAL_RTOL)
        errors.append(float(capital.error))
        return float(capital.total)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        total = value(model)
        if not math.isfinite(total):
            note = (
                "The capital is infinite, because a tail is too heavy for this measure. Cap the "
                "claims at the largest possible loss (`jaxrisk fit --cap`, or a Layer), or use VaR."
            )
            return CapitalInterval(
                total, math.nan, math.nan, probability, {}, note, describe(measure)
            )
        slopes = _slopes(model, measure, sources)
        # A VaR that sits on an atom has no slope, and the mean then shows the way.
        lead = slopes if any(map(np.any, slopes)) else _slopes(model, Mean(), sources)
        reach = statistics.NormalDist().inv_cdf((1 + probability) / 2)
        ends = [total, *_ends(lambda *move: value(_moved(model, *move)), sources, lead, reach)]
    spreads = _spreads(sources, slopes) / (abs(total) or 1.0)
    order = np.argsort(-spreads, kind="stable")
    low, high = float(np.min(ends)), float(np.max(ends))
    notes = ["The data allow a tail so heavy that this capital is infinite."] * (high == math.inf)
    if not np.max(errors) <= _WORST_ERROR:
        notes.append(f"The ends have a numerical error of {np.max(errors):.0e}.")
    shown = {sources[place].name: float(spreads[place]) for place in order}
    return CapitalInterval(total, low, high, probability, shown, " ".join(notes), describe(measure))


def _slopes(model: Model, measure: Measure, sources: list[_Source]) -> list[np.ndarray]:
    found = sensitivities(model, measure, rtol=INTERVAL_RTOL, by_line=False)
    derivative = dict(zip(found.parameters, np.asarray(found.derivative).tolist(), strict=True))
    slopes = [source.slopes(derivative) for source in sources]
    if not all(np.isfinite(slope).all() for slope in slopes):
        raise ValueError("The capital has no finite slope in the fitted parameters.")
    return slopes


def _spreads(sources: list[_Source], slopes: list[np.ndarray]) -> np.ndarray:
    pairs = zip(sources, slopes, strict=True)
    return np.sqrt(np.maximum([slope @ source.covariance @ slope for source, slope in pairs], 0.0))


def _ends(
    value: Callable[..., float], sources: list[_Source], slopes: list[np.ndarray], reach: float
) -> list[float]:
    spreads = _spreads(sources, slopes)
    if not (whole := np.linalg.norm(spreads)):
        return []
    steps = [reach * s.covariance @ slope for s, slope in zip(sources, slopes, strict=True)]
    ends = [value(sources, [sign * step / whole for step in steps]) for sign in (-1, 1)]
    sizes = [i for i in np.argsort(-spreads) if not sources[i].is_count and spreads[i] > 0]
    for i in sizes[1 : _TRIED_ALONE + 1]:
        if max(ends) < math.inf:
            ends.append(value([sources[i]], [steps[i] / spreads[i]]))
    return ends
