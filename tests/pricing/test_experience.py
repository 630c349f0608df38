"""Burning costs from their wording, and their blend with an exposure figure."""

import numpy as np
import pytest
from books import close

import jaxrisk as rk

CLAIMS = {2021: [300, 900], 2022: [], 2023: [480], 2024: [650, 2000]}
LAYERS = {
    "plain": rk.Treaty(attachment=500, limit=500),
    "annual": rk.Treaty(attachment=500, limit=500, aggregate_deductible=200, aggregate_limit=1000),
}
BASIS = {
    "inflation": 0.1,
    "exposures": {2021: 50, 2022: 80, 2023: 100, 2024: 100, 2025: 100},
    "development": {2023: 1.25, 2024: 2},
}


def test_claims_are_trended_levelled_and_developed():
    """In 2025 they are 439.23 and 1317.69; none; 580.8; and 715 and 2200."""
    burnt = rk.burning_cost(CLAIMS, LAYERS, **BASIS)
    close(burnt.in_layer[:, 0], [500, 0, 80.8, 715])
    close(burnt.weights[:, 0], [0.5, 0.8, 0.8, 0.5])
    close(burnt.as_if.T, [[1000, 0, 101, 1430], [800, 0, 0, 1000]])
    close(burnt.mean, [1295.8 / 2.6, 900 / 2.6])
    assert burnt.to_year == 2025 and burnt.claims[:, 0].tolist() == [1, 0, 1, 2] and not burnt.note
    assert burnt.to_pandas().index[0] == 2021 and "burning cost" in repr(burnt)


def test_the_standard_error_is_that_of_a_mean():
    burnt = rk.burning_cost(CLAIMS, LAYERS)
    close(burnt.standard_error[0], np.std([400, 0, 0, 650], ddof=1) / 2)
    assert "not trended" in burnt.note


def test_years_whose_threshold_is_inside_the_layer():
    claims = CLAIMS | {2021: [400, 900]}
    burnt = rk.burning_cost(claims, LAYERS, threshold=400, **BASIS)
    close([burnt.effective_years[0], burnt.mean[0]], [1.3, 795.8 / 1.3])
    assert "leaves out 2 years" in burnt.note
    assert "give `threshold=" in rk.burning_cost(claims, LAYERS, **BASIS).note


def test_a_listing_with_quiet_years_at_its_ends(tmp_path):
    rows = (f"{year},{x}\n" for year, own in CLAIMS.items() for x in own)
    (path := tmp_path / "claims.csv").write_text("Year,Paid\n" + "".join(rows))
    losses = rk.read_losses(path)
    close(rk.burning_cost(losses, LAYERS, **BASIS).mean[0], 1295.8 / 2.6)
    close(rk.burning_cost(losses, LAYERS, years=(2019, 2025)).mean[0], 1050 / 7)
    close(rk.burning_cost(losses, LAYERS, years=(2022, 2024)).mean[0], 650 / 3)


def test_the_blend_has_buhlmann_s_weight():
    """The model pays 300 at each of Poisson(2) claims: a mean of 600, and a variance of 180,000."""
    burnt = rk.burning_cost(CLAIMS, {"plain": LAYERS["plain"]})
    model, other = (rk.Compound(rk.Poisson(rate), rk.Constant(800)) for rate in (2, 1))
    found = rk.compare_ratings(burnt, exposure=model, fitted=other, prior_cv=0.25)
    weight = 4 / (4 + 180_000 / 150**2)
    close([found.credibility, found.fitted], [[weight], [300]])
    close([found.blended, found.premium], weight * 262.5 + (1 - weight) * 600)
    assert found.ok and "cv of 0.25" in repr(found)
    table = rk.layer_table(model, LAYERS["plain"], sd_load=0.1)
    given = rk.compare_ratings(burnt, exposure=table, credibility=0.5)
    close(given.premium, 431.25 * (1 + 0.1 * 180_000**0.5 / 600))
    with pytest.raises(ValueError, match="other layers"):
        rk.compare_ratings(
            burnt, exposure=rk.layer_table(model, rk.Treaty(attachment=5, limit=500))
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inflation": 4}, "inflation=0.03"),
        ({"development": {2023: 125, 2024: 200}}, "2023 is 125"),
        ({"development": {2024: 0.5}}, "ultimate number"),
        ({"development": {2022: 1.1, 2024: 2}}, "no factor for 2023"),
        ({"development": {1: 2, 2: 1.2}}, "must map years"),
        ({"exposures": {2022: 1, 2023: 1, 2024: 1}}, "no value for 2021"),
        ({"years": 10}, "first and the last"),
        ({"losses": {2021: [5, -3]}}, r"losses\[2021\]\[1\]"),
        ({"losses": [5, 3]}, "read_losses"),
    ],
)
def test_slips_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        rk.burning_cost(**{"losses": CLAIMS, "layers": LAYERS} | changes)
