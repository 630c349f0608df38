"""A quick part of benchmarks/trust.py: awkward models against independent answers."""

import pytest
from trust import FAMILIES, misleads, try_case

QUICK = {"rare and huge counts": 12, "independent compounds": 10, "policy limits": 8}


@pytest.mark.parametrize(
    "family",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in FAMILIES],
)
def test_no_result_is_ok_and_wrong(family):
    rtol = max(1e-6, FAMILIES[family].tightest)
    outcomes = [try_case(family, seed, rtol) for seed in range(QUICK.get(family, 4))]
    assert not [outcome.story for outcome in outcomes if misleads(outcome, rtol)]
    assert sum(not outcome.ok for outcome in outcomes) <= 1 or not FAMILIES[family].refined


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"), [("discrete claims", 122), ("inverse Gaussian and uniform", 30)]
)
def test_cases_that_need_care(family, seed):
    outcome = try_case(family, seed)
    assert outcome.ok and outcome.true_error < 1e-6


def test_a_quantile_just_past_an_atom_on_a_small_lattice():
    outcome = try_case("policy limits", 1144, rtol=1e-4)
    assert outcome.ok and outcome.true_error < 1e-4
