import dataclasses
import itertools

import jax
import numpy as np
import pytest
from factor_examples import (
    LOADINGS,
    PAPERS,
    POWERS,
    SCALES,
    SHAPES,
    SWITCHES,
    assert_gradient,
    assert_matches_draws,
    example_1,
    example_2,
    matrices,
    rows,
    tail_by_directions,
)
from scipy import special, stats

import jaxrisk as rk

LEVELS = np.array(PAPERS["zhou_table_1"]["columns"])
OVERLAPPING = np.array(
    [[1, 0, 1, 1, 0, 0], [1, 1, 0, 0, 1, 0], [0, 1, 1, 0, 0, 0], [0, 0, 0, 0, 0, 0]]
)


def linear_tail(loadings, shapes, scales, threshold):
    """`tail_by_directions` for powers of 1, from Moschopoulos's (1985) series for a gamma sum."""
    parts = np.asarray(scales)[:, None] * loadings
    used = parts.any(axis=0)
    if not used.any():
        return np.zeros(1 + len(parts))
    parts, shapes, terms = parts[:, used], np.asarray(shapes)[used], np.arange(1500)
    sizes = parts.sum(axis=0)

    def survival(shapes):
        weights = np.ones(1)
        for shape, size in zip(shapes, sizes, strict=True):
            weights = np.convolve(weights, stats.nbinom.pmf(terms, shape, sizes.min() / size))
        return weights[terms] @ special.gammaincc(shapes.sum() + terms, threshold / sizes.min())

    biased = [survival(shapes + unit) for unit in np.eye(len(shapes))]
    return np.append(survival(shapes), parts @ (shapes * biased))


def assert_tvar(model, level, tail_at, rtol, slack=0.0):
    """The allocation, within its own error, against the tail where the reference puts the VaR."""
    capital = rk.allocate(model, rk.TVaR(level), rtol=rtol)
    amounts = np.asarray(model.sample(jax.random.key(3), 200_000)).sum(axis=1)
    start = np.quantile(amounts, level)
    points = [start * 0.999, start * 1.001]
    tails = [tail_at(x) for x in points]
    for _ in range(3):
        gaps = [np.log(tail[0] / (1 - level)) for tail in tails[-2:]]
        if abs(gaps[1]) > 1e-12:
            points.append(points[-1] - gaps[1] * (points[-1] - points[-2]) / (gaps[1] - gaps[0]))
            tails.append(tail_at(points[-1]))
    wanted = tails[-1][1:] / tails[-1][0]
    np.testing.assert_allclose(capital.by_line, wanted, float(capital.error) + slack, 1e-12)
    assert_matches_draws(model, points[-1], np.asarray(capital.by_line))
    return capital


@pytest.mark.slow
def test_example_1_against_an_independent_integral():
    def tail_at(x):
        return tail_by_directions(LOADINGS, SHAPES, SCALES, POWERS, x)

    for level in (0.25, 0.99):
        assert_tvar(example_1(), level, tail_at, 1e-4, slack=1e-5)


