"""The examples of Zhou, Dhaene and Yao (2018), and calculations on them that share no code."""

import itertools
import json
from pathlib import Path

import jax
import numpy as np
from scipy import special, stats

import jaxrisk as rk

PAPERS = json.loads((Path(__file__).parents[1] / "reference/papers.json").read_text())
LOADINGS = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])
SHAPES, SCALES = np.array([0.9, 0.1, 0.1, 0.1]), np.array([0.5, 0.6, 0.7])
POWERS = np.array([3, 3.5, 4])
SWITCHES = [[1, 0, 0, 0], [0, 1, 1, 1]]


def example_1(shapes=SHAPES, scales=SCALES, powers=POWERS):
    return rk.GammaFactors(LOADINGS, shapes, scales, powers)


def example_2(chances=(0.5, 0.1, 0.5, 0.02), shapes=SHAPES, scales=SCALES, powers=POWERS):
    first, shared, second, own = chances
    own = [shared, own, own, own]
    return rk.GammaFactors(
        LOADINGS,
        shapes,
        scales,
        powers,
        triggers=[first, second],
        switches=SWITCHES,
        own_triggers=own,
    )


def rows(table, method):
    return [row for row in PAPERS[table]["rows"] if row["method"].startswith(method)]


def matrices(chances):
    """Every loading matrix of Example 2, with its chance."""
    first, shared, second, own = chances

    def chance(flags, common, each):
        return common * np.prod(np.where(flags, each, 1 - each)) + (1 - common) * (not any(flags))

    for flags in itertools.product([0, 1], repeat=6):
        matrix = np.column_stack([flags[:3], np.diag(flags[3:])])
        yield matrix, chance(flags[:3], first, shared) * chance(flags[3:], second, own)


def tail_by_directions(loadings, shapes, scales, powers, threshold, log_points=16):
    """`P(S > threshold)` and each `E[X_k; S > threshold]`, as one vector.

    The factors' shares of their sum are independent of it. Given them, the total rises with the
    sum, which is integrated exactly; the shares are averaged over Sobol points.
    """
    used = np.any(loadings, axis=0)
    if not used.any():
        return np.zeros(1 + len(loadings))
    loadings, shapes = np.asarray(loadings)[:, used], np.asarray(shapes)[used]
    points = stats.qmc.Sobol(len(shapes), seed=1).random_base2(log_points) + 2.0**-31
    factors, shape, exponents = special.gammaincinv(shapes, points), shapes.sum(), 1 / powers
    slopes = scales * (factors @ loadings.T / factors.sum(axis=1, keepdims=True)) ** exponents
    log = np.full((len(points), 1), 5.0)
    for _ in range(12):
        parts = slopes * np.exp(exponents * log)
        total = parts.sum(axis=1, keepdims=True)
        log -= np.log(total / threshold) * total / (parts @ exponents)[:, None]
    means = special.poch(shape, exponents) * special.gammaincc(shape + exponents, np.exp(log))
    return np.append(special.gammaincc(shape, np.exp(log)).mean(), (slopes * means).mean(axis=0))


def assert_matches_draws(model, threshold, by_line, draws=200_000):
    """Each line's mean above a threshold, to four standard errors."""
    sample = np.asarray(model.sample(jax.random.key(3), draws))
    tail = sample[sample.sum(axis=1) > threshold]
    assert len(tail) > 1000
    noise = tail.std(axis=0) / np.sqrt(len(tail))
    np.testing.assert_array_less(np.abs(tail.mean(axis=0) - by_line), 4 * noise + 1e-9)


def assert_gradient(value, model, step=1e-4, rtol=1e-5):
    """Every parameter's derivative against a central difference of relative size `step`."""
    slopes, (numbers, structure) = jax.grad(value)(model), jax.tree.flatten(model)
    found, wanted = [], []
    for i, (leaf, slope) in enumerate(zip(numbers, jax.tree.leaves(slopes), strict=True)):
        for index in np.ndindex(leaf.shape):
            ends = []
            for factor in (1 + step, 1 - step):
                moved = np.array(leaf)
                moved[index] *= factor
                changed = [*numbers[:i], jax.numpy.asarray(moved), *numbers[i + 1 :]]
                ends.append(float(value(jax.tree.unflatten(structure, changed))))
            found.append(float(slope[index] * leaf[index]))
            wanted.append((ends[0] - ends[1]) / (2 * step))
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=rtol * 0.01 * np.abs(wanted).max())
