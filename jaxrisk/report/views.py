"""A reinsured book's gross, ceded and net, and tables that set them side by side."""

from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.core.origin import origin_of
from jaxrisk.core.parameters import replace
from jaxrisk.files.kinds import VIEWS
from jaxrisk.models.reinsurance.reinsured import Reinsured
from jaxrisk.pricing.returns import Business
from jaxrisk.report.sheets import Column, Sheet, verdict
from jaxrisk.report.style import Measured, measured
from jaxrisk.risk.reinsurance.stages import stages_of
from jaxrisk.risk.results.allocation import Allocation
from jaxrisk.risk.results.display import number
from jaxrisk.risk.results.result import require_model


class Subject(NamedTuple):
    """The `model` to value. With treaties it is the `view` of the last of `stages`.

    Each stage covers the net of the one before, and the gross is what the first one covers.
    """

    model: Model
    view: str = ""
    stages: tuple[Reinsured, ...] = ()
    business: Business | None = None

    @classmethod
    def of(cls, given: Model | Reinsured | Business, view: str | None = None) -> Self:
        """A view that was taken from a cover still knows it."""
        if isinstance(given, Business):
            return cls.of(given.model, view)._replace(business=given)
        origin = origin_of(given)
        if not (stages := stages_of(given)):
            require_model(given)
            if view is not None:
                raise ValueError("view needs a model of type Reinsured, but this has no treaties.")
            return cls(given)  # pyright: ignore[reportArgumentType]
        if (view := view or (origin.side if origin else "net")) not in VIEWS:
            raise ValueError(f"view must be one of {', '.join(VIEWS)}, but is {view!r:.80}.")
        if isinstance(given, Model) and origin and origin.side == view:
            return cls(given, view, stages)
        return cls(stages[0].gross if view == "gross" else getattr(stages[-1], view), view, stages)

    @property
    def whole(self) -> Model | Reinsured | Business:
        """All that the user wrote."""
        if self.business is not None:
            return self.business
        return self.stages[-1] if self.stages else self.model

    @property
    def column(self) -> str:
        """The name of its own view among `views`."""
        return self._ceded(len(self.stages)) if self.view == "ceded" else self.view

    def _ceded(self, order: int) -> str:
        return "ceded" if len(self.stages) == 1 else f"ceded, order {order}"

    def views(self) -> dict[str, Model]:
        """Gross, ceded and net, and the result if that is the view."""
        if not self.stages:
            return {"": self.model}
        sides = {"gross": (self.stages[0], "gross")}
        sides |= {self._ceded(i): (stage, "ceded") for i, stage in enumerate(self.stages, 1)}
        sides |= {"net": (self.stages[-1], "net")}
        found = {
            name: self.model if name == self.column else getattr(*side)
            for name, side in sides.items()
        }
        return found | {self.column: self.model}


def total_of(capital: Allocation) -> Measured:
    return measured(capital.total, capital.error)[0]


def parts_of(capital: Allocation) -> dict[str, Measured]:
    return dict(zip(capital.names, measured(capital.by_line, capital.error), strict=True))


def side_by_side(
    title: str,
    results: Mapping[str, Allocation],
    show: Callable[[float], str] = number,
    saving: bool = False,
) -> Sheet:
    """A row for each line. A view in which treaties have joined lines has only its total."""
    if np.ndim((first := next(iter(results.values()))).total):
        return _by_case(title, results, first, saving)
    most = max(len(result.names) for result in results.values())
    parts = {view: parts_of(x) if len(x.names) > 1 else {} for view, x in results.items()}
    names = list(dict.fromkeys(name for own in parts.values() for name in own if most > 1))
    rows = {view: [*map(parts[view].get, names), total_of(results[view])] for view in results}
    if saving and "gross" in rows and "net" in rows:
        pairs = zip(rows["gross"], rows["net"], strict=True)
        rows["saved"] = [None if a is None or b is None else a.less(b) for a, b in pairs]
    columns = [Column(view, values, show) for view, values in rows.items()]
    return Sheet(title, [Column("line", [*names, "total"]), *columns], verdict(*results.values()))


def _by_case(
    title: str, results: Mapping[str, Allocation], first: Allocation, saving: bool
) -> Sheet:
    """One table under another, for a vector of levels."""
    label, cases = first._cases()

    def at(result: Allocation, case: int) -> Allocation:
        fields = ("total", "by_line", "error", "ok")
        return replace(result, **{name: np.asarray(getattr(result, name))[case] for name in fields})

    sheets = [
        side_by_side(title, {view: at(x, case) for view, x in results.items()}, saving=saving)
        for case in range(len(cases))
    ]
    columns = [
        column._replace(values=[x for sheet in sheets for x in sheet.columns[place].values])
        for place, column in enumerate(sheets[0].columns)
    ]
    levels = np.repeat(cases, len(sheets[0].columns[0].values)).tolist()
    first_column = Column(label, levels, "{:.12g}".format)
    return Sheet(title, [first_column, *columns], verdict(*results.values()))


def is_ok(*results: Allocation) -> bool:
    return all(np.all(result.ok) for result in results)
