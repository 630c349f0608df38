import json
from pathlib import Path

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxrisk as rk
from jaxrisk.cli import simulate, streams
from jaxrisk.cli.main import main


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(command, **models):
        for name, model in models.items():
            rk.save(model, f"{name}.toml")
        return main(command.split()), *capsys.readouterr()

    return call


def line(claims, mean):
    return rk.Compound(rk.Poisson(claims), rk.Gamma.from_mean(mean, 0.5))


def steps_of(text):
    return {step["label"]: step["change"] for step in json.loads(text)["steps"]}


def test_lines_and_treaties_may_come_and_go(run):
    old = rk.Portfolio({"<a>": line(10, 100), "gone": line(1, 50), "b": rk.Exponential(30)})
    book = rk.Portfolio({"b": rk.Constant(40), "<a>": line(12, 110), "new": line(2, 35)})
    new = rk.Reinsured(book, {"<a>": rk.Treaty(share=0.25, name="QS")})
    code, text, _ = run("compare old.toml new.toml -m mean -f json", old=old, new=new)
    assert code == 0 and steps_of(text) == pytest.approx(
        {
            "gone: line removed": -50,
            "<a>: claims a year": 2 * 105,
            "<a>: claim size": 10 * 11,
            "b: new losses": 10,
            "new: line added": 70,
            "<a>: treaties": -330,
        }
    )
    text = run("compare old.toml new.toml -m mean --view gross --report change.html")[1]
    assert "mean 100, cv 0.5  mean 110, cv 0.5" in text and "++++" in text and "QS" not in text
    page = Path("change.html").read_text()
    assert "goes from 1,080 to 1,430" in page and "<a>" not in page and "old fingerprint" in page
    assert steps_of(run("compare new.toml new.toml -m mean -f json")[1]) == {}


@pytest.mark.slow
def test_a_treatys_terms_are_steps(run):
    old, new = (rk.Reinsured(rk.Exponential(100), rk.Treaty(limit=x, name="XL")) for x in (50, 80))
    text = run("compare old.toml new.toml -m var -f json", old=old, new=new)[1]
    assert steps_of(text) == pytest.approx({"XL limit": -30})


@pytest.mark.slow
def test_a_line_joins_a_correlation_matrix(run):
    def book(matrix):
        lines = {name: rk.Normal(50, 3) for name in "abc"[: len(matrix)]}
        return rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix), lines)

    old, new = [[1, 0.2], [0.2, 1]], [[1, 0.5, 0.3], [0.5, 1, 0.1], [0.3, 0.1, 1]]
    text = run("compare old.toml new.toml --rtol 1e-3 -f json", old=book(old), new=book(new))[1]
    spread = 3 * stats.norm.pdf(stats.norm.ppf(0.995)) / 0.005 * np.sqrt([2.4, 3, 4.8])
    want = {
        "correlation of a and b": spread[1] - spread[0],
        "c: line added": 50 + np.diff(spread)[1],
    }
    assert steps_of(text) == pytest.approx(want, abs=0.05)


def test_the_waterfall_plot():
    change = rk.explain_change(line(10, 100), line(12, 110), rk.Mean())
    bars = rk.plot.waterfall(change, ax=Figure().gca()).patches
    assert [bar.get_x() + bar.get_width() for bar in bars] == pytest.approx(
        [1000, 1210, 1320, 1320]
    )


def cover():
    book = rk.Portfolio({"=cat": rk.event_table([0.5, 0.1], [30, 200]), "mötor": line(3, 10)})
    return rk.Reinsured(book, {"=cat": rk.Treaty(attachment=50, limit=100, aggregate_limit=150)})


def test_exported_years_and_events_reconcile(run, monkeypatch):
    monkeypatch.setattr(streams, "_CELLS_AT_ONCE", 1000)
    code, text, _ = run(
        "simulate c.toml --years 2k --seed 3 -o y.csv --events e.parquet", c=cover()
    )
    years = pandas.read_csv("y.csv", converters={"net.mötor": float}, index_col="year")
    assert code == 0 and "Means of 2,000" in text and years.index.tolist() == list(range(1, 2001))
    assert np.array_equal(years["net.mötor"], rk.simulate(cover(), 2000, seed=3).net[:, 1])
    np.testing.assert_allclose(years["gross"], years["ceded"] + years["net"], rtol=1e-14)
    events = pandas.read_parquet("e.parquet")
    large = (
        (events["gross"] == 200).groupby(events["year"]).sum().reindex(years.index, fill_value=0)
    )
    np.testing.assert_allclose(years["ceded"], np.minimum(100 * large, 150))
    assert events["net"].sum() == pytest.approx(years["net.=cat"].sum())
    run("simulate c.toml --years 2k --seed 3 --events e.csv")
    assert set(pandas.read_csv("e.csv")["line"]) == {"'=cat"}


def test_a_failed_export_leaves_the_earlier_file(run, monkeypatch):
    def blocks(*arguments, **options):
        yield rk.simulate(*arguments, **options)
        raise KeyboardInterrupt

    monkeypatch.setattr(simulate, "simulate_blocks", blocks)
    Path("y.parquet").write_text("earlier")
    assert run("simulate c.toml --years 2k -o y.parquet", c=cover())[0] == 130
    assert Path("y.parquet").read_text() == "earlier" and len(list(Path().iterdir())) == 2
    assert "should end in .csv or .parquet" in run("simulate c.toml -o y.xlsx")[2]
