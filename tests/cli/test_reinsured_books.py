import csv
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import jaxrisk as rk
from jaxrisk.cli.main import main
from jaxrisk.report import workbook
from jaxrisk.report.sheets import Column, Sheet

# Exponential claims of mean 100 pass this with chance 1 in 200.
VAR = 100 * np.log(200)


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """In a folder with model.xlsx: one exponential line with half of it over 300 ceded."""
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    book.active.title = "Lines"
    book.active.append(["line", "claims a year", "distribution", "mean", "cv"])
    book.active.append(["=1+1", "total", "gamma", 100, 1])
    book.active.append(["costs", "total", None, 7, 0])
    book.create_sheet("Treaties").append(["line", "attachment", "share"])
    book["Treaties"].append(["=1+1", 300, 0.5])
    book["Lines"]["A2"].data_type = book["Treaties"]["A2"].data_type = "s"
    book.save("model.xlsx")

    def call(command):
        return main(command.split()), *capsys.readouterr()

    return call


def test_a_workbook_in_and_a_workbook_out(run):
    assert run("allocate model.xlsx -m VaR -o out.xlsx")[:2] == (0, "")
    book, ceded = openpyxl.load_workbook("out.xlsx"), (VAR - 300) / 2
    assert book.sheetnames == ["Result", "Gross, ceded and net", "Model", "About"]
    name, capital, _, _, ok = book["Result"][2]
    assert (name.value, name.data_type, capital.data_type, ok.value) == ("=1+1", "s", "n", True)
    assert capital.value == pytest.approx(VAR - ceded)
    *_, total = book["Gross, ceded and net"].values
    assert total[1:5] == pytest.approx([VAR + 7, ceded, VAR + 7 - ceded, ceded])
    about = dict(book["About"].values)
    assert about["view"] == "net" and len(about["SHA-256 of model.xlsx"]) == 64


@pytest.mark.slow
def test_all_views_by_level_and_by_period(run):
    text = run("allocate model.xlsx -m VaR -l 0.9,0.995 --view all -f csv")[1]
    *_, low, _, _, high = csv.DictReader(io.StringIO(text))
    assert (low["level"], float(low["ceded"]), high["line"]) == ("0.9", 0, "total")
    assert float(high["saved"]) == pytest.approx((VAR - 300) / 2)
    code, text, _ = run("return-periods model.xlsx --view all --by-line --periods 200 -f json")
    sides = json.loads(text)
    assert code == 0 and sides["gross"]["aggregate_by_line"][0] == pytest.approx([VAR, 7])
    assert sides["ceded"]["aggregate_tvar"] == pytest.approx([(VAR - 200) / 2])


@pytest.mark.slow
@pytest.mark.parametrize(("view", "kept"), [("net", 0.5), ("gross", 1)])
def test_a_batch_takes_the_model_files_paths_gross_or_net(run, view, kept):
    Path("s.csv").write_text("Treaties.=1+1.attachment,model.lines.=1+1.mean\n300,100\n400,200\n")
    code, text, _ = run(f"batch model.xlsx s.csv -m VaR --view {view} -f json")
    want = [7 + low + kept * (top - low) for low, top in ((300, VAR), (400, 2 * VAR))]
    assert code == 0 and json.loads(text)["total"] == pytest.approx(want)


def test_a_view_takes_the_paths_of_its_cover(run):
    net = rk.with_parameters(rk.load("model.xlsx").net, {"treaties.=1+1.attachment": 200})
    assert net["=1+1"].mean() == pytest.approx(100 - 50 * np.exp(-2))
    with pytest.raises(ValueError, match=r"Did you mean 'treaties\.=1\+1\.attachment'"):
        rk.with_parameters(net, {"treaties.=1+1.atachment": 200})


def test_a_workbook_keeps_every_row_and_marks_what_is_no_number(monkeypatch):
    monkeypatch.setattr(workbook, "_MOST_ROWS", 3)
    columns = [Column("@a", ["-5", "#N/A", "x\0", "1"]), Column("b", [np.nan, np.inf, 1.5, 2], str)]
    book = openpyxl.load_workbook(io.BytesIO(workbook.as_workbook({"S": Sheet("", columns)})))
    assert list(book["S"].values)[1:] == [("-5", "NaN"), ("#N/A", "Infinity"), ("x ", 1.5)]
    assert {cell.data_type for cell in book["S"]["A"]} == {"s"}
    assert list(book["S 2"].values) == [("@a", "b"), ("1", 2)]
