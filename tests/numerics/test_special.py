import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

from jaxrisk.numerics.elementary import log_rising
from jaxrisk.numerics.special import beta_tails, gamma_q, gamma_tails

SHAPES = [1e-3, 0.3, 1, 7.5, 400, 1e8]


def tail_integral(log_density, start, width, sign):
    """The integral from `start` outwards, for a density that falls from there on."""
    knots = [0, *(width * 4.0**k for k in range(-2, 10))]
    top = log_density(start)
    fall = lambda u: mp.exp(max(log_density(start + sign * min(u, 1e5)) - top, -300))  # noqa: E731
    return mp.exp(top) * mp.quad(fall, knots, method="gauss-legendre")


def exact_gamma(a, x):
    a, x = mp.mpf(a), mp.mpf(x)
    if a < 1e4:
        return [mp.gammainc(a, *ends, regularized=True) for ends in ((0, x), (x, mp.inf))]
    constant, sign = mp.loggamma(a), 1 if x > a else -1
    tail = tail_integral(lambda t: a * t - mp.exp(t) - constant, mp.log(x), a**-0.5, sign)
    return [1 - tail, tail][::sign]


def exact_beta(a, b, x):
    a, b, x = mp.mpf(a), mp.mpf(b), mp.mpf(x)
    if a + b < 1e4:
        return [mp.betainc(p, q, 0, z, regularized=True) for p, q, z in ((a, b, x), (b, a, 1 - x))]
    constant, sign = mp.log(mp.beta(a, b)), 1 if x > a / (a + b) else -1

    def log_density(t):
        return a * t - (a + b) * mp.log1p(mp.exp(t)) - constant

    tail = tail_integral(log_density, mp.log(x / (1 - x)), mp.sqrt(1 / a + 1 / b) / 4, sign)
    return [1 - tail, tail][::sign]


def test_gamma_tails():
    points = [
        (a, x)
        for a in SHAPES
        for x in (*stats.gamma.isf([1e-30, 1e-4, 0.4], a), stats.gamma.ppf(1e-30, a), a + 0.4)
        if x > 1e-300
    ]
    with mp.workdps(30):
        exact = np.array([exact_gamma(*point) for point in points], float)
    a, x = np.array(points).T
    errors = np.abs(np.transpose(gamma_tails(a, x)) / exact - 1).max(axis=1)
    assert errors[a > 0.01].max() < 2e-13
    assert errors.max() < 5e-12


def test_beta_tails():
    pairs = [(a, b) for a in SHAPES[:-1] for b in SHAPES[:-1]] + [(1e8, 3e8), (2, 1e8)]
    points = [
        (a, b, x)
        for a, b in pairs
        for x in (stats.beta.ppf(1e-30, a, b), (a + 0.4) / (a + b + 1), stats.beta.isf(1e-9, a, b))
        if 1e-40 < x < 1
    ]
    with mp.workdps(60):
        exact = np.array([exact_beta(*point) for point in points], float)
    a, b, x = np.array(points).T
    errors = np.abs(np.transpose(beta_tails(a, b, x, 1 - x)) / exact - 1).max(axis=1)
    assert errors[(np.minimum(a, b) > 0.01) & (a < 1e4)].max() < 3e-13
    # At huge shapes, a rounding error in x is magnified by about sqrt(a).
    assert errors.max() < 3e-11


@pytest.mark.parametrize(
    ("ours", "exact", "points"),
    [
        (gamma_q, lambda *p: exact_gamma(*p)[1], [(0.4, 0.2), (3, 3.5), (20, 70)]),
        pytest.param(
            lambda a, b, x: beta_tails(a, b, x, 1 - x)[0],
            lambda *p: exact_beta(*p)[0],
            [(0.4, 2, 0.1), (5, 3, 0.9)],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_second_derivatives(ours, exact, points):
    direction = np.array([1.0, 0.7, 0.05])[: len(points[0])]

    @jax.jit
    def derivatives(point):
        slope, curvature = jax.jvp(jax.grad(lambda p: ours(*p)), (point,), (direction,))
        return slope @ direction, curvature @ direction

    for point in points:
        with mp.workdps(25):
            _, *expected = mp.diffs(lambda t, p=point: exact(*(p + t * direction)), 0, 2)
        np.testing.assert_allclose(derivatives(np.array(point, float)), np.array(expected, float))
    for edge in (0.0, np.inf):
        assert derivatives(np.array([*points[0][:-1], edge])) == (0, 0)


def test_log_rising():
    a = jnp.array([1e-3, 0.5, 9.9, 10.1, 1e3, 1e8])
    np.testing.assert_allclose(log_rising(a, 2.5), np.log(special.poch(a, 2.5)), rtol=1e-12)
