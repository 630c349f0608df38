"""The premiums and expenses on the sheet of lines."""

import math
from collections.abc import Iterable, Sequence

from jaxrisk.core.model import Model
from jaxrisk.files.sheet_model.cells import Record
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import Business

_COLUMNS = ("premium", "expenses", "expense_ratio")
# Expenses of 1 or less, beside a premium above this, are surely a ratio.
_LARGE_PREMIUM = 100


def _premium_and_expenses(record: Record) -> tuple[float, float]:
    record.required("premium", "Give every line one, if only 0, or give none.")
    premium, expenses, ratio = amounts = [record.number(name, 0.0) for name in _COLUMNS]
    for name, amount in zip(_COLUMNS, amounts, strict=True):
        if not 0 <= amount < math.inf:
            record.given[name].refuse(f"it must be 0 or more, and finite, but is {amount:g}.")
    if ratio > 1:
        record.given["expense_ratio"].refuse(
            f"it is over 100%. For a percentage, write {ratio:g}%."
        )
    if expenses and ratio:
        record.given["expense_ratio"].refuse("give the expenses or their ratio, not both.")
    if 0 < expenses <= 1 and premium > _LARGE_PREMIUM:
        record.given["expenses"].refuse("it must be an amount. A share goes under 'expense ratio'.")
    return premium, expenses + ratio * premium


def with_premiums(
    model: Model | Reinsured, rows: Sequence[Record], members: Iterable[Model]
) -> Model | Reinsured | Business:
    """The model as it is, if no line has a premium."""
    if not any(name in record.given for record in rows for name in _COLUMNS):
        return model
    pairs = []
    for record, member in zip(rows, members, strict=True):
        if any(pair := _premium_and_expenses(record)) and member._line_count > 1:
            record.given["premium"].refuse(
                f"this row's file has {member._line_count:,} lines, so one amount will not do. "
                "Write 0, or give each line a row and a file of its own."
            )
        pairs += [pair] * member._line_count
    premiums, expenses = zip(*pairs, strict=True)
    return Business(model, premiums, expenses if any(expenses) else None)
