import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk as rk


def test_poisson_counts_with_exposures():
    fit = rk.fit_count([11, 19, 32, 38, 50], exposures=[1, 2, 3, 4, 5])
    assert (fit.family, float(fit.model.rate), fit.notes) == ("Poisson", 10, ())
    assert fit.standard_errors["rate"] == pytest.approx(150**0.5 / 15)


def test_a_negative_binomial_is_chosen_and_matches_a_direct_search():
    random = np.random.default_rng(0)
    sizes = random.uniform(1, 3, 40)
    counts = random.poisson(30 * sizes * random.gamma(9, 1 / 9, 40))

    def cost(logs):
        rate, cv = np.exp(logs)
        return -stats.nbinom.logpmf(counts, cv**-2, 1 / (1 + rate * sizes * cv**2)).sum()

    best = optimize.minimize(cost, [3, -1], method="Nelder-Mead", options={"xatol": 1e-8})
    fit = rk.fit_count(counts, exposures=sizes)
    assert fit.family == "NegativeBinomial"
    assert list(fit.parameters.values()) == pytest.approx(np.exp(best.x), rel=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun)


def test_the_other_families():
    counts = np.random.default_rng(0).binomial(12, 0.6, 300)
    peaks = {n: stats.binom.logpmf(counts, n, counts.mean() / n).sum() for n in range(12, 60)}
    assert rk.fit_count(counts, rk.Binomial).parameters["n"] == max(peaks, key=peaks.get)
    assert rk.fit_count(counts, rk.Geometric).model.beta == pytest.approx(counts.mean())
    assert rk.fit_count(counts, rk.NegativeBinomial).model.mixing_cv == 0
    with pytest.warns(rk.FitWarning, match="vary too much"):
        rk.fit_count([0, 20, 1, 30, 2], rk.Binomial)


def test_a_trend_is_remarked_unless_exposure_explains_it():
    growth = 1.1 ** np.arange(15)
    counts = np.round(400 * growth)
    assert "rise by about 10.0% a year" in rk.fit_count(counts).notes[0]
    assert not rk.fit_count(counts, exposures=growth).notes


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ([1, 2.5], {}, "row 1 is 2.5"),
        ([0, 0], {}, "no claim in any year"),
        ([], {}, "list of numbers"),
        ([1, 2], {"exposures": [1]}, "2 counts, but 1 exposures"),
        ([1, 2], {"exposures": [1, 0]}, "must be positive"),
        ([1, 2], {"family": rk.Gamma}, "family must be"),
    ],
)
def test_bad_input_is_named(counts, options, message):
    with pytest.raises(ValueError, match=message):
        rk.fit_count(counts, **options)
