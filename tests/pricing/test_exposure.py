"""Damage ratios, tables of limited means, and the profiles that are made of them."""

import jax
import numpy as np
import pytest
from books import close
from claim_size_checks import assert_gradients, assert_pieces_match, piece_report
from scipy import integrate
from submissions import BANDS, REFERENCE, exposure, profile, swiss_re

import jaxrisk as rk
from jaxrisk.core.uncertainty import uncertainty_of

X = np.array([1e-9, 0.01, 0.3, 0.5, 0.97])
# Bernegger's (1997) special cases: b, g, the survival function and the exposure curve.
SPECIAL = {
    "general": (0.2, 30.0, 0.8 / (0.8 + 5.8 * np.expm1(X * np.log(5))), None),
    "b is 1": (1.0, 9.0, 1 / (1 + 8 * X), np.log1p(8 * X) / np.log(9)),
    "b is nearly 1": (1 + 1e-12, 9.0, 1 / (1 + 8 * X), np.log1p(8 * X) / np.log(9)),
    "g b is 1": (0.1, 10.0, 0.1**X, -np.expm1(X * np.log(0.1)) / 0.9),
    "g is 1": (3.0, 1.0, 1 + 0 * X, X),
    "b is 0": (0.0, 5.0, 1 + 0 * X, X),
}


def test_the_swiss_re_curves():
    curves = rk.MBBEFD.swiss_re([float(c) for c in REFERENCE["curves"]])
    found = np.transpose([curves.mean(), curves.pmf(1), curves.exposure_curve(0.5)])
    close(found, [list(x.values()) for x in REFERENCE["curves"].values()], 0, 1e-9)


@pytest.mark.parametrize(("b", "g", "above", "curve"), SPECIAL.values(), ids=SPECIAL)
def test_the_special_cases(b, g, above, curve):
    law = rk.MBBEFD(b, g)
    close(law.sf(X), above, 1e-11)
    close(law.limited_moment(X) / law.mean(), law.exposure_curve(X), 1e-10)
    if curve is not None:
        close(law.exposure_curve(X), curve, 1e-11)
    close(law.quantile(law.cdf(X)), X if above[-1] < 1 else 1, 1e-9)
    second = integrate.quad(lambda x: 2 * x * float(law.sf(x)), 0, 1, epsabs=1e-12)[0]
    close(law.moment(2), second, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("b", "g"), [(3.7, 30.0), (1.0, 9.0), (0.1, 10.0), (1e-6, 4e8)])
def test_its_density_and_its_gradients(b, g):
    law = rk.MBBEFD(b, g)
    assert_pieces_match(piece_report(law, X), law.cdf(X))
    assert_gradients(lambda x: x.sf(X) + x.exposure_curve(X) + x.quantile(X / 2) + x.mean(), law)


@pytest.mark.slow
def test_a_fit_finds_the_curve_within_its_sampling_error():
    truth, floors = rk.MBBEFD.swiss_re(3), np.tile([0.0, 0.01], 10_000)
    ratios = np.asarray(truth.sample(jax.random.key(0), len(floors)))
    fitted = rk.fit_mbbefd(ratios[ratios > floors], deductibles=floors[ratios > floors])
    errors = np.array(uncertainty_of(fitted).standard_errors)
    assert np.all(np.abs(np.log([fitted.b / truth.b, fitted.g / truth.g])) < 3 * errors)
    assert np.all(errors < 0.3)
    with pytest.warns(rk.AccuracyWarning, match="do not settle"):
        rk.fit_mbbefd(1e-7 * np.random.default_rng(0).pareto(0.8, 50))
    with pytest.raises(ValueError, match=r"ratios\[1\].*sum insured"):
        rk.fit_mbbefd([0.1, 35, 0.2])


def test_a_profile_has_its_claims_and_its_expected_loss():
    line = profile()
    close(line.count.mean(), REFERENCE["claims_a_year"], 1e-8)
    close(line.count.mean() * line.severity.mean(), 0.6 * BANDS["premiums"].sum(), 1e-10)


