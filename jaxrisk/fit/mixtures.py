"""Maximum-likelihood fits of mixed gamma and mixed Erlang laws."""

import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxrisk.core.precision import require_x64
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.fit.em import State
from jaxrisk.fit.expectation import MixtureEstimate
from jaxrisk.fit.losses import Losses, read_losses
from jaxrisk.fit.result import Fit, FitWarning
from jaxrisk.fit.selection import Plan, judge, select
from jaxrisk.models.mixed_gamma.model import MixedGamma
from jaxrisk.runtime.tiers import task

MAX_FIT_COMPONENTS = 200
# A line's scale is at least its largest loss over this. Repeated amounts would otherwise
# drive it to zero, and the likelihood to infinity.
MAX_GAMMA_SHAPE = 1e6
MAX_ERLANG_SHAPE = 1e4


@task("fitting")
def fit_mixed_gamma(
    data: Any,
    components: int | None = None,
    *,
    censored: Any = None,
    limits: Any = None,
    max_components: int = 30,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit[MixedGamma]:
    """Fit a `MixedGamma` to losses by EM (after Furman, Kye and Su, 2019).

    `data` has a row for each event and a column for each line: an array, a dict of columns or a
    data frame. Exact zeros are fitted as a mass at zero. Unless `components` is given, BIC
    chooses from 1 to `max_components`.

    A censored amount is a lower bound of the true loss, whose law is the one fitted. Mark such
    cells in `censored`, or give `limits` (inf for none), which censor the amounts equal to them.
    Each is shaped like `data` or is a dict of some columns; a limit may be one number.

    EM stops when the log-likelihood gains less than `tolerance` a row. `seed` fixes the start.
    Progress shows on a terminal or in a notebook, unless `progress` says otherwise.
    """
    counts = _counts(components, max_components)
    plan = Plan(counts, False, tolerance, max_iterations, seed, progress)
    return _fit(read_losses(data, censored, limits), plan, _mixed_gamma)


@task("fitting")
def fit_mixed_erlang(
    data: Any,
    components: int | None = None,
    *,
    censored: Any = None,
    limits: Any = None,
    max_components: int = 30,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> Fit[Any]:
    """As `fit_mixed_gamma`, with whole shapes.

    The model is a `MixedErlang` for one column, and a `MixedGamma` for several.
    """
    losses = read_losses(data, censored, limits)
    plan = Plan(
        _counts(components, max_components), True, tolerance, max_iterations, seed, progress
    )
    return _fit(losses, plan, _mixed_erlang if len(losses.names) == 1 else _mixed_gamma)


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high or value % 1:
        raise ValueError(f"{name} must be a whole number from {low} to {high:,}, but is {value!r}.")
    return int(float(value))


def _counts(components: int | None, max_components: int) -> range:
    if components is None:
        return range(1, _whole("max_components", max_components, 1, MAX_FIT_COMPONENTS) + 1)
    count = _whole("components", components, 1, MAX_FIT_COMPONENTS)
    return range(count, count + 1)


def _mixed_gamma(mixture: MixtureEstimate, losses: Losses) -> MixedGamma:
    shapes, scales, weights, zero = mixture
    live = losses.amounts.any(axis=0)
    # A shape that no loss informs would otherwise be arbitrary, and might be huge.
    shapes, scales = np.where(zero < 1, shapes, 1.0), np.where(live, scales, scales[live].max())
    order = np.argsort((1 - zero) * shapes @ scales)
    zero = None if losses.amounts.all() else zero[order]
    return MixedGamma(shapes[order], scales, weights[order], zero=zero, names=losses.names)


def _mixed_erlang(mixture: MixtureEstimate, losses: Losses) -> MixedErlang:
    shapes, zero = mixture.shapes[:, 0].astype(int), mixture.zero[:, 0]
    weights: Any = np.trim_zeros(np.bincount(shapes - 1, mixture.weights * (1 - zero)), "b")
    return MixedErlang(weights, 1 / mixture.scales[0], zero=mixture.weights @ zero)


def _fit(losses: Losses, plan: Plan, build: Callable[[MixtureEstimate, Losses], Any]) -> Fit[Any]:
    require_x64()
    if not isinstance(plan.tolerance, numbers.Real) or not 0 < plan.tolerance < 1:
        raise ValueError(f"tolerance must be between 0 and 1, but is {plan.tolerance!r}.")
    plan = plan._replace(
        max_iterations=_whole("max_iterations", plan.max_iterations, 1, 10**9),
        seed=_whole("seed", plan.seed, 0, 2**53),
    )
    amounts = losses.amounts
    positives = np.count_nonzero(amounts, axis=0)
    units = np.where(positives > 0, amounts.sum(axis=0) / np.maximum(positives, 1), 1.0)
    largest = np.maximum(amounts.max(axis=0) / units, 1.0)
    least_scales = largest / (MAX_ERLANG_SHAPE if plan.whole else MAX_GAMMA_SHAPE)
    best, states = select(losses._replace(amounts=amounts / units), least_scales, plan)
    change_of_units = (positives - losses.censored.sum(axis=0)) @ np.log(units)

    def in_money(state: State) -> State:
        return state._replace(history=tuple(np.array(state.history) - change_of_units))

    faults = tuple(_faults(best, losses, plan, least_scales))
    for fault in faults:
        warnings.warn(fault, FitWarning, stacklevel=3)
    chosen = judge(in_money(best), losses)
    return Fit(
        model=build(best.mixture._replace(scales=best.mixture.scales * units), losses),
        components=best.count,
        log_likelihood=float(chosen.log_likelihood),
        bic=chosen.bic,
        converged=best.converged,
        history=np.array(in_money(best).history),
        bic_table=tuple(judge(in_money(state), losses) for state in states),
        rows=len(amounts),
        notes=(*faults, *_cautions(best, losses, plan)),
    )


def _faults(state: State, losses: Losses, plan: Plan, least_scales: np.ndarray) -> Iterator[str]:
    if not state.converged:
        yield (
            f"EM had not converged after {len(state.history) - 1:,} iterations. "
            "Raise max_iterations, or fit fewer components."
        )
    narrow = (state.mixture.scales <= least_scales * (1 + 1e-9)) & losses.amounts.any(axis=0)
    for line in np.flatnonzero(narrow):
        yield (
            f"The scale of {losses.names[line]!r} is at its floor, so the components are spikes. "
            "If the line takes only a few values, use Discrete or fewer components."
        )


def _cautions(state: State, losses: Losses, plan: Plan) -> Iterator[str]:
    if len(plan.counts) > 1 and state.count == plan.counts[-1]:
        yield "BIC chose the most components allowed. A larger max_components may fit better."
    for name, amounts, censored in zip(
        losses.names, losses.amounts.T, losses.censored.T, strict=True
    ):
        if beyond := np.count_nonzero(censored & (amounts >= amounts[~censored].max())):
            yield (
                f"The largest {beyond:,} losses of {name!r} are censored, so the data do not show "
                "how far its tail reaches."
            )
