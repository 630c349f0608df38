import equinox as eqx
import jax
import numpy as np
import pytest
from factor_examples import (
    LOADINGS,
    PAPERS,
    POWERS,
    SCALES,
    SHAPES,
    assert_gradient,
    assert_matches_draws,
    example_1,
    example_2,
    matrices,
    rows,
)
from scipy import integrate, optimize, special, stats

import jaxrisk as rk

LEVELS = np.array(PAPERS["zhou_table_1"]["columns"])
UNEQUAL = np.array([[0.9, 0.3, 0, 0], [0.2, 0, 0.1, 0], [0.5, 0, 0, 1.0]])


def quantiles_and_parts(bound, levels):
    var, parts, _ = bound._tail(levels)
    return np.asarray(var), np.asarray(parts)


def test_tables_1_and_2():
    bound = rk.GeneralLowerBound(example_1())
    np.testing.assert_allclose(
        bound.quantile(LEVELS), rows("zhou_table_1", "gLB")[0]["recomputed"], 1e-9
    )
    parts = np.asarray(bound.cte_by_line(LEVELS))[3:]
    wanted = [row["recomputed"] for row in rows("zhou_table_2", "gLB")]
    np.testing.assert_allclose(100 * parts / np.asarray(bound.cte(LEVELS))[3:, None], wanted, 1e-9)
    found = quantiles_and_parts(rk.CommonFactorLowerBound(example_1()), LEVELS)[0]
    np.testing.assert_allclose(found, rows("zhou_table_1", "aLB")[0]["recomputed"], 1e-9)


def test_tables_3_to_6():
    levels = np.array(PAPERS["zhou_table_3"]["columns"])
    found = quantiles_and_parts(rk.GeneralLowerBound(example_2()), levels)[0]
    np.testing.assert_allclose(found, rows("zhou_table_3", "CgLB")[0]["recomputed"], 1e-8)
    for row in rows("zhou_tables_4_to_6", "CgLB"):
        bound = rk.GeneralLowerBound(example_2(row["triggers"]))
        parts = np.asarray(bound.cte_by_line(np.full(6, row["level"])))[0]
        np.testing.assert_allclose(100 * parts / parts.sum(), row["recomputed"], 1e-8)


def test_the_cte_on_the_atom_at_zero_is_the_mean_of_a_loss():
    chances = (0.5, 0.1, 0.5, 0.02)
    means = sum(p * SCALES * special.poch(a @ SHAPES, 1 / POWERS) for a, p in matrices(chances))
    some = 1 - next(matrices(chances))[1]
    levels = np.array([0.01, 0.5, 0.8, 1 - some, 0.7, 0.6])
    var, cte, tvar = rk.GeneralLowerBound(example_2())._tail(levels)
    assert not np.any(var)
    np.testing.assert_allclose(cte, np.tile(means / some, (6, 1)), 1e-11)
    np.testing.assert_allclose(tvar, means / (1 - levels[:, None]), 1e-11)
    np.testing.assert_allclose(example_2().mean(), means, 1e-12)


def random_parameters(seed):
    random = np.random.default_rng(seed)
    return (
        np.exp(random.uniform(-3, 3, 4)),
        np.exp(random.normal(size=3)),
        random.uniform(0.4, 5, 3),
    )


@pytest.mark.parametrize("seed", range(4))
def test_closed_forms_on_random_models(seed):
    shapes, scales, powers = random_parameters(seed)
    model, levels = (
        example_1(shapes, scales, powers),
        np.array([0.2, 0.5, 0.7, 0.9, 0.999, 1 - 1e-9]),
    )
    exponents, sums, tails = 1 / powers, LOADINGS @ shapes, 1 - levels[:, None]

    at = stats.gamma.isf(tails, sums)
    var, parts = quantiles_and_parts(rk.ComonotonicUpperBound(model), levels)
    np.testing.assert_allclose(var, at**exponents @ scales, 1e-10)
    above = scales * special.poch(sums, exponents) * stats.gamma.sf(at, sums + exponents)
    np.testing.assert_allclose(parts, above / tails, 1e-10)

    def given(y, k):
        def loss(u):
            return (y + stats.gamma.isf(u, shapes[k + 1])) ** exponents[k]

        return scales[k] * integrate.tanhsinh(loss, 0, 1, rtol=1e-12, minlevel=5).integral

    common = stats.gamma.isf(1 - levels, shapes[0])
    var, parts = quantiles_and_parts(rk.CommonFactorLowerBound(model), levels)
    np.testing.assert_allclose(var, [sum(given(y, k) for k in range(3)) for y in common], 1e-7)

    # Given their sum, the common factor's share of a line's factors is beta.
    def beyond(x):
        share = stats.beta.sf(common[3] / x, shapes[0], shapes[1])
        return x ** exponents[0] * share * stats.gamma.pdf(x, sums[0])

    wanted = scales[0] * integrate.quad(beyond, common[3], common[3] + 300, epsrel=1e-11)[0] / 0.1
    assert parts[3, 0] == pytest.approx(wanted, rel=1e-7)


