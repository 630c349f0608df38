import numpy as np
import pytest
from books import close
from scipy import optimize, stats

import jaxrisk as rk
from jaxrisk.risk.studies.named import NamedParameters
from jaxrisk.risk.studies.reverse_stress import reverse_stress


@pytest.mark.parametrize("factor", [0.5, 3])
def test_a_lognormal_quantile_is_reached_along_the_normal_to_a_plane(factor):
    score, scales = stats.norm.ppf(0.99), np.array([0.2, 0.05])
    normal = np.array([1, score]) * scales
    target = factor * np.exp(1 + 0.6 * score)
    named = dict(zip(["mu", "sigma"], scales, strict=True))
    stress = reverse_stress(rk.Lognormal(1, 0.6), rk.VaR(0.99), target, named)
    assert stress.ok and stress.converged
    close(stress.moves, np.log(factor) * normal / (normal @ normal), 1e-4)
    close(stress.distance, abs(np.log(factor)) / np.linalg.norm(normal), 1e-5)
    close(np.exp(stress.model.mu + score * stress.model.sigma), target)
    assert "sigma" in repr(stress) and stress.to_pandas().shape == (2, 3)


def test_the_nearest_point_of_a_curved_surface():
    line = rk.Compound(rk.Poisson(10), rk.Exponential(100))
    stress = reverse_stress(line, rk.Mean(), 3000, {"count.rate": 3, "severity.scale": 10})
    best = optimize.minimize_scalar(
        lambda rate: np.hypot((rate - 10) / 3, (3000 / rate - 100) / 10), bounds=(10, 30)
    )
    close(stress.distance, best.fun)
    close(stress.stressed, [best.x, 3000 / best.x], 1e-3)


def test_a_parameter_stops_at_the_end_of_its_range():
    line = rk.Compound(rk.Binomial(10, 0.9), rk.Exponential(100))
    stress = reverse_stress(line, rk.Mean(), 1500, {"count.p": 1, "severity.scale": 1})
    close(stress.stressed, [1, 150])
    with pytest.warns(rk.AccuracyWarning, match="may be out of reach"):
        stress = reverse_stress(line, rk.Mean(), 1500, {"count.p": 1})
    assert not stress.ok and not stress.converged
    with pytest.warns(rk.AccuracyWarning, match="no slope"):
        cover = rk.Reinsured(line, rk.Treaty(share=0.5, premium=10))
        assert not reverse_stress(cover, rk.Mean(), 1500, {"treaties.premium": 1}).ok


def test_a_correlation_moves_with_its_mirror_image():
    model = rk.CopulaPortfolio(rk.GaussianCopula(correlation=np.eye(3)), [rk.Exponential(1)] * 3)
    moved = NamedParameters(model, ["copula.correlation"]).at(np.array([0.1, 0.2, 0.3]))
    close(moved.copula.correlation, [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    moved = NamedParameters(model, ["copula.correlation[2, 0]"]).at(np.array([0.4]))
    close(moved.copula.correlation, [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]])


def test_a_laws_mean_and_a_treatys_term_can_be_stressed():
    line = rk.Compound(rk.Poisson(1), rk.Gamma.from_mean(100, 0.5))
    cover = rk.Reinsured(line, rk.Treaty(share=0.5))
    stress = reverse_stress(cover, rk.Mean(), 72, {"severity.mean": 10, "treaties.share": 0.05})
    close(stress.stressed, [120, 0.4], 1e-4)


@pytest.mark.parametrize(
    ("target", "scales", "words"),
    [
        (5, {}, "scales must be a dict"),
        (5, {"count.p": 0}, "must be a positive number"),
        (5, {"count.p": "big"}, "must be a positive number"),
        (5, {"count.n": 1}, "whole number"),
        (5, {"count.q": 1}, "no parameter 'count.q'"),
        (np.nan, {"count.p": 1}, "target must be"),
    ],
)
def test_bad_input_is_named(target, scales, words):
    with pytest.raises(ValueError, match=words):
        reverse_stress(
            rk.Compound(rk.Binomial(3, 0.5), rk.Exponential(1)), rk.Mean(), target, scales
        )
