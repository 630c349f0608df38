import re

import jax
import numpy as np
from scipy import stats

import jaxrisk as rk
from jaxrisk.report.printing import law_sheet


def cover():
    fire = rk.Compound(rk.Poisson(4), rk.Layer(rk.Exponential(1000), limit=2000))
    book = rk.Portfolio({"<b>fire": fire, "reserves": rk.Lognormal.from_mean(250_000, 0.2)})
    return rk.Reinsured(book, {"reserves": rk.Treaty(share=0.25)})


def test_the_repr_is_a_call_that_builds_the_model():
    again = eval(repr(cover()), vars(rk))
    assert jax.tree.structure(again) == jax.tree.structure(cover())
    np.testing.assert_allclose(jax.tree.leaves(again), jax.tree.leaves(cover()), rtol=1e-5)


def test_each_law_has_its_mean_and_cv_beside_it():
    *_, means, cvs, _ = (column.values for column in law_sheet(cover()).columns)
    capped, square = 1000 * (1 - np.exp(-2)), 2e6 * (1 - 3 * np.exp(-2))
    np.testing.assert_allclose(means[:4], [4, 1000, capped, 250_000])
    np.testing.assert_allclose(cvs[:4], [0.5, 1, (square / capped**2 - 1) ** 0.5, 0.2])
    assert re.search(r"reserves +250,000 +0.2 +Lognormal\(mu=12.4096, ", str(cover()))
    assert re.search(r"reserves +treaty +Treaty\(share=0.25\)", str(cover()))


def test_a_notebook_gets_a_table_in_which_names_stay_text():
    page = cover()._repr_html_()
    assert "<table>" in page and "&lt;b&gt;fire" in page and "<b>" not in page
    assert rk.TVaR(0.99)._repr_html_() is None and str(rk.TVaR(0.99)) == "TVaR(level=0.99)"


def test_long_models_and_inner_workings_are_cut_short():
    book = rk.Portfolio([rk.Constant(k) for k in range(100)])
    assert "... 40 more" in repr(book) and "first 60 parts" in str(book)
    assert "997 more" in repr(rk.Empirical(np.arange(1000.0)))
    assert repr(rk.from_scipy(stats.fisk(3))) == "from_scipy(fisk(3, 0, 1))"
    assert "<function>" in repr(rk.Conditional(rk.Poisson, rk.Exponential(1)))


def test_a_traced_model_and_a_gradient_print():
    seen = []
    jax.make_jaxpr(lambda rate: seen.append(str(rk.Poisson(rate))))(1.0)
    assert seen == ["Poisson(rate=f64[])"]
    assert "rate=-2" in str(jax.tree.map(lambda x: -x, rk.Poisson(2)))
