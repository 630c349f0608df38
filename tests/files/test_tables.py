"""Every way of saving a table gives the clean table's numbers, or a message that names the cell."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrisk as rk
from jaxrisk.files import sources

WANT = {
    "building": [1234.5, 0.0, 1250000.0, 17.25, 2500.0, 8.0],
    "contents": [0.5, 1200.0, 3.125, 0.0, 98765.43, 1000.0],
}
ROWS = list(zip(*WANT.values(), strict=True))
DATES = [datetime.date(2020, 1 + 2 * i, 15 + i) for i in range(6)]
READERS = {
    "losses": lambda *args, **options: rk.read_losses(*args, **options).amounts,
    "scenarios": rk.read_scenarios,
}


@pytest.fixture(params=READERS)
def read(request, tmp_path):
    def call(content, *args, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        columns = READERS[request.param](path, *args, **options)
        return {name: values.tolist() for name, values in columns.items()}

    return call


@pytest.fixture
def losses(tmp_path):
    def call(text, *args, **options):
        (tmp_path / "losses.csv").write_text(text)
        return rk.read_losses(tmp_path / "losses.csv", *args, **options)

    return call


def text(delimiter=",", spell=repr, end="\n"):
    rows = [list(WANT), *([spell(value) for value in row] for row in ROWS)]
    return "".join(delimiter.join(row) + end for row in rows)


def grouped(group, mark):
    return lambda value: f"{value:,}".translate({ord(","): group, ord("."): mark})


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Part {number}")
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def with_columns(delimiter, spell):
    lines = text(delimiter, spell).splitlines()
    extra = [("When", "Remark"), *((f"{day:%d.%m.%Y}", '"Fire, 2nd; Århus"') for day in DATES)]
    return "\n".join(
        delimiter.join([a, line, b]) for line, (a, b) in zip(lines, extra, strict=True)
    )


CLEAN, SHEET = text(), [list(WANT), *ROWS]
FORMS = {
    "clean": CLEAN,
    "tabs": text("\t"),
    "pipes": text("|"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": text("\t", end="\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "code page": with_columns(";", grouped("\xa0", ",")).encode("cp1252"),
    "old mac line ends": text(end="\r"),
    "doubled returns": text(end="\r\r\n"),
    "decimal commas": text(";", grouped("", ",")),
    "decimal commas in tabs": text("\t", grouped("", ",")),
    "quoted decimal commas": text(",", lambda x: f'"{grouped("", ",")(x)}"'),
    "thousands": text(",", lambda x: f'"{x:,}"'),
    "thousands points": text(";", grouped(".", ",")),
    "thousands spaces": text(";", grouped("\u202f", ",")),
    "thousands apostrophes": text(";", grouped("'", ".")),
    "currency": text("\t", lambda x: f"${x:,}"),
    "currency after": text(";", lambda x: grouped(".", ",")(x) + " €"),
    "exponents": text(",", lambda x: f"{x:.8E}"),
    "full-width digits": text(",", lambda x: "".join(chr(ord(c) + 0xFEE0) for c in repr(x))),
    "declared delimiter": "sep=;\n" + text(";"),
    "padding": text(" , ", lambda x: f'"{x}"'),
    "trailing delimiters": text(end=",,\n"),
    "title": "Fire losses, 2020\n\n" + CLEAN,
    "padded title": "Fire losses;\n;\n" + text(";", grouped("", ",")),
    "details above": "Export\nYear,2020\n\n" + with_columns(",", repr),
    "comments": "# made by hand, 2020\n" + CLEAN + "# the end\n",
    "blank rows": "\n\n" + CLEAN.replace("\n", "\n\n,\n"),
    "footnote": CLEAN + "\nSource: the claims system\n",
    "dates and text": with_columns(",", repr),
    "total row": with_columns(",", repr) + "\nTotal,1253759.75,100969.055,\n",
    "repeated header": CLEAN.replace("17.25", "building,contents\n17.25"),
    "index column": pd.DataFrame(WANT).to_csv(),
    "xlsx": workbook(SHEET),
    "xlsx with a title": workbook([["Fire losses"], [], *([None, *row] for row in SHEET), []]),
    "xlsx with dates": workbook([[d, *r, "x"] for d, r in zip(["on", *DATES], SHEET, strict=True)]),
    "xlsx of text": workbook([list(WANT), *([grouped(".", ",")(x) for x in r] for r in ROWS)]),
    "xlsx with a cover": workbook([["Read me first"]], SHEET),
    "parquet": pd.DataFrame(WANT).to_parquet(),
    "parquet with more": pd.DataFrame(
        WANT | {"on": DATES, "who": "x", "tags": [[1]] * 6}, index=[5, 3, 9, 1, 0, 7]
    ).to_parquet(),
}


@pytest.mark.filterwarnings("ignore:.*(Skipped|Left out)")
@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_table(read, form):
    assert read(FORMS[form]) == WANT


def test_columns_are_found_in_any_letter_case(read):
    found = read(CLEAN.upper(), ["contents", "Building"])
    assert list(found.values()) == [WANT["contents"], WANT["building"]]


@pytest.mark.parametrize(
    ("content", "want"),
    [
        ("loss\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("Fire, 2020\nloss\n1,5\n2,25\n", [1.5, 2.25]),
        ("loss\n1,200.5\n1,000,000\n", [1200.5, 1e6]),
        ('loss\n"12,34,567"\n5\n', [1234567, 5]),
        ("loss\n7%\n12.5 %\n", [0.07, 0.125]),
        ("loss,other\n1.234,5\n2.345,6\n", [1.234, 2.345]),
        ("loss;other\n1.234;0,5\n2.345;1\n", [1234, 2345]),
        ("loss;other\n1.234;0.5\n2.345;1\n", [1.234, 2.345]),
        ("Losses\nloss\n3\n", [3]),
    ],
)
def test_the_decimal_mark_is_read_from_the_evidence(read, content, want):
    assert read(content)["loss"] == want


@pytest.mark.parametrize(
    ("content", "message", "options", "want"),
    [
        ("a;b\n1.234;5\n7;6\n", r"cell A2 .*1\.234 or 1234.*decimal=", {"decimal": ","}, [1234, 7]),
        ('a,b\n7,5\n"1,234",6\n', r"cell A3 .*decimal=", {"decimal": "."}, [7, 1234]),
        ("a\n1.234\n2.345\n", r"cell A2 .*decimal=", {"decimal": "."}, [1.234, 2.345]),
        ("a,b\n1,2\n,3\n", r"cell A3 .*is blank.*blank=0", {"blank": 0}, [1, 0]),
        ("a,b\nn/a,n/a\n1,3\n", r"cell A2 .*n/a.*blank=0", {"blank": 0}, [0, 1]),
        ("a\nNA\n1\n", r"cell A2 .*blank=0", {"blank": 0}, [0, 1]),
        ("1,2\n3,4\n", r"header=0", {"header": 0}, [1, 3]),
        ("2019,2020\n3,4\n", r"header=1", {"header": 1}, [3]),
        ("x,y\na,b\n3,4\n", r"header=2", {"header": 2}, [3]),
        ("a\n1\n2\n3\n5\n11\n", r"cell A6 .*rows=4.*rows=5", {"rows": 4}, [1, 2, 3, 5]),
        ("k,a\nx,1\ny,2\nTotal,9\n", r"cell A4 .*rows=2", {"rows": 3}, [1, 2, 9]),
        ("a b\n1 2\n", r"delimiter=", {"delimiter": "space"}, [1]),
        ("a,b\n1,2\n3,x\n", r"cell B3 .*not a number.*columns=", {"columns": "a"}, [1, 3]),
        (workbook([["a"], [1]], [["a"], [2]]), r"Part 0.*Part 1.*sheet=", {"sheet": "part 1"}, [2]),
    ],
    ids=lambda value: "xlsx" if isinstance(value, bytes) else None,
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, message, options, want):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert next(iter(read(content, **options).values())) == want


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b\n1,200.5,3\n4,5\n6,7\n", "cell C2 .*no name"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "cell C2 .*no name"),
        ("a;b\n1,5;2\n2.5;3\n", "cell A3 .*decimal mark"),
        ("a,b\n$1,2\n€3,4\n", "cell A3 .*Convert"),
        ("a,b\n1,2\n3\n", "cell B3 .*blank"),
        ("a\n12x\n3\n4\n", "cell A2 .*not a number"),
        ("a,b\n1,2\n1-2,3\n", "cell A3 .*not a number"),
        ("a,b\n1,2\n1 2,3\n", "cell A3 .*not a number"),
        ("a,a\n1,2\n", "A and B are both named"),
        ('a,b,c\n1,2,"x\n3,4,y\n', "quote"),
        ("a,b\nEUR,EUR\n1,2\n", "header="),
        (workbook([["a"], [1.5], [datetime.date(2020, 5, 1)]]), "cell A3 .*a date"),
        (workbook([["a", "b"], [1, 2], ["=A2*2", 3]]), "cell A3 .*recalculate"),
        (workbook([["a", "b"], [1, 2], [True, 3]]), "cell A3 .*not a number"),
        (workbook(SHEET)[:900], "cannot be read as an xlsx"),
        (pd.DataFrame({"a": [1, np.nan, 2], "b": 1}).to_parquet(), "row 2, column 'a'"),
        (pd.DataFrame(WANT).to_parquet()[:-9], "cannot be read as a Parquet"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as xlsx"),
        (b"\x7fELF\x02\x01\x01\0\0\0", "not a CSV"),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_a_broken_table_is_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=f"table: .*{message}"):
        read(content)


def test_a_guessed_code_page_is_announced_when_a_name_depends_on_it(read):
    content = "škody,łódź\n1,2\n".encode("cp1250")
    with pytest.warns(UnicodeWarning, match="encoding="):
        read(content)
    assert read(content, encoding="cp1250") == {"škody": [1], "łódź": [2]}


def test_misspelt_names_get_their_nearest_spelling(read):
    with pytest.raises(ValueError, match="Did you mean 'building'"):
        read(CLEAN, ["bilding"])
    with pytest.raises(ValueError, match="Did you mean 'decimal'"):
        read(CLEAN, decimals=",")


def test_negative_scenarios_in_each_spelling(tmp_path):
    (path := tmp_path / "s.tsv").write_text("a\n-1.5\n\u22122\n(3.5)\n4-\n-$5\ninf\n", "utf-8")
    assert rk.read_scenarios(path)["a"].tolist() == [-1.5, -2, -3.5, -4, -5, np.inf]


def test_size_limits(read, tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 128 MiB"):
        rk.read_losses(path)
    with pytest.raises(ValueError, match="10,000,000 cells"):
        read("a,b\n" + "1,2\n" * 5_000_001)
    with pytest.raises(ValueError, match="16,384 columns"):
        read("a," * 20_000 + "\n" + "1," * 20_000)


def test_a_workbook_is_measured_before_it_is_unpacked(read, monkeypatch):
    monkeypatch.setattr(sources, "_MAX_UNPACKED_BYTES", 1 << 20)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2 << 20))
    with pytest.raises(ValueError, match="unpacked"):
        read(buffer.getvalue())


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    cents=st.lists(
        st.lists(st.integers(0, 10**10), min_size=2, max_size=2), min_size=1, max_size=4
    ),
    digits=st.integers(0, 4),
    style=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), (" ", ",")]),
    delimiter=st.sampled_from(";\t"),
)
def test_numbers_are_read_rightly_or_not_at_all(tmp_path_factory, cents, digits, style, delimiter):
    want = np.array(cents) / 10**digits
    marks = {ord(","): style[0], ord("."): style[1]}
    rows = [delimiter.join(f"{x:,.{digits}f}".translate(marks) for x in row) for row in want]
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    path.write_text("\n".join([f"a{delimiter}b", *rows]))
    try:
        found = rk.read_scenarios(path)
    except ValueError as error:
        assert "decimal=" in str(error)
        found = rk.read_scenarios(path, decimal=style[1])
    np.testing.assert_array_equal(np.transpose(list(found.values())), want)


@pytest.mark.filterwarnings("ignore:.*(Skipped|Left out)")
@settings(max_examples=300, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.sampled_from(
            [*'ab,,;\t\n\n\n"12.-% ', "Total", "limit", "censored", "date", "1e999", "1/2/20"]
        ),
        max_size=30,
    )
)
def test_any_text_gives_a_table_or_a_value_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    for head in ("", "a,limit,censored\n"):
        path.write_text(head + "".join(pieces))
        for reader in (rk.read_scenarios, lambda path: rk.read_losses(path).years()):
            try:
                reader(path)
            except ValueError as error:
                assert str(error).startswith(str(path))


def test_totals_and_identifiers_are_not_lines(losses):
    table = losses("ClaimID,Year,a,b,Total\n17,2001,1.1,2.2,3.3\n4,2003,4,0,4\n")
    assert list(table.amounts) == ["a", "b"]
    assert table.years() == 3
    assert "'ClaimID', 'Year', 'Total'" in table.notes[-1]
    assert list(losses("a,b,gross\n1,2,3\n4,5,9\n").amounts) == ["a", "b"]
    assert list(losses("Total\n1\n5\n").amounts) == ["Total"]
    assert list(losses("a,b,Total\n1,2,3\n4,5,9\n", "total").amounts) == ["Total"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,Total\n1,2,3\n4,5,19\n", "cell C3 .*add up to 9.*columns="),
        ("k,a\nx,1\ny,2\nSubtotal,3\nz,5\n", "cell A4 .*adds up"),
        ("a\n1\n(2)\n", "cell A3 .*negative"),
        ("a,limit\n5,5\n7,6\n", "cell A3 .*above its limit"),
        ("a,b,censored\n5,5,1\n7,6,0\n", "which line.*censored="),
        ("a,censored\n5,2\n7,0\n", "cell B2 .*1 or 0"),
    ],
)
def test_what_cannot_be_losses_is_refused(losses, content, message):
    with pytest.raises(ValueError, match=message):
        losses(content)


def test_censoring_goes_to_the_line_that_meets_its_limit(losses):
    content = "cost,loss,limit,censored\n3,10,10,yes\n40,7,10,no\n1,99,-99,no\n"
    flags = {"loss": [True, False, False]}

    def found(*args, **options):
        return {name: mask.tolist() for name, mask in losses(*args, **options).censored.items()}

    assert found(content) == flags
    assert found(content, limits={"LOSS": "limit"}) == flags
    assert found(content, limits={"cost": 40}) == {"cost": [False, True, False]}
    assert found(content, "cost") == found(content, censored={}) == {}
    assert found("cost,loss,loss limit\n3,10,10\n40,7,\n1,99,0\n") == flags


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%Y%m%d",
        "%m/%d/%y",
        "%Y-%m-%dT%H:%M:%SZ",
        "%m/%d/%Y %I:%M %p",
        "%A, %d %B %Y",
    ],
)
def test_the_period_comes_from_dates_in_any_spelling(losses, spelling):
    days = [datetime.date(1998, 4, 1) + datetime.timedelta(10 * i) for i in range(73)]
    rows = (f'"{day.strftime(spelling)}",{i % 7 + 0.5}\n' for i, day in enumerate(days))
    table = losses("date,a\n" + "".join(rows))
    assert list(table.amounts) == ["a"]
    assert table.years() == pytest.approx(740 / 365.25)


def test_dates_that_read_both_ways_stop_only_the_period(losses):
    table = losses("on,a\n01/02/2020,1\n03/02/2021,5\n")
    with pytest.raises(ValueError, match=r"cell A2 .*2020-01-02 or 2020-02-01.*date_order="):
        table.years()
    assert table.years(date_order="dmy") == 2


def test_the_danish_fires(data_file):
    table = rk.read_losses(path := data_file("danish_fire.csv"))
    frame = pd.read_csv(path)
    pd.testing.assert_frame_equal(pd.DataFrame(table.amounts), frame.iloc[:, 1:4], rtol=1e-14)
    assert (table.rows, table.years()) == (2167, 11)


def test_the_liability_claims(data_file):
    table = rk.read_losses(data_file("loss_alae.tsv"))
    assert list(table.amounts) == ["loss", "alae"]
    assert {name: mask.sum() for name, mask in table.censored.items()} == {"loss": 34}
