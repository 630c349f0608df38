"""A fit as rows and columns."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxrisk.fit.book.result import BookFit, Part
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import Fit
from jaxrisk.models.apportioned import Apportioned
from jaxrisk.report.sheets import Column, Sheet, percent, printable
from jaxrisk.risk.interval import three_digits
from jaxrisk.risk.results.display import number

_WHOLE = "{:,}".format
_SHOWN = {
    "line": printable,
    "zeros": percent,
    "censored": _WHOLE,
    "largest": number,
    "mean": number,
    "fitted_mean": number,
    "claims": _WHOLE,
    "size": printable,
    "tail_index": "{:.3g}".format,
    "count": printable,
    "per_year": "{:,.5g}".format,
    "observed_a_year": three_digits,
    "fitted_a_year": three_digits,
}


def _rows(part: Part) -> Iterator[tuple[Any, ...]]:
    size, count = part.size, part.annual and part.annual.count
    index, means = size.tail_index, np.ravel(size.law.mean()).tolist()
    for line, name in enumerate(size.losses.names):
        amounts = size.losses.amounts[:, line]
        yield (
            name,
            float(np.mean(amounts == 0)),
            int(size.losses.censored[:, line].sum()),
            float(amounts.max()),
            float(amounts[size.kept].mean()),
            means[line],
            int(np.count_nonzero(amounts)),
            part.family,
            index if index < math.inf else None,
            type(count).__name__ if count else None,
            float(count.rate) if count else None,
            float(part.observed_means[line]) if count else None,
            float(part.fitted_means[line]) if count else None,
        )


def fit_sheet(fit: BookFit) -> Sheet:
    """Each line's data beside its fitted laws."""
    values = zip(*(row for part in fit._parts for row in _rows(part)), strict=True)
    columns = [Column(name, list(next(values)), show) for name, show in _SHOWN.items()]
    first, *others = fit._parts
    verdict = "converged" if fit.converged else "NOT converged"
    if others:
        return Sheet(f"{len(fit._parts)} lines fitted to {fit.rows:,} claims: {verdict}", columns)
    size = first.size.fit
    what = f" of {size.components} components" if isinstance(size, Fit) else ""
    whose = "the totals of " * isinstance(first.size.law, Apportioned)
    title = f"{first.family}{what} fitted to {whose}{fit.rows:,} losses"
    return Sheet(f"{title}: {verdict}, BIC {size.bic:,.2f}", columns)


def for_reading(sheet: Sheet) -> Sheet:
    """Without the columns that say nothing."""
    return sheet._replace(columns=[column for column in sheet.columns if any(column.values)])


def estimate_sheet(part: Part) -> Sheet:
    yearly = part.annual and part.annual.yearly
    fits = [("size", part.size.fit), ("count", yearly and yearly.fit)]
    rows: list[Any] = [
        (f"{kind}: {fit.family}", name, value, fit.standard_errors[name])
        for kind, fit in fits
        if isinstance(fit, LawFit)
        for name, value in fit.parameters.items()
    ]
    laws, names, values, errors = ([row[place] for row in rows] for place in range(4))
    columns = [
        Column("law", laws),
        Column("parameter", names),
        Column("estimate", values, number),
        Column("standard error", [x if x > 0 else None for x in errors], number),
    ]
    return Sheet("Estimates", columns)


def candidate_sheet(fit: LawFit[Any]) -> Sheet:
    families, counts, peaks, scores, remarks = map(list, zip(*fit.candidates, strict=True))
    columns = [
        Column("family", families),
        Column("parameters", counts, _WHOLE),
        Column("log-likelihood", peaks, "{:,.2f}".format),
        Column("BIC", scores, "{:,.2f}".format),
        Column("remark", [remarks[0] or "chosen", *remarks[1:]]),
    ]
    return Sheet("Claim sizes tried", columns)


def share_sheet(law: Apportioned) -> Sheet:
    lows, _, shares, weights = map(np.asarray, law._bands())
    means = np.einsum("bm,bmk->bk", weights, shares)
    heads = [f"above {low:,.4g}" if low > 0 else "the smallest" for low in lows]
    columns = [Column(head, row.tolist(), percent) for head, row in zip(heads, means, strict=True)]
    title = "Each line's share of an event, by the event's total"
    return Sheet(title, [Column("line", list(law.names)), *columns])
