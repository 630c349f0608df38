"""Each line's capital as if it were the only one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrisk.core.lines import pack
from jaxrisk.core.margin import margins_of
from jaxrisk.core.model import Model
from jaxrisk.core.parameters import is_traced
from jaxrisk.engine.estimate import Estimate
from jaxrisk.engine.question import SMALL_PART
from jaxrisk.engine.select import Settings
from jaxrisk.methods.loans.alone import each_loan_alone
from jaxrisk.methods.solve import ENGINE, is_concrete, solve
from jaxrisk.risk.measures.measure import Measure
from jaxrisk.runtime.program import program


def stand_alone(model: Model, measure: Measure, rtol: float, lattice: Settings) -> Estimate:
    """The lines' stand-alone capitals as the parts, and their sum as the total."""
    question, model = measure._question(False), pack(model)
    task = ENGINE.task(model, question, rtol)
    if getattr(lattice, "step", None) is None and (loans := each_loan_alone(task)):
        return _summed([loans], np.arange(model._line_count))
    concrete = is_concrete(model, measure)
    groups, found = margins_of(model), []
    for positions, build in groups:

        def alone(index: object, build=build) -> Estimate:  # noqa: ANN001
            return solve(build(index), question, rtol, lattice).estimate

        if concrete:
            each = [alone(index) for index in range(len(positions))]
            join = jnp.stack if is_traced(each) else np.stack
            found.append(jax.tree.map(lambda *rows, join=join: join(rows), *each))
        else:
            found.append(jax.lax.map(alone, np.arange(len(positions))))
    order = np.argsort(np.concatenate([group.positions for group in groups]))
    return _summed(found, order)


@program
def _summed(groups: list[Estimate], order: Any) -> Estimate:
    lines = jax.tree.map(lambda *rows: jnp.concatenate(rows)[order], *groups)
    total = lines.total.sum(axis=0)
    worst = jnp.take_along_axis(lines.errors, lines.error.argmax(axis=0)[None, :, None], axis=0)[0]
    return Estimate(total, lines.total.T, SMALL_PART * total[:, None], lines.at[0], worst)
