"""Each line's fitted mean beside that of its claims, and what to do where they are far apart."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrisk.fit.book.choices import Choices
from jaxrisk.fit.book.result import Part
from jaxrisk.risk.interval import three_digits

# Beyond this ratio, either way, a fitted mean would not be accepted without a reason.
_FAR_APART = 1.25
_CAP = "the largest possible loss, such as the largest sum insured, as `cap=...`"


def _names(parts: Sequence[Part], indices: Sequence[float]) -> str:
    return ", ".join(f"{p.name!r} (index {x:.2g})" for p, x in zip(parts, indices, strict=True))


def _far_apart(part: Part, choices: Choices) -> Iterator[str]:
    size, each = part.size, " a year" * bool(part.annual)
    seen, fitted = float(part.observed_means.sum()), float(part.fitted_means.sum())
    # Censoring lowers the claims' mean, and a higher threshold in some years or a cap raises it.
    capped = choices.cap is not None and size.claims.amounts.max() > choices.cap
    if _FAR_APART * seen < fitted < math.inf and not size.claims.censored.any():
        advice = (
            "The difference is claims larger than any seen. If they cannot happen, give "
            f"{'a lower `cap=...`' if choices.cap else _CAP}. Otherwise start the tail further "
            "out with `tail_from=...`, and see how much the capital moves."
        )
    elif _FAR_APART * fitted < seen and not (capped or np.ptp(size.claims.thresholds)):
        share = size.claims.amounts.max() / size.claims.amounts.sum()
        advice = (
            f"The largest claim is {share:.0%} of all that was seen. If it is no freak, the tail "
            "is too light: try `tail_from=...`, or another family."
        )
    else:
        return
    yield (
        f"The fitted mean of {part.name!r} is {three_digits(fitted)}{each}, which is "
        f"{fitted / seen:.2f} times the observed {three_digits(seen)}. {advice}"
    )


def cautions_on_means(parts: Sequence[Part], choices: Choices) -> Iterator[str]:
    for part in parts:
        yield from _far_apart(part, choices.of_line(part.name))
    uncapped = [part for part in parts if choices.of_line(part.name).cap is None]
    if held := [part for part in parts if part.size.unrestrained_index is not None]:
        names = _names(held, [part.size.unrestrained_index or 0.0 for part in held])
        yield (
            f"The likeliest law has no finite mean, or one far above the claims' own, for {names}. "
            "So the largest claims were given a tail that has their own mean. The true tail may "
            "be heavier, and `tail_from=...` or a named family fits it freely."
            + f" Capital rests on claims larger than any seen: give {_CAP}."
            * any(choices.of_line(part.name).cap is None for part in held)
        )
    if wild := [part for part in uncapped if part.size.tail_index <= 1]:
        names = _names(wild, [part.size.tail_index for part in wild])
        largest = max(part.size.claims.amounts.max() for part in wild)
        yield (
            f"The fitted tail is so heavy that it has no finite mean for {names}. TVaR is then "
            f"infinite. No real claim is unlimited: give {_CAP}, or ask for VaR. The largest "
            f"claim seen is {largest:,.7g}."
        )
