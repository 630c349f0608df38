"""What a family of cases is, and how a result is compared with the right answer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import jaxrisk as rk
from trust_cases.laws import Law
from trust_cases.methods import any_method, tail_measure

# `error` judges a part smaller than this share of the total against that share.
SMALL_PART = 1e-6

Case = tuple[rk.Model, Law]


class Comparison(NamedTuple):
    """`true_error` is relative, and `estimate` is the result's own `error`."""

    ok: bool
    true_error: float
    estimate: float
    story: str


class Family(NamedTuple):
    """`compare(random, rtol)` draws one case and values it.

    A family is left out below its `tightest` tolerance, which its reference could not check.
    The `error` of a `sampled` family is a confidence bound, and so may be passed now and then.
    One that is not `refined` has a lattice of fixed size, which will at times be too coarse.
    One that is `out_of_reach` asks on purpose for some answers that 64-bit floats cannot give.
    """

    compare: Callable[[Generator, float], Comparison]
    cases: int
    tightest: float = 0.0
    sampled: bool = False
    refined: bool = True
    out_of_reach: bool = False
    subject: str = ""


def spread(random: Generator, low: float, high: float, size: int | None = None) -> Any:
    """Uniform on the log scale."""
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def relative_gap(found: Any, wanted: Any, floor: Any = 0.0, doubt: Any = 0.0) -> float:
    """The largest relative difference, less the reference's own absolute `doubt`."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    gaps = np.maximum(np.abs(found - wanted) - doubt, 0) / np.maximum(np.abs(wanted), floor)
    return float(np.where(found == wanted, 0, gaps).max())


def compare_capital(capital: Any, total: float, parts: Any = None, doubt: Any = 0.0) -> Comparison:
    """An allocation against the right total and, if known, parts. `doubt` has the total's first."""
    found = np.append(capital.total, [] if parts is None else capital.by_line)
    wanted = np.append(total, [] if parts is None else parts)
    gap = relative_gap(found, wanted, SMALL_PART * abs(total), doubt)
    story = f"{capital._table()[0]} on {capital._size} points. {capital.note}"
    return Comparison(bool(capital.ok), gap, float(capital.error), story)


def against_law(draw: Callable[[Generator], Case], cases: int, every: bool = False) -> Family:
    """Models with exact laws, under random tail measures, or under `every` measure and rule."""

    def compare(random: Generator, rtol: float) -> Comparison:
        model, law = draw(random)
        measure, rule, total, parts = (any_method if every else tail_measure)(random, law)
        return compare_capital(rk.allocate(model, measure, rule, rtol=rtol), total, parts)

    return Family(compare, cases)
