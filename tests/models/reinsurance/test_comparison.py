"""Comparing programmes: the table, the plot and the report."""

import numpy as np
import pytest
from books import close
from programmes import layer

import jaxrisk as rk

YEARS = rk.YearTable(np.arange(100.0))
CANDIDATES = {
    "half": rk.Treaty(share=0.5, premium=40, commission=0.25),
    "<b>stop</b>": rk.Treaty(aggregate_deductible=79, premium=4),
    "dear": rk.Treaty(aggregate_deductible=79, premium=9),
}


def test_cost_and_capital_saved():
    """The worst ten years average 94.5, and the stop loss pays 1 + 2 + ... + 20 in all."""
    found = rk.compare_programmes(YEARS, CANDIDATES, rk.TVaR(0.9))
    close(found.cost, [30 - 24.75, 4 - 2.1, 9 - 2.1])
    close(found.saved, [47.25 - 30, 15.5 - 4, 15.5 - 9])
    close(found.cost_of_capital[1], 1.9 / 11.5)
    assert found.ok and found.to_pandas().efficient.tolist() == [True, True, False]
    assert "half" in repr(found)


def test_a_treaty_without_a_premium_is_priced_or_refused():
    unpriced = {"stop": rk.Treaty(aggregate_deductible=79)}
    found = rk.compare_programmes(YEARS, unpriced, rk.TVaR(0.9), pricing=rk.ProportionalHazard(0.5))
    close(found.cost, [np.sqrt(np.arange(21) / 100).sum() - 2.1])
    with pytest.raises(ValueError, match="'stop', treaty has no premium"):
        rk.compare_programmes(YEARS, unpriced, rk.TVaR(0.9))
    with pytest.raises(ValueError, match="must be a dict"):
        rk.compare_programmes(YEARS, [layer(1, 2)], rk.TVaR(0.9))


def test_the_plot_joins_the_efficient_programmes():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = rk.plot.programmes(rk.compare_programmes(YEARS, CANDIDATES, rk.TVaR(0.9)), ax=figure.gca())
    close(ax.lines[0].get_xydata(), [[11.5, 1.9], [17.25, 5.25]])
    assert [text.get_text() for text in ax.texts] == list(CANDIDATES)


@pytest.mark.slow
def test_the_report_compares_them(tmp_path):
    pytest.importorskip("jinja2")
    found = rk.compare_programmes(YEARS, CANDIDATES, rk.TVaR(0.9))
    rk.write_report(YEARS, rk.TVaR(0.9), tmp_path / "page.html", programmes=found)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;stop" in page and "<b>stop" not in page and "16.52%" in page


def test_premiums_and_recoveries_are_shown_and_a_cheap_treaty_is_remarked_on():
    cheap = {"cheap": rk.Treaty(aggregate_deductible=79, premium=2, name="top")}
    found = rk.compare_programmes(YEARS, CANDIDATES | cheap, rk.TVaR(0.9))
    close([found.premium, found.recoveries], [[30, 4, 9, 2], [24.75, 2.1, 2.1, 2.1]])
    assert found.note.count("less than its expected") == 1 and "'cheap', top" in found.note
    assert repr(found).splitlines()[2].split()[::4] == ["gross", "94.50000"]


@pytest.mark.slow
def test_a_cover_has_a_cost_though_the_gross_mean_is_infinite():
    line = rk.Compound(rk.Poisson(1), rk.SingleParameterPareto(0.9, 40))
    terms = {"attachment": 40, "premium": 50}
    candidates = {"limited": rk.Treaty(limit=60, **terms), "unlimited": rk.Treaty(**terms)}
    found = rk.compare_programmes(line, candidates, rk.VaR(0.99))
    close(found.cost, [11.61671, -np.inf])
    assert found.ok and "expected recovery of inf" in found.note
    found = rk.compare_programmes(line, {"limited": candidates["limited"]}, rk.TVaR(0.99))
    close(found.cost, [11.61671])
    assert not found.ok and "infinite both gross and net" in found.note
