"""Compound lines with dependent counts, against Cossette, Mailhot and Marceau (2012)."""

import jax
import numpy as np
import pytest
from books import PAPERS

import jaxrisk as rk

CLAIM_MEANS, CLAIM_VARIANCES = np.array([5, 2.5]), np.array([50, 25])


def example_7(theta):
    counts = rk.CopulaCounts(rk.FrankCopula(theta), [rk.Poisson(4), rk.NegativeBinomial(4, 1)])
    return rk.MultiCompound(counts, rk.Gamma([0.5, 0.25], rate=0.1))


def rows(table, **wanted):
    found = PAPERS[f"cossette_table_{table}"]["rows"]
    return [row for row in found if wanted.items() <= row.items()]


def columns(found):
    return np.array([row["recomputed"] for row in found]).T


@pytest.mark.slow
def test_table_1():
    for row in rows(1):
        counts = example_7(row["theta"]).counts
        covariance = counts.covariance()
        variance = counts.mean() @ CLAIM_VARIANCES + CLAIM_MEANS @ covariance @ CLAIM_MEANS
        np.testing.assert_allclose([covariance[0, 1], variance], row["recomputed"], 1e-6, 1e-9)


@pytest.mark.slow
def test_table_2():
    levels = [row["level"] for row in rows(2)]
    lines = [
        rk.Compound(rk.Poisson(4), rk.Gamma(0.5, rate=0.1)),
        rk.Compound(rk.NegativeBinomial(4, 1), rk.Gamma(0.25, rate=0.1)),
    ]
    found = [rk.allocate(line, kind(levels)).total for kind in (rk.VaR, rk.TVaR) for line in lines]
    np.testing.assert_allclose(found, columns(rows(2)), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("theta", [-20, 0, 20])
def test_table_3(theta):
    for row in rows(3, theta=theta):
        var, tvar = (
            rk.allocate(example_7(theta), kind(row["level"])) for kind in (rk.VaR, rk.TVaR)
        )
        assert var.ok and tvar.ok
        np.testing.assert_allclose([var.total, tvar.total, *tvar.by_line], row["recomputed"], 1e-6)


def check_shock(row, rates, claims):
    shock = row["shock_rate"]
    model = rk.MultiCompound(rk.CommonShock(rk.Poisson(shock), rk.Poisson(rates - shock)), claims)
    var, tvar = (rk.allocate(model, kind(0.995)) for kind in (rk.VaR, rk.TVaR))
    found = [var.total, tvar.total, tvar.by_line[0], tvar.by_line[-1]]
    assert var.ok and tvar.ok
    np.testing.assert_allclose(found, row["recomputed"], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("lines", [10, 100, 500])
def test_table_5(lines):
    for row in rows(5, lines_per_group=lines):
        claims = rk.Gamma(np.repeat([2, 1], lines), rate=0.001)
        check_shock(row, np.repeat([0.003, 0.004], lines), claims)


def test_table_7():
    claims = rk.MixedErlang(np.repeat([[0.7, 0.2, 0.1], [0.1, 0.4, 0.5]], 5, axis=0), 0.1)
    for row in rows(7):
        check_shock(row, np.repeat([0.1, 0.2], 5), claims)


@pytest.mark.slow
def test_draws_agree_with_table_3():
    (row,) = rows(3, theta=20, level=0.95)
    draws = np.asarray(example_7(20).sample(jax.random.key(1), 200_000))
    tail = draws[draws.sum(axis=1) > row["recomputed"][0]]
    noise = tail.std(axis=0) / np.sqrt(len(tail))
    assert np.all(np.abs(tail.mean(axis=0) - row["recomputed"][2:]) < 4 * noise)


@pytest.mark.slow
def test_many_obligors_match_the_recursion_of_creditrisk_plus():
    random = np.random.default_rng(0)
    rates, exposures = random.uniform(0.001, 0.01, 3001), random.integers(1, 40, 3001)
    book = rk.MultiCompound(rk.CommonMixture(rk.Gamma(2, rate=2), rates), rk.Constant(exposures))
    claim, beta = np.bincount(exposures, rates) / rates.sum(), rates.sum() / 2

    def panjer(r):
        masses, a = [(1 + beta) ** -r], beta / (1 + beta)
        for s in range(1, 9000):
            j = np.arange(1, min(s, 39) + 1)
            masses.append(a * (1 + (r - 1) * j / s) * claim[j] @ masses[: -len(j) - 1 : -1])
        return np.array(masses)

    law, biased = panjer(2), panjer(3)
    var = np.argmax(law.cumsum() >= 0.995)
    share = (law[: var + 1].sum() - 0.995) / law[var]
    tails = 1 - biased.cumsum()[var - exposures] + share * biased[var - exposures]
    capital = rk.allocate(book, rk.TVaR(0.995))
    np.testing.assert_allclose(capital.by_line, rates * exposures * tails / 0.005, rtol=1e-9)
