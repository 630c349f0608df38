"""Every measure and rule against series and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from books import GammaSeries, close, gamma_lines
from scipy import integrate, stats

import jaxrisk as rk

EXACT, MODEL = GammaSeries(), gamma_lines()
MEANS = EXACT.means_above(0)
COVARIANCE = EXACT.products_above(0) - np.outer(MEANS, MEANS)


def check(measure, parts, rule=rk.Euler(), model=MODEL, rtol=1e-6):  # noqa: B008
    capital = rk.allocate(model, measure, rule)
    assert np.all(capital.ok)
    close(capital.by_line, parts, rtol)
    close(capital.total, np.sum(parts, axis=-1), rtol)


def integral(function, top=700):
    return integrate.quad_vec(function, 0, top, epsrel=1e-9, points=[1e-6, 1e-3, 1, 30, 100])[0]


@pytest.mark.parametrize("level", [0.01, 0.5, 0.995, 1 - 1e-9])
def test_var_and_tvar(level):
    var = EXACT.quantile(level)
    check(rk.VaR(level), EXACT.means_at(var))
    check(rk.TVaR(level), EXACT.means_above(var) / (1 - level))


def test_a_vector_of_levels_spans_many_scales():
    levels = np.array([0.001, 0.3, 0.99, 1 - 1e-10])
    wanted = [EXACT.means_above(EXACT.quantile(level)) / (1 - level) for level in levels]
    check(rk.TVaR(levels), wanted)


@pytest.mark.parametrize("threshold", [-1, 0, 0.5, 40, 250])
def test_conditional_measures(threshold):
    chance = EXACT.sf(threshold) if threshold >= 0 else 1
    means = EXACT.means_above(threshold) / chance
    covariances = (EXACT.products_above(threshold) / chance - np.outer(means, means)).sum(axis=1)
    check(rk.CTE(threshold=threshold), means)
    check(rk.TailVariance(threshold=threshold), covariances)
    premium = means + 2 * covariances / covariances.sum() ** 0.5
    check(rk.TailStandardDeviation(threshold=threshold, loading=2), premium)


def test_measures_that_need_no_lattice():
    check(rk.Mean(), MEANS, rtol=1e-12)
    check(rk.StandardDeviation(), COVARIANCE.sum(axis=1) / COVARIANCE.sum() ** 0.5, rtol=1e-11)
    check(rk.Esscher(0.05), MEANS * 0.85 ** -np.array([3.5, 1.7]), rtol=1e-11)
    assert rk.allocate(MODEL, rk.Esscher(0.4)).total == np.inf


@pytest.mark.parametrize(
    ("measure", "slope"),
    [
        (rk.ProportionalHazard(0.5), lambda s: 0.5 * s**-0.5),
        (rk.Wang(0.6), lambda s: np.exp(-0.6 * stats.norm.ppf(s) - 0.18)),
        (rk.DualPower(3), lambda s: 3 * (1 - s) ** 2),
        (
            rk.Distortion(lambda s: jnp.sin(np.pi * s / 2)),
            lambda s: np.pi / 2 * np.cos(np.pi * s / 2),
        ),
    ],
)
def test_distortions(measure, slope):
    check(measure, integral(lambda x: EXACT.means_at(x) * EXACT.pdf(x) * slope(EXACT.sf(x))))


def test_any_weight_function():
    check(rk.Weighted(lambda s: s), EXACT.products_above(0).sum(axis=1) / MEANS.sum())


def test_constant_cost_of_capital():
    wanted = (MEANS + 0.1 * EXACT.means_at(EXACT.quantile(0.99))) / 1.1
    check(rk.ConstantCostOfCapital(0.1, 0.99), wanted)


@pytest.mark.parametrize(
    ("shape", "r", "wanted"),
    [
        (2.5, 0.7, 4000 / 3),
        (1.5, 0.7, 20000),
        (1.1, 1, 10000),
        (8, 0.3, 1000 / 1.4),
        (1.4, 0.7, np.inf),
    ],
)
def test_proportional_hazard_of_a_pareto_claim(shape, r, wanted):
    check(rk.ProportionalHazard(r), [wanted], model=rk.Pareto(shape, 1000))


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "r"), [(20, 0.5), (20, 0.2), (0.5, 0.7), (3000, 0.5)])
def test_a_distortion_of_a_capped_claim(limit, r):
    wanted = 10 / (3 * r - 1) * (1 - (1 + limit / 10) ** (1 - 3 * r))
    check(rk.ProportionalHazard(r), [wanted], model=rk.Layer(rk.Pareto(3, 10), limit=limit))


@pytest.mark.slow
def test_a_distortion_of_one_rare_lognormal_claim():
    model = rk.Compound(rk.Poisson(1e-9), rk.Lognormal(0, 2))
    scores = np.linspace(-12, 25, 20001)
    terms = (1e-9 * stats.norm.sf(scores)) ** 0.5 * 2 * np.exp(2 * scores)
    check(rk.ProportionalHazard(0.5), [integrate.simpson(terms, x=scores)], model=model)


def test_rules():
    var = EXACT.quantile(0.99)
    tvar, measure = EXACT.means_above(var).sum() / 0.01, rk.TVaR(0.99)
    alone = [GammaSeries(rates) for rates in ((3, 0), (0, 5))]
    own_vars = np.array([line.quantile(0.99) for line in alone])
    own_tvars = np.array([line.means_above(line.quantile(0.99)).sum() / 0.01 for line in alone])
    slopes = COVARIANCE.sum(axis=1) / COVARIANCE.sum()
    check(measure, MEANS + slopes * (tvar - MEANS.sum()), rk.Covariance())
    check(measure, tvar * own_vars / own_vars.sum(), rk.Haircut(0.99))
    check(measure, tvar * own_tvars / own_tvars.sum(), rk.Proportional())
    check(measure, tvar * EXACT.shares_above(var) / 0.01, rk.Compositional())
    check(rk.Mean(), MEANS.sum() * EXACT.shares_above(0) / (1 - EXACT.zero), rk.Compositional())
    spread = rk.diversification(MODEL, measure)
    close(spread.stand_alone, own_tvars)
    close(spread.benefit, own_tvars.sum() - tvar, 1e-5)
    assert "stand-alone" in repr(spread) and "benefit" in spread.to_pandas()


def test_furmans_identity_26():
    var = EXACT.quantile(0.95)
    ratio = rk.allocate(MODEL, rk.CTE(0.95)).shares
    composed = rk.allocate(MODEL, rk.TVaR(0.95), rk.Compositional()).shares
    mean = EXACT.means_above(var).sum() / 0.05
    covariance = EXACT.means_above(var) / 0.05 - EXACT.shares_above(var) / 0.05 * mean
    close(ratio, composed + covariance / mean)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rule", [rk.Euler(), rk.Covariance(), rk.Haircut(0.9), rk.Compositional()])
def test_allocations_add_up_scale_and_follow_the_order_of_lines(seed, rule):
    random = np.random.default_rng(seed)
    rates, shapes, unit = (
        random.uniform(1, 8, 2),
        random.uniform(0.8, 4, 2),
        10 ** random.uniform(-6, 9),
    )
    measure = rk.TVaR(random.uniform(0.5, 0.999))
    capital = rk.allocate(gamma_lines(rates, shapes), measure, rule)
    close(capital.by_line.sum(), capital.total, 1e-10)
    turned = rk.allocate(gamma_lines(rates[::-1], shapes[::-1], 3 * unit), measure, rule)
    close(turned.by_line[::-1] / unit, capital.by_line)


def pricing_example():
    return rk.Discrete([[0, 8, 10], [0, 1, 90]], [0.5, 0.25, 0.25])


def test_mildenhall_and_major():
    close(rk.allocate(pricing_example(), rk.ProportionalHazard(0.5)).total, 51.156, 1e-5)


@pytest.mark.parametrize(
    ("family", "part"),
    [
        (rk.ProportionalHazard, 5.975),
        pytest.param(rk.Wang, 6.034, marks=pytest.mark.slow),
        pytest.param(rk.DualPower, 6.225, marks=pytest.mark.slow),
        (rk.TVaR, 7.025),
    ],
)
def test_calibration_as_in_mildenhall_and_major(family, part):
    capital = rk.allocate(pricing_example(), rk.calibrate(pricing_example(), family, 51.142))
    close(capital.total, 51.142, 1e-9)
    close(capital.by_line[0], part, 0, 6e-4)


def test_calibration_refuses_a_price_out_of_reach():
    with pytest.raises(ValueError, match="nearest found is 100"):
        rk.calibrate(pricing_example(), rk.TVaR, 150)


def test_top_down_with_equal_totals_is_the_euler_allocation():
    capital = rk.allocate_top_down(MODEL, MODEL, rk.TVaR(0.95))
    close(capital.by_line, EXACT.means_above(EXACT.quantile(0.95)) / 0.05, 1e-4)


@pytest.mark.parametrize("coupling", ["comonotone", "independent"])
def test_top_down_against_a_direct_sum(coupling):
    top = GammaSeries((6.0, 1.0), (2.0, 1.0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    keep = np.abs(nodes) < 6.5
    levels, weights = stats.norm.cdf(nodes[keep]), weights[keep]
    t, s = (
        np.array([law.quantile(u) if u > law.zero else 0 for u in levels]) for law in (top, EXACT)
    )
    shares = np.array([EXACT.means_at(x) / x if x else [0, 0] for x in s])
    pairs = np.diag(weights) if coupling == "comonotone" else np.outer(weights, weights)
    pairs = pairs * np.exp(0.02 * (t[:, None] + s) / 2)
    parts, total = t @ pairs @ shares, (t @ pairs).sum() / pairs.sum()
    capital = rk.allocate_top_down(
        gamma_lines((6.0, 1.0), (2.0, 1.0)), MODEL, rk.Esscher(0.02), coupling=coupling
    )
    close(capital.by_line, total * parts / parts.sum(), 5e-4)


def test_a_function_is_read_again_when_its_globals_change():
    settings = {}

    def power(x):
        return x ** settings["power"]

    for settings["power"] in (0.5, 0.8):
        distorted = rk.allocate(rk.Exponential(1.0), rk.Distortion(power), rtol=1e-4)
        weighted = rk.allocate(rk.Exponential(1.0), rk.Weighted(power), rtol=1e-4)
        assert distorted.total == pytest.approx(1 / settings["power"], rel=1e-4)
        assert weighted.total == pytest.approx(1 + settings["power"], rel=1e-4)
