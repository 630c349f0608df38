import jax
import numpy as np
import pytest
from books import GammaSeries, close, gamma_lines
from scipy import stats

import jaxrisk as rk
from jaxrisk.risk.studies.change import explain_change
from jaxrisk.risk.studies.line_integral import Point, integrate


def parts_of(change):
    return dict(zip(change.parameters, np.asarray(change.contribution), strict=True))


def series_tvar(point, level=0.99):
    law = GammaSeries(point[:2], point[2:])
    return law.means_above(law.quantile(level)).sum() / (1 - level)


def test_the_parts_of_a_tvar_are_the_integrals_of_the_series_gradient():
    old, new = np.array([3, 5, 2.5, 0.7]), np.array([4, 4.5, 2.5, 1.0])
    before, after = (gamma_lines(x[:2], x[2:]) for x in (old, new))
    change = explain_change(before, after, rk.TVaR(0.99))
    nodes, weights = np.polynomial.legendre.leggauss(4)
    wanted = [
        weights @ [series_tvar(x + step) - series_tvar(x - step) for x in points] / 4e-4
        for points in [old + (1 + nodes[:, None]) / 2 * (new - old)]
        for step in 1e-4 * np.diag(new - old)
    ]
    assert change.ok and change.parameters[:2] == ("count.rate[0]", "count.rate[1]")
    close(change.contribution, [*wanted, 0, 0], 0, 1e-6 * series_tvar(new))
    close(change.contribution.sum(), series_tvar(new) - series_tvar(old), 1e-5)
    close(change.contribution.sum(), change.change, 1e-13)
    assert "count.rate[1]" in repr(change) and "severity.scale" not in repr(change)
    assert list(change.to_pandas().columns) == ["before", "after", "contribution"]


@pytest.mark.parametrize("seed", range(3))
def test_the_parts_of_a_mean_are_known_and_reverse_with_the_change(seed):
    (r0, s0), (r1, s1) = np.random.default_rng(seed).uniform(0.1, 10, (2, 2))
    before, after = (rk.Compound(rk.Poisson(r), rk.Exponential(s)) for r, s in ((r0, s0), (r1, s1)))
    wanted = np.array([(r1 - r0) * (s0 + s1), (s1 - s0) * (r0 + r1)]) / 2
    close(explain_change(before, after, rk.Mean()).contribution, wanted, 1e-9)
    close(explain_change(after, before, rk.Mean()).contribution, -wanted, 1e-9)
    assert not explain_change(before, before, rk.Mean()).contribution.any()


def test_whole_numbers_and_infinite_limits_move_at_the_middle():
    def line(n, scale, limit):
        return rk.Compound(rk.Binomial(n, 0.5), rk.Layer(rk.Exponential(scale), limit=limit))

    change = explain_change(line(10, 1, np.inf), line(14, 3, 4), rk.Mean())
    free, capped, last = 2, 2 * -np.expm1(-2), 3 * -np.expm1(-4 / 3)
    parts = parts_of(change)
    close(parts["count.n"], 2 * (free + capped) / 2)
    close(parts["severity.limit"], 6 * (capped - free))
    close(change.contribution.sum(), 7 * last - 5)


def test_a_reinsured_book_is_explained_by_its_treaties_terms():
    def cover(rate, attachment):
        line = rk.Compound(rk.Poisson(rate), rk.Exponential(10))
        return rk.Reinsured(line, rk.Treaty(attachment=attachment))

    parts = parts_of(explain_change(cover(2, 0), cover(3, 10), rk.Mean(), view="ceded"))
    close(parts["model.count.rate"], 10 * (1 - np.exp(-1)))
    close(parts["treaties.attachment"], 30 / np.e - 20 - 10 * (1 - np.exp(-1)))


def test_the_integral_closes_in_on_a_corner_and_owns_up_to_a_jump():
    def split(value, slopes):
        def point(t):
            return Point(t, value(t), 0.0)

        return integrate(lambda t: (point(t), np.array(slopes(t))), point(0), point(1), 1e-4)

    parts, error = split(
        lambda t: np.exp(t) + abs(t - 0.3), lambda t: [np.exp(t), np.sign(t - 0.3)]
    )
    assert np.abs(parts - [np.e - 1, 0.4]).max() <= error <= 1e-4
    parts, error = split(lambda t: t + (t > 0.3), lambda t: [1.0, 0.0])
    assert error > 0.99 and parts.sum() == pytest.approx(2)


@pytest.mark.slow
def test_a_var_that_jumps_between_atoms_is_not_ok():
    before, after = (rk.Compound(rk.Poisson(r), rk.Constant(x)) for r, x in ((2, 1), (4, 2)))
    with pytest.warns(rk.AccuracyWarning, match="jumps"):
        change = explain_change(before, after, rk.VaR(0.9))
    assert not change.ok
    close(change.contribution.sum(), 2 * stats.poisson.ppf(0.9, 4) - stats.poisson.ppf(0.9, 2))


def book(**lines):
    return rk.Portfolio({name: rk.Compound(rk.Poisson(1), size) for name, size in lines.items()})


@pytest.mark.parametrize(
    ("after", "words"),
    [
        (lambda: book(a=rk.Exponential(1)), "is a Gamma before and a Exponential after"),
        (lambda: book(b=rk.Gamma(2, scale=1)), "only one has line 'a'"),
        (lambda: book(a=rk.Gamma(2, rate=1)), "scale is a number before and left out after"),
        (lambda: book(a=rk.Gamma(2, scale=1)).lines["a"].count.rate, "Expected a jaxrisk model"),
    ],
)
def test_models_of_two_structures_are_refused(after, words):
    with pytest.raises(ValueError, match=words):
        explain_change(book(a=rk.Gamma(2, scale=1)), after(), rk.Mean())


def test_what_cannot_be_explained_is_refused():
    with pytest.raises(ValueError, match="capital is inf at 100%"):
        explain_change(rk.Pareto(2, 1), rk.Pareto(0.9, 2), rk.Mean())
    with pytest.raises(ValueError, match="one measure"):
        explain_change(rk.Pareto(2, 1), rk.Pareto(3, 2), rk.VaR([0.9, 0.99]))
    with pytest.raises(ValueError, match="cannot run under jit"):
        jax.jit(lambda x: explain_change(x, x, rk.Mean()))(rk.Pareto(2, 1))
