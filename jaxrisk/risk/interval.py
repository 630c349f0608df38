"""How far capital could be from its estimate, given the sampling error of the fitted laws.

Its slopes give the direction in which that error moves capital most. The model is then valued
again at both ends of the parameters' confidence region in that direction, which is the
first-order reliability method. So an interval is lopsided where a tail makes it so.
"""

import dataclasses
import math
import statistics
import warnings

import jax
import numpy as np

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.methods.solve import tolerance_for
from jaxrisk.risk.allocate import require_method
from jaxrisk.risk.estimates import NO_FITTED_LAW, FittedLaw, estimates_in, moved
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import html_table, text_table
from jaxrisk.risk.results.result import Table, describe, require_model
from jaxrisk.risk.rules.rules import EULER
from jaxrisk.risk.sensitivities import sensitivities
from jaxrisk.runtime.tiers import task

# The ends are shown to three digits, and are not known statistically to nearly as many.
_RTOL = 1e-3
_WORST_ERROR = 1e-2
# A tail that adds little at its estimate may dominate at its bound, so these many are tried alone.
_TRIED_ALONE = 8
# Up to this many parameters, a valuation for each is quicker than tracing the gradient.
_MOST_DIFFERENCED = 24
# In standard errors: small beside the curvature, and large beside the numerical error.
_STEP = 0.03
# Valuing again on a lattice up to this size costs less than tracing a smaller one.
_CHEAP_LATTICE = 8192
_REMEDY = (
    "Cap the claims at the largest possible loss (`jaxrisk fit --cap`, or a Layer), or use VaR."
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CapitalInterval:
    """A confidence interval from `low` to `high` for the capital `total`.

    `sources` has the relative standard error that each fitted law gives the capital, largest
    first. `note` says why an end is infinite, or is NaN. `error` is the largest relative
    numerical error of the valuations, `ok` whether that is small beside the interval, and `method`
    the method that gave them.

    `probability` is the confidence level.
    """

    total: float
    low: float
    high: float
    probability: float
    sources: dict[str, float]
    note: str
    _measure: str
    error: float = math.nan
    method: str = ""

    @property
    def ok(self) -> bool:
        """Whether both ends were valued, to a hundredth or better."""
        return self.error <= _WORST_ERROR and not math.isnan(self.low)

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


@task("finding the interval")
def capital_interval(
    model: Model, measure: Measure, *, probability: float = 0.9, rtol: float | None = None
) -> CapitalInterval:
    """The interval that the sampling error of a model's fitted laws leaves for its capital.

    The laws are those from `fit_severity`, `fit_count` and `fit_losses`, or from a model file that
    holds their `uncertainty`, wherever they are in the model. The interval takes their families,
    and the rest of the model, as right.

    Args:
        model: A model that holds fitted laws.
        measure: One risk measure.
        probability: The confidence level.
        rtol: That of each valuation. By default 1e-3, or more if the model's method samples.

    Returns:
        The capital, the interval's ends, and the share that each fitted law has in its error.

    Example:
        >>> count = rk.fit_count([8, 12, 10, 10], rk.Poisson)
        >>> found = rk.capital_interval(rk.Compound(count.model, rk.Constant(1)), rk.Mean())
        >>> round(found.low, 1), round(found.high, 1)
        (7.7, 13.0)
    """
    require_model(model)
    require_method(measure)
    if measure._batch_shape or is_traced((model, measure)):
        raise ValueError("capital_interval takes one measure, outside jit, grad and vmap.")
    if not (isinstance(probability, float) and 0 < probability < 1):
        raise ValueError(f"probability must be strictly between 0 and 1, but is {probability!r}.")
    if problem := model._problem() or measure._problem():
        raise ValueError(problem)
    if not (estimates := estimates_in(model)):
        raise ValueError(NO_FITTED_LAW)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        allowed = max(tolerance_for(model, rtol), _RTOL * (rtol is None))
        return _interval(_Capital(model, measure, estimates, allowed), probability)


def intervals_beside(
    model: Model, capital: Allocation, probability: float = 0.9
) -> list[CapitalInterval]:
    """The interval of each of an allocation's totals, or none if the model has no fitted law."""
    if not estimates_in(model):
        return []
    measure, cheap = capital._method[0], np.all(capital.ok) and capital._size <= _CHEAP_LATTICE
    rtol = min(capital._rtol, _RTOL) if cheap else None
    cases = [measure]
    if measure._batch_shape:
        every = measure._broadcast(count := np.size(capital.total))
        cases = [jax.tree.map(lambda x, i=i: x[i], every) for i in range(count)]
    return [capital_interval(model, case, probability=probability, rtol=rtol) for case in cases]


class _Capital:
    """The capital as a function of the estimates' errors, in units of their standard errors."""

    def __init__(
        self, model: Model, measure: Measure, estimates: list[FittedLaw], rtol: float
    ) -> None:
        self.model, self.measure, self.estimates, self.rtol = model, measure, estimates, rtol
        self.errors: list[float] = []
        self.total = self.at([])

    def at(self, steps: list[tuple[FittedLaw, np.ndarray]]) -> float:
        """NaN where the steps leave a parameter's range, as with a chance above 1."""
        if (model := moved(self.model, steps))._problem() and steps:
            return math.nan
        # Too few calls follow to pay for the joined program that `allocate` would trace.
        solution = EULER._allocate(model, self.measure, self.rtol, None)
        found, self.method = solution.estimate, solution.method
        self.errors.append(float(np.sum(np.asarray(found.errors))))
        return np.asarray(found.total).item()

    @property
    def accuracy(self) -> tuple[float, str]:
        return float(np.max(self.errors)), self.method

    def slopes(self) -> list[np.ndarray]:
        if sum(len(each.root) for each in self.estimates) > _MOST_DIFFERENCED:
            found = sensitivities(
                self.model, self.measure, rtol=max(self.rtol, _RTOL), by_line=False
            )
            derivative = dict(
                zip(found.parameters, np.asarray(found.derivative).tolist(), strict=True)
            )
            slopes = [each.slopes(derivative) for each in self.estimates]
            if all(np.isfinite(slope).all() for slope in slopes):
                return slopes
        return [
            np.array([self._difference(each, axis) for axis in np.eye(len(each.root))])
            for each in self.estimates
        ]

    def _difference(self, estimate: FittedLaw, axis: np.ndarray) -> float:
        """A step one way may leave no finite mean."""
        for step in (_STEP, -_STEP):
            if math.isfinite(value := self.at([(estimate, step * axis)])):
                if value > 0 and self.total > 0:
                    return self.total * math.log(value / self.total) / step
                return (value - self.total) / step
        return math.nan


def _interval(capital: _Capital, probability: float) -> CapitalInterval:
    total, estimates, name = capital.total, capital.estimates, describe(capital.measure)
    if not math.isfinite(total):
        note = f"The capital is infinite, as a fitted tail is too heavy for this measure. {_REMEDY}"
        return CapitalInterval(
            total, math.nan, math.nan, probability, {}, note, name, *capital.accuracy
        )
    lead = slopes = capital.slopes()
    if not any(map(np.any, slopes)):
        # A VaR that sits on an atom has no slope, and the mean then shows the way.
        lead = _Capital(capital.model, Mean(), estimates, capital.rtol).slopes()
    reach = statistics.NormalDist().inv_cdf((1 + probability) / 2)
    ends = [total, *_ends(capital, lead, reach)]
    low, high = float(np.min(ends)), float(np.max(ends))
    notes = [f"The data cannot rule out a tail that makes it infinite. {_REMEDY}"] * (
        high == math.inf
    )
    if math.isnan(low):
        notes = ["The fit's sampling error is so large that its interval could not be valued."]
    elif not (worst := np.max(capital.errors)) <= _WORST_ERROR:
        notes.append(f"The ends have a numerical error of {worst:.0e}.")
    spreads = np.array([np.linalg.norm(slope) for slope in slopes]) / (abs(total) or 1.0)
    shown = {estimates[i].name: float(spreads[i]) for i in np.argsort(-spreads, kind="stable")}
    return CapitalInterval(
        total, low, high, probability, shown, " ".join(notes), name, *capital.accuracy
    )


def _ends(capital: _Capital, slopes: list[np.ndarray], reach: float) -> list[float]:
    spreads = np.array([np.linalg.norm(slope) for slope in slopes])
    if not (whole := float(np.linalg.norm(spreads))) > 0:
        return [] if whole == 0 else [math.nan]
    pairs = list(zip(capital.estimates, slopes, strict=True))
    ends = [capital.at([(e, far * slope / whole) for e, slope in pairs]) for far in (-reach, reach)]
    sizes = [i for i in np.argsort(-spreads) if not pairs[i][0].is_count and spreads[i] > 0]
    for i in sizes[:_TRIED_ALONE] if len(pairs) > 1 else ():
        if max(ends) < math.inf:
            ends.append(capital.at([(pairs[i][0], reach * slopes[i] / spreads[i])]))
    return ends
