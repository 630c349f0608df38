"""Why a scenario is not ok."""

import jax
import numpy as np

from jaxrisk.batch.job import Build, Job
from jaxrisk.batch.scenarios import Columns, take
from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import INVALID
from jaxrisk.risk.results.result import reason_for

# Invalid scenarios' models are rebuilt in blocks of one size, which compiles once.
_BLOCK = 64


def notes_for(
    job: Job, build: Build, rows: Columns, errors: np.ndarray, refusals: dict[int, str]
) -> np.ndarray:
    notes, error = np.full(len(errors), "", object), errors.sum(axis=-1).max(axis=-1)
    invalid = errors[..., INVALID].any(axis=-1)
    for index in np.flatnonzero(~(error <= job.rtol) & ~invalid):
        reason = reason_for(errors[index], job.rtol)
        miss = f"The estimated error is {error[index]:.1e}, above rtol={job.rtol:g}: {reason}."
        notes[index] = f"{miss} {refusals.get(int(index), '')}".rstrip()
    bad = np.flatnonzero(invalid)
    for start in range(0, len(bad), _BLOCK):
        block = bad[start : start + _BLOCK]
        models = job.models(take(rows, np.resize(block, _BLOCK)))
        for place, index in enumerate(block):
            model = jax.tree.map(lambda x, i=place: np.asarray(x[i]), models)
            row = take(rows, index)
            notes[index] = f"{_problem(build, model, row)} {_blanks(row)}".rstrip()
    return notes


def _problem(build: Build, model: Model, row: Columns) -> str:
    """The model knows the line. A constructor such as `from_mean` knows what the user wrote."""
    with jax.transfer_guard("allow"):
        problem = model._problem() or ""
        try:
            build(jax.device_put(row))
        except ValueError as error:
            if str(error) not in problem:
                line = problem.partition(": ")[0] if problem.startswith("line ") else ""
                return f"{line}: {error}" if line else str(error)
    return problem or "A parameter is invalid."


def _blanks(row: Columns) -> str:
    names = [repr(name) for name, value in row.items() if np.isnan(value).any()]
    return f"The scenario has NaN in {', '.join(names)}." if names else ""
