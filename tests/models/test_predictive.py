"""Parameter risk: a fit's covariance and draws, and the model that holds them."""

import functools

import jax
import numpy as np
import pytest
from books import close
from scipy import optimize, special, stats

import jaxrisk as rk
from jaxrisk.cli.main import main
from jaxrisk.models.parameter_sets import parameter_sets

LINE = rk.Compound(rk.Poisson(10), rk.Exponential(2))
SCORES = np.linspace(-7, 7, 141)
WEIGHTS = stats.norm.pdf(SCORES) / stats.norm.pdf(SCORES).sum()


def unsure(**options):
    return rk.Predictive(LINE, ["count.rate", "severity.scale"], [0.2, 0.1], **options)


def true_tvar(level=0.995):
    """Given the number of claims and their scale, the total is gamma."""
    counts, scales = np.arange(1, 120)[:, None], 2 * np.exp(0.1 * SCORES)
    chances = stats.poisson.pmf(counts, 10 * np.exp(0.2 * SCORES)) @ WEIGHTS

    def above(x, order):
        tails = (counts * scales) ** order * special.gammaincc(counts + order, x / scales)
        return chances @ tails @ WEIGHTS

    return above(optimize.brentq(lambda x: above(x, 0) - (1 - level), 1, 500), 1) / (1 - level)


def fitted_line():
    """Its rate has a relative error of 0.2, and its scale one of 0.1."""
    count, amounts = rk.fit_count([10, 15], rk.Poisson, exposures=[1, 1.5]), np.linspace(1, 3, 100)
    return rk.Compound(count.model, rk.fit_severity(amounts, rk.Exponential).model)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 12, 40])
def test_the_sets_have_the_normal_moments(size):
    correlation = 0.4 + 0.6 * np.eye(size)
    scores, weights = parameter_sets(size, tuple(map(tuple, correlation)), 128, (1.0,) * size)
    close(weights @ scores, np.zeros(size), atol=1e-12)
    close(scores.T * weights @ scores, correlation, rtol=1e-4)
    close(weights @ scores**3, np.zeros(size), atol=1e-12)
    if size < 4:  # A grid has the fourth too.
        close(weights @ scores**4, np.full(size, 3), rtol=1e-3)


def test_saved_models_keep_their_sets():
    close(parameter_sets(6, None, 128, None).scores[0, :2], [-1.69617334, 1.40831995])


def test_capital_and_a_model_file(tmp_path):
    rk.save(rk.predictive(fitted_line()), tmp_path / "m.toml")
    found = rk.allocate(rk.load(tmp_path / "m.toml"), rk.TVaR(0.995), rtol=1e-6)
    close(found.total, true_tvar(), rtol=1e-4)
    assert found.ok and "Parameter risk" in found.note


@pytest.mark.slow
def test_many_parameters_that_outweigh_the_year():
    """Five factors on a fixed amount make it lognormal."""
    amount, errors = rk.Gamma(1e4, scale=1e-4), np.array([0.1, 0.2, 0.05, 0.15, 0.1])
    for _ in errors:
        amount = rk.Scaled(amount, 1.0)
    labels, sigma = ["severity." * depth + "factor" for depth in range(5)], np.linalg.norm(errors)
    wanted = np.exp(sigma**2 / 2) * stats.norm.sf(stats.norm.isf(0.005) - sigma) / 0.005
    close(rk.allocate(rk.Predictive(amount, labels, errors), rk.TVaR(0.995)).total, wanted, 0.01)


def test_a_fit_gives_its_covariance_and_draws():
    logs = np.random.default_rng(0).normal(2, 1.5, 400)
    fit = rk.fit_severity(np.exp(logs), rk.Lognormal)
    assert fit.estimated == ("mu", "sigma")
    close(fit.covariance, np.diag([1, 0.5]) * logs.var() / 400, rtol=1e-5, atol=1e-8)
    draws = fit.draws(50_000, seed=1)
    close(np.cov(list(draws.values())), fit.covariance, rtol=0.03, atol=1e-4)
    assert fit.draws(3)["mu"][0] == fit.draws(5)["mu"][0] != draws["mu"][0]
    with pytest.raises(ValueError, match="count must be a whole number"):
        fit.draws(10**12)


def test_drawn_weights_sum_to_one(tmp_path):
    (path := tmp_path / "c.csv").write_text("Paid\n" + "100\n" * 30 + "500\n" * 10)
    fit = rk.fit_losses(rk.read_losses(path), claims_per_year=5)
    close(sum(fit.draws(5).values()), np.ones(5))
    close(fit.covariance, np.array([[1, -1], [-1, 1]]) * 0.75 * 0.25 / 40)


