import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from jaxrisk.fit.expectation import gamma_tail
from jaxrisk.fit.mixtures import fit_mixed_erlang, fit_mixed_gamma
from jaxrisk.fit.result import FitWarning

pytestmark = pytest.mark.filterwarnings("error::jaxrisk.fit.result.FitWarning")

SHAPES = np.array([[1.5, 4.0, 0.7], [9.0, 1.2, 3.0], [20.0, 15.0, 6.0]])
SCALES = np.array([2.0, 50.0, 0.3])
WEIGHTS = np.array([0.5, 0.3, 0.2])


def known_losses(seed, rows=4000):
    random = np.random.default_rng(seed)
    return random.gamma(SHAPES[random.choice(3, rows, p=WEIGHTS)]) * SCALES


def likelihood_by_scipy(model, amounts, censored=False):
    shapes, scales, weights, zero = model._components
    law, x = stats.gamma(shapes, scale=scales), np.asarray(amounts)[:, None]
    positive = np.where(np.broadcast_to(censored, x[:, 0].shape)[:, None], law.sf(x), law.pdf(x))
    positive = np.where(x == 0, 0.0, positive)
    return np.log(np.where(x == 0, zero, (1 - zero) * positive).prod(axis=2) @ weights).sum()


def assert_never_falls(fit):
    assert len(fit.history) > 2
    assert np.diff(fit.history).min() > -1e-8
    assert fit.history[-1] == fit.log_likelihood


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), 2])
def test_recovers_a_known_model(seed):
    data = known_losses(seed)
    fit = fit_mixed_gamma(data, max_components=8)
    order = np.argsort(fit.model.shapes[:, 0])
    assert (fit.components, fit.converged, fit.notes) == (3, True, ())
    np.testing.assert_allclose(np.asarray(fit.model.shapes)[order], SHAPES, rtol=0.12)
    np.testing.assert_allclose(fit.model.scales, SCALES, rtol=0.1)
    np.testing.assert_allclose(np.asarray(fit.model.weights)[order], WEIGHTS, atol=0.025)
    np.testing.assert_allclose(fit.model.mean(), data.mean(axis=0), rtol=1e-10)
    assert fit.log_likelihood == pytest.approx(likelihood_by_scipy(fit.model, data), rel=1e-11)
    assert fit.bic == pytest.approx(14 * np.log(4000) - 2 * fit.log_likelihood)
    assert fit.bic == min(row.bic for row in fit.bic_table)
    assert [row.components for row in fit.bic_table] == list(range(1, 9))
    assert "<- chosen" in repr(fit)
    assert_never_falls(fit)


