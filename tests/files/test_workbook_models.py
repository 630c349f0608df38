import io

import jax
import numpy as np
import openpyxl
import pytest

import jaxrisk as rk
from jaxrisk.cli.template import template_bytes
from jaxrisk.files.presentation import Presentation, presentation_of

LINES = [
    ["Plan for next year"],
    [],
    ["Line", "Claims per year", "Mixing CV", "Mean", "CV", "Limit", "Notes"],
    ["Fire", 30, "10%", "20k", 2, "1.5m", "=anything"],
    ["Reserves", "Total", None, 4e6, 0.1],
]


def same(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for a, b in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-14)


def plain_book():
    size = rk.Layer(rk.Lognormal.from_mean(20_000, 2), limit=1.5e6)
    fire = rk.Compound(rk.NegativeBinomial.from_mean(30, 0.1), size)
    return {"Fire": fire, "Reserves": rk.Lognormal.from_mean(4e6, 0.1)}


@pytest.fixture
def load(tmp_path):
    def write_and_load(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in ({"Lines": LINES} | sheets).items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "model.xlsx")
        return rk.load(tmp_path / "model.xlsx")

    return write_and_load


@pytest.fixture
def edited(tmp_path):
    """The template with some cells changed."""

    def edit(changes, merge=None):
        book = openpyxl.load_workbook(io.BytesIO(template_bytes()))
        for address, value in changes.items():
            title, cell = address.split("!")
            book[title][cell] = value
        if merge:
            book["Treaties"].merge_cells(merge)
        book.save(tmp_path / "edited.xlsx")
        return rk.load(tmp_path / "edited.xlsx")

    return edit


def test_a_sheet_of_lines_is_a_book(load):
    same(load(), rk.Portfolio(plain_book()))


def test_correlations_are_matched_by_name(load):
    matrix = [[None, "reserves", "FIRE"], ["Fire", "30%"], ["Reserves", 1]]
    want = [[1, 0.3], [0.3, 1]]
    gaussian, student = rk.GaussianCopula(correlation=want), rk.StudentCopula(4, correlation=want)
    same(load(Correlations=matrix), rk.CopulaPortfolio(gaussian, plain_book()))
    with_df = load(Correlations=matrix, Settings=[["Degrees of freedom", 4]])
    same(with_df, rk.CopulaPortfolio(student, plain_book()))


def test_a_later_order_covers_the_net_and_is_saved_as_written(load, tmp_path):
    cover = load(
        Treaties=[
            ["Treaty", "Line", "Order", "Retention", "Limit", "Share", "Premium", "Corridor"],
            ["QS", "fire", 2, None, None, "40%", "200k", "80%; 100%"],
            ["XL", "Fire", None, "100k", "1.4m"],
        ]
    )
    inner = rk.Reinsured(
        rk.Portfolio(plain_book()), {"Fire": rk.Treaty(attachment=1e5, limit=1.4e6, name="XL")}
    )
    share = rk.Treaty(share=0.4, premium=2e5, corridor=[0.8, 1], name="QS")
    same(cover, rk.Reinsured(inner.net, {"Fire": share}))
    rk.save(cover, tmp_path / "cover.toml")
    assert 'type = "Reinsured.net"' in (tmp_path / "cover.toml").read_text()
    again = rk.load(tmp_path / "cover.toml")
    moved = rk.with_parameters(again, {"model.treaties.Fire.attachment": 5e4})
    assert moved.model["Fire"].severity.quantile(0.99) == pytest.approx(5e4)


def test_a_stop_loss_follows_the_lines_treaties_and_keeps_the_lines(load):
    rows = [["line", "aggregate deductible", "share"], ["All", "6m"], ["Fire", None, 0.5]]
    cover = load(Treaties=rows)
    assert cover.treaties.aggregate_deductible == 6e6 and cover.net.names == ("Fire", "Reserves")
    assert cover.model["Fire"].severity.mean() == pytest.approx(
        plain_book()["Fire"].severity.mean() / 2
    )


