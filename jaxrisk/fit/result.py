"""What a fit returns."""

import dataclasses
from typing import Generic, NamedTuple, TypeVar

import numpy as np

FittedModel = TypeVar("FittedModel")


class FitWarning(UserWarning):
    """A fit did not converge, or the data do not settle its parameters."""


class Candidate(NamedTuple):
    """One row of the BIC table."""

    components: int
    log_likelihood: float
    parameters: int
    bic: float


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Generic[FittedModel]):
    """A fitted model, and how it was found.

    `bic` is `parameters * log(rows) - 2 * log_likelihood`; lower is better. `bic_table` has a row
    for each number of components tried. `history` is the log-likelihood at the start of the
    chosen fit and after each of its iterations. `notes` says what to know before using the model.

    `converged` is False if the iterations ran out first, and `rows` counts the data.
    """

    model: FittedModel
    components: int
    log_likelihood: float
    bic: float
    converged: bool
    history: np.ndarray
    bic_table: tuple[Candidate, ...]
    rows: int
    notes: tuple[str, ...]

    @property
    def iterations(self) -> int:
        """How many the chosen fit took."""
        return len(self.history) - 1

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        lines = [
            f"{type(self.model).__name__} fitted to {self.rows:,} rows, "
            f"{verdict} after {self.iterations:,} iterations",
            f"  {'components':>10}  {'log-likelihood':>16}  {'BIC':>16}",
        ]
        lines += [
            f"  {row.components:>10}  {row.log_likelihood:>16,.2f}  {row.bic:>16,.2f}"
            + "  <- chosen" * (row.components == self.components)
            for row in self.bic_table
            if abs(row.components - self.components) <= 2
        ]
        return "\n".join([*lines, *self.notes])
