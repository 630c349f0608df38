"""Joint counts against their probabilities, summed directly."""

import copula_formulas as formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special, stats

import jaxrisk as rk

K = np.arange(90)
Z = np.array([[0.0, 0.0], [0.5, 0.9], [-0.3 + 0.6j, 0.2 - 0.9j], [1.0, 0.3], [1.0, 1.0]])
TABLE = np.array([[0.1, 0.0, 0.2], [0.3, 0.4, 0.0]])


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def poisson(rate):
    return stats.poisson.pmf(K, rate)


def added(*tables):
    total = tables[0]
    for table in tables[1:]:
        total = signal.convolve2d(total, table)[: len(K), : len(K)]
    return total


def split(total, p):
    return total(K[:, None] + K) * stats.binom.pmf(K[:, None], K[:, None] + K, p)


def mixed(slopes, intercepts, shape=2.0):
    roots, weights = special.roots_genlaguerre(120, shape - 1)
    rates = np.outer(roots / shape, slopes) + intercepts
    tables = [np.outer(poisson(a), poisson(b)) for a, b in rates]
    return np.tensordot(weights / weights.sum(), tables, 1)


def joined(cdf, first, second):
    grid = cdf(np.minimum(first.cumsum(), 1)[:, None], np.minimum(second.cumsum(), 1))
    return np.diff(np.diff(grid, axis=0, prepend=0), axis=1, prepend=0)


def thinned_shock(rate, p, q):
    return added(
        np.diag(poisson(rate * p * q)),
        np.outer(*map(poisson, (rate * p * (1 - q), rate * q * (1 - p)))),
    )


def two_shocks(z, both):
    return both * (z[0] * z[1] - 1) + 2 * (z[1] - 1)


def copula_counts(copula):
    return rk.CopulaCounts(copula, [rk.Poisson(4), rk.NegativeBinomial(4, 1)])


def copula_table(cdf):
    return joined(cdf, poisson(4), stats.nbinom.pmf(K, 4, 0.5))


# Each case maps one parameter to the counts, and to their table.
CASES = [
    (
        lambda x: rk.Multinomial(rk.NegativeBinomial(5, x), {"a": 0.3, "b": 0.7}),
        lambda x: split(stats.nbinom(5, 1 / (1 + x)).pmf, 0.3),
    ),
    (
        lambda x: rk.CommonShock(rk.Poisson(x), [rk.Poisson(2), rk.Binomial(6, 0.4)]),
        lambda x: added(np.diag(poisson(x)), np.outer(poisson(2), stats.binom.pmf(K, 6, 0.4))),
    ),
    (
        lambda x: rk.CommonMixture(rk.Gamma(2, rate=2), jnp.array([x, 0.4]), [1, 2]),
        lambda x: mixed([x, 0.4], [1, 2]),
    ),
    (
        lambda x: rk.JointTable(x * TABLE + (1 - x) / 6),
        lambda x: np.pad(x * TABLE + (1 - x) / 6, ((0, len(K) - 2), (0, len(K) - 3))),
    ),
    (
        lambda x: rk.JointPGF(two_shocks, 2, {"both": x}, log=True),
        lambda x: added(np.diag(poisson(x)), np.outer(K == 0, poisson(2))),
    ),
    slow(
        lambda x: rk.JointPGF(lambda z: (1 - x + x * z[0] * z[1]) ** 5, ["a", "b"]),
        lambda x: np.diag(stats.binom.pmf(K, 5, x)),
    ),
    slow(
        lambda x: rk.CommonShock(
            {"storm": rk.Poisson(x), "fraud": rk.Geometric(1)},
            {"a": rk.Poisson(1), "b": rk.Poisson(2)},
            hits={"fraud": "b", "storm": ["a", "b"]},
        ),
        lambda x: added(
            np.diag(poisson(x)), np.outer(poisson(1), poisson(2)), np.outer(K == 0, 0.5 ** (K + 1))
        ),
    ),
    slow(
        lambda x: rk.CommonShock(
            rk.Poisson(3), rk.Poisson([0, 0]), loadings=jnp.array([[x], [0.2]])
        ),
        lambda x: thinned_shock(3, x, 0.2),
    ),
    slow(
        lambda x: rk.CommonMixture(rk.Gamma([2, 3], rate=[2, 3]), jnp.array([[x, 1], [0.4, 0]])),
        lambda x: added(mixed([x, 0.4], 0), mixed([1, 0], 0, shape=3)),
    ),
    slow(
        lambda x: copula_counts(rk.FrankCopula(-8 * x)),
        lambda x: copula_table(formulas.frank(-8 * x)),
    ),
    slow(
        lambda x: copula_counts(rk.ClaytonCopula(3 * x)),
        lambda x: copula_table(formulas.clayton(3 * x)),
    ),
    slow(
        lambda x: copula_counts(rk.GumbelCopula(3 * x)),
        lambda x: copula_table(formulas.gumbel(3 * x)),
    ),
    slow(lambda x: copula_counts(rk.FGMCopula(x)), lambda x: copula_table(formulas.fgm(x))),
]


