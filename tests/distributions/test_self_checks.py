"""A user's class is checked against itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk


def claim_size(**changes):
    """An exponential law, with some of its methods replaced."""

    class Decay(rk.ContinuousSeverity):
        decay: jax.Array = rk.parameter("positive")

        def _log_density(self, x):
            return jnp.log(self.decay) - self.decay * x

        def _inner_tails(self, x):
            return -jnp.expm1(-self.decay * x), jnp.exp(-self.decay * x)

        def _typical(self):
            return 0.5 / self.decay

    return type("Mine", (Decay,), changes)


def _capped(self, x):
    above = jnp.where(x < 1, jnp.exp(-self.decay * x), 0.0)
    return 1 - above, above


def _swapped(self, x):
    return jnp.exp(-self.decay * x), -jnp.expm1(-self.decay * x)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"_support": lambda self: (0.0, 1.0)}, "mass of 0.0498 at the upper end"),
        ({"_support": lambda self: (1.0, jnp.inf)}, "0.95 away from 0 at the lower end"),
        ({"_log_density": lambda self, x: -self.decay * x}, "not the log of the cdf's slope"),
        ({"_inner_tails": _capped}, "the cdf jumps"),
        ({"_inner_tails": _swapped}, "away from 0 at the lower end"),
    ],
)
def test_a_claim_size_that_contradicts_itself_is_refused(changes, words):
    with pytest.raises(ValueError, match=words):
        claim_size(**changes)(3.0)


def test_the_ends_are_checked_for_every_member_and_in_the_graph():
    bounded = claim_size(_support=lambda self: (0.0, 1.0))
    bounded(100.0)
    with pytest.raises(ValueError, match="upper end"):
        bounded([100.0, 3.0])
    valid = jax.jit(jax.vmap(lambda decay: bounded(decay)._is_valid()))(np.array([100.0, 3.0]))
    assert valid.tolist() == [True, False]


def test_the_advice_for_a_total_loss_gives_the_right_value():
    claim = rk.Layer(claim_size()(3.0), limit=1)
    capital = rk.allocate(rk.Compound(rk.Poisson(5), claim), rk.TVaR(0.995), rtol=1e-4)
    assert capital.total == pytest.approx(5.1196, rel=1e-4)


def test_sound_laws_with_awkward_ends_pass():
    class Kumaraswamy(rk.ContinuousSeverity):
        a: jax.Array = rk.parameter("positive")
        b: jax.Array = rk.parameter("positive")

        def _log_density(self, x):
            rest = (self.b - 1) * jnp.log1p(-(x**self.a))
            return jnp.log(self.a * self.b) + (self.a - 1) * jnp.log(x) + rest

        def _inner_tails(self, x):
            log = self.b * jnp.log1p(-(x**self.a))
            return -jnp.expm1(log), jnp.exp(log)

        def _typical(self):
            return (1 - 0.5 ** (1 / self.b)) ** (1 / self.a)

        def _support(self):
            return 0.0, 1.0

    assert Kumaraswamy([0.05, 2, 300], [3, 0.1, 2])._problem() is None


def test_an_undeclared_power_tail_is_pointed_out():
    lomax = claim_size(
        _log_density=lambda self, x: jnp.log(self.decay) - (self.decay + 1) * jnp.log1p(x),
        _inner_tails=lambda self, x: (
            -jnp.expm1(-self.decay * jnp.log1p(x)),
            (1 + x) ** -self.decay,
        ),
    )
    with pytest.warns(rk.AccuracyWarning, match="power tail of index 0.9"):
        lomax(0.9)


@pytest.mark.parametrize(
    ("log_pgf", "words"),
    [
        (lambda rate, z: rate * (z - 1), "z - 1, not z"),
        (lambda rate, u: rate * jnp.real(u) + 0j, "not holomorphic"),
        (lambda rate, u: rate * u - u**2, "negative chance"),
    ],
)
def test_a_count_that_contradicts_itself_is_refused(log_pgf, words):
    class Mine(rk.Count):
        rate: jax.Array = rk.parameter("positive")

        def _log_pgf(self, u):
            return log_pgf(self.rate, u)

    with pytest.raises(ValueError, match=words):
        Mine(2.0)
