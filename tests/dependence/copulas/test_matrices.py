"""Correlation matrices in the forms that people keep, and their repair."""

import copy
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import jaxrisk as rk

FULL = np.array([[1, 0.5, 0.25], [0.5, 1, -0.1], [0.25, -0.1, 1]])
NAMES = ["motor", "fire", "liability"]
LINES = {name: rk.Exponential(1) for name in ("liability", "Motor", "fire")}
IN_LINES_ORDER = FULL[np.ix_([2, 0, 1], [2, 0, 1])]
UPPER = np.where(np.tri(3, k=-1), np.nan, FULL)


def matched(correlation, lines=LINES):
    return rk.CopulaPortfolio(rk.GaussianCopula(correlation=correlation), lines).copula.correlation


@pytest.mark.parametrize(
    "given",
    [
        *(100 * FULL, np.tril(FULL), np.triu(100 * FULL), UPPER, np.where(np.tri(3), np.nan, FULL)),
        [[1], [0.5, 1], [0.25, -0.1, 1]],
        [[1, 0.5, 0.25], [1, -0.1], [1]],
        [["100%", "50%", "25%"], [None, 1, "-10%"], ["", "-", 1]],
    ],
)
def test_triangles_and_percentages(given):
    np.testing.assert_allclose(rk.StudentCopula(4, correlation=given).correlation, FULL)


def test_names_are_matched_to_the_lines():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(FULL, NAMES, NAMES)
    pairs = {"motor": {"fire": 0.5, "liability": 0.25}, ("liability", "fire"): -0.1}
    for given in (
        frame,
        frame.iloc[::-1],
        frame.reset_index(),
        frame.reset_index(drop=True),
        pairs,
    ):
        np.testing.assert_array_equal(matched(given), IN_LINES_ORDER)
    np.testing.assert_array_equal(matched(frame, list(LINES.values())), FULL)
    two = {name: LINES[name] for name in ("fire", "liability")}
    np.testing.assert_array_equal(matched(frame, two), FULL[1:, 1:])
    counts = rk.CopulaCounts(
        rk.GaussianCopula(correlation=frame), dict.fromkeys(LINES, rk.Poisson(1))
    )
    np.testing.assert_array_equal(counts.copula.correlation, IN_LINES_ORDER)
    with pytest.warns(UserWarning, match="matched in order"):
        np.testing.assert_array_equal(matched(frame, dict.fromkeys("xyz", LINES["fire"])), FULL)
    with pytest.raises(ValueError, match=r"no row for the line 'fires'\. Is it 'fire'"):
        matched(frame, {"motor": LINES["fire"], "fires": LINES["fire"]})


@pytest.mark.parametrize(
    "text",
    [
        ",motor,fire,liability\nmotor,1,0.5,0.25\nfire,0.5,1,-0.1\nliability,0.25,-0.1,1\n",
        "Correlations\n\nline;motor;fire;liability\nmotor;1\nfire;0,5;1\nliability;0,25;-0,1;1\n",
        "motor,fire,liability\n100%,50%,25%\n,100%,-10%\n,,100%\n",
        "no,line,motor,fire,liability\n1,motor,100,50,25\n2,fire,-,100,-10\n3,liability,-,-,100\n",
        ",motor,fire\nfire,0.5,\nliability,0.25,-0.1\n",
        ",1,2,3\nmotor,1,0.5,0.25\nfire,0.5,1,-0.1\nliability,0.25,-0.1,1\n",
        "motor,1,0.5,0.25\nfire,0.5,1,-0.1\nliability,0.25,-0.1,1\n",
    ],
)
def test_files(text, tmp_path):
    (path := tmp_path / "matrix.csv").write_text(text)
    assert rk.read_correlation(path).names == tuple(NAMES)
    np.testing.assert_allclose(matched(path), IN_LINES_ORDER)


def test_a_file_of_bare_numbers_and_a_workbook(tmp_path):
    np.savetxt(tmp_path / "bare.csv", FULL, delimiter=",")
    np.testing.assert_allclose(matched(str(tmp_path / "bare.csv")), FULL)
    pytest.importorskip("openpyxl")
    pytest.importorskip("pandas").DataFrame(UPPER, NAMES, NAMES).to_excel(tmp_path / "m.xlsx")
    np.testing.assert_allclose(matched(tmp_path / "m.xlsx"), IN_LINES_ORDER)


