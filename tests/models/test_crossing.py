"""Every claim size, term, count and model meets each of the other kinds at least once."""

import itertools

import numpy as np
import pytest
from crossing import COUNTS, MODELS, SIZES, TERMS, Line, tvar

import jaxrisk as rk

PARTS = SIZES, TERMS, COUNTS, MODELS
QUICK = [
    ("scipy", "plain", "poisson", "conditional rate"),
    ("scipy with a corner", "layer", "binomial", "conditional scale"),
    ("scipy", "mixture", "geometric", "like lines"),
    ("scipy discrete", "franchise", "zero modified", "common shock"),
    ("weibull", "splice", "logarithmic", "net of claims"),
]
LEVEL, RTOL = 0.98, 1e-4


def pairs(case):
    return set(itertools.combinations(enumerate(case), 2))


def covering():
    """Few cases that hold every pair: each claim size in each model, with the least used rest."""
    cases, seen = [], set()
    for size, model in itertools.product(SIZES, MODELS):
        choices = [(size, term, count, model) for term in TERMS for count in COUNTS]
        turn = 7 * len(cases) % len(choices)
        cases.append(max(choices[turn:] + choices[:turn], key=lambda c: len(pairs(c) - seen)))
        seen |= pairs(cases[-1])
    for case in itertools.product(*PARTS):
        if not seen.issuperset(pairs(case)):
            cases.append(case)
            seen |= pairs(case)
    return cases


CASES = covering()


def test_the_cases_hold_every_pair():
    wanted = sum(len(a) * len(b) for a, b in itertools.combinations(PARTS, 2))
    assert len(set().union(*map(pairs, CASES))) == wanted


@pytest.mark.parametrize(
    "case",
    QUICK + [pytest.param(case, marks=pytest.mark.slow) for case in CASES if case not in QUICK],
    ids=", ".join,
)
def test_the_mean_and_a_tail_figure(case):
    size, term, count, model = (part[name] for part, name in zip(PARTS, case, strict=True))
    ours, mean, values = model(Line(*term(*size()), *count()))
    found = [rk.allocate(ours, m, rtol=RTOL).total for m in (rk.Mean(), rk.TVaR(LEVEL))]
    # The reference's grid costs it up to another RTOL.
    np.testing.assert_allclose(found, [mean, tvar(mean, values, LEVEL)], rtol=2 * RTOL)
