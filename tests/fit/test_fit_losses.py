import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from jaxrisk.fit.book.thresholds import yearly_edges


@pytest.fixture
def read(tmp_path):
    def from_columns(columns, **options):
        pd.DataFrame(columns).to_csv(tmp_path / "losses.csv", index=False)
        return rk.read_losses(tmp_path / "losses.csv", **options)

    return from_columns


def even(law, count):
    """A sample with no noise, in no order."""
    return np.random.default_rng(count).permutation(law.ppf((np.arange(count) + 0.5) / count))


def fit(losses, *family, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rk.FitWarning)
        return rk.fit_losses(losses, *family, **options)


def two_lines(read):
    counts = {"motor": [100, 100, 100, 100], "fire": [10, 90, 20, 80]}
    sizes = {"motor": stats.expon(scale=50), "fire": stats.lognorm(1.5, scale=900)}
    columns = {
        "Year": np.concatenate([np.repeat(range(2020, 2024), n) for n in counts.values()]),
        "Class": ["motor"] * 400 + ["fire"] * 200,
        "Paid": np.concatenate([even(sizes[name], sum(counts[name])) for name in counts]),
    }
    return read(columns, amount="Paid", line="Class")


def test_each_line_gets_its_own_size_and_count(read):
    found = fit(two_lines(read), cap={"fire": 1e6})
    fire, motor = found.model["fire"], found.model["motor"]
    assert [size.family for size in found.sizes.values()] == ["Lognormal", "Exponential"]
    assert [count.family for count in found.counts.values()] == ["NegativeBinomial", "Poisson"]
    assert (fire.count.rate, motor.count.rate, fire.severity.limit) == (50, 100, 1e6)
    assert motor.severity.scale == pytest.approx(50, rel=0.01)
    assert "Lognormal" in repr(found) and "Lognormal" in found._repr_html_()


def test_exposures_and_a_given_number_of_claims_set_the_rates(read):
    losses, years = two_lines(read), range(2020, 2025)
    exposures = {
        "fire": dict(zip(years, [1, 9, 2, 8, 3], strict=True)),
        "motor": pd.Series(7, index=years),
    }
    found = fit(losses, rk.Exponential, exposures=exposures)
    assert [count.family for count in found.counts.values()] == ["Poisson", "Poisson"]
    assert found.model["fire"].count.rate == pytest.approx(30)
    assert fit(losses, rk.Exponential, claims_per_year=60).model["fire"].count.rate == 20
    assert fit(losses, rk.Exponential, years=8).model["fire"].count.rate == 25


@pytest.mark.parametrize("inflation", [0.1, {year: 1.1**year for year in range(2010, 2021)}])
def test_inflation_under_a_fixed_threshold_loses_no_claims(read, inflation):
    """Pareto claims that grow by 10% a year pass the threshold 21% more often each year."""
    counts = np.round(500 * 1.21 ** np.arange(-9, 1)).astype(int)
    paid = np.concatenate([even(stats.pareto(2, scale=100), n) for n in counts])
    losses = read({"Year": np.repeat(range(2010, 2020), counts), "Paid": paid})
    found = fit(losses, inflation=inflation, to_year=2020)
    line = found.model["Paid"]
    assert line.count.rate == pytest.approx(500, rel=0.01) and not found.cautions
    assert line.severity.sf([109, 220, 1100]) == pytest.approx([1, 0.25, 0.01], rel=0.02)


def test_a_trend_is_warned_of_and_can_be_followed(read):
    counts = np.round(100 * 1.1 ** np.arange(-11, 1)).astype(int)
    paid = even(stats.expon(), counts.sum())
    losses = read({"Year": np.repeat(range(2010, 2022), counts), "Paid": paid})
    with pytest.warns(rk.FitWarning, match="rise by about 10.0% a year"):
        rk.fit_losses(losses, rk.Exponential)
    found = fit(losses, rk.Exponential, trend=True)
    assert found.model["Paid"].count.rate == pytest.approx(100, rel=0.005) and not found.cautions


def repriced(read, counts=200):
    """Pareto claims above 100, of which each earlier year lists only those 4% larger."""
    years = np.repeat(np.arange(2001, 2021), counts)
    paid = np.tile(even(stats.pareto(2.5, scale=100), counts), 20)
    kept = paid > 100 * 1.04 ** (2020 - years)
    return read({"Year": years[kept], "Paid": paid[kept]})


@pytest.mark.parametrize(
    "options",
    [
        {"trend": True},
        {"threshold": "yearly"},
        {"threshold": {year: 100 * 1.04 ** (2020 - year) for year in range(2001, 2021)}},
    ],
)
def test_a_threshold_that_moves_loses_no_claims(read, options):
    found = fit(repriced(read), **options)
    assert found.model["Paid"].count.rate == pytest.approx(200, rel=0.03)
    assert found.fitted_means["Paid"] == pytest.approx(200 * 100 * 2.5 / 1.5, rel=0.03)


