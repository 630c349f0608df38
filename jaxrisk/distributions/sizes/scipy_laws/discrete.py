"""A discrete scipy.stats law as a list of values."""

import numpy as np

from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.discrete import Discrete
from jaxrisk.distributions.sizes.mixture import Mixture
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto
from jaxrisk.distributions.sizes.scipy_laws.given import GivenLaw

MAX_SCIPY_ATOMS = 1 << 20
_POWER_TAIL_ATOMS = 1 << 16
_TOLERANCE = 1e-7


def from_discrete(law: GivenLaw) -> Severity:
    if law.listed:
        return Discrete(law.listed[0] + law.shift, law.listed[1])
    low, high = law.low, law.high
    index = _power_of_tail(law) if high == np.inf else np.inf
    if index < np.inf:
        return _with_power_tail(law, index)
    centre, reach = float(law.quantile(0.5)), 64
    while reach <= MAX_SCIPY_ATOMS:
        values = np.arange(max(low, centre - reach), min(high, centre + reach) + 1)
        probs = law.density(values)
        ends = probs[[0, -1]][values[[0, -1]] != [low, high]]
        if np.all(ends < 1e-60) and abs(probs.sum() - 1) <= _TOLERANCE:
            kept = probs >= 1e-60
            if kept.sum() <= MAX_SCIPY_ATOMS:
                return Discrete(values[kept] + law.shift, probs[kept])
        reach *= 2
    raise law.refusal(
        f"does not fit in {MAX_SCIPY_ATOMS:,} values. Use a built-in count or a continuous law."
    )


def _power_of_tail(law: GivenLaw) -> float:
    """The tail index, or inf. Probes stay near enough for differences of log gammas to hold."""
    logs = law.log_density(law.low + 2.0 ** np.arange(20, 24))
    powers = -np.diff(logs) / np.log(2) - 1
    if not np.all(np.isfinite(powers)) or abs(powers[2] - powers[0]) > 1e-3 * abs(powers[2]):
        return np.inf
    return float(np.round(2 * powers[2] - powers[1], 6))


def _with_power_tail(law: GivenLaw, index: float) -> Severity:
    """The first values exactly, and a generalised Pareto law with the same density past them."""
    values = law.low + np.arange(_POWER_TAIL_ATOMS)
    probs = law.density(values)
    logs = law.log_density(values[-1] + np.array([-1023.0, 0.0, 1.0, 1024.0]))
    scale = 1023.5 / np.tanh((logs[0] - logs[3]) / (2 * index + 2)) / index
    mass = scale * np.exp(logs[1:3].mean())
    if not (abs(probs.sum() + mass - 1) <= _TOLERANCE and index > 0):
        raise law.refusal(
            f"is not yet a power law after {_POWER_TAIL_ATOMS:,} values. Use a continuous law."
        )
    values = values + law.shift
    tail = GeneralizedPareto(1 / index, scale, values[-1] + 0.5)
    return Mixture((Discrete(values, probs / probs.sum()), tail), [1 - mass, mass])
