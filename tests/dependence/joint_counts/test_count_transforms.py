"""Jiang and Ren (2022), Theorems 4.1 to 4.3: moment transforms are derivatives of the pgf.

Theorem 4.4 is the reference in test_conditional.py.
"""

import jax
import numpy as np

import jaxrisk as rk

Z = np.array([0.7, 0.4])


@jax.jit
def derivatives(counts):
    """The pgfs of the shifted transforms of first and second order, times their moments."""
    return jax.jacfwd(counts.pgf)(Z), jax.jacfwd(jax.jacfwd(counts.pgf))(Z)


def test_theorem_4_1_multinomial():
    probs = np.array([0.1, 0.9])
    first, second = derivatives(rk.Multinomial(rk.NegativeBinomial(10, 1), probs))
    once, twice = (rk.Multinomial(rk.NegativeBinomial(10 + i, 1), probs).pgf(Z) for i in (1, 2))
    np.testing.assert_allclose(first, 10 * probs * once, rtol=1e-12)
    np.testing.assert_allclose(second, 110 * np.outer(probs, probs) * twice, rtol=1e-12)


def test_theorem_4_2_common_shock():
    parts = [rk.NegativeBinomial(2, 0.5), rk.NegativeBinomial(3, 1), rk.NegativeBinomial(1, 2)]

    def term(*orders):
        """The shock model with each part transformed to its order, times their moments."""
        pairs = list(zip(parts, orders, strict=True))
        laws = [part.factorial_moment_transform(i) if i else part for part, i in pairs]
        moments = [part.factorial_moment(i) for part, i in pairs if i]
        points = zip(laws, [Z.prod(), *Z], strict=True)
        return np.prod(moments) * np.prod([law.pgf(z) for law, z in points])

    first, second = derivatives(rk.CommonShock(parts[0], parts[1:]))
    pair = term(2, 0, 0) + term(1, 0, 0) + term(1, 1, 0) + term(1, 0, 1) + term(0, 1, 1)
    np.testing.assert_allclose(
        [Z[0] * first[0], Z[0] ** 2 * second[0, 0], Z.prod() * second[0, 1]],
        [term(1, 0, 0) + term(0, 1, 0), term(2, 0, 0) + term(0, 2, 0) + 2 * term(1, 1, 0), pair],
        rtol=1e-12,
    )


def test_theorem_4_3_common_mixture():
    mixing, a, b = rk.Gamma(2, rate=2), np.array([0.2, 0.4]), np.array([1.0, 2.0])
    laws = mixing, mixing.moment_transform(1), mixing.moment_transform(2)
    plain, once, twice = (rk.CommonMixture(law, a, b).pgf(Z) for law in laws)
    first, second = derivatives(rk.CommonMixture(mixing, a, b))
    cross = np.outer(a, b) + np.outer(b, a)
    np.testing.assert_allclose(first, a * once + b * plain, rtol=1e-12)
    np.testing.assert_allclose(
        second, 1.5 * np.outer(a, a) * twice + cross * once + np.outer(b, b) * plain, rtol=1e-12
    )
