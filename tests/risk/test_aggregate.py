"""The law of the total, and its moment transforms."""

import jax
import numpy as np
import pytest
from books import GammaSeries, close, equally_likely, gamma_lines
from scipy import stats

import jaxrisk as rk

EXACT, MODEL = GammaSeries(), gamma_lines()
AMOUNTS = np.array([0.01, 0.3, 2, 10, 33, 80, 150, 240])


def at_each(function, amounts=AMOUNTS):
    return np.array([function(x) for x in amounts])


def test_the_functions_of_a_continuous_total():
    law = rk.aggregate(MODEL)
    close(law.cdf(AMOUNTS), at_each(EXACT.cdf))
    close(law.sf(AMOUNTS), at_each(EXACT.sf))
    close(law.pdf(AMOUNTS[1:]), at_each(EXACT.pdf)[1:])
    close(law.stop_loss(AMOUNTS), at_each(lambda x: EXACT.means_above(x).sum() - x * EXACT.sf(x)))
    close(law.conditional_mean(AMOUNTS[1:]), at_each(EXACT.means_at)[1:])
    close(law.quantile([0.01, 0.5, 1 - 1e-9]), at_each(EXACT.quantile, [0.01, 0.5, 1 - 1e-9]))
    close(law.pmf([0, 1]), [EXACT.zero, 0])
    assert law.ok and "quantile 0.995" in repr(law)


def test_amounts_at_and_past_the_ends():
    law, amounts = rk.aggregate(MODEL), np.array([[-np.inf, -1, 0], [1e4, 1e12, np.inf]])
    close(law.cdf(amounts), [[0, 0, EXACT.zero], [1, 1, 1]])
    close(law.sf(amounts), [[1, 1, 1 - EXACT.zero], [0, 0, 0]], atol=1e-15)
    close(law.stop_loss([-1, 0]), [34, 33])
    with pytest.raises(ValueError, match="nan"):
        law.cdf(np.nan)


def test_the_cdf_rises_and_no_density_is_negative():
    law, amounts = rk.aggregate(MODEL), np.linspace(0, 500, 64)
    assert (np.diff(law.cdf(amounts)) >= 0).all() and (np.diff(law.sf(amounts)) <= 0).all()
    assert (law.pdf(amounts) >= 0).all()


def test_moments():
    law = rk.aggregate(MODEL)
    cumulants = [
        3 * stats.gamma(2.5, scale=3).moment(n) + 5 * stats.gamma(0.7, scale=3).moment(n)
        for n in (1, 2, 3)
    ]
    close([law.mean(), law.variance()], cumulants[:2], 1e-12)
    close(law.skewness(), cumulants[2] / cumulants[1] ** 1.5, 1e-12)
    close(law.moment(2), cumulants[1] + cumulants[0] ** 2, 1e-12)
    for exact, summed in law.moment_checks().values():
        close(summed, exact)
    assert rk.aggregate(rk.Pareto(1.5, 1)).variance() == np.inf


def test_a_total_on_a_lattice_is_exact():
    law, counts = (
        rk.aggregate(rk.Compound(rk.Poisson(128), rk.Constant(0.1))),
        np.arange(60, 240, 3),
    )
    close(law.pmf(counts / 10), stats.poisson.pmf(counts, 128), 1e-9, 1e-13)
    close(law.sf(counts / 10), stats.poisson.sf(counts, 128), 1e-8, 1e-18)
    close(law.cdf(counts / 10), stats.poisson.cdf(counts, 128), 1e-9, 1e-12)
    assert not law.pmf(counts / 10 + 0.03).any()


def test_a_bounded_law_ends():
    law = rk.aggregate(equally_likely(1, 2, 3, 4, 5, 6))
    close(law.sf([0.5, 1, 5.5, 6, 7, 1e6]), [1, 5 / 6, 1 / 6, 0, 0, 0], 1e-11, 1e-15)
    close(law.pmf([0, 1, 1.5, 6, 7, 1e6]), [0, 1 / 6, 0, 1 / 6, 0, 0], 1e-11, 1e-15)


def test_the_atoms_of_a_limited_claim():
    law = rk.aggregate(rk.Compound(rk.Poisson(0.1), rk.Layer(rk.Lognormal(13.5, 1.2), limit=2e6)))
    exhausted = 0.1 * stats.norm.sf((np.log(2e6) - 13.5) / 1.2)
    close(law.pmf([0, 2e6, 3e6, 4e6]), np.exp(-0.1) * np.array([1, exhausted, 0, exhausted**2 / 2]))


def test_the_total_as_a_mixed_erlang():
    total = rk.aggregate(rk.Compound(rk.Poisson(5), rk.Exponential(2))).as_mixed_erlang()
    close(total.rate, 0.5)
    close(
        np.append(total.zero, total.weights)[:25], stats.poisson.pmf(np.arange(25), 5), 1e-9, 1e-14
    )
    with pytest.raises(ValueError, match="not mixed Erlang"):
        rk.aggregate(MODEL).as_mixed_erlang()


def test_moment_transforms_of_a_model():
    first, pair = rk.moment_transform(MODEL, 1), rk.moment_transform(MODEL, 0, "line_1")
    close(first.sf(AMOUNTS), at_each(EXACT.means_above)[:, 1] / 10.5)
    close(pair.moment, 22.5 * 10.5)
    close(pair.sf(AMOUNTS), at_each(EXACT.products_above)[:, 0, 1] / pair.moment)


def test_theorem_3_1_of_jiang_and_ren():
    """A Poisson line's transform is the line plus one size-biased claim."""
    chances = EXACT.chances @ stats.gamma.sf(33, EXACT.shape + 3.5, scale=3)
    wanted = chances + EXACT.zero * stats.gamma.sf(33, 3.5, scale=3)
    close(rk.moment_transform(MODEL, 0).sf([33, 33])[0], wanted)


@pytest.mark.slow
def test_the_law_under_jit_and_grad():
    def stop_loss(model, retention):
        return rk.aggregate(model).stop_loss(retention)

    close(jax.jit(jax.grad(stop_loss, 1))(MODEL, 33.0), -EXACT.sf(33))
    close(jax.jit(lambda model: rk.aggregate(model).sf(AMOUNTS))(MODEL), at_each(EXACT.sf), 1e-5)
