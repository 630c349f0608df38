"""`jaxrisk price`, from files to a quote."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from books import close
from submissions import BANDS

from jaxrisk.cli.main import main

PRICE = "price tower.csv --profile profile.csv --loss-ratio 60%"
CLAIMS = 800 * (1 - np.random.default_rng(0).uniform(size=60)) ** (-1 / 1.8)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    bands = zip(BANDS["sums_insured"], BANDS["premiums"], BANDS["c"], strict=True)
    files = {
        "profile": ["Sum insured,Premium,Curve", *(f"{a:g},{b:g},{c:g}" for a, b, c in bands)],
        "tower": ["Name,Limit,Attachment,Reinstatements,Reinstatement rate", "<b>=1,4000,1000,1,1"],
        "claims": ["Year,Paid", *(f"{2015 + i % 10},{x:.2f}" for i, x in enumerate(CLAIMS))],
        "late": ["Year,Factor", "2023,1.1", "2024,1.5"],
    }
    for name, lines in files.items():
        Path(f"{name}.csv").write_text("\n".join(lines))
    return lambda command: (main(command.split()), *capsys.readouterr())


def test_a_profile_is_priced(run):
    code, text, _ = run(f"{PRICE} -f csv")
    (row,) = csv.DictReader(io.StringIO(text))
    assert code == 0 and float(row["exposure_mean"]) == pytest.approx(1208.175, rel=1e-5)
    text = run(f"{PRICE} --losses claims.csv --sd-load 0.2")[1]
    assert "0.2 standard deviations" in text and "credibility" in text and "burning cost" in text


@pytest.mark.slow
def test_a_whole_submission_with_its_report(run):
    more = "--losses claims.csv --development late.csv --to-year 2026 --threshold 800 --fit"
    code, text, _ = run(f"{PRICE} {more} --credibility 25% --report quote.html -f json")
    found = json.loads(text)
    burnt, fitted = found["burning_cost"]["mean"][0], found["fitted"]["mean"][0]
    close(found["burning_cost"]["effective_years"], 8 + 1 / 1.1 + 1 / 1.5)
    close(found["blend"]["mean"], 0.25 * burnt + 0.75 * 1208.175, 1e-5)
    assert code == 0 and abs(fitted - burnt) < 2 * found["burning_cost"]["standard_error"][0]
    page = Path("quote.html").read_text()
    assert page.count("<img") == 2 and "<b>" not in page and 'class="problem"' not in page


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("price tower.csv", "Give a --profile"),
        ("price tower.csv --profile profile.csv --loss-ratio 60", "write 0.6"),
        (f"{PRICE} --inflation 3%", "no effect without --losses"),
        (f"{PRICE} --pricing TVaR", "pricing must be"),
        (f"{PRICE} -o profile.csv", "an input"),
        ("price tower.csv --losses claims.csv --sd-load 0.1", "no load"),
    ],
)
def test_slips_are_named(run, command, message):
    code, _, errors = run(command)
    assert code == 2 and message in errors