def test_example_1_agrees_with_the_simulated_shares():
    for row in rows("zhou_table_2", "true law"):
        capital = rk.allocate(example_1(), rk.TVaR(row["level"]), rtol=1e-4)
        np.testing.assert_allclose(100 * capital.shares, row["recomputed"], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_conditioning_meets_the_series_as_the_powers_near_1(seed):
    random = np.random.default_rng(seed)
    shapes, scales = np.exp(random.uniform(-2.5, 2.5, 4)), random.uniform(0.5, 2, 3)
    model = example_1(shapes, scales, np.full(3, 1 + 1e-13))
    assert_tvar(model, 0.95, lambda x: linear_tail(LOADINGS, shapes, scales, x), 1e-4, 1e-10)


@pytest.mark.slow
def test_convex_order():
    levels = [0.05, 0.5, 0.9, 0.995]
    for seed in range(3):
        random = np.random.default_rng(seed)
        model = example_1(
            random.uniform(0.1, 3, 4), random.uniform(0.5, 2, 3), random.uniform(0.7, 4, 3)
        )
        true = np.array([rk.allocate(model, rk.TVaR(p), rtol=1e-4).total for p in levels])
        # With equal means, convex order is the order of the TVaR at every level.
        bounds = rk.GeneralLowerBound, rk.CommonFactorLowerBound, rk.ComonotonicUpperBound
        found = [np.asarray(b(model).cte(np.array([1e-13, 0.3, *levels]))) for b in bounds]
        means = model.scales * special.poch(LOADINGS @ model.shapes, 1 / model.powers)
        np.testing.assert_allclose([each[0] for each in found], float(means.sum()), 1e-9)
        assert np.all(np.maximum(found[0], found[1])[2:] < true)
        assert np.all(true < found[2][2:])


@pytest.mark.slow
def test_powers_of_1_are_exact_for_any_loadings():
    shapes, scales = [0.7, 1.3, 0.4, 2.5, 0.2, 9.0], [1.0, 2.0, 0.5, 3.0]
    model = rk.GammaFactors(OVERLAPPING, shapes, scales, np.ones(4), names=list("abcd"))
    capital = assert_tvar(
        model, 0.99, lambda x: linear_tail(OVERLAPPING, shapes, scales, x), 1e-6, 1e-10
    )
    assert (capital.names, capital.note, model.powers) == (tuple("abcd"), "", None)
    np.testing.assert_allclose(model.mean(), OVERLAPPING @ shapes * scales)


@pytest.mark.slow
def test_whole_shapes_go_on_the_erlang_lattice():
    shapes, scales = [2.0, 1.0, 3.0, 1.0, 2.0, 1.0], [1.0, 2.0, 0.5, 3.0]
    model = rk.GammaFactors(OVERLAPPING, shapes, scales)
    assert_tvar(model, 0.99, lambda x: linear_tail(OVERLAPPING, shapes, scales, x), 1e-11, 1e-11)


@pytest.mark.slow
def test_table_1_and_the_comparison():
    found = rk.compare_bounds(example_1(), LEVELS)
    assert found.methods == ("true law", "gLB", "aLB", "comonotonic")
    assert np.all(found.ok)
    for method, row, rtol in zip(
        range(3), PAPERS["zhou_table_1"]["rows"], (3e-4, 1e-9, 1e-9), strict=True
    ):
        np.testing.assert_allclose(found.var[method], row["recomputed"], rtol)
    assert np.all(np.array([0, -1, -1, 1]) == np.sign(found.tvar_deviation).T)
    table = found.to_pandas()
    assert table.loc[(0.95, "gLB"), "share of line_0"] == pytest.approx(0.29505410392)
    assert table.loc[(0.995, "gLB"), "var_deviation"] == pytest.approx(
        2.77018 / 2.87902 - 1, abs=3e-4
    )
    assert "0.995 aLB" in repr(found)


@pytest.mark.slow
def test_example_2_against_every_matrix():
    chances = (0.5, 0.1, 0.5, 0.02)

    def tail_at(x):
        each = (
            p * tail_by_directions(a, SHAPES, SCALES, POWERS, x, 14) for a, p in matrices(chances)
        )
        return sum(each)

    capital = assert_tvar(example_2(), 0.99, tail_at, 1e-4, slack=1e-5)
    # The paper's Table 4 has 10,000 draws in this tail, which leave its shares uncertain by 0.3.
    np.testing.assert_allclose(100 * capital.shares, [24.38, 31.07, 44.55], atol=3 * 0.3)
    on_zero = rk.allocate(example_2(), rk.TVaR(0.8), rtol=1e-4)
    np.testing.assert_allclose(on_zero.by_line, example_2().mean() / 0.2, 1e-6)


@pytest.mark.slow
def test_table_3_and_convex_order_with_triggers():
    levels = np.array(PAPERS["zhou_table_3"]["columns"])
    found = rk.compare_bounds(example_2(), levels[[0, 2, 3, 4, 5]])
    assert np.all(found.ok)
    assert np.all(np.array([0, -1, 1]) == np.sign(found.tvar_deviation[:, 1:]).T)
    np.testing.assert_allclose(found.tvar_deviation[:, 0], 0, atol=1e-6)
    simulated = rows("zhou_table_3", "true law")[0]["recomputed"]
    assert found.var[0, 0] == simulated[0] == 0
    # A simulated quantile's own level is off by a binomial error.
    for level, amount in zip(levels[1:], simulated[1:], strict=True):
        noise = 3 * np.sqrt(level * (1 - level) / 2**22)
        low, high = (
            rk.allocate(example_2(), rk.VaR(p), rtol=1e-4) for p in (level - noise, level + noise)
        )
        assert low.total < amount < high.total


@pytest.mark.slow
def test_triggers_with_powers_of_1_are_exact():
    chances = (0.6, 0.5, 0.3, 0.7)

    def tail_at(x):
        return sum(p * linear_tail(a, SHAPES, SCALES, x) for a, p in matrices(chances))

    assert_tvar(example_2(chances, powers=1), 0.95, tail_at, 1e-6, 1e-10)


SHAPES_6, SCALES_4 = np.array([0.7, 1.3, 0.4, 0.5, 0.2, 2.0]), np.array([1.0, 2.0, 0.5, 3.0])
POWERS_4 = np.array([2.0, 0.8, 1.5, 1.0])
STRUCTURES = {
    "no shared factor": (np.eye(4, 6) + np.eye(4, 6, 4), 1e-4),
    "two shared factors": (OVERLAPPING * [1, 1, 0, 1, 1, 0], 1e-4),
    "like factors and no own": (np.outer([1, 1, 1, 0], [1, 1, 1, 0, 0, 0]), 1e-4),
    "three shared factors": (OVERLAPPING, 2e-2),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STRUCTURES)
def test_other_loadings(name):
    loadings, rtol = STRUCTURES[name]

    def tail_at(x):
        return tail_by_directions(loadings, SHAPES_6, SCALES_4, POWERS_4, x, 17)

    model = rk.GammaFactors(loadings, SHAPES_6, SCALES_4, POWERS_4)
    capital = assert_tvar(model, 0.95, tail_at, rtol, slack=1e-4)
    assert ("quasi-Monte Carlo" in capital.note) == name.startswith("three")


@pytest.mark.slow
def test_many_triggered_lines_by_conditional_independence():
    """Like lines, so that the matrices can be grouped by how many lines are in each pattern."""
    lines, shapes, own = 7, np.array([1.2] + [0.3] * 7), np.array([0.4] + [0.6] * 7)
    loadings = np.column_stack([np.ones(lines), np.eye(lines)])
    switches = [[1] + [0] * lines]
    model = rk.GammaFactors(
        loadings, shapes, 1.0, 1 + 1e-13, triggers=[0.7], switches=switches, own_triggers=own
    )

    def tail_at(x):
        total = np.zeros(2)
        for hit, others in itertools.product(range(lines + 1), repeat=2):
            chance = 0.7 * stats.binom.pmf(hit, lines, 0.4) + 0.3 * (hit == 0)
            pair = np.diag([hit > 0, others > 0])
            tail = linear_tail(pair, [1.2, 0.3 * others], [hit, 1.0], x)
            total += (
                chance * stats.binom.pmf(others, lines, 0.6) * np.array([tail[0], sum(tail[1:])])
            )
        return np.append(total[0], np.full(lines, total[1] / lines))

    assert_tvar(model, 0.95, tail_at, 1e-3)


@pytest.mark.slow
def test_second_moments_stand_alone_capital_and_nesting():
    book = rk.Portfolio({"factors": example_1(), "other": rk.Exponential(0.2)})
    capital = rk.allocate(book, rk.TVaR(0.9), rk.Proportional(), rtol=1e-4)
    at = stats.gamma.isf(0.1, 1.0)
    alone = SCALES * special.poch(1, 1 / POWERS) * special.gammaincc(1 + 1 / POWERS, at) / 0.1
    alone = np.append(alone, 0.2 * (1 + at))
    np.testing.assert_allclose(capital.shares, alone / alone.sum(), 1e-4)
    draws = np.asarray(book.sample(jax.random.key(0), 400_000))
    shares = rk.allocate(book, rk.TVaR(0.9), rk.Covariance(), rtol=1e-4)
    covariances = np.cov(draws.T).sum(axis=1)
    excess = np.asarray(shares.by_line) - draws.mean(axis=0)
    np.testing.assert_allclose(excess / excess.sum(), covariances / covariances.sum(), 0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        example_1,
        lambda: example_2((0.6, 0.5, 0.3, 0.7)),
        lambda: example_2((0.6, 0.5, 0.3, 0.7), powers=1),
    ],
    ids=["example 1", "example 2", "powers of 1"],
)
def test_gradients(model):
    def value(model):
        capital = rk.allocate(model, rk.TVaR(0.95), rtol=1e-8, lattice=1024)
        return capital.by_line @ np.array([1.0, -2.0, 3.0])

    assert_gradient(jax.jit(value), model(), step=1e-3)


