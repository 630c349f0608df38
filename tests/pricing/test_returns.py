"""Profit and return on capital, on four equally likely years."""

import numpy as np
import pytest
from books import close

import jaxrisk as rk

YEARS = rk.YearTable([[10, 0], [20, 10], [30, 10], [40, 100.0]], names=["motor", "fire"])
PREMIUMS, EXPENSES, WORST = {"fire": 50, "motor": 35}, [5, 6], rk.TVaR(0.75)


def test_each_line_gross_and_net(tmp_path):
    """The cover pays 60 in the worst year, when the swing takes 12 of it back."""
    treaty = rk.Treaty(aggregate_deductible=40, premium=18, swing_factor=0.2)
    rk.save(
        rk.Business(rk.Reinsured(YEARS, {"fire": treaty}), PREMIUMS, EXPENSES), tmp_path / "b.toml"
    )
    found = rk.return_on_capital(business := rk.load(tmp_path / "b.toml"), WORST)
    close(found.gross[:5], [[35, 50, 85], [5, 6, 11], [25, 30, 55], [5, 14, 19], [15, 70, 85]])
    close(found.net[:5], [[35, 29, 64], [5, 6, 11], [25, 15, 40], [5, 8, 13], [15, 34, 49]])
    close(found.net.return_on_capital, [5 / 15, 8 / 34, 13 / 49])
    assert found.ok and "beyond the expected loss" in repr(found)
    whole = rk.return_on_capital(business, WORST, includes_mean=True)
    close(whole.to_pandas().loc["total", ["gross_capital", "net_capital"]], [140, 89])


def test_a_shared_premium_follows_the_recoveries():
    """The stop loss pays 70 in the worst year: 20 to motor and 50 to fire."""
    cover = rk.Reinsured(YEARS, rk.Treaty(aggregate_deductible=70, premium=21))
    net = rk.return_on_capital(rk.Business(cover, PREMIUMS), WORST).net
    close([net.premium, net.loss], [[29, 35, 64], [20, 17.5, 37.5]])
    close(net.capital, [0, 32.5, 32.5], atol=1e-12)


def test_gross_is_before_an_inuring_treaty():
    first = rk.Reinsured(YEARS, {"fire": rk.Treaty(share=0.5, premium=20)})
    cover = rk.Reinsured(first.net, {"motor": rk.Treaty(share=0.2, premium=6)})
    found = rk.return_on_capital(rk.Business(cover, PREMIUMS), WORST)
    close([found.gross.loss, found.net.premium], [[25, 30, 55], [29, 30, 59]])
    close(found.net.loss, [20, 15, 35])


def test_slips_are_named():
    for premiums, message in [
        ({"motor": 3}, "has none for 'fire'"),
        (PREMIUMS | {"marine": 1}, "'marine', which is no line"),
        (40, "each of the 2 lines"),
        ([3, -1], r"premiums\[1\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            rk.Business(YEARS, premiums)
    with pytest.raises(ValueError, match="such as TVaR"):
        rk.return_on_capital(rk.Business(YEARS, PREMIUMS), rk.StandardDeviation())
    assert np.isnan(rk.return_on_capital(rk.Business(YEARS, PREMIUMS), rk.Mean()).gross[-1]).all()