def test_one_component_is_the_gamma_estimate():
    data = np.random.default_rng(1).gamma(0.3, 7.0, 500)
    shape, _, scale = stats.gamma.fit(data, floc=0)
    model = fit_mixed_gamma(data, 1).model
    np.testing.assert_allclose([model.shapes[0, 0], model.scales[0]], [shape, scale], rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_units_do_not_matter(unit):
    data = known_losses(0, 600)
    plain, scaled = fit_mixed_gamma(data, 3).model, fit_mixed_gamma(data * unit, 3).model
    np.testing.assert_allclose(scaled.shapes, plain.shapes, rtol=1e-6)
    np.testing.assert_allclose(scaled.scales, plain.scales * unit, rtol=1e-6)


def test_zeros_keep_their_frequencies_and_a_line_may_never_claim():
    data = known_losses(3)
    data[np.random.default_rng(0).random(len(data)) < 0.4, 0] = 0
    data[:, 2] = 0
    fit = fit_mixed_gamma(dict(zip("abc", data.T, strict=True)), 3)
    assert fit.model.names == ("a", "b", "c")
    np.testing.assert_allclose(fit.model.weights @ fit.model.zero, (data == 0).mean(axis=0))
    np.testing.assert_allclose(fit.model.mean(), data.mean(axis=0), rtol=1e-10)
    assert fit.log_likelihood == pytest.approx(likelihood_by_scipy(fit.model, data), rel=1e-11)
    assert_never_falls(fit)


def test_censored_fit_is_the_maximum_of_the_likelihood():
    random = np.random.default_rng(2)
    limits = random.choice([8.0, 15.0, np.inf], 1500)
    data = np.minimum(random.gamma(2.5, 4.0, 1500), limits)
    censored = data == limits

    def loss(logs):
        law = stats.gamma(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -np.where(censored, law.logsf(data), law.logpdf(data)).sum()

    best = optimize.minimize(loss, [1.0, 1.0], method="Nelder-Mead", tol=1e-9)
    for how in ({"limits": limits}, {"censored": censored}):
        fit = fit_mixed_gamma(data, 1, tolerance=1e-12, **how)
        found = [fit.model.shapes[0, 0], fit.model.scales[0]]
        np.testing.assert_allclose(found, np.exp(best.x), rtol=1e-6)
        assert fit.log_likelihood == pytest.approx(-best.fun, rel=1e-11)
        assert_never_falls(fit)
    assert "tail reaches" in repr(fit_mixed_gamma(np.minimum(data, 8.0), 1, limits=8.0))


def test_censored_cells_against_mpmath():
    cases = [(0.02, 1e-6), (0.02, 3), (0.5, 1e-9), (1, 800), (3, 0.01), (50, 1), (50, 50)]
    cases += [(50, 500), (2000, 2000), (2000, 2e4), (2, 1e5)]
    shapes, bounds = np.array(cases).T
    found = np.array(jax.jit(gamma_tail)(shapes, np.log(bounds))).T
    for (shape, bound), values in zip(cases, found, strict=True):

        def log_tail(a, u=bound):
            return mpmath.log(mpmath.gammainc(a, u, mpmath.inf))

        with mpmath.workdps(30):
            a = mpmath.mpf(shape)
            mean = mpmath.exp(log_tail(a + 1) - log_tail(a))
            exact = [log_tail(a) - mpmath.loggamma(a), mpmath.diff(log_tail, a), mean]
        np.testing.assert_allclose(values, np.array(exact, float), rtol=1e-9, atol=1e-9)


@pytest.mark.slow
def test_mixed_erlang_recovers_whole_shapes_and_a_mass_at_zero():
    random = np.random.default_rng(0)
    data = 3 * random.gamma(np.array([0, 2, 7, 20])[random.choice(4, 4000, p=[0.2, 0.4, 0.2, 0.2])])
    fit = fit_mixed_erlang(pd.Series(data, name="fire"), max_components=5)
    weights = np.asarray(fit.model.weights)
    # Maximising this sample's likelihood directly also prefers a shape of 19 to the true 20.
    assert list(np.flatnonzero(weights) + 1) == [2, 7, 19]
    assert fit.log_likelihood == pytest.approx(-14812.6945, abs=1e-3)
    assert fit.model.zero == pytest.approx(np.mean(data == 0))

    def likelihood(shapes, scale, weights, zero):
        density = stats.gamma.pdf(data[data > 0, None], shapes, scale=scale) @ weights
        return np.log(density).sum() + np.sum(data == 0) * np.log(zero)

    assert fit.log_likelihood > likelihood([2, 7, 20], 3, [0.4, 0.2, 0.2], 0.2)
    shapes = np.arange(1, len(weights) + 1)
    direct = likelihood(shapes, 1 / float(fit.model.rate), weights, float(fit.model.zero))
    assert fit.log_likelihood == pytest.approx(float(direct), rel=1e-11)
    assert_never_falls(fit)


def test_mixed_erlang_of_several_lines_has_whole_shapes():
    data = known_losses(0, 600)
    fit = fit_mixed_erlang(data, 3)
    assert np.all(np.asarray(fit.model.shapes) % 1 == 0)
    np.testing.assert_allclose(fit.model.mean(), data.mean(axis=0), rtol=1e-10)
    assert_never_falls(fit)


def test_doubtful_fits_warn():
    with pytest.warns(FitWarning, match="not converged"):
        assert not fit_mixed_gamma(known_losses(0, 600), 6, max_iterations=1).converged
    with pytest.warns(FitWarning, match="spikes"):
        fit_mixed_gamma([1.0, 2.0, 5.0] * 20)
    assert "larger max_components" in repr(fit_mixed_gamma(known_losses(0, 600), max_components=2))


def test_progress_shows_only_when_asked_away_from_a_terminal(capsys):
    fit_mixed_gamma(known_losses(0, 100), 1)
    assert not capsys.readouterr().err
    fit_mixed_gamma(known_losses(0, 100), 1, progress=True)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"a": [1, 2, np.nan]}, {}, "row 2 of column 'a' is NaN"),
        ([[1, 2], [3, -4]], {}, "row 1 of column 'line_1' is -4"),
        ([[1, 2], [3, "n/a"]], {}, "row 1 of column 'line_1' is 'n/a'"),
        ([1, None, 2], {}, "row 1 .* is None"),
        ([1, np.inf], {}, "row 1 .* is inf"),
        (np.ma.array([1.0, 2.0], mask=[0, 1]), {}, "row 1 .* is NaN"),
        (pd.DataFrame({"day": pd.date_range("2020", periods=2)}), {}, "'day'.*not a number"),
        (pd.DataFrame({"a": pd.array([1, None], "Int64")}), {}, "row 1 of column 'a'"),
        (pd.DataFrame([[1, 2], [3, 4]], columns=["a", "a"]), {}, "Two columns"),
        ({"a": [1, 2], "b": [1]}, {}, "equally long"),
        ([], {}, "at least 2 rows"),
        ("losses.csv", {}, "data must be"),
        (np.ones((3, 1000)), {}, "transpose"),
        ([0, 0], {}, "Every amount"),
        ([1, 2], {"limits": [-99, 5]}, "inf for none"),
        ([1, 9], {"limits": 5}, "above its limit"),
        ([5, 5], {"limits": 5}, "Every loss .* is censored"),
        ([0, 5], {"censored": [True, False]}, "zero cannot be censored"),
        ([1, 5], {"censored": [0, 5]}, "limits="),
        ([[1, 2], [3, 4], [5, 6]], {"censored": [0, 0, 1]}, "Name the column"),
        ({"a": [1, 2]}, {"limits": {"b": 3}}, "names 'b'"),
        (pd.Series([1, 2]), {"censored": pd.Series([1, 0], [1, 0])}, "row labels"),
        ([1, 2], {"components": 2.5}, "whole number"),
        ([1, 2], {"components": 3}, "distinct rows"),
        ([1, 2], {"max_components": 10**6}, "from 1 to 200"),
        ([1, 2], {"tolerance": -1}, "tolerance"),
    ],
)
def test_bad_input_is_refused_with_its_place(data, options, message):
    with pytest.raises(ValueError, match=message):
        fit_mixed_gamma(data, **options)


