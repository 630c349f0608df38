"""Plots, as `rk.plot.density(...)` and so on. They need matplotlib, which is imported on use.

Each draws on `ax`, or on a new figure, and returns the axes; `fit` returns a whole figure.
"""

from jaxrisk.report.bar_plots import allocation, tornado
from jaxrisk.report.changes.waterfall import waterfall
from jaxrisk.report.fit_plots import fit
from jaxrisk.report.frontier import frontier
from jaxrisk.report.law_plots import contours, density, shares, survival
from jaxrisk.report.periods import return_periods
from jaxrisk.report.programmes import programmes
from jaxrisk.report.submission import rate_on_line

__all__ = [
    "allocation",
    "contours",
    "density",
    "fit",
    "frontier",
    "programmes",
    "rate_on_line",
    "return_periods",
    "shares",
    "survival",
    "tornado",
    "waterfall",
]
