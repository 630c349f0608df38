"""Identifiers, codes and counts are never fitted as losses, and losses are never dropped."""

import numpy as np
import pandas as pd
import pytest

import jaxrisk as rk

OTHERS = {
    "policy numbers": lambda rng, n: rng.integers(1, 6_000_000, n),
    "seven digits": lambda rng, n: rng.integers(10**6, 10**7, n),
    "rising": lambda rng, n: 50_000 + np.cumsum(rng.integers(1, 400, n)),
    "two series": lambda rng, n: np.where(np.arange(n) % 15, 10**5, 10**7) + rng.permutation(n),
    "shuffled rows": lambda rng, n: rng.permutation(n) + 1,
    "years": lambda rng, n: rng.integers(1995, 2024, n),
    "dates": lambda rng, n: rng.integers(2001, 2020, n) * 10_000 + rng.integers(101, 128, n),
    "postcodes": lambda rng, n: [f"{x:05}" for x in rng.integers(1000, 99_999, n)],
    "regions": lambda rng, n: rng.choice([110, 240, 520, 930], n),
    "counts": lambda rng, n: rng.poisson(1.5, n),
    "deaths": lambda rng, n: rng.lognormal(2, 1.5, n).astype(int),
    "flags": lambda rng, n: rng.integers(0, 2, n),
    "ages": lambda rng, n: rng.integers(18, 90, n),
    "year and serial": lambda rng, n: 2020 + rng.permutation(n) / 10_000,
}


@pytest.fixture
def read(tmp_path):
    def call(columns, *args):
        pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False)
        return rk.read_losses(tmp_path / "t.csv", *args)

    return call


@pytest.mark.parametrize("kind", OTHERS)
@pytest.mark.parametrize("digits", [0, 2])
@pytest.mark.parametrize("rows", [60, 1000])
def test_values_give_away_a_column_whose_name_says_nothing(read, kind, digits, rows):
    rng = np.random.default_rng(rows)
    columns = {"ka": OTHERS[kind](rng, rows), "hasara": rng.lognormal(8, 1, rows).round(digits)}
    try:
        table = read(columns)
    except ValueError as error:
        assert "'ka' holds" in str(error) and "columns=" in str(error)
    else:
        assert list(table.amounts) == ["hasara"] and "Left out 'ka'" in table.notes[0]
    assert list(read(columns, ["ka", "hasara"]).amounts) == ["ka", "hasara"]


@pytest.mark.parametrize(
    "name",
    [
        *["IDpol", "PolicyNum", "ClaimNb", "Schadennummer", "Vertragsnr.", "N° de police", "Año"],
        *["Número de póliza", "Anzahl", "loss type", "証券番号", "保单号", "Номер полиса", "Nº"],
    ],
)
def test_a_name_gives_away_whole_numbers_in_a_short_table(read, name):
    table = read({name: [1552, 17], "x": [995, 1128]})
    assert list(table.amounts) == ["x"] and name in table.notes[-1]


@pytest.mark.parametrize("seed", range(10))
def test_whole_losses_stay_lines(read, seed):
    rng = np.random.default_rng(seed)
    columns = {
        "a": rng.lognormal(8, 1, 300).round(),
        "b": rng.gamma(2, 30_000, 300).round(-2) * (rng.random(300) < 0.3),
        "c": np.minimum(rng.pareto(1.5, 300) * 5000, 20_000).round(),
        "d": rng.lognormal(5, 1, 300).round(2),
        "Region 2": rng.lognormal(9, 2, 300).round(),
        "Schadenbetrag": rng.integers(10_000, 99_999, 300),
        "Paid to date": rng.exponential(100, 300),
    }
    assert list(read(columns).amounts) == list(columns)


def test_a_table_of_small_whole_losses_is_read(read):
    columns = {"x": [5, 7, 15, 15, 13, 5, 15, 26, 17, 16], "y": [11, 0, 0, 0, 7, 8, 9, 10, 40, 64]}
    assert list(read(columns).amounts) == ["x", "y"]


@pytest.mark.parametrize("cell", [-1.5, None, np.inf])
def test_a_bad_cell_in_a_column_that_was_not_chosen_mentions_columns(read, cell):
    columns = {"loss": [1.5, 2.5], "score": [0.5, cell]}
    with pytest.raises(ValueError, match=r"cell B3 .*columns="):
        read(columns)
    with pytest.raises(ValueError, match=r"cell B3 (?!.*columns=)"):
        read(columns, "score")


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("freMTPL2sev.csv", "ClaimAmount"),
        ("noaa_events.csv", "Total CPI-Adjusted Cost (Millions of Dollars)"),
    ],
)
def test_public_listings_have_one_line(data_file, name, line):
    assert list(rk.read_losses(data_file(name)).amounts) == [line]


def test_the_french_policy_numbers_under_another_name(read, data_file):
    frame = pd.read_csv(data_file("freMTPL2sev.csv")).set_axis(["a", "b"], axis=1)
    with pytest.raises(ValueError, match=r"'a' holds .*columns=.*losses are 'b'"):
        read(frame)


def test_the_wisconsin_fire_class_leads_to_columns(data_file):
    with pytest.raises(ValueError, match=r"'Fire5'.*negative.*columns="):
        rk.read_losses(data_file("wisconsin_claims.csv"))
