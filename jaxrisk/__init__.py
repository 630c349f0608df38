"""Capital, its allocation and its sensitivities for books of dependent risks.

The names listed here are the public interface. Everything in the submodules is private.
"""

from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import parameter
from jaxrisk.core.precision import enable_x64
from jaxrisk.dependence.joint_count import JointCount
from jaxrisk.dependence.sarmanov_kernels import ExponentialKernel, FGMKernel
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.count import Count
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.distributions.counts.fixed import Fixed
from jaxrisk.distributions.counts.logarithmic import Logarithmic
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.counts.tabulated import Tabulated
from jaxrisk.distributions.counts.zero_modified import ZeroModified, ZeroTruncated
from jaxrisk.distributions.discrete import Constant, Discrete, Empirical
from jaxrisk.distributions.exponential import Exponential
from jaxrisk.distributions.gamma import Gamma
from jaxrisk.distributions.layer import Franchise, Layer
from jaxrisk.distributions.lognormal import Lognormal
from jaxrisk.distributions.mixed_erlang import MixedErlang
from jaxrisk.distributions.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.severity import Severity
from jaxrisk.fit.expectation import Mixture
from jaxrisk.fit.mixtures import fit_mixed_erlang, fit_mixed_gamma
from jaxrisk.fit.result import Fit, FitWarning
from jaxrisk.lattice.settings import Lattice
from jaxrisk.models.compound import Compound
from jaxrisk.models.mixed_gamma import MixedGamma
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.sarmanov import Sarmanov
from jaxrisk.models.shares import MixedScaledDirichlet
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.allocation import Allocation
from jaxrisk.risk.distortions import Distortion, DualPower, ProportionalHazard, Wang, Weighted
from jaxrisk.risk.measure import Measure
from jaxrisk.risk.moment_measures import Esscher, Mean, StandardDeviation
from jaxrisk.risk.rules import Compositional, Covariance, Euler, Haircut, Proportional, Rule
from jaxrisk.risk.tail_measures import (
    CTE,
    ConstantCostOfCapital,
    TailStandardDeviation,
    TailVariance,
    TVaR,
    VaR,
)

__version__ = "0.1.0"

__all__ = [
    "CTE",
    "AccuracyWarning",
    "Allocation",
    "Binomial",
    "Compositional",
    "Compound",
    "Constant",
    "ConstantCostOfCapital",
    "ContinuousSeverity",
    "Count",
    "Covariance",
    "Discrete",
    "Distortion",
    "DualPower",
    "Empirical",
    "Esscher",
    "Euler",
    "Exponential",
    "ExponentialKernel",
    "FGMKernel",
    "Fit",
    "FitWarning",
    "Fixed",
    "Franchise",
    "Gamma",
    "GeneralizedPareto",
    "Haircut",
    "JointCount",
    "Lattice",
    "Layer",
    "Logarithmic",
    "Lognormal",
    "Mean",
    "Measure",
    "MixedErlang",
    "MixedGamma",
    "MixedPoisson",
    "MixedScaledDirichlet",
    "Mixture",
    "Model",
    "MultiCompound",
    "NegativeBinomial",
    "Pareto",
    "Poisson",
    "Portfolio",
    "Proportional",
    "ProportionalHazard",
    "Rule",
    "Sarmanov",
    "Severity",
    "SingleParameterPareto",
    "StandardDeviation",
    "TVaR",
    "Tabulated",
    "TailStandardDeviation",
    "TailVariance",
    "VaR",
    "Wang",
    "Weighted",
    "ZeroModified",
    "ZeroTruncated",
    "allocate",
    "enable_x64",
    "fit_mixed_erlang",
    "fit_mixed_gamma",
    "parameter",
]