def test_cdf_inverts_the_quantile_and_handles_the_ends():
    bound = rk.GeneralLowerBound(example_1())
    amounts = bound.quantile(np.array([1e-12, 0.3, 0.99, 1 - 2.0**-40, 0.0, 1.0]))
    np.testing.assert_allclose(bound.cdf(amounts), [1e-12, 0.3, 0.99, 1, 0, 1], 1e-10)
    assert bound.sf(amounts)[3] == pytest.approx(2.0**-40, rel=1e-10)
    assert list(amounts[4:]) == [0, np.inf]
    found = bound.sf(np.array([-1.0, 0.0, 1e300, np.inf, np.nan, 1e-300]))
    np.testing.assert_array_equal(found, [1, 1, 0, 0, np.nan, 1])


def unequal_model():
    return rk.GammaFactors(LOADINGS, SHAPES, SCALES, POWERS, own_triggers=UNEQUAL)


@pytest.mark.slow
def test_upper_bound_with_lines_that_set_in_at_different_levels():
    def quantile(level, k):
        shared, own = UNEQUAL[k, 0], UNEQUAL[k, k + 1]
        weights = [shared * own, shared * (1 - own), (1 - shared) * own]
        if sum(weights) <= 1 - level:
            return 0.0
        gap = lambda y: weights @ stats.gamma.sf(np.exp(y), [1, 0.9, 0.1]) - (1 - level)  # noqa: E731
        return SCALES[k] * np.exp(optimize.brentq(gap, -600, 5, xtol=1e-14) / POWERS[k])

    var, parts = quantiles_and_parts(rk.ComonotonicUpperBound(unequal_model()), LEVELS)
    wanted = [sum(quantile(level, k) for k in range(3)) for level in LEVELS]
    np.testing.assert_allclose(var, wanted, 1e-10)
    assert parts[0, 1] == pytest.approx(float(unequal_model().mean()[1]) / 0.95, rel=1e-10)
    assert parts[2, 2] == pytest.approx(4 * integrate.quad(quantile, 0.75, 1, args=2)[0], rel=1e-7)


BOUNDS = {
    "gLB": lambda: rk.GeneralLowerBound(example_1()),
    "aLB": lambda: rk.CommonFactorLowerBound(example_1()),
    "upper": lambda: rk.ComonotonicUpperBound(example_1()),
    "CgLB": lambda: rk.GeneralLowerBound(example_2((0.5, 0.5, 0.5, 0.3))),
    "upper with triggers": lambda: rk.ComonotonicUpperBound(unequal_model()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BOUNDS)
def test_lattice_and_draws_agree_with_the_closed_forms(name):
    bound, rtol = BOUNDS[name](), 1e-3 if "triggers" in name else 1e-4
    var, parts = quantiles_and_parts(bound, LEVELS)
    capital = rk.allocate(bound, rk.TVaR(0.95), rtol=rtol)
    np.testing.assert_allclose(capital.by_line, parts[3], float(capital.error))
    assert_matches_draws(bound, var[3], parts[3], 50_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", BOUNDS)
def test_gradients_of_the_closed_forms(name):
    def value(bound):
        var, parts, _ = bound._tail(0.95)
        return var + parts @ np.array([1.0, -2.0, 3.0])

    bound = BOUNDS[name]()
    if "triggers" in name:
        bound = eqx.tree_at(lambda b: b.model.own_triggers, bound, jax.numpy.array(0.9 * UNEQUAL))
    assert_gradient(jax.jit(value), bound, step=1e-5, rtol=1e-6)


@pytest.mark.slow
def test_a_bound_nests_in_a_portfolio_with_stand_alone_capital():
    bound = rk.GeneralLowerBound(example_1())
    book = rk.Portfolio({"bound": bound, "fee": rk.Constant(2.0)})
    capital = rk.allocate(book, rk.TVaR(0.95), rk.Proportional(), rtol=1e-4)
    # Comonotone lines do not diversify, so each gets its stand-alone capital.
    np.testing.assert_allclose(capital.by_line, [*bound.cte_by_line(LEVELS)[3], 2.0], 1e-4)
    assert capital.names[0] == "bound.0"


@pytest.mark.slow
def test_too_many_matrices_to_list_go_through_the_lattice():
    loadings = np.column_stack([np.ones(8), np.eye(8)])
    model = rk.GammaFactors(loadings, 0.7, np.linspace(1, 2, 8), 1.5, own_triggers=0.4)
    bound = rk.GeneralLowerBound(model)
    with pytest.raises(ValueError, match="too many for the closed forms"):
        bound.quantile(0.9)
    capital = rk.allocate(bound, rk.CTE(threshold=12.0), rtol=1e-3)
    assert_matches_draws(bound, 12.0, capital.by_line, 1_000_000)


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="must be a GammaFactors"):
        rk.GeneralLowerBound(rk.Exponential(1.0))
    with pytest.raises(ValueError, match="no factor is sure to be common"):
        rk.CommonFactorLowerBound(example_2())
    with pytest.raises(ValueError, match=r"write 0\.995"):
        rk.GeneralLowerBound(example_1()).cte(99.5)
    with pytest.raises(ValueError, match="needs a GammaFactors"):
        rk.compare_bounds(rk.Exponential(1.0), 0.9)
    broken = eqx.tree_at(lambda b: b.model.scales, BOUNDS["gLB"](), -jax.numpy.ones(3))
    with pytest.raises(ValueError, match=r"scales\[0\] must be positive"):
        broken.quantile(LEVELS)
    assert not jax.jit(lambda bound: bound._is_valid())(broken)