def test_a_line_may_be_a_table_or_a_fitted_model(load, tmp_path):
    (tmp_path / "events.csv").write_text("event,rate,loss\n1,0.5,10\n2,0.02,400\n")
    (tmp_path / "years.csv").write_text("year,loss\n1,30\n3,50\n")
    rk.save(rk.Exponential(7), tmp_path / "fit.toml")
    rows = [["a", "events.csv"], ["b", "years.csv", 4], ["c", "fit.toml"]]
    book = load(Lines=[["line", "file", "years"], *rows])
    np.testing.assert_allclose(rk.allocate(book, rk.Mean()).by_line, [13, 20, 7])


def test_the_template_and_its_settings_survive_saving(edited, tmp_path):
    business = edited({"Treaties!B4": None}, merge="B3:B4")
    cover = business.model
    assert (business.premiums[0], business.expenses[0]) == pytest.approx((27e6, 0.23 * 27e6))
    assert cover.gross["Storm"].severity.severity.mean() == pytest.approx(3e6)
    assert [treaty.name for treaty in cover.treaties["Property"]] == ["Risk XL 1", "Risk XL 2"]
    rk.save(business, tmp_path / "cover.toml")
    shown = presentation_of(rk.load(tmp_path / "cover.toml"))
    assert shown == Presentation("Sample insurer", "EUR", 1e6)


@pytest.mark.parametrize(
    ("cell", "value", "message"),
    [
        ("Lines!E2", "4 thou", "not a number"),
        ("Lines!E2", "4.000", "can be read with 4 or with 4000"),
        ("Lines!E2", -4, "mean must be positive"),
        ("Lines!E2", "=2*2000", "a formula that was saved without its value"),
        ("Lines!F3", None, "'cv' is blank"),
        ("Lines!B3", None, "Write 'total'"),
        ("Lines!B3", -1, "must be"),
        ("Lines!D2", "lognormel", "Did you mean 'Lognormal'"),
        ("Lines!G5", 0.9, "above 1"),
        ("Lines!I2", 0, "would pay nothing"),
        ("Lines!A3", "motor", "Lines!A2 already has"),
        ("Lines!A6", "Total", "adds up others"),
        ("Lines!I1", "limit (000s)", "there is no column"),
        ("Lines!T3", 5, "no heading"),
        ("Lines!L4", None, "'premium' is blank"),
        ("Lines!M4", 25, "write 25%"),
        ("Treaties!B2", "Moter", "Did you mean 'Motor'"),
        ("Treaties!F5", 30, "share must be"),
        ("Treaties!G3", 1.5, "whole number"),
        ("Treaties!K2", "perhaps", "yes or no"),
        ("Correlations!B3", 25, "write 25%"),
        ("Correlations!B3", None, "is missing"),
        ("Correlations!C3", 0.9, "with itself"),
        ("Correlations!C1", "Home", "no line is named 'Home'"),
        ("Settings!B2", 2, "Upgrade"),
        ("Settings!B6", "lots", "scale must be one of"),
    ],
)
def test_a_mistake_names_its_cell(edited, cell, value, message):
    with pytest.raises(ValueError, match=f"edited.xlsx: {cell}: .*{message}"):
        edited({cell: value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Treaties!E4": 2e6}, "Treaties!A4: .*overlap.*higher order"),
        ({"Correlations!C2": 0.3}, "Correlations!B3: it is 0.25, but Correlations!C2 is 0.3"),
        ({"Correlations!B3": -0.99, "Correlations!B4": 0.99}, "Correlations: "),
        ({"Settings!B5": "thousands", "Lines!I2": "10m"}, "Lines!I2: '10m' is unclear"),
    ],
)
def test_cells_that_disagree_are_named(edited, changes, message):
    with pytest.raises(ValueError, match=message):
        edited(changes)


def test_no_sheet_or_unit_is_passed_over_in_silence(load):
    with pytest.warns(UserWarning, match="gives a unit"):
        load(Lines=[["EUR thousands"], *LINES])
    with pytest.raises(ValueError, match="'Treatys' meant to be 'Treaties'"):
        load(Treatys=[["line", "share"], ["Fire", 0.5]])
    with pytest.warns(UserWarning, match="no part of the model: 'Covers'"):
        load(Covers=[["line", "share"], ["Fire", 0.5]])
