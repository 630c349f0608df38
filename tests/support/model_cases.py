"""One model of each built-in kind, for the tests of model files."""

import numpy as np
from scipy import stats

import jaxrisk as rk
from jaxrisk.distributions.counts.count import FactorialMomentTransform
from jaxrisk.distributions.sizes.moment_transform import MomentTransform


def claim_sizes():
    loss, cheap = rk.Lognormal(0.1 + 0.2, 1 / 3), rk.Exponential(1e-300)
    return {
        "beta": rk.Beta(2, 3, scale=1e22),
        "burr": rk.Burr(3, 1000, 1.5),
        "constant": rk.Constant(123456789.0),
        "discrete": rk.Discrete([0, 8, 10], [0.5, 0.25, 0.25]),
        "empirical": rk.Empirical(np.arange(1, 41) / 7),
        "exponential": cheap,
        "gamma": rk.Gamma(2, scale=3),
        "gamma by rate": rk.Gamma([2, 3], rate=[0.1, 0.2]),
        "generalized gamma": rk.GeneralizedGamma(2, 3, 0.5),
        "generalized pareto": rk.GeneralizedPareto(0.25, 10, location=5),
        "inverse gamma": rk.InverseGamma(3, 2),
        "inverse gaussian": rk.InverseGaussian(1, 4),
        "lognormal": loss,
        "mixed erlang": rk.MixedErlang([0.4, 0.5], 0.9, zero=0.1),
        "pareto": rk.Pareto(2.5, 1e6),
        "single pareto": rk.SingleParameterPareto(2, 100),
        "uniform": rk.Uniform(1, 2),
        "normal": rk.Normal(100, 2),
        "pert": rk.Pert(1, 5, 16),
        "truncated": rk.Truncated(loss, low=2),
        "weibull": rk.Weibull(0.7, 10),
        "mixture": rk.Mixture([loss, cheap], [0.3, 0.7]),
        "splice": rk.Splice([loss, rk.Pareto(2, 3)], [2], [0.9, 0.1]),
        "layer": rk.Layer(loss, attachment=1, per_payment=True),
        "franchise": rk.Franchise(loss, 1),
        "inflated": rk.Inflated(loss, 0.05),
        "scaled": rk.Scaled(loss, 2),
        "share": rk.Share(loss, 0.25),
        "ceded": rk.Ceded(loss, [1, 2], [1, np.inf], [1, 0.5]),
        "retained": rk.Retained(loss, 1, 2),
        "moment transform": MomentTransform(rk.Exponential(2), 2),
        "scipy": rk.from_scipy(stats.fisk(3, scale=1000)),
    }


def counts():
    poisson = rk.Poisson(2)
    return {
        "poisson": poisson,
        "binomial": rk.Binomial(10, 0.1),
        "fixed": rk.Fixed(3),
        "geometric": rk.Geometric(2),
        "logarithmic": rk.Logarithmic(2),
        "mixed poisson": rk.MixedPoisson(3, rk.InverseGaussian(1, 4)),
        "negative binomial": rk.NegativeBinomial(2, 3),
        "negative binomial by mean": rk.NegativeBinomial.from_mean(400, 0),
        "tabulated": rk.Tabulated([0.5, 0.25, 0.25]),
        "zero modified": rk.ZeroModified(poisson, 0.6),
        "zero truncated": rk.ZeroTruncated(poisson),
        "factorial moment transform": FactorialMomentTransform(rk.Poisson(3), 2),
    }


def copulas():
    return {
        "clayton": rk.ClaytonCopula(2),
        "fgm": rk.FGMCopula(0.5),
        "frank": rk.FrankCopula(3),
        "gumbel": rk.GumbelCopula(1.5),
        "gaussian": rk.GaussianCopula(correlation=0.3),
        "student": rk.StudentCopula(4, loadings=[0.5, 0.6]),
    }


