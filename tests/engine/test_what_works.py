"""The table of docs/what-works.md: made from the methods' own answers, and walked cell by cell.

Each example is in proportion to a scale, so its derivative in that scale is its value over it.
"""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxrisk as rk
from jaxrisk.methods.solve import ENGINE, tolerance_for

PAGE, LEVEL, SCALE = Path(__file__).parents[2] / "docs" / "what-works.md", 0.93, 2.0
MEASURES = {
    "VaR": rk.VaR(LEVEL),
    "TVaR": rk.TVaR(LEVEL),
    "Wang": rk.Wang(0.5),
    "StandardDeviation": rk.StandardDeviation(),
}
GRID = np.linspace(0, 50, 500_001)


def continuous(sf):
    return np.append(0, (GRID[1:] + GRID[:-1]) / 2), -np.diff(sf(GRID), prepend=1)


def poisson_of_exponentials(x):
    counts = np.arange(1, 30)
    return stats.poisson.pmf(counts, 2) @ special.gammaincc(counts[:, None], x)


def twenty_loans():
    nodes, weights = special.roots_hermitenorm(200)
    chances = special.ndtr((special.ndtri(0.1) - 0.2**0.5 * nodes) / 0.8**0.5)
    masses = weights @ stats.binom.pmf(np.arange(21), 20, chances[:, None])
    return np.arange(21), masses / masses.sum()


def gaussian(correlation, lines):
    return rk.CopulaPortfolio(rk.GaussianCopula(correlation=correlation), lines)


def excess(s):
    line = rk.Compound(rk.Poisson(2 * np.e), rk.Exponential(s))
    return rk.Reinsured(line, rk.Treaty(attachment=s)).ceded_by_layer


# For each method: a model at a scale, and its total's law at a scale of 1.
EXAMPLES = {
    "company": (excess, lambda: continuous(poisson_of_exponentials)),
    "finite": (
        lambda s: rk.YearTable(s * np.array([1.0, 2, 5, 9]), [6, 8, 5, 1]),
        lambda: (np.array([1, 2, 5, 9]), np.array([6, 8, 5, 1]) / 20),
    ),
    "listed": (
        lambda s: gaussian(0.0, rk.Discrete(s * np.array([[1.0, 2], [0, 4]]), [0.8, 0.2])),
        lambda: (np.array([1, 2, 5, 6]), np.array([0.64, 0.16, 0.16, 0.04])),
    ),
    "loans": (
        lambda s: gaussian(0.2, rk.Scaled(rk.Binomial(1, 0.1), s * np.ones(20))),
        twenty_loans,
    ),
    "rays": (
        lambda s: gaussian(np.eye(4), rk.Exponential(s * np.ones(4))),
        lambda: continuous(stats.gamma(4).sf),
    ),
    "erlang": (lambda s: rk.Exponential(s * np.ones(2)), lambda: continuous(stats.gamma(2).sf)),
    "lattice": (lambda s: rk.Gamma(2.5, scale=s), lambda: continuous(stats.gamma(2.5).sf)),
}


@functools.cache
def right_values(method):
    amounts, masses = EXAMPLES[method][1]()
    above = np.clip(1 - np.cumsum(masses), 0, 1)
    var = amounts[np.argmax(above <= 1 - LEVEL)]
    return {
        "VaR": var,
        "TVaR": var + masses @ np.maximum(amounts - var, 0) / (1 - LEVEL),
        "Wang": amounts[0] + np.diff(amounts) @ special.ndtr(special.ndtri(above[:-1]) + 0.5),
        "StandardDeviation": (masses @ (amounts - masses @ amounts) ** 2) ** 0.5,
    }


def cell(method, measure):
    """The methods that are asked first in a plain call and under `jit`, if not the row's own."""
    build, found = EXAMPLES[method][0], []
    rtol = tolerance_for(build(SCALE), None)

    def note(scale):
        task = ENGINE.task(build(scale), measure._question(True), rtol)
        found.append(next(ENGINE.candidates(task)).name)

    note(SCALE)
    jax.eval_shape(note, SCALE)
    plain, traced = found
    first = "yes" if plain == method else f"by `{plain}`"
    return first if traced == plain else f"{first}; under `jit` by `{traced}`"


def test_the_page_has_the_methods_own_table():
    rows = [f"| `{x}` | {' | '.join(cell(x, y) for y in MEASURES.values())} |" for x in EXAMPLES]
    assert "\n".join(rows) in PAGE.read_text(), "\n".join(rows)
    combined = {"fixed lattice", "lattice or company"}
    assert {method.name for method in ENGINE.methods} == {*EXAMPLES, *combined}


@pytest.mark.slow
@pytest.mark.parametrize("call", ["plain", "grad", "jit", "batch"])
@pytest.mark.parametrize("name", MEASURES)
@pytest.mark.parametrize("method", EXAMPLES)
def test_each_cell_is_right(method, name, call):
    build, measure, wanted = EXAMPLES[method][0], MEASURES[name], right_values(method)[name]
    # Under `jit` nothing is refined, and the fixed number of rays is too few for 1e-3 on a part.
    rtol = 1e-2 if method == "company" else 3e-3 if (method, call) == ("rays", "jit") else 1e-3

    def capital(scale):
        return rk.allocate(build(scale), measure, rtol=rtol)

    if call == "grad":
        slope = jax.grad(lambda scale: capital(scale).total)(SCALE)
        assert abs(slope / wanted - 1) < 2 * rtol
        return
    if call == "batch":
        scales = np.array([SCALE, 1.1 * SCALE])
        found = rk.value_batch(lambda x: build(x["scale"]), {"scale": scales}, measure, rtol=rtol)
    else:
        scales, found = SCALE, (jax.jit(capital) if call == "jit" else capital)(SCALE)
    assert np.all(found.ok)
    assert np.all(abs(found.total / (scales * wanted) - 1) < found.error + 1e-4)
