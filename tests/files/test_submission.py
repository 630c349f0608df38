"""Profiles, curves and towers as people write them."""

import jax
import numpy as np
import pytest
from books import close

import jaxrisk as rk

PLAIN = "Sum insured,Premium,Curve\n100,900,1.5\n500,1800,2\n5000,1200,3\n"
SAME = {
    "named curves": "Band;SI;GWP;Swiss Re curve\na;100;900;Y1\nb;500;1800;y2\nc;5000;1200;Y3",
    "totals": "Number of risks,Total sum insured,Premium,c\n4,400,900,1.5\n3,1500,1800,2\n"
    "2,10000,1200,3\n0,0,0,3",
    "bounds": "From,To,Premium,Curve\n0,200,900,1.5\n200,800,1800,2\n800,9200,1200,3",
    "a total by its bounds": "Lower,Upper,Risks,Sum insured,Premium,Curve\n0,200,4,400,900,1.5\n"
    "200,800,3,1500,1800,2\n800,9000,2,10000,1200,3",
    "an open band": "From,To,Average SI,Premium,Curve\n0,200,100,900,1.5\n200,800,500,1800,2\n"
    "800,and above,5000,1200,3",
    "title and total": "Fire\n\nBand,Sum insured,Premium,Curve\na,100,900,1.5\nb,500,1800,2\n"
    "c,5000,1200,3\nTotal,,3900,",
    "units": "Sum insured (EUR),Premium (EUR 000s),Curve\n100,0.9,1.5\n500,1.8,2\n5000,1.2,3",
}
MISTAKES = [
    (PLAIN.replace("500,1800", "-500,1800"), r"cell A3 .*must be positive"),
    (PLAIN.replace("1800", "-1800"), r"cell B3 .*zero or more"),
    (PLAIN + "5600,3900,3\n", r"cell B5 .*sum of the others"),
    (PLAIN.replace("1.5", "Y7").replace(",2\n", ",Y2\n").replace(",3\n", ",Y3\n"), "cell C2 .*Y1"),
    ("SI,Premium,c,Loss ratio\n100,900,2,0.5\n500,80,2,60\n", r"cell D3 .*write 0\.6"),
    ("SI,Premium,c,Share\n100,900,2,50\n500,80,2,1\n", r"cell D2 .*write 0\.5"),
    ("SI,Premium,c,Deductible\n100,900,2,100\n500,80,2,1\n", "cell D2 .*leaves none"),
    ("From,To,SI,Premium,c\n0,200,100,9,2\n200,800,900,8,2\n", "cell C3 .*outside its band"),
    ("Risks,Sum insured,Premium,c\n4,400,9,2\n3,900,8,2\n", "mean or its total"),
    ("SI,Gross premium,Net premium,c\n100,9,7,2\n500,8,6,2\n", "may each be the premium"),
    ("SI,Premium\n100,9\n500,8\n", "no column for the curve"),
    ("Limit,Premium\n100,9\n500,8\n", "no column for the severity"),
]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


def assert_same(found, wanted):
    assert jax.tree.all(jax.tree.map(np.allclose, found, wanted))


@pytest.mark.parametrize("text", [PLAIN, *SAME.values()], ids=["plain", *SAME])
def test_one_profile_in_many_layouts(file, text):
    curve = rk.MBBEFD.swiss_re([1.5, 2, 3])
    wanted = rk.risk_profile([100, 500, 5000], [900, 1800, 1200], loss_ratio=0.6, curve=curve)
    assert_same(line := rk.read_profile(file(text), loss_ratio=0.6), wanted)
    assert "read as a profile of 3 rows" in line._remark


@pytest.mark.parametrize(("text", "message"), MISTAKES)
def test_a_mistake_is_traced_to_its_cell(file, text, message):
    with pytest.raises(ValueError, match=message):
        rk.read_profile(file(text), loss_ratio=0.6)


def test_a_limits_profile_with_its_factors_and_per_cents(file):
    claim = rk.read_curve(file("Limit,ILF\n100,1\n500,1.8\n1000,2.1\n"))
    text = "Policy limit,Premium,ELR (%),Our share,Excess\n400,900,60,50%,100\n1000,700,70,100%,0\n"
    terms = {"loss_ratio": [0.6, 0.7], "shares": [0.5, 1], "deductibles": [100, 0]}
    wanted = rk.limits_profile([400, 1000], [900, 700], severity=claim, **terms)
    assert_same(rk.read_profile(file(text), severity=claim), wanted)
    close(wanted.count.mean(), 540 / 40 + 490 / 210)


def test_numbers_that_are_not_understood_are_named(file):
    path = file("SI,Premium,c,Fac cession\n100,900,2,0.5\n500,80,2,0.2\n")
    with pytest.warns(rk.ReadingWarning, match="Fac cession"):
        rk.read_profile(path, loss_ratio=0.6)
    assert (
        rk.read_profile(path, loss_ratio=0.6, roles={"share": "Fac cession"}).severity.sf(100) == 0
    )


def test_a_curve_is_refused_by_its_row(file):
    curve = rk.read_curve(file("Deductible (%),Share of loss (%)\n0,0\n10,40\n50,80\n100,100\n"))
    close(curve.mean(), 0.25)
    with pytest.raises(ValueError, match=r"row 4: .*not concave"):
        rk.read_curve(file("Limit,ILF\n100,1\n200,1.2\n300,1.6\n"))
    with pytest.raises(ValueError, match=r"cell B3 .*end at 1"):
        rk.read_curve(file("d,G\n0.1,0.4\n0.5,0.8\n"))


def test_a_profile_in_a_workbook(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    for row in [["Sum insured", "Premium"], [100, 900], [-5, 1]]:
        book.active.append(row)
    book.save(path := tmp_path / "profile.xlsx")
    terms = {"loss_ratio": 0.5, "curve": rk.MBBEFD(0, 1)}
    close(rk.read_profile(path, rows=1, **terms).count.mean(), 4.5)
    with pytest.raises(ValueError, match="cell A3"):
        rk.read_profile(path, **terms)


def test_a_tower(file):
    text = "Layer,Limit,Retention,Reinstatements,Reinstatement rates,Brokerage\n"
    layers = rk.read_layers(file(text + "first,750k,250k,2,100%; 50%,10%\n,4m,1m,,,\n"))
    assert list(layers) == ["first", "4,000,000 xs 1,000,000"]
    close(layers["first"].reinstatement_rates, [1, 0.5])
    with pytest.raises(ValueError, match="'Total' is no layer"):
        rk.read_layers(file(text + "first,750k,250k,,,\nTotal,750k,,,,\n"))
    with pytest.raises(ValueError, match=r"F2: .*write 0\.1"):
        rk.read_layers(file(text + "first,750k,250k,,,10\n"))
