import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxrisk as rk
from jaxrisk.cli import output, valuing
from jaxrisk.cli.main import main
from jaxrisk.cli.methods import read_method
from jaxrisk.cli.parser import make_parser
from jaxrisk.report.sheets import Column

BOOK = json.loads((Path(__file__).parents[1] / "reference" / "book.json").read_text())
NAMES = ("=1+1", "b")


def gamma_tvar(shape, level=0.995):
    """Of a gamma law of scale 1. Gamma lines of one scale share it in proportion to shape."""
    return shape * stats.gamma(shape + 1).sf(stats.gamma(shape).ppf(level)) / (1 - level)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs a command in an empty folder with book.toml, and returns (code, output, messages)."""
    monkeypatch.chdir(tmp_path)
    lines = {name: rk.Gamma(shape, scale=1) for name, shape in zip(NAMES, (2, 3), strict=True)}
    rk.save(rk.Portfolio(lines), "book.toml")

    def call(command):
        return main(command.split()), *capsys.readouterr()

    return call


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def python(*arguments, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment)


def test_allocate_in_each_format(run):
    total = gamma_tvar(5)
    code, text, _ = run("allocate book.toml --format json")
    document = json.loads(text)
    assert (code, document["ok"], document["names"]) == (0, True, list(NAMES))
    assert document["by_line"] == pytest.approx([0.4 * total, 0.6 * total], rel=1e-6)
    assert run("allocate book.toml --level 99.5% -o out.csv")[:2] == (0, "")
    rows = rows_of(Path("out.csv").read_text())
    assert [row["line"] for row in rows] == ["'=1+1", "b", "total"]
    assert (float(rows[2]["capital"]), rows[2]["ok"]) == (document["total"], "true")
    assert "40.00%" in run("allocate book.toml")[1]


@pytest.mark.slow
def test_several_levels_beside_stand_alone_capital(run):
    rows = rows_of(run("allocate book.toml -l 0.9,0.99 --stand-alone -f csv")[1])
    assert [row["level"] for row in rows] == ["0.9"] * 3 + ["0.99"] * 3
    assert float(rows[4]["stand_alone"]) == pytest.approx(gamma_tvar(3, 0.99), rel=1e-6)
    assert float(rows[2]["capital"]) == pytest.approx(gamma_tvar(5, 0.9), rel=1e-6)


def test_a_result_that_is_not_ok_is_given_with_its_own_code(run, monkeypatch):
    def coarse(*arguments, rtol):
        return rk.allocate(*arguments, rtol=rtol, lattice=64)

    monkeypatch.setattr(valuing, "allocate", coarse)
    code, text, messages = run("allocate book.toml --rtol 1e-10 --quiet")
    assert code == 3 and "NOT ok" in text
    assert messages.startswith("warning: The estimated error")


def test_a_reinsured_model_is_valued_in_the_chosen_view(run):
    rk.save(rk.Reinsured(rk.load("book.toml"), rk.Treaty(share=0.25)), "re.toml")
    gross = json.loads(run("allocate re.toml --view gross -f json")[1])["total"]
    assert gross == pytest.approx(gamma_tvar(5), rel=1e-6)
    net = valuing.load_model(make_parser().parse_args(["allocate", "re.toml"]))
    assert net["b"].mean() == pytest.approx(0.75 * 3)


def test_sensitivities(run):
    code, text, _ = run("sensitivities book.toml -f csv --by-line")
    rows = {row["parameter"]: row for row in rows_of(text)}
    assert code == 0 and len(rows) == 5
    assert float(rows["b.scale"]["elasticity"]) == pytest.approx(0.6, rel=1e-5)
    slope = (gamma_tvar(5.0001) - gamma_tvar(4.9999)) / 2e-4
    assert float(rows["'=1+1.shape"]["derivative"]) == pytest.approx(slope, rel=1e-5)


def test_batch_keeps_labels_and_values_the_good_rows(run):
    Path("s.csv").write_text("Cases\n\nname;id;B.Shape\n@low;7;1,5\nbad;8;-1\nhigh;9;6\n")
    code, text, _ = run("batch book.toml s.csv -f csv")
    low, bad, high = rows_of(text)
    assert (code, low["name"], low["id"]) == (3, "'@low", "7")
    assert float(low["total"]) == pytest.approx(gamma_tvar(3.5), rel=1e-6)
    assert float(high["capital[b]"]) == pytest.approx(0.75 * gamma_tvar(8), rel=1e-6)
    assert bad["ok"] == "false" and "shape" in bad["note"]
    assert json.loads(run("batch book.toml s.csv -f json")[1])["total"][1] is None


@pytest.mark.slow
def test_batch_gradients_and_checkpoints(run):
    Path("s.csv").write_text("b.scale\n1\n2\n")
    first = run("batch book.toml s.csv -f json --gradients --checkpoint kept")
    slopes = json.loads(first[1])["gradients"]["b.scale"]
    assert slopes[0] == pytest.approx(0.6 * gamma_tvar(5), rel=1e-5)
    assert run("batch book.toml s.csv -f json --gradients --checkpoint kept")[:2] == first[:2]


def test_the_demo_values_the_reference_book(run):
    code, text, _ = run("demo -f json")
    document = json.loads(text)
    assert (code, document["names"]) == (0, [line["name"] for line in BOOK["lines"]])
    want = [line["tvar_allocation"] for line in BOOK["lines"]]
    assert document["by_line"] == pytest.approx(want, rel=1e-6)
    assert run("demo --write start")[0] == 0
    assert run("allocate start/book.toml -f json")[1] == text


@pytest.mark.slow
def test_the_demo_scenarios(run):
    run("demo --write start")
    code, text, _ = run("batch start/book.toml start/scenarios.csv -f csv")
    assert code == 0
    assert float(rows_of(text)[0]["total"]) == pytest.approx(BOOK["tvar"], rel=1e-6)


def write_losses():
    amounts = np.random.default_rng(0).gamma(3, 100, 146).round(2)
    days = np.datetime64("2021-01-02") + 5 * np.arange(146)
    rows = (f"{day},{amount}\n" for day, amount in zip(days, amounts, strict=True))
    Path("fires.csv").write_text("Date,Fire\n" + "".join(rows))
    return amounts


def test_fit_writes_a_year_of_losses(run):
    amounts = write_losses()
    code, text, messages = run("fit fires.csv --components 1 -f json")
    model = rk.load("fires.toml")
    assert (code, model.names, json.loads(text)["claims_per_year"]) == (0, ("Fire",), 73)
    assert model.count.rate == 73 and "146 in 2 years" in messages
    assert model.severity.shapes[0, 0] == pytest.approx(
        stats.gamma.fit(amounts, floc=0)[0], rel=1e-4
    )
    assert "--force" in run("fit fires.csv")[2]
    run("fit fires.csv --force --components 1 --family erlang --years 4 --mixing-cv 0.2")
    count = rk.load("fires.toml")["Fire"].count
    assert (count.rate, count.mixing_cv) == (36.5, 0.2)


def test_fit_uses_the_censoring_and_warns_without_a_count(run):
    amounts = np.minimum(np.random.default_rng(1).exponential(100, 300), 150)
    Path("t.tsv").write_text("loss\tlimit\n" + "".join(f"{x}\t150\n" for x in amounts))
    code, _, messages = run("fit t.tsv --components 1 --quiet")
    assert code == 0 and messages.startswith("warning: The table has no dates")

    def cost(point):
        law = stats.gamma(np.exp(point[0]), scale=np.exp(point[1]))
        return -np.where(amounts == 150, law.logsf(150), law.logpdf(amounts)).sum()

    scale = np.exp(optimize.minimize(cost, [0, 4.6]).x[1])
    assert rk.load("t.toml").scales[0] == pytest.approx(scale, rel=1e-3)


@pytest.mark.slow
def test_the_danish_route(run, data_file):
    assert run(f"fit {data_file('danish_fire.csv')} -o danish.toml --report fit.html")[0] == 0
    code, text, _ = run("allocate danish.toml --report danish.html -f json")
    document, model = json.loads(text), rk.load("danish.toml")
    assert (code, document["names"]) == (0, ["Building", "Contents", "Profits"])
    assert model.count.rate == 197
    assert document["interval_low"] < document["total"] < document["interval_high"]
    totals = np.asarray(model.sample(jax.random.key(0), 20_000).sum(axis=1))
    passing = np.sum(totals > rk.allocate(model, rk.VaR(0.99)).total)
    assert abs(passing - 200) < 4 * 200**0.5
    for page in ("fit.html", "danish.html"):
        assert 'class="problem"' not in Path(page).read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("allocate absent.toml", "absent.toml: No such file"),
        ("allocate .", "Is a directory"),
        ("allocate s.csv", "jaxrisk fit"),
        ("allocate book.toml --level 99.5", "write 0.995"),
        ("allocate book.toml --level high", "not a number"),
        ("allocate book.toml --measure tvra", "Did you mean 'TVaR'"),
        ("allocate book.toml --measure wang", "Wang(shift="),
        ("allocate book.toml --measure wang(1,2)", "takes shift"),
        ("allocate book.toml --measure wang(1) --level 0.9", "no effect"),
        ("allocate book.toml --rule __import__('os')", "there is no"),
        ("allocate book.toml --rtol 0", "positive"),
        ("allocate book.toml --view net", "no treaties"),
        ("allocate book.toml --bogus", "--help"),
        ("allocate book.toml -o ./book.toml", "is an input"),
        ("allocate book.toml -o link.txt", "is an input"),
        ("allocate book.toml -o out.xls", "not .xls"),
        ("allocate book.toml -o absent/out.csv", "No such file"),
        ("allocate book.toml -o out --report out", "already an output"),
        ("allocate book.toml -l 0.9,0.99 --report out.html", "one level"),
        ("sensitivities book.toml -l 0.9,0.99", "one level"),
        ("batch book.toml s.csv -o s.csv", "is an input"),
        ("batch book.toml s.csv", "Did you mean 'b.shape'"),
        ("batch book.toml s.csv --columns b.scale", "--decimal . or --decimal ,"),
        ("fit s.csv -o s.csv --force", "is an input"),
        ("fit s.csv --limits 5", "LINE=COLUMN"),
        ("fit s.csv --years 2 --per-event", "not allowed"),
        ("demo --write", "--force"),
        ("value", "invalid choice"),
    ],
)
def test_a_mistake_gets_a_message_and_changes_nothing(run, command, message):
    Path("s.csv").write_text("b.shpe;b.scale\n1;1.500\n2;3\n")
    Path("link.txt").symlink_to("book.toml")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, text, messages = run(command)
    assert (code, text) == (2, "")
    assert messages.startswith("error: ") and message in messages
    assert len(messages.splitlines()) <= 2
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("arguments", "measure", "rule"),
    [
        (["-m", "var", "-l", "99%", "-r", "haircut"], rk.VaR(0.99), rk.Haircut(0.99)),
        (["-m", "CTE(threshold=1e6)"], rk.CTE(threshold=1e6), rk.Euler()),
        (["-m", "proportional-hazard(0.5)"], rk.ProportionalHazard(0.5), rk.Euler()),
        (["-m", "ConstantCostOfCapital(10%)"], rk.ConstantCostOfCapital(0.1, 0.995), rk.Euler()),
    ],
)
def test_measures_and_rules_as_typed(arguments, measure, rule):
    assert read_method(make_parser().parse_args(["demo", *arguments])) == (measure, rule)


def test_a_missing_package_gives_one_line_before_any_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, text, messages = run("allocate book.toml --report out.html")
    assert (code, text) == (2, "")
    assert "pip install matplotlib" in messages and messages.count("\n") == 1


def test_a_result_that_cannot_be_written_is_printed(run, monkeypatch):
    def disk_full(*_):
        raise OSError(28, "No space left on device", "out.json")

    monkeypatch.setattr(output, "write_text", disk_full)
    code, text, _ = run("allocate book.toml -o out.json")
    assert code == 2 and json.loads(text)["ok"]


def test_json_is_valid_without_finite_numbers():
    text = output.as_json({"x": np.array([np.inf, -np.inf, np.nan, 1])})
    assert json.loads(text, parse_constant=pytest.fail)["x"] == ["Infinity", "-Infinity", None, 1]


def test_csv_text_never_starts_a_formula():
    names = ["=a", "+a", "-a", "@a", "\t=a", " =a", "a;=b", "a\r=b"]
    sheet = output.Sheet("", [Column("=head", names), Column("x", [-1.5] * 8)])
    for delimiter in ",;":
        cells = [
            c
            for row in csv.reader(io.StringIO(output.as_csv(sheet)), delimiter=delimiter)
            for c in row
        ]
        assert {cell for cell in cells if cell.lstrip()[0] in "=+-@"} <= {"-1.5"}


def test_an_unusable_cache_is_harmless(run):
    code, text, messages = run("allocate book.toml --cache book.toml/cache --progress")
    assert code == 0 and "ok" in text
    assert "will not be kept" in messages and "Valuing" in messages


def test_help_imports_nothing_optional():
    done = python("-X", "importtime", "-m", "jaxrisk", "fit", "--help")
    assert done.returncode == 0 and "--claims-per-year" in done.stdout
    for heavy in ("pandas", "matplotlib", "scipy.stats", "openpyxl", "pyarrow", "jinja2"):
        assert f" {heavy}\n" not in done.stderr


@pytest.mark.slow
def test_a_second_run_traces_nothing_and_a_damaged_cache_is_harmless(run):
    command = ["-m", "jaxrisk", "allocate", "book.toml", "--rtol", "1e-3"]
    first = python(*command, JAXRISK_CACHE="kept")
    entries = {path: path.stat().st_ino for path in Path("kept").glob("*.program")}
    second = python(*command, JAXRISK_CACHE="kept")
    assert entries and second.stdout == first.stdout
    assert {path: path.stat().st_ino for path in Path("kept").glob("*.program")} == entries
    for path in entries:
        path.write_bytes(b"damaged")
    third = python(*command, JAXRISK_CACHE="kept")
    assert (third.returncode, third.stdout, third.stderr) == (0, first.stdout, "")
    assert python(*command, "--no-cache", JAXRISK_CACHE="unused").stdout == first.stdout
    assert not Path("unused").exists()


def test_the_demo_writes_a_company(run):
    assert run("demo --company --write start")[0] == 0
    cover = rk.load("start/company.toml")
    assert len(cover.gross.names) == 6 and set(cover.treaties) < set(cover.gross.names)
    assert cover.model.copula.correlation[3, 5] == 0.55
