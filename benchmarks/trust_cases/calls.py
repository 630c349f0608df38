"""The other ways of calling: under `jit`, for gradients, and in batches."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from scipy import special, stats

import jaxrisk as rk
from trust_cases import lines
from trust_cases.family import Case, Comparison, Family, compare_capital, relative_gap, spread
from trust_cases.laws import GammaMixture
from trust_cases.methods import tail_measure, tvar_parts

_COUNTS = np.arange(160)
_ROWS = 8


@functools.cache
def _jitted(rtol: float) -> Any:
    return jax.jit(functools.partial(rk.allocate, rtol=rtol))


def _under_jit(draw: Callable[[Generator], Case], cases: int) -> Family:
    def compare(random: Generator, rtol: float) -> Comparison:
        model, law = draw(random)
        measure, _, total, parts = tail_measure(random, law)
        return compare_capital(_jitted(rtol)(model, measure), total, parts)

    return Family(compare, cases, refined=False)


def _build(s: dict[str, Any]) -> rk.Model:
    return rk.Compound(rk.Poisson(s["rates"]), rk.Gamma(s["shapes"], scale=s["scales"]))


def _scenario(random: Generator) -> dict[str, np.ndarray]:
    rates, shapes = spread(random, 1e-2, 20, 2), spread(random, 0.3, 20, 2)
    return {"rates": rates, "shapes": shapes, "scales": np.full(2, spread(random, 1e-6, 1e9))}


def _law(s: dict[str, np.ndarray]) -> GammaMixture:
    table = np.outer(*(stats.poisson.pmf(_COUNTS, rate) for rate in s["rates"]))
    counts = np.indices(table.shape).reshape(2, -1).T
    return GammaMixture(table.ravel(), counts * s["shapes"], s["scales"][0])


def _tail_level(random: Generator) -> float:
    return 1 - spread(random, 1e-6, 1e-2)


def _elasticities(s: dict[str, np.ndarray], level: float) -> np.ndarray:
    """The TVaR's derivatives in the logs of the rates and the scales, by the score of the count."""
    law = _law(s)
    var = law.quantile(level)
    above, mean_above = (special.gammaincc(law.shape + k, var / law.scale) for k in (0, 1))
    excess = law.weights * (law.scale * law.shape * mean_above - var * above)
    in_rates = excess @ (law.own / s["shapes"] - s["rates"]) / (1 - level)
    return np.append(in_rates, tvar_parts(law, level))


@functools.cache
def _gradient(rtol: float, jitted: bool) -> Any:
    def total(s: dict[str, Any], level: Any) -> Any:
        capital = rk.allocate(_build(s), rk.TVaR(level), rtol=rtol)
        return capital.total, capital

    gradient = jax.grad(total, has_aux=True)
    return jax.jit(gradient) if jitted else gradient


def _gradients(jitted: bool, cases: int) -> Family:
    """An elasticity is held to `rtol`, as if it were a share of the total."""

    def compare(random: Generator, rtol: float) -> Comparison:
        s, level = _scenario(random), _tail_level(random)
        slopes, capital = _gradient(rtol, jitted)(s, level)
        found = np.concatenate([np.asarray(slopes[key]) * s[key] for key in ("rates", "scales")])
        wanted = _elasticities(s, level)
        value = compare_capital(capital, wanted[2:].sum(), wanted[2:])
        gap = relative_gap(found, wanted, wanted[2:].sum())
        return value._replace(true_error=max(gap, value.true_error))

    return Family(compare, cases, refined=not jitted)


def _batches(shared: bool, cases: int) -> Family:
    """A case is the worst of a batch's rows. With `shared` claim sizes, only the counts vary."""

    def compare(random: Generator, rtol: float) -> Comparison:
        rows, level = [_scenario(random) for _ in range(_ROWS)], _tail_level(random)
        fixed = {key: rows[0][key] for key in ("shapes", "scales")} if shared else {}
        table = {key: np.array([row[key] for row in rows]) for key in rows[0] if key not in fixed}
        batch = rk.value_batch(lambda s: _build(s | fixed), table, rk.TVaR(level), rtol=rtol)
        wanted = np.array([tvar_parts(_law(row | fixed), level) for row in rows])
        gap = relative_gap(batch.by_line, wanted, 1e-6 * wanted.sum(axis=1, keepdims=True))
        story = f"{_ROWS} rows at {level}. {max(batch.notes)}"
        return Comparison(bool(batch.ok.all()), gap, float(batch.error.max()), story)

    return Family(compare, cases)


FAMILIES = {
    "under jit": _under_jit(lines.independent_compounds, 150),
    "under jit, with limits": _under_jit(lines.policy_limits, 100),
    "gradients": _gradients(False, 100),
    "gradients under jit": _gradients(True, 100),
    "batches": _batches(False, 25),
    "batches that share claim sizes": _batches(True, 25),
}
