"""Event loss tables, against recursions, beta laws in closed form and simulation."""

import jax
import numpy as np
import pytest
from books import close
from scipy import special, stats

import jaxrisk as rk

RATES = np.array([0.6, 0.2, 0.05, 0.0])
LOSSES = np.array([[1, 0, 2], [4, 3, 0], [5, 9, 6], [90, 0, 0]], float)
SDS, TOPS = np.array([1.5, 4, 6, 1]), np.array([10, 30, 50, 100])


def tail_means(masses, first_moments, level):
    """The lines' TVaR parts on a lattice, from `P(S = s)` and `E[X_k; S = s]`."""
    above = 1 - np.cumsum(masses)
    var = np.argmax(above <= 1 - level)
    edge = (1 - level - above[var]) / masses[var]
    return (first_moments[:, var + 1 :].sum(axis=1) + edge * first_moments[:, var]) / (1 - level)


def by_convolution(rates, laws, shares, step, level):
    """`laws[i]` has event i's masses at multiples of `step`. Uses the Poisson size-bias rule."""
    spectrum = np.exp(np.fft.rfft(rates @ laws) - rates.sum())
    weighted = (rates * shares.T) @ laws * step * np.arange(laws.shape[1])
    return tail_means(np.fft.irfft(spectrum), np.fft.irfft(np.fft.rfft(weighted) * spectrum), level)


def beta_shapes(means, sds, tops):
    size = means * (tops - means) / sds**2 - 1
    return size * means / tops, size * (1 - means / tops)


def beta_masses(means, sds, tops, step, points):
    (a, b), edges = beta_shapes(means, sds, tops), step * (np.arange(points + 1)[:, None] - 0.5)
    return np.diff(stats.beta.cdf(edges, a, b, scale=tops), axis=0).T


def test_a_rare_large_event_beside_a_common_small_one():
    model = rk.event_table([2, 0.01], [1, 100])
    close(rk.allocate(model, rk.VaR(0.995)).total, 102, rtol=1e-12)
    close(rk.allocate(model, rk.TVaR(0.995)).total, 104.068584, rtol=1e-8)


def test_lines_stay_joined_by_event():
    model, totals = rk.event_table(RATES, LOSSES, names=["a", "b", "c"]), LOSSES.sum(axis=1)
    wanted = by_convolution(RATES, np.eye(512)[totals.astype(int)], (LOSSES.T / totals).T, 1, 0.99)
    close(rk.allocate(model, rk.TVaR(0.99)).by_line, wanted)
    close(rk.tail_moments(model, above=-1).covariance, (RATES * LOSSES.T) @ LOSSES)
    assert model.names == ("a", "b", "c")


@pytest.mark.parametrize("seed", range(4))
def test_a_mixture_of_betas_in_closed_form(seed):
    """Poles at both ends, spikes and amounts over nine decades."""
    rng = np.random.default_rng(seed)
    tops, a, b = 10 ** rng.uniform(0, 9, 40), *10 ** rng.uniform(-1.5, [[3], [5]], (2, 40))
    means, weights = tops * a / (a + b), rng.random(40) ** 6
    law = rk.BetaLosses(means, stats.beta.std(a, b, scale=tops), tops, weights)
    x, weights = np.geomspace(1e-2, 0.99 * tops.max(), 300)[:, None], weights / weights.sum()
    close(law.sf(x[:, 0]), stats.beta.sf(x, a, b, scale=tops) @ weights, rtol=1e-6, atol=1e-16)
    below = means * special.betainc(a + 1, b, np.minimum(x / tops, 1))
    limited = (below + x * stats.beta.sf(x, a, b, scale=tops)) @ weights
    close(law.limited_moment(x[:, 0]), limited, rtol=1e-7)
    close(law.mean(), means @ weights, rtol=1e-7)


@pytest.mark.parametrize("top", [18683881.64877498, 1 / 3, 7e5])
def test_a_pole_at_the_exposure_keeps_its_mass(top):
    beta = stats.beta(0.05, 0.056, scale=top)
    law, x = rk.BetaLosses([beta.mean()], [beta.std()], [top], [1]), top * np.array([0.1, 0.999])
    close(law.sf(x), beta.sf(x), rtol=1e-7)


def test_losses_without_a_density():
    """One is certain, one is total or none, and one is nothing."""
    law = rk.BetaLosses([3, 2, 0], [0, 4, 0], [3, 10, 0], [1, 2, 1], scale=2)
    close(law.pmf([0, 6, 20]), [0.65, 0.25, 0.1])
    close(law.quantile([0.6, 0.8, 0.95, 1]), [0, 6, 20, 20])
    close(rk.allocate(rk.Compound(rk.Fixed(2), law), rk.VaR(0.995)).total, 40)


@pytest.fixture(scope="module")
def uncertain():
    return rk.event_table(RATES, LOSSES, sds=SDS, exposures=TOPS)


def test_uncertain_events_are_shared_among_their_lines(uncertain):
    totals, step = LOSSES.sum(axis=1), 2.0**-9
    laws = beta_masses(totals, SDS, TOPS, step, 1 << 18)
    wanted = by_convolution(RATES, laws, (LOSSES.T / totals).T, step, 0.99)
    close(rk.allocate(uncertain, rk.TVaR(0.99)).by_line, wanted, rtol=2e-6)
    covariances = RATES * (totals + SDS**2 / totals) @ LOSSES
    found = rk.allocate(uncertain, rk.StandardDeviation()).by_line
    close(found, covariances / covariances.sum() ** 0.5)
    with pytest.raises(ValueError, match="no joint law"):
        rk.tail_moments(uncertain, above=5)


@pytest.mark.slow
def test_stand_alone_capital_agrees_with_simulation(uncertain):
    years = np.sort(uncertain.sample(jax.random.key(0), 400_000), axis=0)
    spread = rk.diversification(uncertain, rk.TVaR(0.95), rtol=1e-4)
    close(spread.stand_alone, years[-20_000:].mean(axis=0), rtol=0.015)


def test_the_scale_and_the_rate_are_the_parameters(uncertain):
    slopes = rk.sensitivities(uncertain, rk.TVaR(0.99), rtol=1e-4, by_line=False)
    assert slopes.parameters == ("count.rate", "severity.scale", "measure.level")
    ends = [
        rk.allocate(rk.with_parameters(uncertain, {"count.rate": rate}), rk.TVaR(0.99)).total
        for rate in (0.84, 0.86)
    ]
    close(slopes.derivative[0], (ends[1] - ends[0]) / 0.02, rtol=1e-3)
    close(slopes.elasticity[1], 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"rates": [0, 0]}, "no event has a rate"),
        ({"rates": [1, -1]}, r"rates\[1\]"),
        ({"rates": [1]}, "shape"),
        ({"sds": [1, 1]}, "both sds and exposures"),
        ({"sds": [1, 9], "exposures": [9, 9]}, "position 1 fits no beta law.*4.24"),
        ({"sds": [1, 0], "exposures": [9, 5]}, "mean 6 is above its exposure 5"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        rk.event_table(**{"rates": [1, 1], "losses": [2, 6]} | arguments)
