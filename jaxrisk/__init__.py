"""Capital, its allocation and its sensitivities for books of dependent risks.

The names listed here are the public interface. Everything in the submodules is private.
"""

from jaxrisk.batch.result import Batch
from jaxrisk.batch.store import read_batch
from jaxrisk.batch.value import value_batch
from jaxrisk.core.errors import AccuracyWarning
from jaxrisk.core.labels import with_parameters
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import parameter
from jaxrisk.core.precision import enable_x64
from jaxrisk.core.version import VERSION as _VERSION
from jaxrisk.dependence.copulas.clayton import ClaytonCopula
from jaxrisk.dependence.copulas.comonotone import ComonotoneCopula
from jaxrisk.dependence.copulas.elliptical import GaussianCopula
from jaxrisk.dependence.copulas.fgm import FGMCopula
from jaxrisk.dependence.copulas.frank import FrankCopula
from jaxrisk.dependence.copulas.gumbel import GumbelCopula
from jaxrisk.dependence.copulas.nearest import nearest_correlation
from jaxrisk.dependence.copulas.student import StudentCopula
from jaxrisk.dependence.joint_counts.common_mixture import CommonMixture
from jaxrisk.dependence.joint_counts.common_shock import CommonShock
from jaxrisk.dependence.joint_counts.copula_counts import CopulaCounts
from jaxrisk.dependence.joint_counts.joint_count import JointCount
from jaxrisk.dependence.joint_counts.joint_pgf import JointPGF
from jaxrisk.dependence.joint_counts.joint_table import JointTable
from jaxrisk.dependence.joint_counts.multinomial import Multinomial
from jaxrisk.distributions.continuous import ContinuousSeverity
from jaxrisk.distributions.counts.binomial import Binomial
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.fixed import Fixed
from jaxrisk.distributions.counts.geometric import Geometric
from jaxrisk.distributions.counts.logarithmic import Logarithmic
from jaxrisk.distributions.counts.mixed_poisson import MixedPoisson
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.counts.tabulated import Tabulated
from jaxrisk.distributions.counts.zero_modified import ZeroModified, ZeroTruncated
from jaxrisk.distributions.severity import Severity
from jaxrisk.distributions.sizes.beta import Beta
from jaxrisk.distributions.sizes.burr import Burr
from jaxrisk.distributions.sizes.discrete import Constant, Discrete, Empirical
from jaxrisk.distributions.sizes.exponential import Exponential
from jaxrisk.distributions.sizes.gamma import Gamma
from jaxrisk.distributions.sizes.generalized_gamma import GeneralizedGamma
from jaxrisk.distributions.sizes.inverse_gamma import InverseGamma
from jaxrisk.distributions.sizes.inverse_gaussian import InverseGaussian
from jaxrisk.distributions.sizes.lognormal import Lognormal
from jaxrisk.distributions.sizes.mbbefd import MBBEFD
from jaxrisk.distributions.sizes.mixed_erlang import MixedErlang
from jaxrisk.distributions.sizes.mixture import Mixture, Splice
from jaxrisk.distributions.sizes.normal import Normal
from jaxrisk.distributions.sizes.pareto import GeneralizedPareto, Pareto, SingleParameterPareto
from jaxrisk.distributions.sizes.pert import Pert
from jaxrisk.distributions.sizes.scipy_laws.convert import from_scipy
from jaxrisk.distributions.sizes.uniform import Uniform
from jaxrisk.distributions.sizes.weibull import Weibull
from jaxrisk.distributions.terms.layer import Franchise, Layer
from jaxrisk.distributions.terms.scaled import Inflated, Scaled, Share
from jaxrisk.distributions.terms.tower import Ceded, Retained
from jaxrisk.distributions.terms.truncated import Truncated
from jaxrisk.files.account import ReadingWarning
from jaxrisk.files.catastrophe.events import read_events
from jaxrisk.files.catastrophe.years import read_years
from jaxrisk.files.correlations import read_correlation
from jaxrisk.files.kinds import register_kinds as _register_kinds
from jaxrisk.files.losses import LossTable, read_losses
from jaxrisk.files.model_file import load, save
from jaxrisk.files.scenarios import read_scenarios
from jaxrisk.files.submission import read_curve, read_layers, read_profile
from jaxrisk.fit.book.book import fit_losses
from jaxrisk.fit.book.result import BookFit
from jaxrisk.fit.counts import fit_count
from jaxrisk.fit.mixtures import fit_mixed_erlang, fit_mixed_gamma
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import Fit, FitWarning
from jaxrisk.fit.sizes.choice import fit_severity
from jaxrisk.methods.lattice.settings import Lattice
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.models.catastrophe.beta_losses import BetaEvents, BetaLosses
from jaxrisk.models.catastrophe.event_table import EventLosses, event_table
from jaxrisk.models.catastrophe.year_table import YearTable
from jaxrisk.models.compound import Compound
from jaxrisk.models.conditional import Conditional
from jaxrisk.models.copula_portfolio import CopulaPortfolio
from jaxrisk.models.factors.gamma_factors import GammaFactors
from jaxrisk.models.factors.lower_bounds import CommonFactorLowerBound, GeneralLowerBound
from jaxrisk.models.factors.upper_bound import ComonotonicUpperBound
from jaxrisk.models.mixed_gamma.model import MixedGamma
from jaxrisk.models.mixed_gamma.shares import MixedScaledDirichlet
from jaxrisk.models.multi_compound import MultiCompound
from jaxrisk.models.portfolio import Portfolio
from jaxrisk.models.predictive import Predictive
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.treaty import Treaty
from jaxrisk.models.sarmanov.kernels import ExponentialKernel, FGMKernel
from jaxrisk.models.sarmanov.model import Sarmanov
from jaxrisk.models.shifted import Shifted
from jaxrisk.models.total import Total
from jaxrisk.pricing.credibility import Ratings, compare_ratings
from jaxrisk.pricing.damage_fit import fit_mbbefd
from jaxrisk.pricing.experience import BurningCost, burning_cost
from jaxrisk.pricing.layer_results import LayerTable
from jaxrisk.pricing.layers import layer_table
from jaxrisk.pricing.profiles import limits_profile, risk_profile
from jaxrisk.pricing.returns import Business, Returns, return_on_capital
from jaxrisk.pricing.tables import from_exposure_curve, from_increased_limits
from jaxrisk.report import plot
from jaxrisk.report.capital_report import write_report
from jaxrisk.risk import line_moments as _line_moments  # noqa: F401
from jaxrisk.risk.aggregate import Aggregate, aggregate
from jaxrisk.risk.allocate import allocate
from jaxrisk.risk.bounds import BoundComparison, compare_bounds
from jaxrisk.risk.diversification import Diversification, diversification
from jaxrisk.risk.interval import CapitalInterval, capital_interval
from jaxrisk.risk.joint.law import Joint, joint
from jaxrisk.risk.likelihood import Likelihood
from jaxrisk.risk.measures.calibration import calibrate
from jaxrisk.risk.measures.distortions import (
    Distortion,
    DualPower,
    ProportionalHazard,
    Wang,
    Weighted,
)
from jaxrisk.risk.measures.limited_assets import LimitedAssets
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Esscher, Mean, StandardDeviation
from jaxrisk.risk.measures.tail import (
    CTE,
    ConstantCostOfCapital,
    TailStandardDeviation,
    TailVariance,
    TVaR,
    VaR,
)
from jaxrisk.risk.moment_transform import TransformedModel, moment_transform
from jaxrisk.risk.parameter_risk import predictive
from jaxrisk.risk.periods.largest_event import LargestEvent, largest_event
from jaxrisk.risk.periods.results import ReinsuredPeriods
from jaxrisk.risk.periods.return_periods import ReturnPeriods, return_periods
from jaxrisk.risk.prepared import prepare
from jaxrisk.risk.reinsurance.comparison import Programmes, compare_programmes
from jaxrisk.risk.reinsurance.results import CapitalSaved, TreatyAccount, TreatyMeans, TreatyPremium
from jaxrisk.risk.reinsurance.treaties import (
    capital_saved,
    treaty_account,
    treaty_means,
    treaty_premium,
)
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.rules.percentile_layer import PercentileLayer
from jaxrisk.risk.rules.rules import Compositional, Covariance, Euler, Haircut, Proportional, Rule
from jaxrisk.risk.sensitivities import Sensitivities, sensitivities
from jaxrisk.risk.simulation.results import SimulatedEvents, Simulation
from jaxrisk.risk.simulation.simulate import simulate, simulate_blocks
from jaxrisk.risk.studies.change import CapitalChange, explain_change
from jaxrisk.risk.studies.frontier import Frontier, efficient_frontier
from jaxrisk.risk.studies.optimise import Optimum, optimise
from jaxrisk.risk.studies.reverse_stress import ReverseStress, reverse_stress
from jaxrisk.risk.tail_moments import TailMoments, tail_moments
from jaxrisk.risk.top_down import allocate_top_down