@pytest.mark.slow
def test_policy_terms_follow_the_exposure_formula():
    insured, deductibles, shares = BANDS["sums_insured"], 20.0, np.linspace(1, 0.4, 10)
    line = profile(deductibles=deductibles, shares=shares, limits=8000, mixing_cv=0.2)

    def below(paid):
        return exposure((deductibles + np.minimum(paid, 8000)) / insured, *swiss_re(BANDS["c"]))

    in_layer = (below(2500 / shares) - below(500 / shares)) / (below(8000) - below(0))
    table = rk.layer_table(line, rk.Treaty(attachment=500, limit=2000), rtol=1e-5)
    close(table.mean, 0.6 * BANDS["premiums"] @ in_layer, 1e-6)


def test_a_table_gives_back_its_own_factors():
    limits, factors = np.array([100, 250, 500, 1000.0]), np.array([1, 1.5, 1.9, 2.2])
    claim = rk.from_increased_limits(limits, factors)
    close(claim.limited_moment(limits) / 100, factors, 1e-12)
    line = rk.limits_profile([250, 1000], [300, 700], loss_ratio=0.5, severity=claim)
    close(rk.layer_table(line, rk.Treaty(attachment=250, limit=250)).mean, 350 * 0.4 / 2.2, 1e-10)
    curve = rk.from_exposure_curve([0, 0.1, 0.2, 0.3, 1], [0, 0.2, 0.4, 0.6, 1])
    close(curve.limited_moment([0.2, 0.3]) / curve.mean(), [0.4, 0.6], 1e-12)
    beyond = rk.limits_profile([250, 2000], [300, 700], loss_ratio=0.5, severity=claim)
    assert "No claim reaches 2,000" in beyond._remark and not line._remark


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rk.from_increased_limits([1, 2, 3], [1, 1.2, 1.6]), "Row 3: .* not concave"),
        (lambda: rk.from_increased_limits([0, 1, 3, 2], [0, 1, 2, 3]), "Row 4: .* must rise"),
        (lambda: rk.from_increased_limits([0, 1], [1, 2]), "Row 1: .* 0 at 0"),
        (lambda: rk.from_increased_limits([0], [0]), "must rise from 0"),
        (lambda: rk.from_exposure_curve([0.5, 1], [0.6, 0.9]), "Row 2: .* end at 1"),
        (lambda: rk.from_exposure_curve([50, 100], [0.6, 1]), "write 0.5"),
        (lambda: rk.MBBEFD(2, 0.05), "chance of a total loss"),
        (lambda: profile(loss_ratio=60), "write 0.6"),
        (lambda: profile(sums_insured=-BANDS["sums_insured"]), r"sums_insured\[0\] must be pos"),
        (lambda: profile(premiums=[1] * 9 + [9]), r"premiums\[9\].*total row"),
        (lambda: profile(premiums=[1, 2]), "10 sums_insured, but premiums"),
        (lambda: profile(premiums=np.zeros(10)), "Every premium is 0"),
        (lambda: profile(curve=3), "swiss_re"),
        (lambda: profile(curve=rk.MBBEFD.swiss_re([2, 3])), "curve has 2 entries"),
        (lambda: profile(curve=rk.Uniform(0, 2)), "damage ratio from 0 to 1"),
        (lambda: profile(shares=0.0), "Band 0 has a premium, but its mean claim is 0"),
        (lambda: profile(sums_insured=np.ones(10_001)), "1 to 10,000"),
    ],
)
def test_slips_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_profile_survives_a_model_file(tmp_path):
    rk.save(line := profile(shares=0.5), tmp_path / "profile.toml")
    assert jax.tree.all(jax.tree.map(np.array_equal, rk.load(tmp_path / "profile.toml"), line))


@pytest.mark.slow
def test_like_profiles_share_a_book_and_its_measures():
    book = rk.Portfolio({"a": profile(), "b": profile(loss_ratio=0.3)})
    whole = rk.allocate(profile(loss_ratio=0.9), rk.TVaR(0.99), rtol=1e-5).total
    close(rk.allocate(book, rk.TVaR(0.99), rtol=1e-5).by_line, whole * np.array([2, 1]) / 3, 2e-5)
    years = np.sort(profile(loss_ratio=0.9).sample(jax.random.key(0), 20_000))
    close(years[-200:].mean(), whole, 0.05)
