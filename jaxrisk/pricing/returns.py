"""Lines with their premiums and expenses, and the return on the capital that each needs."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrisk.core.domains import NONNEGATIVE
from jaxrisk.core.model import Model
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import (
    Checked,
    Parameter,
    as_float_array,
    is_traced,
    on_host,
    parameter,
    replace,
)
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.models.reinsurance.schedule import arrays_for
from jaxrisk.risk.allocate import allocate, require_method
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.risk.measures.moments import Mean, StandardDeviation
from jaxrisk.risk.measures.tail import TailStandardDeviation, TailVariance
from jaxrisk.risk.reinsurance.figures import methods_of
from jaxrisk.risk.reinsurance.results import as_frame, cell
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.result import Result, Table, accuracy, describe
from jaxrisk.runtime.tiers import task

ByLine = Mapping[str, float] | Parameter


def _before_treaties(model: Model | Reinsured) -> Model:
    """The model with each net view that it is made of put back to gross."""

    def is_net(node: object) -> bool:
        return (origin := origin_of(node)) is not None and origin.side in ("net", "result")

    def gross(node: Any) -> Any:
        return _before_treaties(origin_of(node).cover) if is_net(node) else node  # pyright: ignore

    inner = model.model if isinstance(model, Reinsured) else model
    if any(map(is_net, jax.tree.leaves(inner, is_leaf=is_net))):
        return jax.tree.map(gross, inner, is_leaf=is_net)
    if isinstance(model, Reinsured) and model._inuring():
        raise ValueError(
            "This copy of a cover no longer knows the model under its earlier treaties. Build the "
            "covers inside the function that is traced or varied."
        )
    return inner


def _in_order(name: str, given: ByLine, lines: tuple[str, ...]) -> Array:
    if hasattr(given, "items"):
        given = dict(given.items())
        for key in (*given, *lines):
            if key not in lines or key not in given:
                problem = (
                    f"has none for {key!r}" if key in lines else f"names {key!r}, which is no line"
                )
                raise ValueError(
                    f"Business: {name} {problem}. The lines are {', '.join(lines[:20])}."
                )
        given = [given[line] for line in lines]
    values = as_float_array(given)
    if values is None or (values.ndim > 1 or values.size != len(lines)):
        raise ValueError(f"Business: {name} needs an amount for each of the {len(lines)} lines.")
    return values.reshape(-1)


class Business(Checked):
    """A book with each line's premium and expenses, for `return_on_capital`.

    Args:
        model: The losses, or a `Reinsured` whose treaties have their premiums.
        premiums: Each line's gross premium: a dict by name, or a list in the lines' order.
        expenses: Likewise, each line's expenses as amounts of money. None if left out.

    Example:
        >>> book = rk.Portfolio({"motor": rk.Gamma(60, scale=1), "fire": rk.Gamma(2, scale=10)})
        >>> rk.Business(book, {"fire": 35, "motor": 80}).premiums.tolist()
        [80.0, 35.0]
    """

    model: Model | Reinsured
    premiums: Parameter = parameter(NONNEGATIVE, rank=1)
    expenses: Parameter = parameter(NONNEGATIVE, rank=1)

    _takes_signed: ClassVar[bool] = True

    def __init__(self, model: Model | Reinsured, premiums: ByLine, expenses: ByLine = None) -> None:
        if not isinstance(model, Model | Reinsured):
            raise ValueError(f"Business: model must be a model or a Reinsured, not {model!r:.80}.")
        lines = _before_treaties(model).names
        self.model, self.premiums = model, _in_order("premiums", premiums, lines)
        self.expenses = None if expenses is None else _in_order("expenses", expenses, lines)


class LineReturns(NamedTuple):
    """One side of a business. Each array has an entry for each line, and then their total.

    Attributes:
        premium: The premium; net of the expected reinsurance premiums less commissions.
        expenses: The expenses.
        loss: The expected loss.
        profit: `premium - expenses - loss`.
        capital: The line's Euler share of the capital.
        return_on_capital: `profit / capital`; NaN where the capital is not positive.
    """

    premium: Array
    expenses: Array
    loss: Array
    profit: Array
    capital: Array
    return_on_capital: Array


class Returns(Result):
    """The profit and the capital of each line, from `return_on_capital`.

    Attributes:
        gross: The figures before reinsurance.
        net: Those after it; None if there is none.
        error: The largest relative error of the means and the capitals. A profit, or a capital
            beyond the mean, is a difference and has fewer correct digits.
        ok: Whether each of those met its tolerance.
        includes_mean: Whether the capital includes the expected loss.
    """

    gross: LineReturns
    net: LineReturns | None
    error: Array
    ok: Array
    _measure: Measure
    names: tuple[str, ...] = eqx.field(static=True)
    includes_mean: bool = eqx.field(static=True)
    note: str = eqx.field(static=True)
    method: str = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def _sides(self) -> dict[str, LineReturns]:
        return {"gross": self.gross} | ({} if self.net is None else {"net": self.net})

    def to_pandas(self) -> Any:
        """A row for each line and the total, and columns such as `gross_profit`."""
        sides = self._sides().items()
        columns = {f"{side}_{key}": x for side, own in sides for key, x in own._asdict().items()}
        return as_frame("line", [*self.names, "total"], columns)

    def _table(self) -> Table:
        rows = [
            [
                f"{name}, {side}",
                *map(cell, row[:-1]),
                "-" if np.isnan(row[-1]) else f"{row[-1]:.1%}",
            ]
            for side, own in self._sides().items()
            for name, row in zip([*self.names, "total"], np.transpose(own), strict=True)
        ]
        basis = "including" if self.includes_mean else "beyond"
        title = f"Return on capital at {describe(self._measure)}, {basis} the expected loss"
        footer = f"{accuracy(self.error, self.ok, self.rtol, self.method)} {self.note}".rstrip()
        return title, ["line", *LineReturns._fields[:-1], "return"], rows, footer


def _side(
    premium: Array, expenses: Array, loss: Array, beyond_mean: Array, includes_mean: bool
) -> LineReturns:
    xp = arrays_for((premium, expenses, loss, beyond_mean))
    capital = beyond_mean + loss if includes_mean else beyond_mean
    columns = premium, expenses, loss, premium - expenses - loss, capital
    *amounts, profit, capital = (xp.append(x, x.sum()) for x in columns)
    rate = xp.where(capital > 0, profit / xp.where(capital > 0, capital, 1.0), np.nan)
    return jax.device_put(LineReturns(*amounts, profit, capital, rate))  # pyright: ignore


@task("valuing")
def return_on_capital(
    business: Business, measure: Measure, *, includes_mean: bool = False, rtol: float | None = None
) -> Returns:
    """Each line's premium, expected loss, profit, capital and return, gross and net.

    Net capital allows for premiums that vary with the losses, such as reinstatements. The fixed
    premium of a treaty that lines share is split by their expected recoveries.

    Args:
        business: The book, with its premiums and expenses.
        measure: The measure that sets the capital, such as `TVaR(0.99)`.
        includes_mean: Whether capital is the measure itself. By default it is the measure less
            the mean, which the premium is there to pay.
        rtol: The relative error to aim for. The default suits the method, as in `allocate`.

    Returns:
        The figures of each line and of the whole.

    Example:
        >>> years = rk.YearTable([20.0, 40.0, 60.0, 120.0])
        >>> returns = rk.return_on_capital(rk.Business(years, 80, expenses=11), rk.TVaR(0.75))
        >>> print(f"{returns.gross.profit[-1]:.0f} {returns.gross.return_on_capital[-1]:.2f}")
        9 0.15
    """
    require_method(measure)
    if not isinstance(business, Business):
        raise ValueError(
            f"Expected rk.Business(model, premiums), but got a {type(business).__name__}."
        )
    if (
        isinstance(measure, StandardDeviation | TailVariance | TailStandardDeviation)
        or measure._batch_shape
    ):
        raise ValueError(
            f"Capital needs one measure of the loss's size, such as TVaR, but got {measure!r:.80}."
        )
    found: list[Allocation] = []

    def by_line(model: Model, how: Measure) -> Array:
        found.append(allocate(model, how, rtol=rtol))
        return on_host(found[-1].by_line)

    model, premium = _before_treaties(business.model), on_host(business.premiums)
    expenses = 0 * premium if business.expenses is None else on_host(business.expenses)
    loss, count, net = by_line(model, Mean()), len(premium), None
    if not is_traced(loss) and np.isinf(loss).any():
        raise ValueError(
            f"{model.names[loss.argmax()]!r} has an infinite mean, so it has no profit."
        )
    gross = _side(premium, expenses, loss, by_line(model, measure) - loss, includes_mean)
    if isinstance(business.model, Reinsured):
        cover = replace(business.model, keep_lines=True)
        if cover.model.names != model.names:
            raise ValueError(
                "An earlier treaty joins the lines. Give its Reinsured keep_lines=True."
            )
        kept, result = by_line(cover.net, Mean()), cover.result
        whole_cost, xp = by_line(result, Mean()), arrays_for(business)
        beyond_mean, recovered = by_line(result, measure) - whole_cost, loss - kept
        key = xp.where(recovered.sum() > 0, recovered, 1.0)
        ceded = whole_cost[:count] - kept + whole_cost[count:].sum() * key / key.sum()
        net = _side(premium - ceded, expenses, kept, beyond_mean[:count], includes_mean)
    xp = arrays_for(found)
    error, ok = xp.array([x.error for x in found]).max(), xp.array([x.ok for x in found]).all()
    note = " ".join(filter(None, dict.fromkeys(x._remark for x in found)))
    texts = note, methods_of(x.method for x in found), max(x._rtol for x in found)
    return Returns(gross, net, error, ok, measure, model.names, bool(includes_mean), *texts)
