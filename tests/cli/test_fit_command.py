import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.cli.main import main
from jaxrisk.files.amounts import read_amount

FIT = "fit claims.csv --amount Paid --line Class"
PAID = stats.lognorm(1, scale=100).ppf((np.arange(400) + 0.5) / 400)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    rows = (f"{2020 + i // 2 % 4},{('<b>', '=c')[i % 2]},{x}\n" for i, x in enumerate(PAID))
    Path("claims.csv").write_text("Year,Class,Paid\n" + "".join(rows))
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_a_listing_goes_to_capital_with_its_interval(run):
    code, text, _ = run(f"{FIT} --report fit.html -f json")
    assert (code, json.loads(text)["per_year"]) == (0, [50, 50])
    page = Path("fit.html").read_text()
    assert page.count("<img") == 4 and "<b>" not in page and 'class="problem"' not in page
    wanted = rk.capital_interval(rk.load("claims.toml"), rk.VaR(0.99))
    question = "allocate claims.toml --measure VaR --rtol 1e-4"
    text = run(f"{question} --level 0.99")[1]
    assert f". Sampling error of the fit: the 90% interval is {wanted._range}." in text
    assert ": ok at rtol=0.0001." in text
    last = list(csv.DictReader(io.StringIO(run(f"{question} --level 0.9,0.99 -f csv")[1])))[-1]
    assert float(last["interval_high"]) == pytest.approx(wanted.high, rel=1e-3)
    narrow = json.loads(run(f"{question} --level 0.99 --interval 50% -f json")[1])
    assert wanted.low < narrow["interval_low"] < narrow["total"] < narrow["interval_high"]
    assert "interval" not in run(f"{question} --interval 0")[1]


@pytest.mark.slow
def test_the_capital_report_shows_the_interval(run):
    run(FIT)
    text = run("allocate claims.toml --rtol 1e-4 --report capital.html")[1]
    page, ends = Path("capital.html").read_text(), text.rpartition("interval is ")[2].strip(".\n")
    shown = re.search(r"from the fit</dt><dd>(\S+) to (\S+)</dd>", page).groups()
    assert "What the data cannot tell" in page
    wanted = [read_amount(end) for end in ends.split(" to ")]
    assert list(map(read_amount, shown)) == pytest.approx(wanted, rel=6e-3)


def test_an_index_exposures_and_caps(run):
    Path("index.csv").write_text("Year,CPI\n2020,50\n2021,50\n2022,50\n2023,50\n2024,100\n")
    Path("size.csv").write_text(
        "=C;<b>;Year\n" + "".join(f"1;{1 + y // 2024};{y}\n" for y in range(2020, 2026))
    )
    options = "--index index.csv --exposures size.csv --family exponential --cap 1e5 --cap =C=9e4"
    assert run(f"{FIT} {options}")[0] == 0
    first, second = (rk.load("claims.toml")[name] for name in ("<b>", "=c"))
    assert (first.count.rate, second.count.rate) == (100, 50)
    assert (first.severity.limit, second.severity.limit) == (1e5, 9e4)
    assert first.severity.severity.scale == pytest.approx(2 * PAID[::2].mean())


def test_no_finite_mean_is_said_by_both_commands(run):
    paid = stats.pareto(0.7).ppf((np.arange(300) + 0.5) / 300)
    Path("wild.csv").write_text("Paid\n" + "\n".join(map(str, paid)))
    code, _, messages = run("fit wild.csv --years 3 -q")
    assert code == 0 and "no finite mean" in messages and "--cap AMOUNT" in messages
    assert "Cap the claims" in run("allocate wild.toml --rtol 1e-4")[1]


@pytest.mark.parametrize(
    ("options", "table", "message"),
    [
        ("--inflation 3", "", "Write 3% as --inflation 0.03"),
        ("--cap lots", "", "--cap AMOUNT takes a number"),
        ("--index t.csv", "year,x\n2020,1\n2020,2\n", "cell A3"),
        ("--index t.csv", "year,x\n2020,1\n2021,0\n", "cell B3"),
        ("--index t.csv", "year,x,y\n2020,1,1\n2021,2,2\n", "needs one column, but has 'x', 'y'"),
        ("--exposures t.csv", "year,x\n2020,1\n2023,2\n", "no value for 2021"),
        ("--exposures t.csv -o t.csv --force", "year,x\n2020,1\n", "is an input"),
    ],
)
def test_mistakes_are_named(run, options, table, message):
    Path("t.csv").write_text(table)
    code, _, messages = run(f"{FIT} {options}")
    assert code == 2 and message in messages and not Path("claims.toml").exists()