def test_a_threshold_that_moves_is_named_and_is_no_trend(read):
    (caution,) = fit(repriced(read), rk.SingleParameterPareto).cautions[:1]
    assert "threshold seems to move" in caution and '`threshold="yearly"`' in caution
    assert not any("counts trend" in text for text in fit(repriced(read), rk.Burr).cautions)
    with pytest.raises(ValueError, match="threshold has no value for 2002"):
        fit(repriced(read), threshold={2001: 100})


def test_inflation_is_not_taken_for_a_moving_threshold(read):
    years = np.repeat(np.arange(2001, 2021), 100)
    paid = np.tile(even(stats.pareto(2.5, scale=100), 100), 20) * 1.04 ** (years - 2020)
    found = fit(read({"Year": years, "Paid": paid}), rk.Lognormal, trend=True)
    assert found.model["Paid"].count.rate == 100 and "`inflation=...`" in found.cautions[0]


@pytest.mark.parametrize("seed", range(20))
def test_one_threshold_is_not_said_to_move(seed):
    random = np.random.default_rng(seed)
    places = random.integers(0, 12, random.choice([100, 300, 3000]))
    assert not yearly_edges(100 + random.lognormal(5, 1, len(places)), places, 12).move
    assert not yearly_edges(100 * (1 + random.pareto(1.5, len(places))), places, 12).move


def thinning(count=1500):
    """A slope of 0.8 that ends: the best fit of any one family has no mean."""
    return 1000 * even(stats.truncpareto(0.8, 20_000), count) - 999


@pytest.mark.parametrize("threshold", [0, 500])
def test_a_fit_with_no_mean_gets_a_tail_with_the_claims_own(read, threshold):
    paid = thinning()[thinning() > threshold]
    losses = read({"Paid": paid})
    found = fit(losses, years=5, threshold=threshold)
    assert found.observed_means["Paid"] == pytest.approx(paid.sum() / 5)
    assert found.fitted_means["Paid"] == pytest.approx(paid.sum() / 5, rel=0.05)
    law = found.model["Paid"].severity
    assert law.sf(np.quantile(paid, [0.5, 0.9])) == pytest.approx([0.5, 0.1], rel=0.1)
    assert len(paid) * law.sf(2 * paid.max()) > 0.01
    assert "their own mean" in found.cautions[-1] and "mean too high" in repr(found.sizes["Paid"])
    assert fit(losses, rk.Pareto, years=5).fitted_means["Paid"] == np.inf


def test_claims_that_clearly_have_no_mean_keep_their_tail(read):
    found = fit(read({"Paid": even(stats.pareto(0.6), 2000)}), years=5)
    assert found.fitted_means["Paid"] == np.inf and "TVaR is then infinite" in found.cautions[-1]


def test_means_that_are_far_apart_get_advice(read):
    losses = read({"Paid": thinning()})
    assert "a lower `cap=...`" in fit(losses, rk.Pareto, years=5, cap=1e9).cautions[-1]
    assert "is too light" in fit(losses, rk.Lognormal, years=5).cautions[-1]


def test_parts_of_years_count_in_proportion(read):
    days = np.arange("2020-10-01", "2023-02-01", dtype="datetime64[D]")
    losses = read({"Date": days, "Paid": even(stats.expon(), len(days))})
    found = fit(losses, rk.Exponential)
    assert found.counts["Paid"].family == "Poisson" and not found.cautions
    assert found.model["Paid"].count.rate == pytest.approx(365.25, rel=0.002)


def test_a_mistyped_year_is_warned_of(read):
    years = [2002, *np.repeat([2020, 2021, 2022], 100)]
    with pytest.warns(rk.FitWarning) as caught:
        rk.fit_losses(read({"Year": years, "Paid": even(stats.expon(), 301)}), rk.Exponential)
    assert "2002 has 1 claims" in str(caught[0].message)


def test_claims_that_cost_nothing_leave_the_mean_as_it_is(read):
    paid = np.append(even(stats.expon(scale=10), 300), np.zeros(100))
    losses = read({"Paid": paid})
    for options, events in (({"years": 4}, 100), ({"claims_per_year": 8}, 8), ({}, 1)):
        mean = rk.allocate(fit(losses, rk.Exponential, **options).model, rk.Mean()).total
        assert mean == pytest.approx(events * paid.mean())


def test_lines_of_one_claim_or_of_fixed_benefits(read):
    columns = {"Class": ["one"] + ["fixed"] * 40, "Paid": [700.5] + [100, 100, 100, 500] * 10}
    found = fit(read(columns, line="Class", amount="Paid"), years=2)
    assert found.model["fixed"].severity.pmf(500) == pytest.approx(0.25)
    assert found.model["one"].severity.mean() == pytest.approx(700.5)
    assert "one: Only 1 uncensored" in found.cautions[0]


def fires(count=3000):
    random = np.random.default_rng(0)
    totals = even(stats.lomax(2, scale=10), count)
    shares = random.dirichlet([3, 2, 1], count) * (random.random((count, 3)) < [1, 0.8, 0.3])
    return totals[:, None] * shares / shares.sum(axis=1, keepdims=True)


