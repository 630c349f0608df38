"""A reference risk profile and its layers, and Bernegger's formulas in plain NumPy."""

import json
from pathlib import Path

import numpy as np

import jaxrisk as rk

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "pricing.json").read_text())
BANDS = {name: np.array(column, float) for name, column in REFERENCE["profile"].items()}


def profile(**changes):
    terms = {"loss_ratio": 0.6, "curve": rk.MBBEFD.swiss_re(BANDS["c"])}
    terms |= {name: BANDS[name] for name in ("sums_insured", "premiums")}
    return rk.risk_profile(**terms | changes)


def layers():
    each = REFERENCE["layers"].items()
    return {name: rk.Treaty(**x["terms"], reinstatement_rates=1) for name, x in each}


def swiss_re(c):
    return np.exp(3.1 - 0.15 * c * (1 + c)), np.exp(c * (0.78 + 0.12 * c))


def survival(x, b, g):
    return np.where(x < 1, (1 - b) / ((g - 1) * b ** (1 - np.minimum(x, 1)) + 1 - g * b), 0.0)


def exposure(x, b, g):
    return np.log(((g - 1) * b + (1 - g * b) * b ** np.minimum(x, 1)) / (1 - b)) / np.log(g * b)
