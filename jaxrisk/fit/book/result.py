"""What `fit_losses` returns."""

import dataclasses
from typing import Any, NamedTuple

from jaxrisk.core.model import Model
from jaxrisk.fit.book.sizes import Size
from jaxrisk.fit.book.yearly import Annual
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import Fit
from jaxrisk.risk.results.display import html_table, text_table
from jaxrisk.risk.results.result import Table


class Part(NamedTuple):
    """One line of a listing, or all the lines of a table of events."""

    name: str
    size: Size
    annual: Annual | None

    @property
    def family(self) -> str:
        fit = self.size.fit
        return type(fit.model).__name__ if isinstance(fit, Fit) else fit.family


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BookFit:
    """A model of a year, fitted to a table of losses.

    `sizes` and `counts` have the fit of each line of a listing, or one named "all lines" for events
    that hit several. `cautions` repeats the warnings, and `notes` says what was assumed.
    """

    model: Model
    rows: int
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    _parts: tuple[Part, ...]

    @property
    def sizes(self) -> dict[str, LawFit[Any] | Fit[Any]]:
        return {part.name: part.size.fit for part in self._parts}

    @property
    def counts(self) -> dict[str, LawFit[Any]]:
        """Those that were fitted to yearly numbers."""
        found = {part.name: part.annual and part.annual.yearly for part in self._parts}
        return {name: yearly.fit for name, yearly in found.items() if yearly}

    @property
    def converged(self) -> bool:
        return all(fit.converged for fit in self.sizes.values())

    def _table(self) -> Table:
        rows = [
            [
                part.name,
                f"{part.size.kept.sum():,}",
                part.family,
                f"{part.size.tail_index:.3g}",
                type(part.annual.count).__name__ if part.annual else "",
                f"{float(part.annual.count.rate):,.5g}" if part.annual else "",
            ]
            for part in self._parts
        ]
        header = ["line", "claims", "size", "tail index", "count", "a year"]
        title = f"Fitted to {self.rows:,} losses" + ", NOT converged" * (not self.converged)
        return title, header, rows, "\n".join([*self.cautions, *self.notes])

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())