def dependent_lines():
    pair, sizes = rk.Poisson([1, 2]), {"a": rk.Exponential(1), "b": rk.Gamma(2, scale=1)}
    joint = {
        "multinomial": rk.Multinomial(rk.Poisson(5), {"a": 0.25, "b": 0.75}),
        "common shock": rk.CommonShock(rk.Poisson(0.5), pair),
        "shocks": rk.CommonShock(
            pair, {"a": rk.Poisson(1), "b": rk.Fixed(1)}, hits=[["a"], [0, 1]]
        ),
        "common mixture": rk.CommonMixture(rk.Gamma(4, rate=4), {"a": 1, "b": 2}, 0.5),
        "joint table": rk.JointTable([[0.1, 0.2], [0.3, 0.4]], names=["a", "b"]),
    } | {name: rk.CopulaCounts(copula, pair) for name, copula in copulas().items()}
    events = rk.MixedGamma([[1, 2], [3, 4]], [1, 2], [0.4, 0.6], zero=[[0, 0.5], [0.1, 0]])
    year = rk.Compound(rk.Poisson(2), rk.Pareto(3, 10))
    tower = [
        rk.Treaty(attachment=5, limit=5, reinstatements=1, reinstatement_rates=1, premium=2),
        rk.Treaty(attachment=10, limit=9, premium=1, sliding_scale=[(0.5, 0.3), (1, 0.1)]),
    ]
    factors = rk.GammaFactors([[1, 1, 0], [1, 0, 1]], [1, 2, 3], [1, 2], powers=[2, 3])
    return {name: rk.MultiCompound(counts, sizes) for name, counts in joint.items()} | {
        "compound": rk.Compound(rk.Poisson(3), events),
        "listed": rk.Portfolio([rk.Compound(pair, rk.Exponential([1, 2])), rk.Constant(1)]),
        "sarmanov": rk.Sarmanov(sizes, {("a", "b"): 0.5}, rk.ExponentialKernel(2)),
        "sarmanov fgm": rk.Sarmanov(sizes, 3, rk.FGMKernel(), allow_negative_density=True),
        "events": rk.event_table([0.5, 0.1], {"a": [1, 2], "b": [0, 3]}),
        "beta events": rk.event_table(
            [0.5, 0.1], {"a": [1, 2], "b": [0, 3]}, sds=[1, 2], exposures=[9, 20]
        ),
        "beta losses": rk.BetaLosses([1, 5], [1, 0], [9, 20], [5, 1], scale=2),
        "years": rk.YearTable({"a": [1, 2], "b": [0, 3]}, [1, 1, 2], year=[1, 0]),
        "apportioned": rk.Apportioned(
            rk.Pareto(3, 10),
            [[[1, 0]], [[0.25, 0.75]]],
            [[1], [1]],
            thresholds=[5],
            names=["a", "b"],
        ),
        "total": rk.Total(rk.Portfolio(sizes)),
        "copula portfolio": rk.CopulaPortfolio(rk.ComonotoneCopula(), sizes),
        "groups": rk.CopulaPortfolio(
            rk.GaussianCopula(correlation=[[1], [-0.3, 1]]), [rk.Portfolio(sizes), rk.Uniform(1, 2)]
        ),
        "loans": rk.CopulaPortfolio(
            rk.GaussianCopula(loadings=0.5), rk.Scaled(rk.Binomial(1, 0.1), [1, 2, 5])
        ),
        "factors": factors,
        "net": rk.Reinsured(year, rk.Treaty(attachment=5, limit=10, share=0.5)).net,
        "ceded year": rk.Reinsured(year, rk.Treaty(limit=10, aggregate_deductible=3)).ceded,
        "tower": rk.Reinsured(year, tower).net,
        "one claim in a tower": rk.Reinsured(rk.Pareto(3, 10), tower).net,
        "result": rk.Reinsured(year, tower).result,
        "shared tower": rk.Reinsured(rk.Portfolio({"a": year, "b": year}), tower).net,
        "named in an event": rk.Reinsured(events, {"line_1": tower}).net,
        "gains": rk.Portfolio([rk.Normal(-1, 2), rk.Shifted(year, -3), rk.Empirical([-1, 2])]),
        "switched factors": rk.GammaFactors(
            [[1, 1], [1, 0]],
            [2, 3],
            [1, 2],
            triggers=[0.5],
            switches=[[1, 0]],
            own_triggers=0.9,
            names=["a", "b"],
        ),
        "upper bound": rk.ComonotonicUpperBound(factors),
        "common factor bound": rk.CommonFactorLowerBound(factors),
        "general bound": rk.GeneralLowerBound(factors),
    }


def models():
    return claim_sizes() | counts() | dependent_lines()


def others():
    """What can be saved without being a model."""
    year, stop_loss = rk.Compound(rk.Poisson(2), rk.Pareto(3, 10)), rk.Treaty(aggregate_limit=50)
    layer = rk.Treaty(attachment=10, limit=10, reinstatements=2, reinstatement_rates=[1, 0.5])
    swing = rk.Treaty(limit=5, premium=1, swing_factor=1.1)
    return [
        *(rk.VaR(0.9), rk.TVaR([0.9, 0.99]), rk.CTE(threshold=5), rk.TailVariance(0.9)),
        *(rk.TailStandardDeviation(0.9, loading=2), rk.ConstantCostOfCapital(0.1, 0.99)),
        *(rk.Wang(0.5), rk.ProportionalHazard(0.5), rk.DualPower(2), rk.Esscher(0.1)),
        *(rk.Mean(), rk.StandardDeviation(), rk.Lattice(256, 0.5, scheme="rounding")),
        *(rk.PercentileLayer(), rk.LimitedAssets(rk.Wang(0.3), 50, lifted=True)),
        *(rk.Euler(), rk.Covariance(), rk.Haircut(0.9), rk.Compositional(), rk.Proportional()),
        rk.Reinsured(year, rk.Treaty(share=0.5)),
        rk.Mixture(rk.Scaled(rk.MBBEFD([2, 3], 30), [10, 20]), [0.25, 0.75]),
        rk.Business(rk.Reinsured(year, layer), [30], expenses=[4]),
        rk.Predictive(year, ["count.rate", "severity.scale"], [0.1, 0.2], [[1, 0.5], [0.5, 1]], 16),
        rk.Reinsured(year, layer).net,
        rk.Reinsured(year, layer).ceded_by_layer,
        rk.Reinsured(rk.Portfolio([year, rk.Normal(0, 1)]), stop_loss).net,
        rk.Reinsured(rk.Reinsured(year, swing).net, rk.Treaty(share=0.5)).result,
        rk.Treaty(limit=5, per_event=True, premium=1, swing_factor=1.1, maximum_premium=4),
        rk.Reinsured(year, [layer, rk.Treaty(attachment=20)]),
        rk.Reinsured(rk.Portfolio({"b": year, "a": year}), {"b": [layer], "a": stop_loss}),
        rk.MixedScaledDirichlet(rk.MixedGamma([[1, 2]], [1, 2], [1])),
        rk.Reinsured(
            rk.Portfolio({"b": rk.Pareto(3, 10), "a": rk.Exponential(1)}),
            {
                "b": [
                    rk.Treaty(limit=10, reinstatements=2, reinstatement_rates=[0, 1]),
                    rk.Treaty(attachment=10, share=0.5),
                ],
                "a": rk.Treaty(aggregate_deductible=1, aggregate_limit=2),
            },
        ),
    ]
