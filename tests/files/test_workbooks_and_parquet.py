"""What a workbook or a Parquet file holds beside plain cells is read rightly, or named."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.worksheet.formula import ArrayFormula

import jaxrisk as rk

both_readers = pytest.mark.parametrize("reader", [rk.read_losses, rk.read_scenarios])


@pytest.fixture
def workbook(tmp_path):
    def write(rows, merged=(), edits=(), second=()):
        book = openpyxl.Workbook()
        for sheet, records in ((book.active, rows), (book.create_sheet("More"), second)):
            for record in records:
                sheet.append(record)
        for block in merged:
            book.active.merge_cells(block)
        book.save(buffer := io.BytesIO())
        with zipfile.ZipFile(buffer) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
            for name in old.namelist():
                text = old.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
                for edit in edits:
                    text = text.replace(*edit)
                new.writestr(name, text)
        return tmp_path / "t.xlsx"

    return write


@pytest.fixture
def parquet(tmp_path):
    def write(frame):
        frame.to_parquet(tmp_path / "t.parquet")
        return tmp_path / "t.parquet"

    return write


@both_readers
@pytest.mark.parametrize(
    ("rows", "cell"),
    [
        ([["loss"], [10], [25], [47], ["=1000*7.45"], ["=2000*7.45"]], "A5"),
        ([["loss"], ["=1+1"], ["=2+2"]], "A2"),
        ([["loss", "alae"], [1.5, "=A2/2"], [2.5, "=A3/2"]], "B2"),
        ([["loss", "limit"], [200, "=2*100"], [30, 100]], "B2"),
        ([["loss", "censored"], [200, "=A2>100"], [30, 0]], "B2"),
        ([["loss", '="al"&"ae"'], [1.5, 2.5]], "B1"),
        ([["loss"], [1.5], [ArrayFormula("A3:A4", "={1;2}")]], "A3"),
    ],
)
def test_a_formula_without_its_value_is_named(workbook, reader, rows, cell):
    for options in ({}, {"blank": 0}):
        with pytest.raises(ValueError, match=f"cell {cell} .*recalculate"):
            reader(workbook(rows), **options)


def test_formulas_give_their_saved_values(workbook):
    rows, calculated = [["a"], [1.5], ["=2*100"]], (' fullCalcOnLoad="1"', "")
    assert rk.read_scenarios(workbook(rows, edits=[("<v/>", "<v>200</v>")]))["a"][1] == 200
    zero = ("<v/>", "<v>0</v>")
    assert rk.read_scenarios(workbook(rows, edits=[zero, calculated]))["a"][1] == 0
    with pytest.raises(ValueError, match=r"cell A3 .*recalculate"):  # As XlsxWriter saves it.
        rk.read_scenarios(workbook(rows, edits=[zero]))
    manual = (calculated[0], ' calcMode="manual" calcOnSave="0"')
    with pytest.warns(UserWarning, match="may be old"):
        rk.read_scenarios(workbook(rows, edits=[zero, manual]))
    rows = [["loss", "limit"], [5, 5], [7, '=""']]
    table = rk.read_losses(workbook(rows, edits=[('r="B3"', 'r="B3" t="str"')]))
    assert table.censored["loss"].tolist() == [True, False]


def test_formulas_stop_only_what_needs_them(workbook):
    path = workbook([["date", "a", "b"], ["=TODAY()", 1.5, "=B2"], ["=TODAY()", 2.5, "=B3"]])
    table = rk.read_losses(path, "a")
    assert table.amounts["a"].tolist() == [1.5, 2.5]
    with pytest.raises(ValueError, match=r"cell A2 .*recalculate"):
        table.years()
    with pytest.raises(ValueError, match="sheet="):
        rk.read_losses(workbook([["a"], ["=1+1"]], second=[["rate"], [7.45]]))


def test_a_merged_limit_holds_for_each_of_its_rows(workbook):
    rows = [["loss", "limit"], [100, 100], [100], [30], [100], [200, 200], [200]]
    path = workbook(rows, ["B2:B5", "B6:B7"])
    assert rk.read_losses(path).censored["loss"].tolist() == [True, True, False, True, True, True]
    assert rk.read_scenarios(path)["limit"].tolist() == [100] * 4 + [200] * 2


def test_merged_titles_names_flags_and_years(workbook):
    rows = [["Fires"], ["year", "Amounts", None, "a censored"], [None, "a", "b"]]
    rows += [[2020, 1.5, 2.5, "yes"], [None, 3.5, 4.5], [2022, 5.5, 6.5, "no"]]
    table = rk.read_losses(workbook(rows, ["A1:D1", "A2:A3", "B2:C2", "D2:D3", "A4:A5", "D4:D5"]))
    assert list(table.amounts) == ["a", "b"] and table.years() == 3
    assert table.censored["a"].tolist() == [True, True, False]


def test_a_merged_loss_is_neither_doubled_nor_dropped(workbook):
    rows = [["a", "b"], [1.5, 2.5], [None, 3.5], [4.5, 5.5]]
    with pytest.raises(ValueError, match=r"cell A3 .*merged with the cell above"):
        rk.read_losses(workbook(rows, ["A2:A3"]), blank=0)
    with pytest.raises(ValueError, match=r"cell B2 .*merged with the cell to its left"):
        rk.read_losses(workbook(rows, ["A2:B2"]), blank=0)
    assert rk.read_losses(workbook(rows, ["A2:A3", "B2:B3"])).amounts["a"].tolist() == [1.5, 4.5]


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0.5, 70.25, 3.0], name="k"),
        pd.RangeIndex(5, 8, name="k"),
        pd.MultiIndex.from_arrays([[0.5, 7.5, 3.5], [9.5, 1.5, 4.5]], names=["k", None]),
    ],
)
def test_an_index_is_a_label(parquet, index):
    path = parquet(pd.DataFrame({"a": [1.5, 2.5, 9.0]}, index))
    table = rk.read_losses(path)
    assert list(table.amounts) == list(rk.read_scenarios(path)) == ["a"]
    assert "'k'" in table.notes[-1]
    assert rk.read_scenarios(path, "k")["k"].tolist() == list(index.get_level_values("k"))


@both_readers
@pytest.mark.parametrize("row", range(3))
def test_a_row_of_nulls_is_a_row(parquet, reader, row):
    values = np.where(np.arange(3) == row, np.nan, 1.5)
    path = parquet(pd.DataFrame({"a": values, "b": values}))
    with pytest.raises(ValueError, match=f"row {row + 1}, column 'a' is blank"):
        reader(path)
    assert rk.read_scenarios(path, blank=0)["a"].tolist() == np.nan_to_num(values).tolist()


def test_parquet_rows_are_never_taken_for_comments(parquet):
    frame = pd.DataFrame({"who": ["x", "# a note", "see the note below"], "a": [1.5, None, None]})
    assert rk.read_scenarios(parquet(frame), blank=0)["a"].tolist() == [1.5, 0, 0]


@pytest.mark.parametrize(
    "cells", [[[1.5], [2.5, 3.5]], [{"x": 1}, {"x": 2}], pd.period_range("2020", periods=2)]
)
def test_a_column_without_single_values_is_named(parquet, cells):
    path = parquet(pd.DataFrame({"b": cells, "a": [1.5, 2.5]}))
    assert "'b'" in rk.read_losses(path).notes[-1]
    with pytest.warns(UserWarning, match="Left out 'b'"):
        assert list(rk.read_scenarios(path)) == ["a"]
    with pytest.raises(ValueError, match=r"column 'b' is a (list|pandas period)"):
        rk.read_scenarios(path, "b")


@pytest.mark.parametrize("values", [{"a": [1.5, None, 2.5]}, {"a": [1.5, None, 2.5], "b": None}])
def test_a_blank_row_among_scenarios_gets_a_warning(tmp_path, values):
    pd.DataFrame(values).to_csv(tmp_path / "t.csv", index=False)
    with pytest.warns(UserWarning, match="the first being row 3"):
        rk.read_scenarios(tmp_path / "t.csv", "a")
