"""A treaty's annual terms against their wording, in every combination."""

import jax
import numpy as np
import pytest
from books import close
from programmes import cost, items, recovery

import jaxrisk as rk
from jaxrisk.models.reinsurance.layers import Layers
from jaxrisk.models.reinsurance.premiums import account

SUMS = np.linspace(0, 200, 401)


def random_treaty(seed):
    rng = np.random.default_rng(seed)
    terms = {"premium": rng.uniform(10, 60), "share": rng.choice([1, 0.6]), "limit": 30}
    choices = [
        [{}, {"aggregate_deductible": 12}],
        [{}, {"aggregate_limit": 70}, {"reinstatements": 2, "reinstatement_rates": [1.5, 0.2]}],
        [{}, {"corridor": (0.43, 0.9)}, {"corridor": (0.6, 1.4), "corridor_share": 0.7}],
        [{}, {"profit_commission": 0.3}, {"profit_commission": 1, "expense_allowance": 0.2}],
        [{}, {"brokerage": 0.1}],
        [
            {"commission": 0.2},
            {"sliding_scale": [(0.3, 0.6), (0.5, 0.2), (0.7, 0.15), (1.2, 0.1)]},
            {"swing_factor": 1.6, "minimum_premium": 65, "maximum_premium": 120},
            {"swing_factor": 1.25, "commission": 0.2},
        ],
    ]
    for options in choices:
        terms |= options[rng.integers(len(options))]
    return rk.Treaty(**terms)


def test_every_item_follows_the_wording():
    for treaty in map(random_treaty, range(300)):
        found = account(treaty)
        names = "premium", "reinstatement_premium", "commission", "profit_commission", "brokerage"
        wanted = dict(zip(names, items(treaty, SUMS), strict=True))
        wanted |= {"recovery": recovery(treaty, SUMS), "cost": cost(treaty, SUMS)}
        for name, amounts in wanted.items():
            np.testing.assert_allclose(getattr(found, name).at(SUMS), amounts, atol=1e-11)
        knots, slopes = (row[0] for row in Layers.of((treaty,), "result").terms)
        ends = np.minimum(np.append(knots, np.inf), SUMS[:, None])
        result = np.diff(ends) @ slopes + found.cost.fixed
        np.testing.assert_allclose(result, SUMS - wanted["recovery"] + wanted["cost"], atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_terms_have_gradients(seed):
    def mean_cost(treaty):
        found = account(treaty)
        return (found.cost.at(SUMS + 0.123) - 0.5 * found.recovery.at(SUMS + 0.123)).mean()

    treaty = random_treaty(seed)
    rng = np.random.default_rng(seed)
    moves = jax.tree.map(lambda x: -x * rng.uniform(size=x.shape), treaty)
    slopes = jax.tree.map(np.vdot, jax.jit(jax.grad(mean_cost))(treaty), moves)
    moved = jax.tree.map(lambda x, move: x + 1e-8 * move, treaty, moves)
    close(sum(jax.tree.leaves(slopes)), (mean_cost(moved) - mean_cost(treaty)) / 1e-8, 1e-4)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"corridor": (0.8, 0.9)}, "corridor needs a premium"),
        ({"premium": 1, "corridor": (80, 90)}, "write 0.8"),
        ({"premium": 1, "corridor": (0.9, 0.8)}, "must rise"),
        ({"premium": 1, "corridor": 0.8}, "starts and ends"),
        ({"premium": 0, "corridor": (0.8, 0.9)}, "premium above 0"),
        ({"premium": 1, "corridor_share": 0.5}, "needs a corridor"),
        ({"premium": 1, "profit_commission": 20}, "write 0.2"),
        ({"premium": 1, "expense_allowance": 0.1}, "needs a profit_commission"),
        ({"premium": 1, "commission": 0.6, "brokerage": 0.4}, "none of the premium"),
        ({"name": 3}, "some text"),
    ],
)
def test_slips_are_named(terms, message):
    with pytest.raises(ValueError, match=message):
        rk.Treaty(**terms)


def test_the_terms_and_the_name_survive_a_model_file(tmp_path):
    terms = {"corridor": (0.8, 0.9), "profit_commission": 0.2, "brokerage": 0.1, "name": "first"}
    cover = rk.Reinsured(rk.Gamma(2, scale=1), rk.Treaty(share=0.5, premium=1, **terms))
    rk.save(cover, tmp_path / "cover.toml")
    assert repr(rk.load(tmp_path / "cover.toml").treaties) == repr(cover.treaties)


def test_a_swing_rated_premium_is_valued_and_shown():
    terms = {"premium": 0, "swing_factor": 1.25, "minimum_premium": 50, "maximum_premium": 150}
    line = rk.Compound(rk.Poisson(1), rk.Constant(100))
    found = rk.treaty_premium(rk.Reinsured(line, rk.Treaty(attachment=40, limit=60, **terms)))
    close([found.base, found.swing, found.total, found.recoveries], [50, 35.621098, 85.621098, 60])
    assert "85.62110" in repr(found) and abs(found.reinstatement) < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_the_expected_account(seed):
    treaty, years = random_treaty(seed), np.random.default_rng(seed).integers(0, 40, (50, 3))
    table = rk.YearTable(years.ravel(), np.ones(50), year=np.repeat(np.arange(50), 3))
    found, sums = rk.treaty_account(rk.Reinsured(table, treaty)), np.minimum(years, 30).sum(axis=1)
    own = found.premium + found.swing_premium, found.reinstatement_premium, found.commission
    wanted = *items(treaty, sums), recovery(treaty, sums), cost(treaty, sums)
    own += found.profit_commission, found.brokerage, found.recoveries, found.net_premium
    close(np.ravel(own), np.mean(wanted, axis=1), 1e-10, 1e-10)