@pytest.mark.slow
def test_furman_section_5_2_from_end_to_end():
    correlations = [[1, 0.5, 0.25], [0.5, 1, -0.5], [0.25, -0.5, 1]]
    normals = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlations, 4000)
    laws = [
        stats.lomax(3, scale=200),
        stats.lognorm(1, scale=np.exp(4.1)),
        stats.gamma(2, scale=50),
    ]
    data = np.stack([law.ppf(stats.norm.cdf(z)) for law, z in zip(laws, normals.T, strict=True)], 1)
    fit = fit_mixed_gamma(data)
    assert_never_falls(fit)
    totals = data.sum(axis=1)
    shares, tail = data / totals[:, None], totals > np.quantile(totals, 0.95)
    np.testing.assert_allclose(fit.model.shares().mean(), shares.mean(axis=0), atol=0.01)
    capital = rk.allocate(fit.model, rk.CTE(0.95))
    assert np.all(abs(capital.by_line - data[tail].mean(axis=0)) < 3 * stats.sem(data[tail]))
    assert capital.total == pytest.approx(totals[tail].mean(), rel=0.02)


@pytest.mark.slow
def test_danish_fire_gives_an_annual_allocation(data_file):
    fires = pd.read_csv(data_file("danish_fire.csv"))[["Building", "Contents", "Profits"]]
    fit = fit_mixed_gamma(fires)
    assert_never_falls(fit)
    np.testing.assert_allclose(fit.model.mean(), fires.mean(), rtol=1e-9)
    np.testing.assert_allclose(fit.model.weights @ fit.model.zero, (fires == 0).mean(), rtol=1e-9)
    # The file holds only fires of a million or more, so this is a year of such fires.
    rate = len(fires) / 11
    capital = rk.allocate(rk.Compound(rk.Poisson(rate), fit.model), rk.TVaR(0.99))
    assert capital.ok
    assert capital.names == tuple(fires)
    random = np.random.default_rng(0)
    counts = random.poisson(rate, 40_000)
    drawn = fires.to_numpy()[random.integers(len(fires), size=counts.sum())]
    years = np.add.reduceat(drawn, np.cumsum(counts) - counts)
    worst = years[np.argsort(years.sum(axis=1))[-400:]]
    np.testing.assert_allclose(capital.by_line, worst.mean(axis=0), rtol=0.05)


@pytest.mark.slow
def test_loss_and_expense_fit_with_their_censoring(data_file):
    table = pd.read_csv(data_file("loss_alae.tsv"), sep="\t")
    claims = table[["loss", "alae"]]
    fit = fit_mixed_gamma(claims, limits={"loss": table.limit.where(table.limit > 0, np.inf)})
    censored = np.stack([table.censored == 1, np.zeros(len(table), bool)], axis=1)
    direct = likelihood_by_scipy(fit.model, claims, censored)
    assert fit.log_likelihood == pytest.approx(direct, rel=1e-11)
    assert fit.converged
    assert fit.model.mean()[0] > 1.05 * claims.loss.mean()
    assert fit.model.mean()[1] == pytest.approx(claims.alae.mean(), rel=1e-9)
    assert_never_falls(fit)
