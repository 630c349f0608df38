"""`Scaled` and `Inflated` of whole models. A TVaR is homogeneous, which gives the right answers."""

import jax
import numpy as np
import pytest

import jaxrisk as rk

TVAR = rk.TVaR(0.99)
RATES, LOSSES = [0.5, 0.02], np.array([[3.0, 1.0], [80.0, 45.0]])


def events(factor=1.0):
    return rk.event_table(RATES, LOSSES * factor, names=["home", "shops"])


def line():
    return rk.Compound(rk.Poisson(2), rk.Gamma(2.5, scale=1))


def years():
    return rk.YearTable([[5, -2], [7, 33], [15, 13], [26, 19]])


def slow(build):
    return pytest.param(build, marks=pytest.mark.slow)


def test_an_inflated_event_table_is_the_table_of_inflated_events():
    model = rk.Inflated(events(), 0.05)
    assert isinstance(model, rk.Inflated) and not isinstance(model, rk.Scaled | rk.Severity)
    assert model.names == ("home", "shops") and model.rate == 0.05
    assert rk.allocate(model, rk.Mean()).total == pytest.approx(4.725, rel=1e-12)
    each = rk.allocate(rk.Scaled(events(), [2, 3]), TVAR)
    np.testing.assert_allclose(each.by_line, rk.allocate(events([2, 3]), TVAR).by_line, rtol=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        years,
        slow(lambda: rk.Normal(1, 2)),
        slow(lambda: rk.Shifted(line(), -3)),
        slow(lambda: rk.Portfolio([rk.Inflated(line(), 0.1), rk.Discrete([0, 4], [0.9, 0.1])])),
        slow(lambda: rk.event_table(RATES, LOSSES, sds=[2, 30], exposures=[20, 400])),
        slow(lambda: rk.MultiCompound(rk.Multinomial(rk.Poisson(2), [0.3, 0.7]), rk.Constant(1))),
        slow(lambda: rk.MixedGamma([[1, 2], [3, 1]], [1, 2], [0.4, 0.6])),
        slow(lambda: rk.GeneralLowerBound(rk.GammaFactors([[1, 1], [1, 0]], 1.5, [1, 2], 2))),
        slow(lambda: rk.Sarmanov(rk.Exponential([1, 2]), 0.8)),
        slow(
            lambda: rk.Apportioned(
                rk.Exponential(1), [[[1, 0]], [[0.5, 0.5]]], [[1], [1]], thresholds=[5]
            )
        ),
        slow(lambda: rk.CopulaPortfolio(rk.ClaytonCopula(1), rk.Exponential([1, 2]))),
        slow(
            lambda: rk.Conditional(
                lambda n: rk.Compound(rk.Poisson(n), rk.Exponential(1)), rk.Empirical([1, 3])
            )
        ),
    ],
)
def test_capital_scales_with_the_model(build):
    plain, scaled = (rk.allocate(m, TVAR, rtol=1e-5) for m in (build(), rk.Scaled(build(), 2.5)))
    np.testing.assert_allclose(scaled.by_line, 2.5 * plain.by_line, rtol=2e-5)


def test_the_rate_has_a_gradient_and_a_label():
    def capital(model):
        return rk.allocate(model, TVAR).total

    model = rk.Inflated(years(), 0.05)
    assert jax.grad(capital)(model).rate == pytest.approx(45.0, rel=1e-12)
    assert jax.jit(capital)(rk.with_parameters(model, {"rate": 0.2})) == pytest.approx(54.0)
    assert np.isnan(jax.jit(lambda rate: capital(rk.Inflated(years(), rate)))(-2.0))


def test_vector_parameters_still_stand_for_independent_lines():
    model = rk.Scaled(line(), [1.0, 2.0])
    np.testing.assert_allclose(rk.allocate(model, rk.Mean()).by_line, [5, 10], rtol=1e-12)
    assert model.sample(jax.random.key(0), 3).shape == (3, 2)
    assert rk.CopulaPortfolio(rk.FGMCopula(0.5), model).names == ("line_0", "line_1")


def test_a_treaty_sees_the_inflated_events():
    layer = rk.Treaty(attachment=100, limit=50, per_event=True)
    ceded = rk.Reinsured(rk.Inflated(events(), 0.05), layer).ceded
    assert rk.allocate(ceded, rk.Mean()).total == pytest.approx(0.02 * 31.25, rel=1e-10)


def test_a_model_file_keeps_the_rate(tmp_path):
    rk.save(rk.Inflated(events(), 0.05), path := tmp_path / "model.toml")
    loaded = rk.load(path)
    assert 'type = "Inflated"' in path.read_text() and isinstance(loaded, rk.Inflated)
    assert loaded.rate == 0.05 and loaded.names == ("home", "shops")


@pytest.mark.slow
def test_the_largest_event_is_inflated():
    found = rk.largest_event(rk.Inflated(events(), 0.05)).quantile(0.99)
    assert found == pytest.approx(125 * 1.05, rel=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rk.Inflated(events(), -5), "^Inflated: rate must be .* write -0.05"),
        (lambda: rk.Scaled(events(), [1, 2, 3]), "one for each of the 2 lines"),
        (lambda: rk.Scaled(rk.Apportioned(rk.Exponential(1), [0.5, 0.5]), [1, 2]), "share a total"),
        (lambda: rk.Scaled(5, 2), "^Scaled: severity must be a claim size"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
