"""The error of an answer from checks of several causes, for the methods that have no pilot."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.engine.estimate import QUADRATURE, Estimate, ExactSummary, estimate_error
from jaxrisk.engine.low_end import survival_of
from jaxrisk.engine.moments import Moments, Rows
from jaxrisk.engine.question import Answer, Cells, DirectQuestion, Question, RangeQuestion


class Checks(NamedTuple):
    """An estimate, and `spreads[kind, question]`: what each kind of check added to its error."""

    estimate: Estimate
    spreads: Array | None = None


def checked(
    question: Question,
    answers: Answer,
    summary: ExactSummary,
    kinds: Sequence[int],
    causes: Sequence[int],
) -> Checks:
    """`answers` has the best version first, and then a check of each of `kinds`.

    Checks of one kind add as squares, and count under that kind's entry of `causes`.
    """

    def of_kind(wanted: Array) -> Estimate:
        own = jax.tree.map(lambda x: jnp.where(wanted, x.T, x[:1].T).T, answers)
        return estimate_error(question, own, summary, on_lattice=False)

    masks = np.append(-1, kinds) == np.arange(len(causes))[:, None]
    estimates = jax.vmap(of_kind)(masks)
    spreads, first = estimates.errors[..., QUADRATURE], jax.tree.map(lambda x: x[0], estimates)
    estimate = first._replace(errors=first.errors.at[:, QUADRATURE].set(0.0))
    for cause, spread in zip(causes, spreads, strict=True):
        estimate = estimate.plus(cause, spread)
    return Checks(estimate, spreads)


def bare_summary(valid: Any, meanless: Any, heavy: Any) -> ExactSummary:
    """All of a summary that an error estimate reads."""
    zero = jnp.zeros(())
    return ExactSummary(valid, zero, zero, zero, meanless, heavy)


def cells_of(masses: Array, amounts: Array, is_atom: Any) -> Cells:
    """Cells from rows of probability, total and lines, with the amounts rising along each."""
    tails = survival_of(masses[0])
    marks = jnp.broadcast_to(is_atom, amounts.shape)
    return Cells(amounts, tails[:-1], tails[1:], marks, Moments.unpack(masses, Rows()))


def read_cells(question: Question, cells: Cells) -> Answer:
    """The answer to a question about the whole range."""
    if isinstance(question, DirectQuestion):
        return question.from_cells(cells)
    assert isinstance(question, RangeQuestion)
    return question.finish(question.integrand(cells).sum(axis=1))
