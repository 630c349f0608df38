"""The ten-line book, and its valuation without jaxrisk.

Each function returns the VaR, the TVaR and the ten allocations, to be compared with `WANTED`.
"""

import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

BOOK = json.loads((Path(__file__).parents[1] / "tests" / "reference" / "book.json").read_text())
LINES, LEVEL = BOOK["lines"], BOOK["level"]
WANTED = np.array([BOOK["var"], BOOK["tvar"], *(line["tvar_allocation"] for line in LINES)])
BASELINE_SIZE = 1 << 15


def columns(lines: Sequence[dict[str, Any]]) -> np.ndarray:
    keys = ("claims", "mixing_cv", "mu", "sigma", "limit")
    return np.array([[line[key] for line in lines] for key in keys])[..., None]


def baseline(size: int = BASELINE_SIZE, lines: Sequence[dict[str, Any]] = LINES) -> np.ndarray:
    """SciPy: mean-preserving rounding on a tilted lattice, which is told to span twice the VaR."""
    from scipy import fft, special

    claims, cv, mu, sigma, limit = columns(lines)
    step = 2 * BOOK["var"] / size
    amounts, tilt = step * np.arange(size), np.exp(-16 * np.arange(size) / size)

    def limited_mean(x: np.ndarray) -> np.ndarray:
        score = (np.log(x) - mu) / sigma
        return np.exp(mu + sigma**2 / 2) * special.ndtr(score - sigma) + x * special.ndtr(-score)

    rises = np.diff(limited_mean(np.minimum(amounts + step, limit)), prepend=0) / step
    masses = -np.diff(rises, prepend=1) * tilt
    excess = claims * (fft.rfft(masses) - 1)
    spread = np.maximum(cv**2, 1e-300)
    logs = np.where(cv > 0, -np.log(1 - spread * excess) / spread, excess)
    whole = np.exp(logs.sum(axis=0))
    rows = np.vstack([whole, whole * claims / (1 - spread * excess) * fft.rfft(masses * amounts)])
    below = np.cumsum(fft.irfft(rows) / tilt, axis=1)
    cell = np.argmax(below[0] >= LEVEL)
    share = (LEVEL - below[0, cell - 1]) / (below[0, cell] - below[0, cell - 1])
    body = below[1:, cell - 1] + share * (below[1:, cell] - below[1:, cell - 1])
    parts = ((claims * limited_mean(limit))[:, 0] - body) / (1 - LEVEL)
    return np.array([(cell - 0.5 + share) * step, parts.sum(), *parts])


def with_aggregate(log2: int, step: float) -> Callable[[], np.ndarray]:
    """A valuation by `aggregate`. Parsing the book is done here, and is not timed."""
    from aggregate import build

    warnings.filterwarnings("ignore", module="aggregate")
    names = [f"L{index}" for index in range(len(LINES))]
    units = [
        f"    agg {name} {x['claims']} claims {x['limit']:.0f} xs 0 "
        f"sev {np.exp(x['mu']):.17g} * lognorm {x['sigma']} "
        + (f"mixed gamma {x['mixing_cv']}" if x["mixing_cv"] else "poisson")
        for name, x in zip(names, LINES, strict=True)
    ]
    portfolio = build("\n".join(["port Book", *units]), update=False)

    def value() -> np.ndarray:
        portfolio.update(log2=log2, bs=step)
        table, var = portfolio.density_df, portfolio.q(LEVEL)
        weights = np.where(table.loss > var, table.p_total, 0.0)
        weights[np.argmax(table.loss >= var)] = 1 - LEVEL - weights.sum()
        parts = weights @ table[[f"exeqa_{name}" for name in names]].to_numpy() / (1 - LEVEL)
        return np.array([var, portfolio.tvar(LEVEL), *parts])

    return value


def simulated(years: int, seed: int = 0) -> np.ndarray:
    """Vectorised NumPy simulation."""
    random, losses = np.random.default_rng(seed), []
    for claims, cv, mu, sigma, limit in columns(LINES)[..., 0].T:
        rates = claims * random.gamma(cv**-2, cv**2, years) if cv else np.full(years, claims)
        counts = random.poisson(rates)
        sizes = np.minimum(random.lognormal(mu, sigma, counts.sum()), limit)
        losses.append(np.diff(np.append(0, sizes.cumsum())[counts.cumsum()], prepend=0))
    total = np.sum(losses, axis=0)
    var = np.quantile(total, LEVEL)
    parts = np.array(losses)[:, total > var].mean(axis=1)
    return np.array([var, parts.sum(), *parts])
