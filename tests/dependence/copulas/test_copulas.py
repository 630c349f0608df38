import copula_formulas as formulas
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk

U = np.array([[0.3, 0.6], [0.01, 0.02], [0.995, 0.99], [0.9, 0.1], [0.5, 0.5]])


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


def gaussian(rho):
    return rk.GaussianCopula(correlation=rho)


def student(df):
    return rk.StudentCopula(df, correlation=0.5)


FAMILIES = [
    (rk.ClaytonCopula, formulas.clayton, (0.05, 2.0, 8.0)),
    (rk.FrankCopula, formulas.frank, (-7.0, 0.1, 12.0)),
    (rk.FGMCopula, formulas.fgm, (-1.0, 0.4)),
    (gaussian, lambda rho: formulas.cdf_of(formulas.gaussian_given(rho)), (-0.6, 0.05, 0.9)),
    slow(rk.GumbelCopula, formulas.gumbel, (1.02, 2.0, 6.0)),
    slow(student, lambda df: formulas.cdf_of(formulas.student_given(df, 0.5)), (1.5, 4.0, 200.0)),
]


@jax.jit
def by_factors(copula):
    """The cdf at `U`, and each line's density averaged over the factors, which must be 1."""
    factors = copula._factors(2, 8192)
    scores = jax.vmap(factors.score)(factors.lines, U.T, 1 - U.T)

    def given(node):
        below, _ = jax.vmap(factors.tails, (None, 0, 0))(node, factors.lines, scores)
        density = jax.vmap(factors.density, (None, 0, 0))(node, factors.lines, scores)
        return jnp.append(below.prod(axis=0), density)

    values = factors.rule.versions()[:, 0] @ jax.vmap(given)(factors.rule.flat_nodes())
    return values[: len(U)], values[len(U) :]


@pytest.mark.parametrize(("family", "formula", "values"), FAMILIES)
def test_cdf_and_factor_form_match_the_formula(family, formula, values):
    for value in values:
        expected = formula(value)(*U.T)
        cdf, densities = by_factors(family(value))
        np.testing.assert_allclose(family(value).cdf(U), expected, atol=1e-9)
        np.testing.assert_allclose(cdf, expected, atol=1e-8)
        np.testing.assert_allclose(densities, 1, rtol=1e-6)


@pytest.mark.parametrize(("family", "formula", "values"), FAMILIES)
def test_draws_follow_the_formula(family, formula, values):
    for value in values:
        draws = np.asarray(family(value).sample(jax.random.key(3), 50_000))
        seen, expected = (draws[:, None] <= U).all(axis=2).mean(axis=0), formula(value)(*U.T)
        assert np.all(np.abs(seen - expected) < 4.5 * np.sqrt(expected / len(draws)) + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "formula", "values"), FAMILIES)
def test_factor_form_has_the_slope_of_the_formula(family, formula, values):
    value, step = values[1], 1e-4
    slope = jax.jacfwd(lambda x: by_factors(family(x))[0])(value)
    expected = (formula(value + step)(*U.T) - formula(value - step)(*U.T)) / (2 * step)
    np.testing.assert_allclose(slope, expected, rtol=1e-5, atol=1e-9)


def test_independence_is_a_member_of_each_family():
    for copula in (rk.ClaytonCopula(0), rk.FrankCopula(0), rk.FGMCopula(0), gaussian(0.0)):
        np.testing.assert_allclose(by_factors(copula)[0], U.prod(axis=1), rtol=1e-9)


@pytest.mark.slow
def test_a_matrix_and_its_loadings_are_the_same_copula():
    loadings, u = np.array([0.8, -0.3, 0.5]), np.array([0.3, 0.7, 0.9])
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    np.testing.assert_allclose(
        gaussian(matrix).cdf(u), rk.GaussianCopula(loadings=loadings).cdf(u), rtol=1e-9
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gaussian([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]), "eigenvalue is -0.8"),
        (lambda: gaussian([[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: gaussian([[0.5, 0.1], [0.1, 0.5]]), "covariance matrix"),
        (lambda: gaussian(30), "write 0.3"),
        (lambda: rk.GaussianCopula(), "exactly one"),
        (lambda: rk.GaussianCopula(loadings=[[0.8, 0.8]]), "at most 1"),
        (lambda: rk.GumbelCopula(0.5), "Kendall's tau, write 2"),
        (lambda: rk.ClaytonCopula([1, 2]), "one number"),
        (lambda: rk.FrankCopula(-3).cdf([0.5, 0.5, 0.5]), "only two lines"),
        (lambda: rk.FGMCopula(0.5).cdf([0.5, 0.5, 0.5]), "joins 2 lines"),
        (lambda: student(0.5), "degrees of freedom"),
    ],
)
def test_slips_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
