"""What to know about a fitted claim size before using it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.distributions.sizes.mixture import Splice
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.sizes.candidates import SizeCandidate
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.runtime.program import program

_FEW_CLAIMS = 30
# A gap in BIC below 6 is short of strong evidence (Kass and Raftery, 1995).
_CLOSE_BIC = 6.0
# Rivals are named when their chances of a huge claim differ from the fit's by this factor.
_DISAGREEMENT = 3.0
_PILE = 3


@program
def _tail_of(law: Any) -> tuple[Any, Any]:
    return law._tail_index(), law._decay_rate()


def tail_index(law: Any) -> float:
    """Moments of this order and higher are infinite."""
    return float(_tail_of(law)[0])


def is_heavy(law: Any) -> bool:
    """Whether the tail falls more slowly than any exponential."""
    return float(_tail_of(law)[1]) == 0


def faults(
    fit: LawFit[Any], claims: Claims, cap: str = "rk.Layer(model, limit=...)"
) -> Iterator[str]:
    """What deserves a warning. `cap` is how the reader would cap a claim, or empty if it is."""
    if not fit.converged:
        yield (
            f"The likelihood of {fit.family} has no clear peak on these claims, so its parameters "
            "are not settled and have no standard errors. Try another family."
        )
    if cap and (index := tail_index(fit.model)) <= 1:
        yield (
            f"The fitted tail is so heavy that it has no finite mean (its index is {index:.3g}), "
            "so TVaR is infinite. No real claim is unlimited: cap it at the largest possible loss "
            f"with {cap}, or use VaR."
        )
    if (count := len(claims.exact)) < _FEW_CLAIMS:
        yield f"Only {count} uncensored claims: too few to say much about the tail."
    top = claims.exact.max()
    if np.ptp(claims.amounts) == 0 and count == claims.rows:
        yield f"Every claim is {top:,.12g}. For a fixed amount, use rk.Constant."
    elif (
        _PILE <= (pile := np.count_nonzero(claims.exact == top)) < count
        and top == claims.amounts.max()
    ):
        yield (
            f"{pile:,} claims equal the largest, {top:,.12g}. If that is a limit, give "
            "`limits=...`, or the tail will be too light."
        )


def cautions(model: Any, candidates: list[SizeCandidate], claims: Claims) -> Iterator[str]:
    if isinstance(model, Splice):
        start, shape = float(np.asarray(model.thresholds)[0]), float(model.components[1].shape)  # pyright: ignore
        kind = f"generalised Pareto with shape {shape:.3g}" if shape else "exponential"
        count = claims.passing(start).sum()
        yield f"The tail is {kind}, from the {count:,} claims above {start:,.6g}."
    if 1 < (index := tail_index(model)) <= 2:
        yield f"The tail's index is {index:.3g}, so the variance is infinite."
    if beyond := np.count_nonzero(claims.censored & (claims.amounts >= claims.exact.max())):
        yield f"The largest {beyond:,} claims are censored, so the tail past them is extrapolated."
    best, *rivals = candidates
    close = [c for c in rivals if not c.row.remark and c.row.bic < best.row.bic + _CLOSE_BIC]
    if close:
        huge = 2 * float(claims.amounts.max())
        ours, rival = best.survival(huge), max(close, key=lambda c: c.survival(huge))
        # A chance far too small to be seen in a hundred such samples is no disagreement.
        if (theirs := rival.survival(huge)) > max(_DISAGREEMENT * ours, 0.01 / claims.rows):
            yield (
                f"{rival.row.family} fits about as well and is heavier: a claim of twice the "
                f"largest has a chance of {theirs:.1e} under it, against {ours:.1e}."
            )
