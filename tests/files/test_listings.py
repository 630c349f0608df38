import numpy as np
import pytest

import jaxrisk as rk

LISTING = """\
Claim no,Report date,Accident date,Class,Paid,Limit
1,2023-02-01,2021-01-05,Motor,100.5,500
2,2023-02-02,2021-06-30,fire,500,500
3,2023-02-03,2021-11-11,motor ,300,500
4,2023-02-04,2023-12-20,Motor,0,500
5,2023-02-05,2023-12-28,fire,250,500
"""


@pytest.fixture
def read(tmp_path):
    def from_text(text=LISTING, **options):
        (tmp_path / "claims.csv").write_text(text)
        return rk.read_losses(tmp_path / "claims.csv", **{"line": "class"} | options)

    return from_text


@pytest.mark.parametrize("options", [{}, {"amount": "Paid"}, {"amount": "paid", "limits": 500}])
def test_each_line_gets_its_own_claims(read, options):
    losses = read(**options)
    found = {name: x.tolist() for name, x in losses.amounts.items()}
    assert list(found.items()) == [("fire", [500, 250]), ("Motor", [100.5, 300, 0])]
    assert {name: x.tolist() for name, x in losses.censored.items()} == {"fire": [True, False]}
    assert "'Motor', 'motor' are read as one line." in losses.notes
    assert (losses.rows, losses.years()) == (5, 3)
    assert losses.counts() == {
        "fire": {2021: 1, 2022: 0, 2023: 1},
        "Motor": {2021: 2, 2022: 0, 2023: 0},
    }


def test_a_row_of_totals_is_no_line(read):
    assert list(read(LISTING + ",,,Total,1150.5,\n", amount="Paid").amounts) == ["fire", "Motor"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LISTING.replace("fire,250", ",250"), {}, "cell D6 .* is blank, but each claim needs a"),
        (LISTING.replace("250", "-250"), {"amount": "Paid"}, "cell E6 .* cannot be negative"),
        (LISTING, {"line": "Klass"}, "Did you mean 'Class'"),
        (LISTING, {"amount": "Paid", "columns": "Paid"}, "not both"),
        (LISTING, {"amount": "Paid", "line": "Paid"}, "beside its lines"),
        ("class,a,b\nx,1.5,2.5\ny,2.5,7.5\n", {}, "has 'a', 'b'. Name it with `amount"),
        ("class,a\n" + "".join(f"c{i},1.5\n" for i in range(300)), {}, "limit of 256 lines"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_listing_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_listing_read_as_one_line_gets_a_hint(read):
    rows = (f"{'ab'[i % 2]},{x:.2f}\n" for i, x in enumerate(np.geomspace(1, 999, 40)))
    assert "one of 'kind', give `line" in read("kind,paid\n" + "".join(rows), line=None).notes[-1]


def test_one_bad_year_is_named(read):
    with pytest.raises(ValueError, match=r"cell A3 .* must be a year"):
        read("year,class,paid\n2020,a,1.5\n202,a,2.5\n2021,a,9.5\n").years()


@pytest.mark.parametrize("retyped", ["Cafe\u0301", "Caf\xe9.", "\uff23af\xe9", "CAF\xc9 "])
def test_a_retyped_label_is_the_same_line(tmp_path, retyped):
    path = tmp_path / "rows.csv"
    path.write_text(f"Year,Line,Loss\n1,Caf\xe9,5.5\n2,Bar,7.5\n3,{retyped},9.5\n", "utf-8")
    amounts = rk.read_losses(path, amount="Loss", line="Line").amounts
    assert {name: x.tolist() for name, x in amounts.items()} == {"Bar": [7.5], "Café": [5.5, 9.5]}
    assert rk.read_years(path, 100).names == ("Café", "Bar")