__version__ = _VERSION

__all__ = [
    "CTE",
    "MBBEFD",
    "AccuracyWarning",
    "Aggregate",
    "Allocation",
    "Apportioned",
    "Batch",
    "Beta",
    "BetaEvents",
    "BetaLosses",
    "Binomial",
    "BookFit",
    "BoundComparison",
    "BurningCost",
    "Burr",
    "Business",
    "CapitalChange",
    "CapitalInterval",
    "CapitalSaved",
    "Ceded",
    "ClaytonCopula",
    "CommonFactorLowerBound",
    "CommonMixture",
    "CommonShock",
    "ComonotoneCopula",
    "ComonotonicUpperBound",
    "Compositional",
    "Compound",
    "Conditional",
    "Constant",
    "ConstantCostOfCapital",
    "ContinuousSeverity",
    "CopulaCounts",
    "CopulaPortfolio",
    "Count",
    "Covariance",
    "Discrete",
    "Distortion",
    "Diversification",
    "DualPower",
    "Empirical",
    "Esscher",
    "Euler",
    "EventLosses",
    "Exponential",
    "ExponentialKernel",
    "FGMCopula",
    "FGMKernel",
    "Fit",
    "FitWarning",
    "Fixed",
    "Franchise",
    "FrankCopula",
    "Frontier",
    "Gamma",
    "GammaFactors",
    "GaussianCopula",
    "GeneralLowerBound",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "Geometric",
    "GumbelCopula",
    "Haircut",
    "Inflated",
    "InverseGamma",
    "InverseGaussian",
    "Joint",
    "JointCount",
    "JointPGF",
    "JointTable",
    "LargestEvent",
    "Lattice",
    "LawFit",
    "Layer",
    "LayerTable",
    "Likelihood",
    "LimitedAssets",
    "Logarithmic",
    "Lognormal",
    "LossTable",
    "Mean",
    "Measure",
    "MixedErlang",
    "MixedGamma",
    "MixedPoisson",
    "MixedScaledDirichlet",
    "Mixture",
    "Model",
    "MultiCompound",
    "Multinomial",
    "NegativeBinomial",
    "Normal",
    "Optimum",
    "Pareto",
    "PercentileLayer",
    "Pert",
    "Poisson",
    "Portfolio",
    "Predictive",
    "Programmes",
    "Proportional",
    "ProportionalHazard",
    "Ratings",
    "ReadingWarning",
    "Reinsured",
    "ReinsuredPeriods",
    "Retained",
    "ReturnPeriods",
    "Returns",
    "ReverseStress",
    "Rule",
    "Sarmanov",
    "Scaled",
    "Sensitivities",
    "Severity",
    "Share",
    "Shifted",
    "SimulatedEvents",
    "Simulation",
    "SingleParameterPareto",
    "Splice",
    "StandardDeviation",
    "StudentCopula",
    "TVaR",
    "Tabulated",
    "TailMoments",
    "TailStandardDeviation",
    "TailVariance",
    "Total",
    "TransformedModel",
    "Treaty",
    "TreatyAccount",
    "TreatyMeans",
    "TreatyPremium",
    "Truncated",
    "Uniform",
    "VaR",
    "Wang",
    "Weibull",
    "Weighted",
    "YearTable",
    "ZeroModified",
    "ZeroTruncated",
    "aggregate",
    "allocate",
    "allocate_top_down",
    "burning_cost",
    "calibrate",
    "capital_interval",
    "capital_saved",
    "compare_bounds",
    "compare_programmes",
    "compare_ratings",
    "diversification",
    "efficient_frontier",
    "enable_x64",
    "event_table",
    "explain_change",
    "fit_count",
    "fit_losses",
    "fit_mbbefd",
    "fit_mixed_erlang",
    "fit_mixed_gamma",
    "fit_severity",
    "from_exposure_curve",
    "from_increased_limits",
    "from_scipy",
    "joint",
    "largest_event",
    "layer_table",
    "limits_profile",
    "load",
    "moment_transform",
    "nearest_correlation",
    "optimise",
    "parameter",
    "plot",
    "predictive",
    "prepare",
    "read_batch",
    "read_correlation",
    "read_curve",
    "read_events",
    "read_layers",
    "read_losses",
    "read_profile",
    "read_scenarios",
    "read_years",
    "return_on_capital",
    "return_periods",
    "reverse_stress",
    "risk_profile",
    "save",
    "sensitivities",
    "simulate",
    "simulate_blocks",
    "tail_moments",
    "treaty_account",
    "treaty_means",
    "treaty_premium",
    "value_batch",
    "with_parameters",
    "write_report",
]

_register_kinds(globals()[name] for name in __all__)
