"""Results keep their letters, and text in them stays text in any spreadsheet."""

import csv
import io
import re
import sys

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jaxrisk.cli import output
from jaxrisk.report.sheets import Column

TEXT = st.text("x5;,\"' =+-@\t\n", max_size=8)


def as_csv(*labels):
    columns = [Column(name, [label]) for name, label in zip("ab", labels, strict=False)]
    return output.as_csv(output.Sheet("", [*columns, Column("ok", [True])]))


@settings(max_examples=1500, deadline=None, derandomize=True, database=None)
@given(TEXT, TEXT)
@example("x", 'x;"=1+1;')
@example("-5", "1+x;")
def test_no_label_becomes_a_formula_however_the_file_is_split(first, second):
    for delimiter in ",;":
        for row in csv.reader(io.StringIO(as_csv(first, second)), delimiter=delimiter):
            for cell in row:
                # A signed number, or a whole line that starts with one, does not run.
                harmless = re.fullmatch(r"[-+][5,' ]+|[-+][5,' ]+,.*,true", cell)
                assert harmless or not cell.lstrip().startswith(tuple("=+-@"))


@pytest.mark.parametrize("label", ["-5", "+5", "-0.25", "-1e-07", "-1,5", "-10%", "a-b", "x;y"])
def test_a_copied_number_is_left_as_it_is(label):
    assert list(csv.reader(io.StringIO(as_csv(label, label))))[1][:2] == [label, label]


def test_a_code_page_loses_no_letters(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    output.emit("Łódź", marked=True)
    assert pipe.getvalue() == "Łódź".encode()
    with (tmp_path / "out.csv").open("w", encoding="cp1252") as file:
        monkeypatch.setattr(sys, "stdout", file)
        output.emit("Łódź", marked=True)
    assert (tmp_path / "out.csv").read_bytes() == "Łódź".encode("utf-8-sig")
