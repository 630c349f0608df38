"""Treaties applied to simulated or listed claims in plain NumPy, straight from their wording."""

import numpy as np
from scipy import stats

import jaxrisk as rk


def layer(attachment, limit, reinstatements=1, **terms):
    terms = {"reinstatement_rates": 1} | terms
    return rk.Treaty(attachment=attachment, limit=limit, reinstatements=reinstatements, **terms)


def _term(treaty, name, default):
    return default if getattr(treaty, name) is None else float(getattr(treaty, name))


def in_layer(treaty, claims):
    return np.clip(claims - _term(treaty, "attachment", 0), 0, _term(treaty, "limit", np.inf))


def cover_used(treaty, inside):
    cover = _term(treaty, "aggregate_limit", np.inf)
    if treaty.reinstatements is not None:
        cover = (1 + treaty.reinstatements) * float(treaty.limit)
    return np.clip(inside - _term(treaty, "aggregate_deductible", 0), 0, cover)


def recovery(treaty, inside):
    loss = float(treaty.share) * cover_used(treaty, inside)
    if treaty.corridor is None:
        return loss
    low, high = np.asarray(treaty.corridor) * float(treaty.premium)
    return loss - _term(treaty, "corridor_share", 1) * np.clip(loss - low, 0, high - low)


def items(treaty, inside):
    """The year's premium, reinstatement premium, commission, profit commission and brokerage."""
    base, paid = _term(treaty, "premium", 0), recovery(treaty, inside)
    premium, rate, reinstating = base + 0 * paid, _term(treaty, "commission", 0), 0 * paid
    if treaty.swing_factor is not None:
        ends = _term(treaty, "minimum_premium", 0), _term(treaty, "maximum_premium", np.inf)
        premium = np.clip(base + float(treaty.swing_factor) * paid, *ends)
    if treaty.sliding_scale is not None:
        rate = np.interp(paid / base, *np.transpose(treaty.sliding_scale))
    for k in range(treaty.reinstatements or 0):
        price = np.broadcast_to(treaty.reinstatement_rates, treaty.reinstatements)[k]
        limits = cover_used(treaty, inside) / float(treaty.limit)
        reinstating += base * price * np.clip(limits - k, 0, 1)
    brokerage, allowed = (premium * _term(treaty, x, 0) for x in ("brokerage", "expense_allowance"))
    profit = premium * (1 - rate) + reinstating - brokerage - allowed - paid
    returned = _term(treaty, "profit_commission", 0) * np.maximum(profit, 0)
    return premium, reinstating, premium * rate, returned, brokerage


def cost(treaty, inside):
    """The year's premiums less its commissions."""
    premium, reinstating, commission, returned, _ = items(treaty, inside)
    return premium + reinstating - commission - returned


def net_years(tower, year, claims, years, premiums=False):
    """`net[year, line]` from a row of `claims` for each event."""

    def summed(amounts):
        return np.stack([np.bincount(year, column, years) for column in amounts.T], axis=1)

    claims = claims.reshape(len(claims), -1)
    net, events = summed(claims), claims.sum(axis=1, keepdims=True)
    for treaty in tower:
        inside = in_layer(treaty, claims)
        if treaty.per_event:
            inside = in_layer(treaty, events) * claims / np.maximum(events, 1e-300)
        inside = summed(inside)
        sums = inside.sum(axis=1, keepdims=True)
        net -= recovery(treaty, sums) * inside / np.maximum(sums, 1e-300)
        net += cost(treaty, sums) if premiums else 0
    return net


def listed_years(tower, amounts, rates, most=16, premiums=False):
    """Every year's net loss and its chance, for Poisson numbers of claims of a few amounts."""
    counts = np.indices([most] * len(amounts)).reshape(len(amounts), -1).T
    net = counts @ np.asarray(amounts, float)
    for treaty in tower:
        inside = counts @ in_layer(treaty, np.asarray(amounts, float))
        net += premiums * cost(treaty, inside) - recovery(treaty, inside)
    return net, stats.poisson.pmf(counts, rates).prod(axis=1)


def var_and_tvar(amounts, chances, level):
    order = np.argsort(amounts)
    at = amounts[order][np.searchsorted(np.cumsum(chances[order]), level)]
    return at, at + chances @ np.maximum(amounts - at, 0) / (1 - level)


def assert_tail_means(capital, years, level):
    """The TVaR and its allocation, within their own error and 4 standard errors of `years`."""
    runs = years.reshape(20, -1, years.shape[1])
    count = round(runs.shape[1] * (1 - level))
    worst = np.argsort(runs.sum(axis=2), axis=1)[:, -count:, None]
    means = np.take_along_axis(runs, worst, axis=1).mean(axis=1)
    means = np.column_stack([means.sum(axis=1), means])
    found = np.append(capital.total, capital.by_line)
    allowed = 4 * means.std(axis=0, ddof=1) / 20**0.5 + float(capital.error) * np.abs(found)
    assert np.all(np.abs(found - means.mean(axis=0)) <= allowed), (found, means.mean(axis=0))
