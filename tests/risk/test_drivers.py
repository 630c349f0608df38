"""Frequency, size and tail, against differences of capital between changed models."""

import numpy as np
import pytest
from books import close

import jaxrisk as rk
from jaxrisk.risk.drivers import drivers, drivers_of_table

MEASURE, STEP = rk.TVaR(0.99), 1e-3


def found(model):
    gathered = drivers(model, rk.sensitivities(model, MEASURE, by_line=False))
    return dict(zip(gathered.parameters, gathered.elasticity, strict=True))


def fitted_book(frequency=1.0, size=1.0, tail=1.0, limit=1.0, other=1.0):
    body = rk.MixedErlang([0.7, 0.3], 0.5 / size)
    top = rk.GeneralizedPareto(0.4 * tail, 4 * size, 8 * size)
    claim = rk.Layer(rk.Splice([body, top], [8 * size], [0.9, 0.1]), limit=60 * limit)
    return rk.Portfolio(
        {
            "fire": rk.Compound(rk.NegativeBinomial.from_mean(9 * frequency, 0.2), claim),
            "motor": rk.Compound(rk.Poisson(20), rk.Lognormal(np.log(other), 0.8)),
        }
    )


@pytest.mark.slow
def test_a_fitted_line_under_a_limit():
    elasticities, total = found(fitted_book()), rk.allocate(fitted_book(), MEASURE).total
    changes = {f"fire: {kind}": kind for kind in ("frequency", "size", "tail")}
    for label, key in (changes | {"fire.severity.limit": "limit", "motor: size": "other"}).items():
        low, high = (
            rk.allocate(fitted_book(**{key: 1 + step}), MEASURE).total for step in (-STEP, STEP)
        )
        close(elasticities[label], (high - low) / (2 * STEP * total), rtol=2e-3)
    assert not [label for label in elasticities if "weights" in label or "thresholds" in label]


@pytest.mark.slow
def test_the_sizes_of_lines_that_share_events_are_their_shares():
    for event in (
        rk.MixedGamma([[1, 2], [3, 4]], [1, 2], [0.4, 0.6], names=["a", "b"]),
        rk.EventLosses({"a": [1, 4], "b": [2, 3]}, [3, 1]),
    ):
        elasticities = found(model := rk.Compound(rk.Poisson(3), event))
        assert list(elasticities) == ["all lines: frequency", "a: size", "b: size"]
        close(list(elasticities.values())[1:], rk.allocate(model, MEASURE).shares, rtol=1e-4)


def test_a_year_table_needs_no_gradient():
    table = rk.YearTable({"a": [1, 4], "b": [2, 12]})
    gathered = drivers_of_table(table, rk.allocate(table, MEASURE))
    close(gathered.elasticity, [0.25, 0.75])
    close(list(found(table).values()), [0.25, 0.75])
    assert drivers_of_table(table, rk.allocate(table, rk.TailVariance(0.2))) is None
