"""Exposure rating: a compound line from the premiums that a cedant writes, band by band."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.domains import LIMIT, NONNEGATIVE, POSITIVE, PROBABILITY, Domain
from jaxrisk.core.model import with_remark
from jaxrisk.core.parameters import Parameter, is_traced, known, on_host
from jaxrisk.distributions.counts.count import Count
from jaxrisk.distributions.counts.negative_binomial import NegativeBinomial
from jaxrisk.distributions.counts.poisson import Poisson
from jaxrisk.distributions.severity import Severity, checked_argument
from jaxrisk.distributions.sizes.mixture import Mixture
from jaxrisk.distributions.sizes.vector_mixture import MAX_COMPONENTS
from jaxrisk.distributions.terms.layer import Layer
from jaxrisk.distributions.terms.scaled import Scaled, Share
from jaxrisk.models.compound import Compound

MAX_BANDS = MAX_COMPONENTS
LOSS_RATIO = Domain(
    lambda x: (x >= 0) & (x <= 5),
    "from 0 to 5",
    lambda x: f"If that is a percentage, write {x / 100:.12g}." if 5 < x <= 500 else "",
)
DOMAINS = {
    "sums_insured": POSITIVE,
    "premiums": NONNEGATIVE,
    "loss_ratio": LOSS_RATIO,
    "deductibles": NONNEGATIVE,
    "limits": LIMIT,
    "shares": PROBABILITY,
}
# A total that was rounded for print is this close to the sum of its rows.
_ROUNDED = 1e-3
# Among so few round premiums, the last is the sum of the others too often to refuse it.
_FEW_BANDS = 4


def total_row(sizes: np.ndarray, premiums: np.ndarray) -> int | None:
    """A row whose premium is the sum of the others, where that is unlikely to be chance."""

    def is_sum(column: np.ndarray, row: int) -> bool:
        return abs(2 * column[row] - column.sum()) <= _ROUNDED * column[row]

    row, count = int(premiums.argmax()), int((premiums > 0).sum())
    if count < 3 or not is_sum(premiums, row):
        return None
    ends_long_list = row == len(premiums) - 1 and count > _FEW_BANDS
    return row if ends_long_list or (np.isfinite(sizes).all() and is_sum(sizes, row)) else None


def _columns(**given: Parameter) -> dict[str, Parameter]:
    """The checked values of those that were given. The first says how many bands there are."""
    columns = {
        name: on_host(checked_argument(name, value, DOMAINS[name]))
        for name, value in given.items()
        if value is not None
    }
    first = next(iter(given))
    shape = np.shape(columns.get(first, 0.0))
    if len(shape) != 1 or not 1 <= shape[0] <= MAX_BANDS:
        raise ValueError(
            f"{first} must be a list of 1 to {MAX_BANDS:,} bands or risks, but has shape {shape}."
        )
    for name, value in columns.items():
        if value.shape != shape and (value.shape or name == "premiums"):
            raise ValueError(f"There are {shape[0]} {first}, but {name} has shape {value.shape}.")
    if (bands := known((columns[first], columns["premiums"]))) is not None:
        premiums = bands[1]
        if not premiums.any():
            raise ValueError("Every premium is 0, so the profile has no claims.")
        if (row := total_row(*bands)) is not None:
            raise ValueError(
                f"premiums[{row}] is {premiums[row]:.12g}, the sum of the others, so it looks like "
                "a total row. Leave it out; if it is a band, give it as two rows of half each."
            )
    return columns


def _require_law(name: str, law: object, bands: int) -> None:
    if not isinstance(law, Severity):
        example = "rk.MBBEFD.swiss_re(3)" if name == "curve" else "rk.Lognormal(10, 2)"
        raise ValueError(f"{name} must be a claim size such as {example}, but is {law!r:.80}.")
    if law._batch_shape not in ((), (bands,)):
        raise ValueError(f"There are {bands} bands, but {name} has {law._line_count} entries.")


def _under_policies(loss: Severity, columns: dict[str, Parameter]) -> Severity:
    terms = {"attachment": columns.get("deductibles"), "limit": columns.get("limits")}
    if terms := {name: value for name, value in terms.items() if value is not None}:
        loss = Layer(loss, **terms)
    return Share(loss, columns["shares"]) if "shares" in columns else loss


def _line(
    claim: Severity, means: Parameter, columns: dict[str, Parameter], mixing_cv: Parameter
) -> Compound:
    """As many claims in each band as make up its expected loss."""
    losses, means = columns["premiums"] * columns["loss_ratio"], on_host(means)
    xp, usable = jnp if is_traced((losses, means)) else np, (means > 0) & (means < np.inf)
    if (stranded := known((losses > 0) & ~usable)) is not None and stranded.any():
        row = int(stranded.argmax())
        raise ValueError(
            f"Band {row} has a premium, but its mean claim is {known(means)[row]:g}. Check its "
            "deductible, limit and share."
        )
    rates = losses / xp.where(usable, means, xp.where(losses > 0, np.nan, np.inf))
    rate = rates.sum()
    weights = xp.where(rate > 0, rates / xp.where(rate > 0, rate, 1.0), 1 / len(rates))
    count: Count = (
        Poisson(rate) if mixing_cv is None else NegativeBinomial.from_mean(rate, mixing_cv)
    )
    return Compound(count, Mixture(claim, weights))


def risk_profile(
    sums_insured: Parameter,
    premiums: Parameter,
    *,
    loss_ratio: Parameter,
    curve: Severity,
    deductibles: Parameter = None,
    limits: Parameter = None,
    shares: Parameter = None,
    mixing_cv: Parameter = None,
) -> Compound:
    """One compound line from a property risk profile, of up to 10,000 bands or single risks.

    A claim in a band is `share * min(max(sum_insured * D - deductible, 0), limit)`, where D is
    drawn from `curve`. The band has as many claims as make up `premium * loss_ratio`. A loss under
    the deductible counts as a claim of 0.

    Args:
        sums_insured: Each band's mean sum insured or maximum loss, for 100% of a risk.
        premiums: Each band's premium, for the cedant's share and after the policies' terms.
        loss_ratio: The expected loss over the premium, such as 0.6. Like the other terms, it is
            one number or one for each band.
        curve: The damage ratio, from 0 to 1: one for all bands, or a vector with one for each.
        deductibles: The policies' deductibles.
        limits: The policies' limits, above the deductible.
        shares: The cedant's share of each policy.
        mixing_cv: The coefficient of variation of a gamma factor on all the claim rates. The
            count is Poisson without it.

    Returns:
        A `Compound` whose claim size is a `Mixture` of the bands.

    Example:
        >>> curve = rk.MBBEFD.swiss_re([2, 3])
        >>> line = rk.risk_profile([500, 5000], [1800, 1200], loss_ratio=0.6, curve=curve)
        >>> print(f"{line.count.mean():.3f} claims a year")
        11.205 claims a year
    """
    terms = {"deductibles": deductibles, "limits": limits, "shares": shares}
    columns = _columns(sums_insured=sums_insured, premiums=premiums, loss_ratio=loss_ratio, **terms)
    _require_law("curve", curve, len(columns["premiums"]))
    if (beyond := known(curve.sf(1.0))) is not None and np.any(beyond > 0):
        raise ValueError(
            f"curve must be a damage ratio from 0 to 1, but passes 1 with a chance of "
            f"{beyond.max():.3g}. Cap it with rk.Layer(curve, limit=1), or for a claim size in "
            "money use limits_profile."
        )
    loss = cast(Severity, Scaled(curve, columns["sums_insured"]))  # pyright: ignore[reportCallIssue]
    claim = _under_policies(loss, columns)
    if deductibles is not None or limits is not None:
        return _line(claim, claim.mean(), columns, mixing_cv)
    # The curve's own mean is far quicker to trace than that of a law under terms.
    insured = columns["sums_insured"] * columns.get("shares", 1.0)
    return _line(claim, on_host(curve.mean()) * insured, columns, mixing_cv)


def limits_profile(
    limits: Parameter,
    premiums: Parameter,
    *,
    loss_ratio: Parameter,
    severity: Severity,
    deductibles: Parameter = None,
    shares: Parameter = None,
    mixing_cv: Parameter = None,
) -> Compound:
    """One compound line from a casualty limits profile, of up to 10,000 bands or policies.

    A claim in a band is `share * min(max(X - deductible, 0), limit)`, where X is drawn from
    `severity`. The band has as many claims as make up `premium * loss_ratio`.

    Args:
        limits: Each band's policy limit, above its deductible.
        premiums: Each band's premium, for the cedant's share.
        loss_ratio: The expected loss over the premium: one number, or one for each band.
        severity: The claim from the ground up, such as `from_increased_limits` gives: one for all
            bands, or a vector with one for each.
        deductibles: The policies' deductibles or attachments.
        shares: The cedant's share of each policy.
        mixing_cv: As in `risk_profile`.

    Returns:
        A `Compound` whose claim size is a `Mixture` of the bands.

    Example:
        >>> claim = rk.from_increased_limits([100, 500, 1000], [1, 1.8, 2.1])
        >>> line = rk.limits_profile([500, 1000], [900, 700], loss_ratio=0.6, severity=claim)
        >>> print(f"{line.count.mean():.1f} claims a year")
        5.0 claims a year
    """
    terms = {"deductibles": deductibles, "shares": shares}
    columns = _columns(limits=limits, premiums=premiums, loss_ratio=loss_ratio, **terms)
    _require_law("severity", severity, len(columns["premiums"]))
    claim = _under_policies(severity, columns)
    line = _line(claim, claim.mean(), columns, mixing_cv)
    tops = columns["limits"] + columns.get("deductibles", 0.0)
    short = known((on_host(severity.sf(tops * (1 - 1e-9))) == 0) & (tops < np.inf))
    if short is not None and short.any():
        row = int(short.argmax())
        with_remark(
            line,
            f"No claim reaches {known(tops)[row]:,.12g}, the top of band {row}: the claim size "
            "ends below it.",
        )
    return line
