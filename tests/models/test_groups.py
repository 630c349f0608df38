"""Groups of lines under a copula, against convolutions given each copula's factor."""

import jax
import numpy as np
import pytest
from scipy import stats
from trust_cases.convolution import Unit, clayton_nodes, joined, normal_nodes
from trust_cases.correlation import lognormal, matrix_of, on_points

import jaxrisk as rk
from jaxrisk.models.totals_within import needs_tabulating

STEP, INNER, OUTER = 1 / 64, np.array([0.7, 0.5, -0.3, 0.6]), np.array([0.6, 0.7, 0.4])
LINES = list(map(lognormal, [1, 2, 1.5, 1, 2, 1, 3], [0.5, 0.2, 0.3, 0.4, 0.2, 0.6, 0.25]))
MODELS = [line.model for line in LINES]


def members():
    home = dict(zip("abcd", MODELS[:4], strict=True))
    return {
        "home": rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix_of(INNER)), home),
        "St. Ives": MODELS[6],
        "abroad": rk.Portfolio({"e": MODELS[4], "f": MODELS[5]}),
    }


def units():
    own = on_points(LINES, STEP)
    return [joined(own[:4], normal_nodes(INNER)), own[6], joined(own[4:6])]


def check(book, reference, rtol):
    point = int(np.searchsorted(np.cumsum(reference.masses), 0.99))
    chance, parts = reference.above(point)
    capital = rk.allocate(book, rk.TVaR(1 - chance), rtol=rtol)
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, parts, rtol=rtol)
    return capital, parts


def test_units_under_one_matrix_and_their_lines_under_others():
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix_of(OUTER)), members())
    capital, parts = check(book, joined(units(), normal_nodes(OUTER)), 2e-3)
    assert capital.names[3:6] == ("home.d", "St. Ives", "abroad.e")
    by_unit = capital.subtotals()
    assert by_unit.names == ("home", "St. Ives", "abroad") and by_unit.total == capital.total
    np.testing.assert_allclose(by_unit.by_line, np.add.reduceat(parts, [0, 4, 5]), rtol=2e-3)


@pytest.mark.slow
def test_a_matrix_beside_independent_lines():
    check(rk.Portfolio(members()), joined(units()), 2e-3)


@pytest.mark.slow
def test_units_under_an_archimedean_copula():
    book = rk.CopulaPortfolio(rk.ClaytonCopula(1.5), list(members().values())[1:])
    check(book, joined(units()[1:], clayton_nodes(1.5)), 1e-4)


@pytest.mark.slow
def test_comonotone_units_keep_their_own_allocations():
    capital = rk.allocate(
        rk.CopulaPortfolio(rk.ComonotoneCopula(), members()), rk.TVaR(0.9), rtol=2e-3
    )
    assert capital.ok
    parts = np.concatenate([unit.tail(0.9)[1] for unit in units()])
    np.testing.assert_allclose(capital.by_line, parts, rtol=2e-3)


def test_a_year_table_is_a_group():
    years = np.random.default_rng(3).poisson([2, 5], (40, 2))
    rows = [np.bincount(years.sum(axis=1), w, 64) / 40 for w in (None, *years.T)]
    masses = stats.poisson(3).pmf(np.arange(64))
    table = Unit(rows[0], np.array(rows[1:]), years.mean(axis=0))
    count = Unit(masses, (masses * np.arange(64))[None], np.array([3.0]))
    parts = joined([table, count], normal_nodes([0.5**0.5] * 2)).tail(0.9)[1]
    book = rk.CopulaPortfolio(
        rk.GaussianCopula(correlation=0.5), [rk.YearTable(years), rk.Poisson(3)]
    )
    capital = rk.allocate(book, rk.TVaR(0.9), rtol=2e-3)
    assert capital.ok
    np.testing.assert_allclose(capital.by_line, parts, rtol=2e-3)


@pytest.mark.slow
def test_draws_join_the_totals():
    book = rk.CopulaPortfolio(rk.GaussianCopula(correlation=matrix_of(OUTER)), members())
    draws = np.asarray(book.sample(jax.random.key(1), 40_000))
    ranks = stats.spearmanr(np.add.reduceat(draws, [0, 4, 5], axis=1)).statistic
    np.testing.assert_allclose(ranks, 6 / np.pi * np.arcsin(matrix_of(OUTER) / 2), atol=0.02)
    assert abs(stats.spearmanr(draws[:, 5], draws[:, 6]).statistic) < 0.02


def test_subtotals_by_a_dict_or_a_column():
    table = rk.YearTable({"a": [1, 3], "b": [2, 2], "c": [0, 8]})
    capital = rk.allocate(table, rk.TVaR([0.01, 0.5]))
    for groups, names in (({"x": ["a", "c"]}, ("x", "b")), ([7, 9, 7], ("7", "9"))):
        assert capital.subtotals(groups).names == names
        np.testing.assert_allclose(capital.subtotals(groups).by_line[1], [11, 2])
    with pytest.raises(ValueError, match="each of the 3 lines"):
        capital.subtotals(["x"])


def test_slips_are_named():
    with pytest.raises(ValueError, match="joins 4 lines, but is given 3"):
        rk.CopulaPortfolio(rk.GaussianCopula(correlation=np.eye(4)), members())
    with pytest.raises(ValueError, match="only each group's total is joined"):
        rk.tail_moments(rk.CopulaPortfolio(rk.GumbelCopula(2), members()), above=10)


def test_a_member_below_zero_can_be_asked_about_before_it_is_lifted():
    line = rk.Compound(rk.Poisson(3), rk.Lognormal(2.5, 1))
    gain = rk.Shifted(rk.Lognormal.from_mean(100, 0.1), -100)
    lines = {"new": line, "reserves": gain, "both": rk.Portfolio([line, gain])}
    assert needs_tabulating(rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.5), lines))
