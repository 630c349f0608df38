"""A quick part of benchmarks/trust.py: awkward models against independent answers."""

import pytest
from trust import FAMILIES, misleads, try_case

QUICK = {"rare and huge counts": 12, "independent compounds": 10, "policy limits": 8}
# These can take minutes a case, and are left to the benchmark.
LONG = {
    "t copula",
    "normal lines, one factor",
    *(name for name, family in FAMILIES.items() if family.sampled),
}


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in FAMILIES
        if name not in LONG
    ],
)
def test_no_result_is_ok_and_wrong(family):
    rtol = max(1e-6, FAMILIES[family].tightest)
    outcomes = [try_case(family, seed, rtol) for seed in range(QUICK.get(family, 4))]
    assert not [outcome.story for outcome in outcomes if misleads(outcome, rtol)]
    if FAMILIES[family].refined and not FAMILIES[family].out_of_reach:
        assert sum(not outcome.ok for outcome in outcomes) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"), [("discrete claims", 122), ("inverse Gaussian and uniform", 30)]
)
def test_cases_that_need_care(family, seed):
    outcome = try_case(family, seed)
    assert outcome.ok and outcome.true_error < 1e-6


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param("policy limits", 1144, id="a quantile just past an atom"),
        pytest.param("rare capped Pareto, distorted", 20037, id="a window ends beside an atom"),
        pytest.param("the largest event", 20002, id="the law ends just past the quantile"),
        pytest.param("gradients", 11, id="an elasticity in a far tail"),
    ],
)
def test_cases_that_need_care_on_a_small_lattice(family, seed):
    outcome = try_case(family, seed, rtol=1e-4)
    assert outcome.ok and outcome.true_error < 1e-4


@pytest.mark.parametrize(
    ("family", "seed", "rtol"),
    [
        ("the same on small fixed lattices", 0, 1e-4),
        ("rare and huge counts", 30201, 1e-3),
        pytest.param("events in several lines", 20002, 1e-4, marks=pytest.mark.slow),
        pytest.param("inverse Gaussian and uniform", 1048, 1e-6, marks=pytest.mark.slow),
    ],
)
def test_the_error_is_a_bound_where_versions_agree_by_chance(family, seed, rtol):
    outcome = try_case(family, seed, rtol)
    assert outcome.true_error <= max(outcome.estimate, 1e-12)
