"""What `fit_losses` returns."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxrisk.core.model import Model
from jaxrisk.fit.book.sizes import Size
from jaxrisk.fit.book.yearly import Annual
from jaxrisk.fit.ranking import LawFit
from jaxrisk.fit.result import Fit
from jaxrisk.fit.sampled import SampledFit
from jaxrisk.models.predictive import DEFAULT_SETS
from jaxrisk.risk.interval import three_digits
from jaxrisk.risk.parameter_risk import predictive
from jaxrisk.risk.results.display import html_table, text_table
from jaxrisk.risk.results.result import Table


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """One line of a listing, or all the lines of a table of events."""

    name: str
    size: Size
    annual: Annual | None

    @property
    def family(self) -> str:
        fit = self.size.fit
        return type(fit.model).__name__ if isinstance(fit, Fit) else fit.family

    @property
    def _rate(self) -> float:
        return float(self.annual.count.rate) if self.annual else float(self.size.kept.mean())

    @property
    def observed_means(self) -> np.ndarray:
        """Of each line's year: the mean of its claims, times the fitted number of them."""
        return self._rate * self.size.losses.amounts[self.size.kept].mean(axis=0)

    @functools.cached_property
    def fitted_means(self) -> np.ndarray:
        return self._rate * np.ravel(self.size.law.mean())


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BookFit(SampledFit):
    """A model of a year, fitted to a table of losses.

    `sizes` and `counts` have the fit of each line of a listing, or one named "all lines" for events
    that hit several. `cautions` repeats the warnings, and `notes` says what was assumed.

    `rows` counts the table's claims or events.
    """

    model: Model
    rows: int
    cautions: tuple[str, ...]
    notes: tuple[str, ...]
    _parts: tuple[Part, ...]

    @property
    def sizes(self) -> dict[str, LawFit[Any] | Fit[Any]]:
        """Each line's fitted claim size, before any threshold or cap."""
        return {part.name: part.size.fit for part in self._parts}

    @property
    def counts(self) -> dict[str, LawFit[Any]]:
        """Those that were fitted to yearly numbers."""
        found = {part.name: part.annual and part.annual.yearly for part in self._parts}
        return {name: yearly.fit for name, yearly in found.items() if yearly}

    @property
    def observed_means(self) -> dict[str, float]:
        """Each line's mean yearly loss in the table, at the money and exposure of the model."""
        return self._by_line([part.observed_means for part in self._parts])

    @property
    def fitted_means(self) -> dict[str, float]:
        """Each line's mean yearly loss in `model`."""
        return self._by_line([part.fitted_means for part in self._parts])

    def predictive(self, *, sets: int = DEFAULT_SETS) -> Model:
        """`model` with parameter risk. It is `rk.predictive(fit.model, sets=sets)`."""
        return predictive(self.model, sets=sets)

    def _by_line(self, values: list[np.ndarray]) -> dict[str, float]:
        names = [name for part in self._parts for name in part.size.losses.names]
        return dict(zip(names, np.concatenate(values).tolist(), strict=True))

    @property
    def converged(self) -> bool:
        """Whether every claim size's likelihood reached its peak."""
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
                three_digits(float(part.observed_means.sum())),
                three_digits(float(part.fitted_means.sum())),
            ]
            for part in self._parts
        ]
        header = ["line", "claims", "size", "tail index", "count", "a year"]
        header += ["observed mean", "fitted mean"]
        title = f"Fitted to {self.rows:,} losses" + ", NOT converged" * (not self.converged)
        return title, header, rows, "\n".join([*self.cautions, *self.notes])

    def __repr__(self) -> str:
        return text_table(*self._table())

    def _repr_html_(self) -> str:
        return html_table(*self._table())