def test_lines_are_mixed_apart_unless_they_share_a_law():
    line, other = fitted_line(), rk.Compound(rk.fit_count([3, 4]).model, rk.Constant(1))
    book = rk.predictive(rk.Portfolio({"a": line, "b": other, "c": LINE}))
    assert [type(book[name]) for name in "abc"] == [rk.Predictive, rk.Predictive, rk.Compound]
    twice = {"a": line, "b": rk.Compound(rk.Poisson(10), line.severity)}
    shared = rk.predictive(rk.Portfolio(twice))
    # The second moment of the total, given the scale s, is s^2 (2 (r + 10) + (r + 10)^2).
    rates, scale = 10 * np.exp(0.2 * SCORES) + 10, 2 * np.exp(0.1 * SCORES)
    mean = (WEIGHTS @ rates) * (WEIGHTS @ scale)
    second = (WEIGHTS @ scale**2) * (WEIGHTS @ (2 * rates + rates**2))
    close(rk.aggregate(shared).std(), np.sqrt(second - mean**2), rtol=1e-4)
    with pytest.raises(ValueError, match="share one fitted law"):
        rk.predictive(rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), twice))
    with pytest.raises(ValueError, match="holds no fitted law"):
        rk.predictive(book)


def test_a_tail_that_may_have_no_mean_is_warned_of():
    size = rk.fit_severity(stats.lomax(1.5).ppf((np.arange(80) + 0.5) / 80), rk.Pareto).model
    with pytest.warns(UserWarning, match="tail index as low as"):
        rk.predictive(rk.Compound(rk.Poisson(3), size))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: rk.Predictive(LINE, ["count.rte"], [0.1]), "Did you mean 'count.rate'"),
        (lambda: rk.Predictive(LINE, ["count.rate"], [0.1, 0.2]), "has shape"),
        (lambda: rk.Predictive(LINE, ["count.rate"] * 2, [0.1, 0.2]), "different parameters"),
        (lambda: rk.Predictive(LINE, ["count.rate"], [-1]), "standard_errors"),
        (lambda: unsure(correlation=[[1, 2], [2, 1]]), "correlation matrix of 2 rows"),
        (lambda: unsure(sets=10**9), "sets must be"),
        (lambda: rk.Predictive(rk.Binomial(5, 0.9), ["p"], [0.2]), "invalid model: Binomial: p"),
    ],
)
def test_mistakes(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.slow
def test_gradients_batches_and_draws():
    model, measure = unsure(sets=36), rk.TVaR(0.995)
    slopes = rk.sensitivities(model, measure, rtol=1e-5)
    scale = slopes.parameters.index("model.severity.scale")
    close(slopes.elasticity[scale], 1, rtol=1e-4)
    build = functools.partial(rk.with_parameters, model)
    batch = rk.value_batch(build, {"model.severity.scale": [2.0, 4.0]}, measure, rtol=1e-4)
    close(batch.total, true_tvar() * np.array([1, 2]), rtol=1e-3)
    mean = jax.grad(lambda m: rk.allocate(m, rk.Mean()).total)(model)
    close(mean.standard_errors, 20 * np.exp(0.025) * np.array([0.2, 0.1]), rtol=1e-4)
    close(np.mean(model.sample(jax.random.key(0), 20_000)), 20 * np.exp(0.025), rtol=0.015)


@pytest.mark.slow
def test_treaties_and_copulas_take_it(tmp_path):
    line, factors = fitted_line(), np.exp(0.1 * SCORES)
    cover = rk.predictive(rk.Reinsured(line, rk.Treaty(attachment=3)))
    wanted = 10 * np.exp(0.02) * WEIGHTS @ (2 * factors * np.exp(-1.5 / factors))
    rk.save(cover, tmp_path / "m.toml")
    close(rk.allocate(rk.load(tmp_path / "m.toml").ceded, rk.Mean()).total, wanted, rtol=1e-4)
    lines = {"a": line, "b": rk.Constant(1)}
    book = rk.predictive(rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), lines))
    close(rk.allocate(book, rk.TVaR(0.995), rtol=1e-3).total, true_tvar() + 1, rtol=1e-3)


@pytest.mark.slow
def test_the_command_writes_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.csv").write_text("Paid\n" + "\n".join(map(str, np.linspace(1, 3, 100))))
    command = "fit c.csv --years 10 --family exponential --threshold 0 --predictive"
    assert main(command.split()) == 0
    close(rk.allocate(rk.load("c.toml"), rk.Mean()).total, 20 * np.exp(0.01), rtol=1e-5)