def test_rebuilds_from_its_fields():
    model = example_2()
    copy = rk.GammaFactors(**{f.name: getattr(model, f.name) for f in dataclasses.fields(model)})
    assert jax.tree.structure(copy) == jax.tree.structure(model)
    np.testing.assert_array_equal(copy.own_triggers, [0.1, 0.02, 0.02, 0.02])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loadings": 0.5 * LOADINGS}, r"loadings\[0, 0\] must be 0 or 1, but is 0\.5"),
        ({"loadings": LOADINGS.T}, "4 lines .* and 3 factors"),
        ({"loadings": [[1, 0], [1]]}, "rectangular"),
        ({"loadings": [1, 1, 0, 0]}, "2 axes"),
        ({"loadings": 0 * LOADINGS}, "all 0"),
        ({"loadings": np.broadcast_to(1, (4096, 4096))}, "pass the limit"),
        ({"shapes": [0.9, 0.1, 0.0, 0.1]}, r"shapes\[2\] must be positive"),
        ({"powers": [1, 1]}, "one for each line"),
        ({"powers": -2}, "powers must be positive"),
        ({"triggers": [0.5]}, "together with"),
        ({"triggers": [0.5], "switches": SWITCHES}, r"must have shape \(1, 4\)"),
        ({"triggers": [50, 0.5], "switches": SWITCHES}, r"write 0\.5"),
        ({"triggers": [0.5] * 11, "switches": np.ones((11, 4))}, "limit of 10"),
        ({"own_triggers": [0.5] * 3}, "one for each factor or each loading"),
        ({"names": ["a", "a", "b"]}, "3 different names"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        rk.GammaFactors(**{"loadings": LOADINGS, "shapes": SHAPES, "scales": SCALES, **changes})


def test_structures_that_cannot_be_valued_are_refused():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda loadings: rk.GammaFactors(loadings, 1.0, 1.0))(LOADINGS)
    crowded = rk.GammaFactors(np.ones((1, 30)), 1.0, 1.0, 2.0, own_triggers=0.5)
    with pytest.raises(ValueError, match="30 loadings with triggers"):
        rk.allocate(crowded, rk.TVaR(0.9))
