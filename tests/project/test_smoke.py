"""One use of each package that jaxrisk depends on. CI runs these on the lowest versions."""

import jax
import numpy as np
import pytest
from distributed import Client
from scipy import stats

import jaxrisk as rk
from jaxrisk.report.page import has_gaps

pytestmark = pytest.mark.slow
# Of an exponential law of mean 1.
TVAR = 1 - np.log(0.01)


def test_a_fit_is_saved_loaded_and_reported(tmp_path):
    amounts = np.random.default_rng(0).exponential(5, 200)
    rk.save(rk.fit_severity(amounts, rk.Exponential).model, tmp_path / "fit.toml")
    model = rk.load(tmp_path / "fit.toml")
    assert rk.allocate(model, rk.TVaR(0.99)).total == pytest.approx(TVAR * amounts.mean(), 1e-5)
    rk.write_report(model, rk.TVaR(0.99), tmp_path / "report.html")
    assert not has_gaps((tmp_path / "report.html").read_text("utf-8"))


def test_a_gradient_through_a_law_from_scipy():
    law = rk.from_scipy(stats.expon())
    slope = jax.grad(lambda x: rk.allocate(rk.Scaled(law, x), rk.TVaR(0.99)).total)(2.0)
    assert slope == pytest.approx(TVAR, rel=1e-6)


def test_a_batch_goes_through_dask_to_a_folder(tmp_path):
    def build(scenario):
        return rk.Exponential(scenario["mean"])

    with Client(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        options = {"client": client, "output": tmp_path, "progress": True}
        rk.value_batch(build, {"mean": [1, 2]}, rk.TVaR(0.99), **options)
    np.testing.assert_allclose(rk.read_batch(tmp_path).to_pandas()["total"], [TVAR, 2 * TVAR], 1e-6)