def generating(table):
    return np.einsum("pi,ij,pj->p", Z[:, :1] ** K, table, Z[:, 1:] ** K)


def moments(table):
    cells = np.indices(table.shape).reshape(2, -1)
    mean = cells @ table.ravel()
    return mean, (cells * table.ravel()) @ cells.T - np.outer(mean, mean)


@pytest.mark.parametrize(("build", "table"), CASES)
def test_generating_function_and_moments_match_a_direct_sum(build, table):
    counts, (mean, covariance) = build(0.6), moments(table(0.6))
    np.testing.assert_allclose(counts.pgf(Z), generating(table(0.6)), atol=1e-9)
    np.testing.assert_allclose(counts.mean(), mean, rtol=1e-9)
    np.testing.assert_allclose(counts.covariance(), covariance, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "table"), CASES)
def test_gradients_match_central_differences(build, table):
    slope = jax.jit(jax.grad(lambda x: build(x).pgf(Z).real.sum()))(0.6)
    change = generating(table(0.6 + 1e-4) - table(0.6 - 1e-4)).real.sum()
    np.testing.assert_allclose(slope, change / 2e-4, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("build", "table"), CASES)
def test_draws_follow_the_table(build, table):
    draws = np.asarray(build(0.6).sample(jax.random.key(2), 50_000)).astype(int)
    seen = np.zeros((len(K), len(K)))
    np.add.at(seen, tuple(draws.T), 1 / len(draws))
    assert np.abs((seen - table(0.6)).cumsum(0).cumsum(1)).max() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("copula", "given"),
    [
        (lambda: rk.GaussianCopula(correlation=-0.5), formulas.gaussian_given(-0.5)),
        (lambda: rk.StudentCopula(5, correlation=0.4), formulas.student_given(5, 0.4)),
    ],
)
def test_elliptical_copula_counts_match_a_direct_sum(copula, given):
    cdf = formulas.cdf_of(given)
    table = copula_table(lambda u, v: cdf(u * (1 - 1e-15), v))
    np.testing.assert_allclose(copula_counts(copula()).pgf(Z), generating(table), atol=1e-8)


def test_a_generating_function_never_goes_stale():
    rates = {"first": 1.0}

    def function(z):
        return rates["first"] * (z[0] - 1)

    before = rk.JointPGF(function, 1, log=True)
    rates["first"] = 3.0
    after = rk.JointPGF(function, 1, log=True)
    assert jax.tree.structure(before) == jax.tree.structure(after)
    np.testing.assert_allclose([before.mean(), after.mean()], [[1], [3]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rk.Multinomial(rk.Poisson(1), [0.5, 0.4]), "sum to 0.9"),
        (lambda: rk.Multinomial(5, [0.5, 0.5]), "must be a count law"),
        (lambda: rk.CommonShock(rk.Poisson(1), rk.Poisson([1, 2]), hits=[0, 2]), "no line 2"),
        (lambda: rk.CommonMixture(rk.Lognormal(0, 1), [1, 2]), "use Conditional"),
        (lambda: rk.CommonMixture(rk.Gamma([1, 2], rate=1), [1, 2]), r"shape \(lines, 2\)"),
        (lambda: rk.JointTable([[0.5, 0.1]]), "sum to 0.6"),
        (lambda: rk.JointPGF(lambda z: 2 * z[0], 1), "gives 2"),
        (lambda: rk.JointPGF(lambda z: z, 2), "one number"),
        (lambda: rk.JointPGF(lambda z: np.exp(z[0] - 1), 1), "Use jax.numpy"),
        (lambda: copula_counts(rk.ComonotoneCopula()), "JointTable"),
        (lambda: rk.CopulaCounts(rk.FrankCopula(1), rk.Poisson([1, 1e9])), "margin 1 spreads"),
        (lambda: rk.MultiCompound(rk.JointTable(TABLE), rk.Exponential([1, 2, 3])), "2 lines"),
        (lambda: rk.MultiCompound(rk.Poisson(1), rk.Exponential(1)), "Portfolio of Compound"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
