"""Seeded draws of a measure and a rule, with the right answer from an exact law."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

import jaxrisk as rk


class Method(NamedTuple):
    """`parts` is None where only the total is known."""

    measure: rk.Measure
    rule: rk.Rule
    total: float
    parts: np.ndarray | None


def _level(random: Generator) -> float:
    if random.random() < 0.2:
        return random.uniform(0.01, 0.9)
    return 1 - 10 ** random.uniform(-9, -1)


def _euler(measure: rk.Measure, parts: np.ndarray) -> Method:
    return Method(measure, rk.Euler(), parts.sum(), parts)


def _var_parts(law: Any, var: float) -> np.ndarray:
    return law.means_at(var) if var else np.zeros_like(law.means_above(0))


def tvar_parts(law: Any, level: float) -> np.ndarray:
    var = law.quantile(level)
    return (law.means_above(var) + (1 - level - law.sf(var)) * _var_parts(law, var)) / (1 - level)


def tail_measure(random: Generator, law: Any) -> Method:
    level, kind = _level(random), random.integers(3)
    if kind == 0:
        return _euler(rk.TVaR(level), tvar_parts(law, level))
    var = law.quantile(level)
    if kind == 1:
        return _euler(rk.VaR(level), _var_parts(law, var))
    return _euler(rk.CTE(level), law.means_above(var) / law.sf(var))


def _second_order(random: Generator, law: Any) -> Method:
    level = _level(random)
    var = law.quantile(level)
    means = law.means_above(var) / law.sf(var)
    covariances = law.products_above(var) / law.sf(var) - means * means.sum()
    if random.random() < 0.5:
        return _euler(rk.TailVariance(level), covariances)
    return _euler(rk.TailStandardDeviation(level), means + covariances / covariances.sum() ** 0.5)


def _distortion(random: Generator, law: Any) -> Method:
    x = random.uniform(0.4, 1)
    measure, g = [
        (rk.ProportionalHazard(x), lambda s: s**x),
        (rk.Wang(2 * x), lambda s: special.ndtr(special.ndtri(s) + 2 * x)),
        (rk.DualPower(x**-3), lambda s: -special.expm1(special.xlog1py(x**-3, -s))),
    ][random.integers(3)]
    return Method(measure, rk.Euler(), law.distorted_mean(g), None)


def _other_rule(random: Generator, law: Any) -> Method:
    level, kind = _level(random), random.integers(4 if hasattr(law, "margin") else 2)
    total, var, means = tvar_parts(law, level).sum(), law.quantile(level), law.means_above(0)
    if kind == 0:
        covariances = law.products_above(0) - means * means.sum()
        parts = means + covariances / covariances.sum() * (total - means.sum())
        return Method(rk.TVaR(level), rk.Covariance(), total, parts)
    if kind == 1:
        on_var = (1 - level - law.sf(var)) * law.means_at(var) / var if var else 0
        rule, keys = rk.Compositional(), law.shares_above(var) + on_var
    elif kind == 2:
        rule, keys = (
            rk.Proportional(),
            np.array([tvar_parts(law.margin(k), level)[0] for k in (0, 1)]),
        )
    else:
        rule, keys = (
            rk.Haircut(0.99999),
            np.array([law.margin(k).quantile(0.99999) for k in (0, 1)]),
        )
    return Method(rk.TVaR(level), rule, total, total * keys / keys.sum())


def any_method(random: Generator, law: Any) -> Method:
    draws = [tail_measure, _second_order, _distortion, _other_rule]
    return draws[random.choice(4, p=[0.35, 0.2, 0.15, 0.3])](random, law)
