"""Tail moments and the joint lattice."""

import jax
import numpy as np
import pytest
from books import PAPERS, GammaSeries, book, close, gamma_lines
from scipy import integrate, stats

import jaxrisk as rk

COUNTS = {
    "jiang_ren_multinomial": rk.Multinomial(rk.NegativeBinomial(10, 1), [0.1, 0.9]),
    "jiang_ren_common_shock": rk.CommonShock(rk.Poisson(0.5), rk.Poisson([0.5, 5])),
    "jiang_ren_mixed_poisson": rk.CommonMixture(rk.Gamma(2, rate=2), [0.2, 0.4], [1, 2]),
}
FIRST_QUICK = [
    name if i == 0 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(COUNTS)
]


def jiang_ren(name):
    return rk.MultiCompound(COUNTS[name], rk.Poisson([5, 1])), PAPERS[name]["recomputed"]


@pytest.mark.parametrize("name", COUNTS)
def test_jiang_and_rens_allocations(name):
    model, figures = jiang_ren(name)
    for row in figures["total_above"]:
        capital = rk.allocate(model, rk.CTE(threshold=row["threshold"]))
        close(capital.by_line, row["tce_allocation"], 1e-9)


@pytest.mark.parametrize("name", FIRST_QUICK)
def test_jiang_and_rens_tail_moments(name):
    model, figures = jiang_ren(name)
    whole = rk.tail_moments(model, above=-1)
    close(whole.mean, figures["mean"], 1e-8)
    close(whole.covariance, figures["covariance"], 1e-8)
    for row in figures["total_above"]:
        tail = rk.tail_moments(model, above=row["threshold"])
        close(tail.probability, row["tail_probability"], 1e-8)
        close(tail.covariance, row["tail_covariance"], 1e-8)
        close(tail.covariance.sum(axis=1), row["tv_allocation"], 1e-8)
    row = figures["each_above"]
    tail = rk.tail_moments(model, each_above=row["thresholds"])
    assert tail.ok and "probability" in repr(tail) and tail.to_pandas().shape == (2, 3)
    close(tail.probability, row["probability"], 1e-8)
    close(tail.mean, row["mtce"], 1e-8)
    close(tail.covariance, row["mtcov"], 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", COUNTS)
def test_jiang_and_rens_tail_variances(name):
    model, figures = jiang_ren(name)
    for row in figures["total_above"]:
        capital = rk.allocate(model, rk.TailVariance(threshold=row["threshold"]))
        close(capital.by_line, row["tv_allocation"], 1e-8)


def test_the_joint_pmf_against_a_direct_sum():
    law = rk.joint(jiang_ren("jiang_ren_multinomial")[0])
    counts, amounts = np.arange(110), np.arange(40)
    total = counts[:, None] + counts
    chances = stats.nbinom.pmf(total, 10, 0.5) * stats.binom.pmf(counts[:, None], total, 0.1)
    first, second = (stats.poisson.pmf(amounts, mean * counts[:, None]) for mean in (5, 1))
    wanted = first.T @ chances @ second
    assert law.ok and law.points[1][7] == 7 and law.probabilities.min() >= 0
    close(law.probabilities[:40, :40], wanted, 1e-8, 1e-12)
    close(law.pmf([[5, 3], [5.5, 3]]), [wanted[5, 3], 0], 1e-8)
    close(law.cdf([[10, 8], [0, 0]]), [wanted[:11, :9].sum(), wanted[0, 0]], 1e-8)
    close(law.sf([[10, 8], [-1, -1]]), [0.093805544118, 1], 1e-8)
    close(law.margin(0)[:40], first.T @ chances.sum(axis=1), 1e-8, 1e-12)
    with pytest.raises(ValueError, match="past the lattice"):
        law.cdf([[1e5, 1], [0, 0]])


def shocked_lines():
    counts = rk.CommonShock(rk.Poisson(1.5), rk.Poisson([1, 2, 0.5]))
    return rk.MultiCompound(counts, rk.Gamma([2.0, 1.5, 3.0], scale=[1.0, 2.0, 0.5]))


def shocked_moment(thresholds, powers):
    """The lines are independent given the number of shocks."""
    shocks, own = np.arange(40)[:, None], np.arange(40)
    terms = stats.poisson.pmf(shocks[:, 0], 1.5)
    for s, r, rate, shape, scale in zip(
        thresholds, powers, (1, 2, 0.5), (2, 1.5, 3), (1, 2, 0.5), strict=True
    ):
        a = (shocks + own) * shape + 1e-300
        rising = np.prod([(a + i) * scale for i in range(r)], axis=0)
        terms = terms * (
            (rising * stats.gamma.sf(s or 1e-200, a + r, scale=scale))
            @ stats.poisson.pmf(own, rate)
        )
    return terms.sum()


@pytest.mark.slow
def test_three_continuous_lines_against_conditioning():
    thresholds, units = [6.0, 12.0, 3.0], np.eye(3, dtype=int)
    chance = shocked_moment(thresholds, [0, 0, 0])
    mean = np.array([shocked_moment(thresholds, unit) for unit in units]) / chance
    products = (
        np.array([[shocked_moment(thresholds, a + b) for b in units] for a in units]) / chance
    )
    tail = rk.tail_moments(shocked_lines(), each_above=thresholds, rtol=1e-3)
    assert tail.ok
    close(tail.probability, chance, tail.error)
    close(tail.mean, mean, tail.error)
    close(tail.covariance, products - np.outer(mean, mean), 1e-3)


@pytest.mark.slow
def test_two_lines_picked_from_three():
    law = rk.joint(shocked_lines(), [2, 0])
    points = np.array([[3.0, 6.0], [0.0, 4.0], [0.05, 0.0], [8.0, 1.0]])
    wanted = [shocked_moment([x[1], -1, x[0]], [0, 0, 0]) for x in points]
    assert law.names == ("line_2", "line_0") and law.ok
    close(law.sf(points), wanted, 0, law.error)


@pytest.mark.slow
def test_groups_of_a_large_book_are_independent():
    groups = {"motor": ["motor_damage", "motor_injury"], "home": "home"}
    tail = rk.tail_moments(book(), each_above=[6e6, 2.5e6], lines=groups, rtol=1e-4)
    close(tail.mean[1], rk.allocate(book()["home"], rk.CTE(threshold=2.5e6)).total, 1e-4)
    close(tail.correlation[0, 1], 0, atol=1e-4)


@pytest.mark.slow
def test_lines_that_share_a_claim():
    model = rk.GammaFactors([[1, 1, 0], [1, 0, 1]], [2.0, 3.0, 2.5], [1.0, 2.0])

    def given(y):
        return stats.gamma.pdf(y, 2) * stats.gamma.sf(6 - y, 3) * stats.gamma.sf(5 - y, 2.5)

    wanted = integrate.quad(given, 0, 60, points=[5, 6], epsrel=1e-10)[0]
    close(rk.tail_moments(model, each_above=[6, 10], rtol=1e-4).probability, wanted, 1e-4)


@pytest.mark.slow
def test_tail_moments_have_gradients():
    exact = GammaSeries()
    slope = jax.grad(lambda s: rk.tail_moments(gamma_lines(), above=s).probability)(40.0)
    close(slope, -exact.pdf(40), 1e-5)


def test_infinite_moments_are_marked():
    tail = rk.tail_moments(rk.Pareto([1.5, 1.8, 0.9], 1.0), above=5, rtol=1e-4)
    assert np.isinf(np.diag(tail.covariance)).all() and np.isfinite(tail.covariance[0, 1])
    assert np.isfinite(tail.mean[:2]).all() and tail.mean[2] == np.inf
    assert np.isnan(tail.covariance[0, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.joint(book()), "at most 4 axes"),
        (lambda: rk.joint(shocked_lines(), size=1024), "size of 256 would fit"),
        (lambda: rk.joint(book(), ["home", "hom"]), "no line 'hom'"),
        (lambda: rk.tail_moments(book()), "either above"),
        (lambda: rk.tail_moments(shocked_lines(), each_above=[1, 2]), "each of the 3 lines"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