def test_a_model_file_may_name_the_pairs(tmp_path):
    rk.save(
        rk.CopulaPortfolio(rk.GaussianCopula(correlation=0.125), LINES), path := tmp_path / "m.toml"
    )
    pairs = "{ motor = { fire = 0.5, liability = 0.25 }, fire = { liability = -0.1 } }"
    path.write_text(path.read_text().replace("0.125", pairs))
    np.testing.assert_array_equal(rk.load(path).copula.correlation, IN_LINES_ORDER)


@pytest.mark.slow
def test_rank_correlations_are_those_of_the_draws():
    for copula, measure in (
        (rk.GaussianCopula.from_spearman(0.6), stats.spearmanr),
        (rk.StudentCopula.from_spearman(1.5, [[1], [0.6, 1]]), stats.spearmanr),
        (rk.StudentCopula.from_kendall(3, 0.6), stats.kendalltau),
    ):
        draws = np.asarray(copula.sample(jax.random.key(0), 300_000))
        assert abs(measure(*draws.T).statistic - 0.6) < 0.005


def test_a_t_copula_of_many_degrees_has_the_gaussian_ranks():
    found = rk.StudentCopula.from_spearman(1e6, FULL).correlation
    np.testing.assert_allclose(found, 2 * np.sin(np.pi / 6 * FULL), atol=1e-5)


def test_the_nearest_matrix_is_that_of_higham():
    pairs = {("a", "b"): 1, ("a", "c"): 0, ("b", "c"): 1}
    with pytest.raises(ValueError, match=r"\['a', 'b', 'c'\].*nearest_correlation"):
        rk.GaussianCopula(correlation=pairs)
    found = rk.nearest_correlation(pairs)
    np.testing.assert_allclose(found[0], [1, 0.7607, 0.1573], atol=5e-5)
    assert "0.528 in the Frobenius" in found.note and "from 1 to 0.7607" in repr(found)
    for kept in (
        found.copy(),
        1.0 * found,
        copy.deepcopy(found),
        pickle.loads(pickle.dumps(found)),
    ):
        assert kept.names == ("a", "b", "c")
    assert found[::-1, ::-1].names is None
    assert matched(found, dict.fromkeys("cab", LINES["fire"]))[0, 1] == found[0, 2]


@pytest.mark.parametrize("floor", [0.0, 0.05])
def test_the_nearest_matrix_meets_the_conditions_of_a_minimum(floor):
    given = np.triu(np.random.default_rng(0).uniform(-0.7, 0.9, (30, 30)), 1)
    given += given.T + np.eye(30)
    found = np.asarray(rk.nearest_correlation(given, least_eigenvalue=floor))
    part, change = found - floor * np.eye(30), found - given
    # With the right diagonal, the change is semi-definite and at right angles to the answer.
    multiplier = change - np.diag((change @ part).diagonal() / part.diagonal())
    assert np.all(found.diagonal() == 1) and np.linalg.eigvalsh(part)[0] > -1e-12
    assert np.linalg.eigvalsh(multiplier)[0] > -1e-6 and abs(multiplier @ part).max() < 1e-6
    np.testing.assert_array_equal(rk.nearest_correlation(FULL), FULL)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({("a", "b"): 0.5, ("b", "c"): 0.5}, r"\['a', 'c'\] is blank"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "symmetric"),
        ([[1, "x"], ["x", 1]], "one is 'x'"),
        ([[1, 0.5, 0.2], [0.5, 1], [0.2, 0.1, 1]], "rows have"),
        ([[1, 50], [50, 1]], "50"),
        ([0.5, 0.3], "square matrix"),
        (np.broadcast_to(0.0, (50_000, 50_000)), "limit of 1,024"),
    ],
)
def test_slips_are_named(given, message):
    for build in (
        lambda: rk.GaussianCopula(correlation=given),
        lambda: rk.nearest_correlation(given),
    ):
        with pytest.raises(ValueError, match=message):
            build()
