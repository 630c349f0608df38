import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk as rk


def draws(law, count, seed=0):
    return law.rvs(count, random_state=np.random.default_rng(seed))


def test_the_danish_tails(data_file):
    """The figures were computed with SciPy alone. McNeil (1997) fits the same 109 excesses."""
    totals = pd.read_csv(data_file("danish_fire.csv")).Total
    fit = rk.fit_severity(totals[totals > 10], rk.GeneralizedPareto, threshold=10)
    assert fit.rows == 109
    assert fit.model.shape == pytest.approx(0.49699, abs=5e-6)
    assert fit.model.scale == pytest.approx(6.9755, abs=5e-5)
    fit = rk.fit_severity(totals, rk.SingleParameterPareto, threshold=1)
    assert fit.model.shape == pytest.approx(1.270729, abs=5e-7)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e9])
def test_lognormal_estimates_and_errors_have_closed_forms(unit):
    x = draws(stats.lognorm(1.3), 400) * unit
    fit = rk.fit_severity(x, rk.Lognormal)
    mu, sigma = np.log(x).mean(), np.log(x).std()
    assert list(fit.parameters.values()) == pytest.approx([mu, sigma], rel=1e-6)
    errors = [sigma / 400**0.5, sigma / 800**0.5]
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-4)
    peak = stats.lognorm(sigma, scale=np.exp(mu)).logpdf(x).sum()
    assert fit.bic == pytest.approx(2 * np.log(400) - 2 * peak, rel=1e-10)


FAMILIES = {
    rk.Gamma: (lambda a, s: stats.gamma(a, scale=s), (2.5, 400)),
    rk.Weibull: (lambda a, s: stats.weibull_min(a, scale=s), (0.7, 900)),
    rk.Pareto: (lambda a, s: stats.lomax(a, scale=s), (2.5, 2000)),
    rk.InverseGamma: (lambda a, s: stats.invgamma(a, scale=s), (3, 2500)),
    rk.Burr: (lambda a, s, p: stats.burr12(p, a, scale=s), (1.5, 1200, 1.8)),
}


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_a_threshold_and_a_limit_for_each_claim(family):
    law, truth = FAMILIES[family]
    random = np.random.default_rng(1)
    x = draws(law(*truth), 1500)
    cuts, caps = random.choice([0, 250, 500], 1500), random.choice([2000, 5000, np.inf], 1500)
    x, cuts, caps = (each[x > cuts] for each in (np.minimum(x, caps), cuts, caps))

    def cost(logs):
        trial = law(*np.exp(logs))
        return -np.sum(np.where(x == caps, trial.logsf(x), trial.logpdf(x)) - trial.logsf(cuts))

    options = {"xatol": 1e-7, "fatol": 1e-9}
    best = optimize.minimize(cost, np.log(truth), method="Nelder-Mead", options=options)
    fit = rk.fit_severity(x, family, threshold=cuts, limits=caps)
    assert list(fit.parameters.values()) == pytest.approx(np.exp(best.x), rel=2e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    flagged = rk.fit_severity(x, family, threshold=cuts, censored=x == caps)
    # The second fit may run compiled, and so round differently.
    assert flagged.parameters == pytest.approx(fit.parameters, rel=1e-8)


def test_the_model_is_the_law_before_the_threshold():
    x = draws(stats.gamma(11, scale=1 / 3), 60_000)
    fit = rk.fit_severity(x[x > 3], rk.Gamma, threshold=3)
    assert float(fit.model.mean()) == pytest.approx(11 / 3, rel=0.01)


@pytest.mark.parametrize(
    ("law", "name"),
    [
        (stats.lognorm(1.5, scale=1e4), "Lognormal"),
        (stats.gamma(3, scale=50), "Gamma"),
        (stats.lomax(1.8, scale=10), "Pareto"),
    ],
)
def test_the_true_family_is_ranked_first(law, name):
    fit = rk.fit_severity(draws(law, 4000))
    assert fit.family == name and name in repr(fit) and name in fit._repr_html_()
    scores = [row.bic for row in fit.candidates[1:]]
    assert scores == sorted(scores) and len(scores) >= 8


def test_a_splice_finds_a_tail_that_no_family_has():
    body, tail = stats.gamma(6, scale=100), stats.genpareto(0.5, 1500, 1500)
    x = np.append(draws(body, 7200), draws(tail, 800))
    fit = rk.fit_severity(x)
    assert fit.family == "Splice"
    assert abs(fit.parameters["tail shape"] - 0.5) < 2 * fit.standard_errors["tail shape"]
    points = np.array([300, 600, 1000, 3000, 10_000])
    wanted = 0.9 * body.sf(points) + 0.1 * tail.sf(points)
    assert np.all(abs(fit.model.sf(points) - wanted) < 3 * np.sqrt(wanted * (1 - wanted) / 8000))
    # The claim at which the tail starts belongs to the body.
    densities = fit.model.pdf(x * (1 - 1e-14))
    assert fit.log_likelihood == pytest.approx(np.log(densities).sum(), rel=1e-9)


def test_a_tail_from_a_given_amount_is_scipys_fit():
    x = draws(stats.lomax(2, scale=100), 2000)
    shape, _, scale = stats.genpareto.fit(x[x > 200] - 200, floc=0)
    found = rk.fit_severity(x, tail_from=200).parameters
    assert [found["tail shape"], found["tail scale"]] == pytest.approx([shape, scale], rel=1e-3)
    assert found["tail chance"] == pytest.approx(np.mean(x > 200), rel=1e-3)


def test_no_finite_mean_is_said_with_its_remedy():
    with pytest.warns(rk.FitWarning, match="no finite mean.*cap it"):
        fit = rk.fit_severity(draws(stats.lomax(0.7), 2000))
    assert "no finite mean" in repr(fit)


def test_a_pile_at_the_largest_claim_is_taken_for_a_limit():
    with pytest.warns(rk.FitWarning, match="If that is a limit"):
        rk.fit_severity(np.minimum(draws(stats.expon(), 300), 3), rk.Exponential)


@pytest.mark.parametrize(
    ("amounts", "options", "message"),
    [
        ([1, 2, 0, 4], {}, "row 2 is 0"),
        ([1, 2, np.nan], {}, "row 2 .* is NaN"),
        ([1, -2, 3], {}, "cannot be negative"),
        ([5, 2, 7], {"threshold": 3}, "row 1 is 2, below its threshold"),
        ([5, 2, 7], {"threshold": [1, 1]}, "threshold has shape"),
        ([5, 2, 7], {"limits": 6}, "above its limit"),
        ([5, 2, 7], {"family": "lognormal"}, "such as rk.Lognormal"),
        ([5, 2, 7], {"family": rk.Uniform}, "cannot be fitted"),
        ([5, 2, 7], {"family": rk.Splice}, "No Splice fits"),
        ([5, 2, 7], {"tail_from": 100}, "claims on each side"),
        ([[1, 2], [3, 4]], {}, "one column"),
    ],
)
def test_bad_input_is_named(amounts, options, message):
    with pytest.raises(ValueError, match=message):
        rk.fit_severity(amounts, **options)
