import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxrisk as rk

matplotlib.use("agg")
NAMES = ("<script>alert(1)</script>", r"_$x^$ \$ =1+1")
# Gamma lines of one scale: the total is gamma, and every share is in proportion to shape.
TOTAL = stats.gamma(5)


def book():
    return rk.Portfolio({name: rk.Gamma(k, scale=1) for name, k in zip(NAMES, (2, 3), strict=True)})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def svg_texts(source):
    return ["".join(x.itertext()) for x in ElementTree.fromstring(source).findall(".//{*}text")]


def drawn_texts(figure, path):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(path / "plot.svg")
    return svg_texts((path / "plot.svg").read_bytes())


@pytest.mark.parametrize(("draw", "curve"), [("density", TOTAL.pdf), ("survival", TOTAL.sf)])
def test_the_law_is_drawn_with_its_var_and_tvar(draw, curve):
    var, tvar, line = getattr(rk.plot, draw)(book(), 0.99).lines
    assert var.get_xdata()[0] == pytest.approx(TOTAL.ppf(0.99), rel=1e-4)
    assert tvar.get_xdata()[0] == pytest.approx(500 * stats.gamma(6).sf(TOTAL.ppf(0.99)), rel=1e-4)
    np.testing.assert_allclose(line.get_ydata(), curve(line.get_xdata()), rtol=1e-3, atol=1e-6)


@pytest.mark.slow
def test_atoms_are_stems():
    ax = rk.plot.density(rk.Poisson(3))
    places, masses = ax.lines[-1].get_data()
    assert len(ax.figure.axes) == 1
    assert places[:9].tolist() == list(range(9))
    np.testing.assert_allclose(masses, stats.poisson(3).pmf(places), rtol=1e-6)


@pytest.mark.slow
def test_an_infinite_tvar_is_said_and_not_drawn():
    ax = rk.plot.survival(rk.Pareto(0.9, 1000))
    assert ax.lines[1].get_label() == "TVaR at 99.5%: infinite"
    assert 359_329 < ax.get_xlim()[1] < 2e6


def test_bars_show_capital_and_names_stay_text(tmp_path):
    capital = rk.allocate(book(), rk.TVaR(0.995))
    ax = rk.plot.allocation(capital)
    assert [bar.get_width() for bar in ax.patches] == capital.by_line[::-1].tolist()
    assert set(NAMES) <= set(drawn_texts(ax.figure, tmp_path))


@pytest.mark.slow
def test_shares_against_the_threshold(tmp_path):
    ax = rk.plot.shares(book())
    for line, share in zip(ax.lines, (0.6, 0.4), strict=True):
        np.testing.assert_allclose(line.get_ydata(), share, rtol=1e-3)
    assert set(NAMES) <= set(drawn_texts(ax.figure, tmp_path))


def test_the_tornado_is_ordered_by_elasticity():
    ax = rk.plot.tornado(rk.sensitivities(book(), rk.TVaR(0.995), by_line=False))
    down, up = np.reshape([bar.get_width() for bar in ax.patches], (2, 4))
    assert up[0] == pytest.approx(0.6, rel=1e-5) and np.all(np.diff(up) < 0)
    assert np.array_equal(down, -up)


@pytest.mark.slow
def test_a_contour_holds_the_probability_on_its_label():
    ax = rk.plot.contours(rk.joint(rk.Portfolio([rk.Gamma(20, scale=1), rk.Gamma(30, scale=3)])))
    draws = np.random.default_rng(0).gamma([20, 30], [1, 3], (20_000, 2))
    half = ax.collections[0].get_paths()[-1]
    assert half.contains_points(draws).mean() == pytest.approx(0.25, abs=0.015)


def test_fit_diagnostics_allow_for_zeros_and_censoring():
    random = np.random.default_rng(0)
    data = {"a": np.minimum(random.gamma(3, 1, 3000), 5) * (random.random(3000) < 0.6)}
    fit = rk.fit_mixed_gamma(data, 1, limits=5)
    seen, fitted = rk.plot.fit(fit, data, limits=5).axes[0].lines
    for line in (seen, fitted):
        want = 0.6 * stats.gamma(3).sf(line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), want, atol=0.025)


def test_the_wrong_argument_is_named():
    for draw, hint in ((rk.plot.tornado, "sensitivities"), (rk.plot.contours, "joint")):
        with pytest.raises(ValueError, match=f"rk.{hint}"):
            draw(book())
    with pytest.raises(ValueError, match="between 0 and 1"):
        rk.plot.density(book(), 99.5)


def test_a_missing_package_gets_a_hint(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match="pip install jinja2"):
        rk.write_report(book(), rk.TVaR(0.995), tmp_path / "r.html")


def test_a_fitted_tail_is_drawn_with_its_exact_mean_excess():
    law = stats.lomax(2.5, scale=10)
    fit = rk.fit_severity(law.ppf((np.arange(4000) + 0.5) / 4000), rk.Pareto)
    _, quantiles, excess = rk.plot.fit(fit).axes
    np.testing.assert_allclose(*quantiles.lines[0].get_data(), rtol=0.02)
    seen, whole, capped = excess.lines
    np.testing.assert_allclose(whole.get_ydata(), (10 + whole.get_xdata()) / 1.5, rtol=0.01)
    near = law.sf(seen.get_xdata()) > 0.05
    drawn = np.interp(seen.get_xdata()[near], *capped.get_data())
    np.testing.assert_allclose(seen.get_ydata()[near], drawn, rtol=0.02)
