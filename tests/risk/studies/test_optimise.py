import numpy as np
import pytest
from books import close
from scipy import optimize

import jaxrisk as rk
from jaxrisk.report.frontier import frontier as plot_frontier
from jaxrisk.risk.studies.frontier import efficient_frontier
from jaxrisk.risk.studies.optimise import optimise

RETENTION = {"treaties.attachment": (10, 400)}
LOADED = {"pricing": rk.Mean(), "loading": 0.5}


def one_claim(**terms):
    return rk.Reinsured(rk.Exponential(100), rk.Treaty(attachment=50, **terms))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pricing", "premium"),
    [
        (lambda: LOADED, lambda d: 150 * np.exp(-d / 100)),
        (lambda: {"pricing": rk.ProportionalHazard(0.8)}, lambda d: 125 * np.exp(-d / 125)),
    ],
)
def test_the_best_retention_of_one_claim(pricing, premium):
    def cost(d):
        return premium(d) - 100 * np.exp(-d / 100)

    wanted = optimize.minimize_scalar(
        lambda d: cost(d) + 0.2 * (d + 100 * np.expm1(-d / 100)), bounds=(10, 400)
    )
    best = optimise(one_claim(), RETENTION, rk.TVaR(0.99), cost_of_capital=0.2, **pricing())
    chosen = float(best.values[0])
    assert best.ok and best.converged and best.parameters == ("treaties.attachment",)
    close(best.cost + 0.2 * best.capital, wanted.fun)
    close(chosen, wanted.x, 5e-3)
    close([best.cost, best.model.treaties.premium], [cost(chosen), premium(chosen)], 1e-5)


def test_the_mix_with_the_best_return():
    """With the standard deviation as capital, the best volumes are as margin over variance."""
    claims, margins = rk.Gamma([4, 1], scale=[1, 3]), np.array([0.4, 0.3])
    prices = np.array([4, 3]) + margins

    def mix(values):
        return rk.Scaled(claims, values["volumes"])

    best = optimise(
        mix,
        {"volumes": ([0.1, 0.99], [10, 1])},
        rk.StandardDeviation(),
        objective="return",
        income=lambda values: prices @ values["volumes"],
    )
    sharpe = np.sqrt(margins**2 @ [1 / 4, 1 / 9])
    assert best.ok and best.cost == 0 and "volumes[1]" in repr(best)
    close(best.values[0] / best.values[1], 3, 1e-2)
    close(best.return_on_capital, sharpe, 1e-5)


@pytest.mark.slow
def test_a_frontier_of_quota_shares_follows_de_finetti():
    """The cheapest way to a variance retains in proportion to loading times mean over variance."""
    means, variances = np.array([4.0, 6.0]), np.array([4.0, 18.0])
    book = rk.Portfolio({"b": rk.Gamma(4, scale=1), "a": rk.Gamma(2, scale=3)})
    cover = rk.Reinsured(book, {name: rk.Treaty(share=0.5) for name in "ba"})
    bounds = {f"treaties.{name}.share": (0, 0.99) for name in "ba"}
    found = efficient_frontier(cover, bounds, rk.StandardDeviation(), points=5, **LOADED)
    kept = 1 - found.values
    assert found.ok and found.converged.all() and found.to_pandas().shape == (5, 6)
    close(found.cost, 0.5 * found.values @ means, atol=1e-9)
    close(found.capital, np.sqrt(kept**2 @ variances))
    close(np.diff(found.capital), np.ptp(found.capital) / 4, 1e-4)
    close(kept[1:3, 0] / kept[1:3, 1], 3, 1e-2)
    close(kept[3:, 0], 1)
    close(plot_frontier(found).lines[0].get_ydata(), found.cost)

    with pytest.warns(rk.AccuracyWarning, match="did not converge: it took all of its max_steps"):
        stopped = optimise(cover, bounds, rk.StandardDeviation(), max_steps=1, **LOADED)
    assert not stopped.ok and not stopped.converged


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"pricing": None}, "has no premium, so say how"),
        ({"model": lambda: one_claim(premium=9)}, "premium is fixed"),
        ({"model": lambda: one_claim().net}, "pass the Reinsured itself"),
        ({"bounds": {"treaties.attachment": (5, 5)}}, "low < high"),
        ({"bounds": {"treaties.attachment": (5, np.inf)}}, "must be a finite"),
        ({"bounds": {"treaties.attachment": 5}}, "must be a finite"),
        ({"bounds": {"treaties.atachment": (5, 6)}}, "Did you mean"),
        ({"bounds": {}}, "bounds must be a dict"),
        ({"objective": "profit"}, "objective must be"),
        ({"cost_of_capital": 10}, "percentage"),
        ({"loading": "high"}, "loading must be one finite number"),
    ],
)
def test_bad_input_is_named(change, words):
    arguments = {"bounds": RETENTION, "measure": rk.TVaR(0.99), **LOADED, **change}
    with pytest.raises(ValueError, match=words):
        optimise(**arguments | {"model": change.get("model", one_claim)()})
