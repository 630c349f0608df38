import math

import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk

Z = stats.norm.ppf(0.95)


def sizes(law, count=500):
    return law.rvs(count, random_state=np.random.default_rng(0))


def test_a_lognormal_quantile_has_its_textbook_interval():
    fit = rk.fit_severity(sizes(stats.lognorm(1.2)), rk.Lognormal)
    (mu, sigma), z = fit.parameters.values(), stats.norm.ppf(0.995)
    error = sigma * math.sqrt((1 + z**2 / 2) / 500)
    found = rk.capital_interval(fit.model, rk.VaR(0.995))
    wanted = np.exp(mu + z * sigma + Z * error * np.array([-1, 1]))
    assert [found.low, found.high] == pytest.approx(wanted, rel=0.01)
    assert list(found.sources.values()) == pytest.approx([error], rel=1e-3)


def test_counts_and_sizes_add_up_and_a_shared_law_has_one_error(tmp_path):
    size = rk.fit_severity(sizes(stats.expon(), 400), rk.Exponential).model
    counts = [rk.fit_count([20] * 5).model, rk.Poisson(20)]
    book = rk.Portfolio([rk.Compound(count, size) for count in counts])
    rk.save(book, tmp_path / "book.toml")
    for model in (book, rk.load(tmp_path / "book.toml")):
        found = rk.capital_interval(model, rk.Mean(), probability=0.5)
        assert list(found.sources.values()) == pytest.approx([0.05, 0.05], rel=1e-3)
        reach = stats.norm.ppf(0.75) * 0.05 * 2**0.5
        assert math.log(found.high / found.low) == pytest.approx(2 * reach, rel=0.01)


def test_an_end_past_a_finite_mean_is_infinite_and_says_so():
    x = stats.pareto(1.1).ppf((np.arange(100) + 0.5) / 100)
    fit = rk.fit_severity(x, rk.SingleParameterPareto, threshold=1)
    found = rk.capital_interval(fit.model, rk.TVaR(0.99))
    assert found.low < found.total < found.high == math.inf
    assert "to infinity. The data cannot" in repr(found) and "--cap" in found.note


def test_a_model_with_no_fit_is_refused():
    with pytest.raises(ValueError, match="no fitted law"):
        rk.capital_interval(rk.Exponential(1), rk.VaR(0.9))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('["rate"]', '["rates"]', "'rates'"), ("[0.1]", "[-0.1]", "none negative")],
)
def test_a_damaged_uncertainty_is_refused(tmp_path, old, new, message):
    rk.save(rk.fit_count([20] * 5), path := tmp_path / "count.toml")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=f"uncertainty.*{message}"):
        rk.load(path)