def test_heavy_events_keep_their_tail_and_their_shares(read):
    amounts = fires()
    event = fit(read(dict(zip("abc", amounts.T, strict=True))), years=10).model.severity
    assert event.severity.sf(1e4) == pytest.approx(stats.lomax(2, scale=10).sf(1e4), rel=0.1)
    totals = amounts.sum(axis=1)
    top = totals > event.thresholds[-1]
    for order in (1, 2, 3):
        seen = np.average((amounts / totals[:, None])[top] ** order, 0, totals[top])
        assert event.weights[-1] @ event.shares[-1] ** order == pytest.approx(seen, rel=1e-6)


@pytest.mark.slow
def test_a_light_line_does_not_inherit_a_heavy_tail(read):
    columns = {"a": even(stats.lomax(1.5, scale=10), 3000), "b": even(stats.expon(0, 10), 3001)[1:]}
    event = fit(read(columns), per_event=True).model
    parts = rk.allocate(event, rk.TVaR(0.9999), rtol=1e-4).by_line
    # The truth is about 10 of 13,900. The top band's own share is 2%.
    assert parts[1] / parts.sum() < 0.004
    assert event.mean()[1] == pytest.approx(10, rel=0.1)


@pytest.mark.slow
def test_light_events_get_a_mixture_and_an_interval(read):
    amounts = np.random.default_rng(0).gamma([4, 9], [5, 1], (400, 2))
    model = fit(read(dict(zip("ab", amounts.T, strict=True))), years=4).model
    assert isinstance(model.severity, rk.MixedGamma)
    errors = rk.capital_interval(model, rk.Mean()).sources
    totals = amounts.sum(axis=1)
    assert list(errors.values()) == pytest.approx([0.05, stats.variation(totals) / 20], rel=0.15)


def test_a_mixture_is_warned_against_only_for_a_heavy_tail(read):
    for law, cautions in ((stats.lomax(1.5), 1), (stats.gamma(2), 0)):
        found = fit(read({"a": even(law, 1000)}), components=1, years=1)
        assert len(found.cautions) == cautions
        assert all("heavier than a mixture's" in caution for caution in found.cautions)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"caps": 1}, "no option 'caps'"),
        ({"cap": {"fires": 1e6}}, "names 'fires', but the lines are 'fire', 'motor'"),
        ({"cap": -1}, "cap must be a positive"),
        ({"threshold": 20}, "'fire': 1 claims are below the threshold"),
        ({"inflation": 3}, "300% a year"),
        ({"inflation": {2020: 1, 2023: 2}}, "no value for 2021"),
        ({"exposures": {"fire": {2020: 1}}}, "none for 'motor'"),
        ({"exposures": [1, 2, 3, 4]}, "map each year"),
        ({"years": 9, "trend": True}, "cover 4 years, not 9"),
        ({"per_event": True}, "needs an annual count"),
        ({"to_year": 2030}, "changes nothing"),
        ({"components": 2, "cap": 1e6}, "mixture takes no"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(ValueError, match=message):
        rk.fit_losses(two_lines(read), **options)


NOAA = {"amount": "Total CPI-Adjusted Cost (Millions of Dollars)", "line": "Disaster"}
WISCONSIN = {"amount": "Claim", "line": "EntityType"}


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("danish_fire.csv", {}),
        ("freMTPL2sev.csv", {}),
        ("wisconsin_claims.csv", WISCONSIN),
        ("noaa_events.csv", NOAA),
    ],
)
def test_public_tails_go_on_past_the_data(data_file, name, columns):
    losses = rk.read_losses(data_file(name), **columns)
    found = fit(losses, **({} if losses.dated else {"years": 1}))
    for part in found._parts:
        claims = part.size.claims
        assert claims.rows * part.size.fit.model.sf(1.5 * claims.amounts.max()) > 0.01
    rows = {line: len(amounts) for line, amounts in losses.amounts.items()}
    if columns is WISCONSIN:
        assert (list(rows.values()), losses.years()) == ([1538, 1615, 112, 2287, 100, 606], 5)
        assert "no finite mean" in found.cautions[-1]
        assert sum(found.observed_means.values()) == pytest.approx(19.507e6, rel=1e-4)
        assert found.fitted_means == pytest.approx(found.observed_means, rel=0.2)
    if name == "danish_fire.csv":
        assert "start at about 1.45 in 1980" in found.cautions[0]
    if columns is NOAA:
        assert (len(rows), rows["Severe Storm"]) == (7, 186)
        assert any(text.startswith("Severe Storm: The counts trend") for text in found.cautions)
        events = pd.read_csv(data_file(name), header=1)
        worst = events.iloc[:, 4].groupby(events["Begin Date"] // 10_000).sum().max()
        assert rk.allocate(found.model, rk.TVaR(0.995), rtol=1e-3).total > worst
