"""What `fit_severity` and `fit_count` return."""

import dataclasses
import math
from typing import Generic, NamedTuple

from jaxrisk.fit.result import FittedModel
from jaxrisk.fit.sampled import SampledFit
from jaxrisk.fit.sizes.claims import Claims
from jaxrisk.risk.results.display import html_table, number, text_table


class Ranked(NamedTuple):
    """One candidate family. `remark` says why it could not be chosen, if it could not."""

    family: str
    parameters: int
    log_likelihood: float
    bic: float
    remark: str = ""


def ranked(family: str, parameters: int, peak: float, rows: int, remark: str = "") -> Ranked:
    return Ranked(family, parameters, peak, parameters * math.log(rows) - 2 * peak, remark)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class LawFit(SampledFit, Generic[FittedModel]):
    """A claim size or a count fitted by maximum likelihood, and the families that it beat.

    `parameters` and `standard_errors` are dicts with the same keys. `candidates` has a row for
    each family tried, the chosen one first and the rest by BIC, which is
    `parameters * log(rows) - 2 * log_likelihood`. `notes` says what to know before using `model`.

    `converged` is False if the likelihood has no clear peak, and `rows` counts the data.
    """

    model: FittedModel
    parameters: dict[str, float]
    standard_errors: dict[str, float]
    candidates: tuple[Ranked, ...]
    converged: bool
    rows: int
    notes: tuple[str, ...]
    _claims: Claims | None = None

    @property
    def family(self) -> str:
        """The name of the chosen class."""
        return self.candidates[0].family

    @property
    def log_likelihood(self) -> float:
        """Of the chosen law, at its estimates."""
        return self.candidates[0].log_likelihood

    @property
    def bic(self) -> float:
        """The chosen law's Bayesian information criterion. Lower is better."""
        return self.candidates[0].bic

    def _tables(self) -> list[tuple[str, list[str], list[list[str]], str]]:
        title = f"{self.family} fitted to {self.rows:,} rows"
        estimates = [
            [name, number(value), f"{self.standard_errors[name]:,.4g}"]
            for name, value in self.parameters.items()
        ]
        rivals = [
            [row.family, f"{row.log_likelihood:,.2f}", f"{row.bic:,.2f}", row.remark]
            for row in self.candidates
        ]
        return [
            (
                title + ", NOT converged" * (not self.converged),
                ["parameter", "estimate", "standard error"],
                estimates,
                "",
            ),
            ("Candidates", ["family", "log-likelihood", "BIC", ""], rivals, "\n".join(self.notes)),
        ]

    def __repr__(self) -> str:
        text = "\n".join(text_table(*table) for table in self._tables())
        return "\n".join(line.rstrip() for line in text.splitlines())

    def _repr_html_(self) -> str:
        return "".join(html_table(*table) for table in self._tables())
