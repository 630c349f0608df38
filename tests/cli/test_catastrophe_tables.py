"""Event and year loss tables on the command line, in model files and under treaties."""

import json

import numpy as np
import pytest
from books import close

import jaxrisk as rk
from jaxrisk.cli.main import main

COVER = """format = 1
type = "Reinsured"
model = { type = "read_years", path = "../years.csv", years = 10 }
treaties = { type = "Treaty", attachment = 10, limit = 20, per_event = true }
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "years.csv").write_text(
        "Year,Event,LOB,Loss\n1,7,a,30\n1,7,b,10\n1,8,a,5\n4,9,b,12"
    )
    (tmp_path / "events.csv").write_text("id,rate,mean,sd,exp\n1,2,1,0,1\n2,0.01,100,90,120")
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "cover.toml").write_text(COVER)


@pytest.fixture
def run(capsys):
    def command(text, code=0):
        assert main([*text.split(), "--no-cache"]) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return command


def test_tables_stand_for_models(run):
    found = json.loads(run("allocate years.csv --years 10 --level 0.8 -f json"))
    assert found["names"] == ["a", "b"] and "only 10 years" in found["note"]
    close(found["by_line"], [17.5, 11])
    close(json.loads(run("allocate events.csv --no-secondary -f json"))["total"], 104.068584)


def test_return_periods(run):
    found = json.loads(run("return-periods years.csv --years 10 --periods 5 10 -f json"))
    close([found[key] for key in ("occurrence", "occurrence_tvar")], [[0, 12], [26, 40]])
    close([found[key] for key in ("aggregate", "aggregate_tvar")], [[0, 12], [28.5, 45]])
    header = run("return-periods years.csv --years 10 -f csv").splitlines()[0]
    assert header == "years,occurrence,occurrence_tvar,aggregate,aggregate_tvar,error,ok"


def test_drivers(run):
    found = json.loads(run("sensitivities years.csv --years 10 --drivers -f json"))
    assert found["drivers"] == ["a: size", "b: size"]
    close(found["elasticity"], [35 / 45, 10 / 45])


def test_a_model_file_names_a_table_from_its_own_folder(run):
    found = json.loads(run("allocate models/cover.toml --level 0.8 -f json"))
    close(found["by_line"], [10, 7.5])
    assert "only 10 years" in found["note"]
    close(rk.largest_event(rk.load("models/cover.toml").net).quantile(0.95), 20)


def test_the_report_has_the_mean_return_periods_and_drivers(run, tmp_path):
    run("allocate years.csv --years 10 --level 0.8 --report r.html")
    page = (tmp_path / "r.html").read_text()
    assert "could not" not in page
    for text in ("<dt>Mean</dt><dd>5.70", "largest event", "a: loss size", "by return period."):
        assert text in page


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("allocate years.csv", "--years N. If it lists claims that happened, `jaxrisk fit`"),
        ("allocate events.csv", "event 2 fits no beta law"),
        ("allocate events.csv", "--misfits drop to leave such events out, or --no-secondary for"),
        ("allocate models/cover.toml --years 5", "--years is for a table"),
        ("allocate models/cover.toml -o years.csv", "an input of this command"),
        ("allocate years.csv --where LOB", "two names with ="),
        ("batch years.csv events.csv", "read_years"),
    ],
)
def test_mistakes(run, text, words):
    assert words in run(text, code=2)


def test_a_missing_table_is_named(tmp_path):
    (tmp_path / "years.csv").unlink()
    with pytest.raises(ValueError, match=r"no table .*years\.csv"):
        rk.load("models/cover.toml")


@pytest.mark.slow
def test_uncertain_events_under_a_cover_by_event():
    """The lines share each event's total, so the net total is that of the table as one line."""
    rates, losses, spread = [0.6, 0.1], np.array([[1, 2], [9, 6]]), {"sds": [2, 6]}
    spread["exposures"] = [10, 50]
    treaty = rk.Treaty(attachment=5, limit=10, per_event=True)
    several, one = (
        rk.allocate(rk.Reinsured(table, treaty).net, rk.TVaR(0.99), rtol=0.01)
        for table in (rk.event_table(rates, x, **spread) for x in (losses, losses.sum(axis=1)))
    )
    close(several.total, one.total, rtol=0.01)
