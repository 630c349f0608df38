"""`fit_count`: a law for the yearly number of claims, and whether that number trends."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.precision import require_x64
from jaxrisk.core.uncertainty import Uncertainty, with_uncertainty
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.distributions.counts.geometric import Geometric
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.fit.losses import column_of_numbers
from jaxrisk.fit.optimum import maximise
from jaxrisk.fit.ranking import LawFit, Ranked, ranked
from jaxrisk.fit.result import FitWarning
from jaxrisk.runtime.tiers import task

_FEW_YEARS = 5
_TREND_LEVEL = 0.05
# A binomial law with this many trials for each claim cannot be told from the Poisson law.
_MOST_TRIALS = 1000


class _Estimate(NamedTuple):
    """`errors` are relative. A parameter that is on its boundary, or whole, has none."""

    family: Callable[..., Any]
    values: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float


class Trend(NamedTuple):
    """The log of the rate grows by `slope` a year, and `last` is the rate in the last year."""

    slope: float
    last: float
    last_error: float
    is_clear: bool

    @property
    def change(self) -> float:
        return math.expm1(self.slope)


@task("fitting")
def fit_count(counts: Any, family: Any = None, *, exposures: Any = None) -> LawFit[Any]:
    """Fit a law to the numbers of claims in successive years, by maximum likelihood.

    `family` is `Poisson`, `NegativeBinomial`, `Binomial` or `Geometric`. Without it, BIC chooses
    between the first two. With `exposures`, each year's mean is in proportion to its exposure,
    and the model is that of one unit: divide them by next year's exposure to get next year's law.
    `notes` says if the counts trend.

    Args:
        counts: The number of claims in each year.
        family: The class to fit.
        exposures: Each year's size, in any unit.

    Returns:
        The fit, whose `model` is the count.

    Example:
        >>> fit = rk.fit_count([8, 12, 10, 10])
        >>> fit.family, fit.parameters
        ('Poisson', {'rate': 10.0})
    """
    require_x64()
    counts = column_of_numbers("counts", counts)
    if (bad := np.flatnonzero((counts < 0) | (counts != np.round(counts)) | np.isinf(counts))).size:
        raise ValueError(f"counts: row {bad[0]} is {counts[bad[0]]:.12g}, not a number of claims.")
    if not counts.any():
        raise ValueError("counts has no claim in any year, so there is no rate to fit.")
    sizes = np.ones(len(counts)) if exposures is None else column_of_numbers("exposures", exposures)
    if sizes.shape != counts.shape:
        raise ValueError(f"There are {len(counts)} counts, but {len(sizes)} exposures.")
    if (bad := np.flatnonzero((sizes <= 0) | np.isinf(sizes))).size:
        raise ValueError(f"exposures: row {bad[0]} is {sizes[bad[0]]:.12g}, but must be positive.")
    if exposures is not None and family is Binomial:
        raise ValueError("A Binomial count takes no exposures. Use Poisson or NegativeBinomial.")
    fit = fit_years(counts, sizes, family)
    if not fit.converged:
        warnings.warn(fit.notes[0], FitWarning, stacklevel=3)
    return fit


def fit_years(counts: np.ndarray, exposures: np.ndarray, family: Any = None) -> LawFit[Any]:
    fitters = {
        Poisson: _poisson,
        NegativeBinomial: _negative_binomial,
        Binomial: _binomial,
        Geometric: _geometric,
    }
    if family is not None and not any(family is known for known in fitters):
        raise ValueError(
            "family must be rk.Poisson, rk.NegativeBinomial, rk.Binomial or rk.Geometric, "
            f"but is {family!r:.80}."
        )
    tried = [family] if family else [Poisson, NegativeBinomial][: len(counts)]
    estimates = [fitters[each](counts, exposures) for each in tried]

    def row(estimate: _Estimate) -> Ranked:
        name = estimate.family.__name__
        return ranked(name, len(estimate.values), estimate.log_likelihood, len(counts))

    best, *_ = estimates = sorted(estimates, key=lambda estimate: row(estimate).bic)
    # A spread that is itself estimated from a few years gives Student's intervals, not normal ones.
    widening = _student(len(counts) - 1) if "mixing_cv" in best.errors else 1.0
    doubt = Uncertainty(list(best.errors), [widening * error for error in best.errors.values()])
    errors = {name: value * best.errors.get(name, math.nan) for name, value in best.values.items()}
    settled = best.values.get("n", 0) < _MOST_TRIALS * counts.max()
    notes = tuple(_notes(best, settled, counts, exposures))
    model = with_uncertainty(best.family(**best.values), doubt)
    return LawFit(
        model, best.values, errors, tuple(map(row, estimates)), settled, len(counts), notes
    )


def _student(freedom: int) -> float:
    from scipy.special import ndtri, stdtrit

    freedom = max(freedom, 2)
    return float(stdtrit(freedom, 0.95) / ndtri(0.95) * math.sqrt(1 + 1 / freedom))


def _log_likelihood(counts: np.ndarray, means: Any, variance: Any = 0.0) -> Any:
    """Of Poisson counts whose means are multiplied by a gamma variable of this variance."""
    from scipy.special import betaln, gammaln, xlogy

    if not np.any(variance):
        return np.sum(xlogy(counts, means) - means - gammaln(counts + 1), axis=-1)
    shape, odds = 1 / variance, means * variance
    ways = -np.log(counts + shape) - betaln(shape, counts + 1)
    return np.sum(ways + xlogy(counts, odds) - (counts + shape) * np.log1p(odds), axis=-1)


def _poisson(counts: np.ndarray, exposures: np.ndarray) -> _Estimate:
    rate, error = float(counts.sum() / exposures.sum()), float(counts.sum() ** -0.5)
    peak = float(_log_likelihood(counts, rate * exposures))
    return _Estimate(Poisson, {"rate": rate}, {"rate": error}, peak)


def _negative_binomial(counts: np.ndarray, exposures: np.ndarray) -> _Estimate:
    plain = _poisson(counts, exposures)
    rate = plain.values["rate"]
    means = rate * exposures
    if (excess := np.sum((counts - means) ** 2 - counts) / np.sum(means**2)) > 0:
        optimum = maximise(
            lambda x: _log_likelihood(counts, np.exp(x[:, :1]) * exposures, np.exp(2 * x[:, 1:])),
            np.log([rate, math.sqrt(excess)]),
            len(counts),
        )
        if optimum.settled:
            fitted, cv = np.exp(optimum.point).tolist()
            # With equal exposures the mean is the peak exactly, and keeps its round value.
            values = {"rate": fitted if np.ptp(exposures) else rate, "mixing_cv": cv}
            errors = dict(zip(values, np.sqrt(np.diag(optimum.covariance)).tolist(), strict=True))
            return _Estimate(NegativeBinomial, values, errors, optimum.log_likelihood)
    return plain._replace(family=NegativeBinomial, values={"rate": rate, "mixing_cv": 0.0})


def _geometric(counts: np.ndarray, exposures: np.ndarray) -> _Estimate:
    optimum = maximise(
        lambda x: _log_likelihood(counts, np.exp(x) * exposures, 1.0),
        [math.log(counts.sum() / exposures.sum())],
        len(counts),
    )
    beta, error = math.exp(optimum.point[0]), math.sqrt(optimum.covariance[0, 0])
    return _Estimate(Geometric, {"beta": beta}, {"beta": error}, optimum.log_likelihood)


def _binomial(counts: np.ndarray, _: np.ndarray) -> _Estimate:
    """The profile likelihood has one peak in the number of trials, found by bisection."""
    from scipy.special import betaln, xlog1py, xlogy

    def profile(n: int) -> float:
        p, ways = counts.mean() / n, -math.log(n + 1) - betaln(n - counts + 1, counts + 1)
        return float(np.sum(ways + xlogy(counts, p) + xlog1py(n - counts, -p)))

    low, high = int(counts.max()), int(_MOST_TRIALS * counts.max())
    low = high if counts.var() >= counts.mean() else low
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if profile(middle + 1) > profile(middle) else (low, middle)
    p = float(counts.mean() / low)
    error = math.sqrt((1 - p) / counts.sum())
    return _Estimate(Binomial, {"n": low, "p": p}, {"p": error}, profile(low))


def trend_of(counts: np.ndarray, exposures: np.ndarray) -> Trend | None:
    """A log-linear Poisson regression on time, tested with the counts' own dispersion."""
    from scipy.special import stdtr

    if len(counts) < 4:
        return None
    time = np.arange(1.0 - len(counts), 1) / len(counts)

    def means(points: np.ndarray) -> np.ndarray:
        return exposures * np.exp(points[..., :1] + points[..., 1:] * time)

    start = [math.log(counts.sum() / exposures.sum()), 0.0]
    optimum = maximise(lambda points: _log_likelihood(counts, means(points)), start, counts.sum())
    if not optimum.settled:
        return None
    fitted, freedom = means(optimum.point), len(counts) - 2
    dispersion = max(1.0, np.sum((counts - fitted) ** 2 / fitted) / freedom)
    (level, slope), errors = optimum.point, np.sqrt(np.diag(optimum.covariance) * dispersion)
    clear = 2 * stdtr(freedom, -abs(slope) / errors[1]) < _TREND_LEVEL
    return Trend(slope / len(counts), math.exp(level), float(errors[0]), bool(clear))


def _notes(
    best: _Estimate, settled: bool, counts: np.ndarray, exposures: np.ndarray
) -> Iterator[str]:
    if not settled:
        yield "The counts vary too much for a Binomial law. Use Poisson or NegativeBinomial."
    if best.values.get("mixing_cv") == 0:
        yield "The counts vary no more than Poisson counts do, so mixing_cv is 0."
    if len(counts) < _FEW_YEARS:
        yield f"With {len(counts)} counts, little is known of how they vary from year to year."
    if (trend := trend_of(counts, exposures)) and trend.is_clear:
        yield trend_note(trend, counts, exposures)


def trend_note(trend: Trend, counts: np.ndarray, exposures: np.ndarray) -> str:
    return (
        f"The counts trend: they {'rise' if trend.slope > 0 else 'fall'} by about "
        f"{abs(trend.change):.1%} a year, to {trend.last:,.4g} in the last. The "
        f"fit is to their average, {counts.sum() / exposures.sum():,.4g}."
    )
