"""The error of an answer, from the spread of its versions, and the reason when it is large."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.engine.question import Answer, Question
from jaxrisk.runtime.program import program

CAUSES = (
    "the lattice is too coarse for the detail in the law",
    "round-off or the far tail sets the limit, and more points would not help",
    "the model's own quadrature or sampling has not converged",
    "the total has atoms that are too close to tell apart and too large to ignore",
    "the rule has no shares here, as what they are in proportion to is zero or infinite"
    ", or of both signs",
    "the point asked for lies outside the lattice, or no outcome lies beyond it",
    "a parameter is invalid",
)
LATTICE, ROUND_OFF, QUADRATURE, ATOMS, NO_SHARES, UNREACHED, INVALID = range(len(CAUSES))
# Halving the points multiplies the error by 8 at third order, and by 16 at fourth.
_ORDERLY = 6.5, 26
# No figure is known better than a few units in its last place.
_LEAST_ERROR = 1e-15


class ExactSummary(NamedTuple):
    """`mean` leaves out infinite parts, and `atomic` is the mass of the atoms above zero.

    `meanless[k]` says that line k has no mean, and `heavy[i, k]` no moment of the ith order.
    """

    valid: Array
    mean: Array
    positive: Array
    atomic: Array
    meanless: Array
    heavy: Array


def total_error(errors: Any) -> Any:
    """Over all causes. An error as large as the answer says nothing of the true value."""
    error = errors.sum(axis=-1)
    return (np if isinstance(errors, np.ndarray) else jnp).where(error >= 1, np.inf, error)


class Estimate(NamedTuple):
    """An answer to each question asked, and its error split by `CAUSES` on the last axis."""

    total: Array
    parts: Array
    floor: Array
    at: Array
    errors: Array

    @property
    def error(self) -> Array:
        return total_error(self.errors)

    @property
    def cause(self) -> Array:
        return self.errors.argmax(axis=-1)

    def plus(self, cause: int, error: Any) -> "Estimate":
        error = stop_gradient(jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf))
        own = np.arange(len(CAUSES)) == cause
        return self._replace(errors=self.errors + jnp.where(own, error[..., None], 0.0))

    def distance(self, other: "Estimate") -> Array:
        """The largest relative difference of this answer from another."""
        ours, theirs = (jnp.concatenate([v.total[:, None], v.parts], axis=1) for v in (self, other))
        floor = jnp.pad(jnp.broadcast_to(other.floor, other.parts.shape), ((0, 0), (1, 0)))
        scale = jnp.maximum(jnp.abs(theirs), jnp.where(jnp.isfinite(floor), floor, 0.0))
        return jnp.where(ours == theirs, 0.0, jnp.abs(ours - theirs) / scale).max(axis=1)


def lattice_error(changes: Array) -> tuple[Array, Array]:
    """The finest version's error, from `changes[1]` and `changes[2]` on halving and quartering.

    Where they grow by the factor of a third- or fourth-order method, the finest is at least six
    times better than the next. Otherwise nothing is assumed beyond first order.
    The second result says which.
    """
    first = changes[1]
    # On a very small lattice the coarsest version may find no answer.
    second = jnp.where(jnp.isnan(changes[2]), 32 * first, changes[2] - first)
    ratio = second / jnp.where(first == 0, 1.0, first)
    orderly = (ratio > _ORDERLY[0]) & (ratio < _ORDERLY[1])
    unknown_order = jnp.maximum(1.5 * jnp.abs(first), jnp.abs(second) / 8)
    return jnp.where(orderly, jnp.abs(first) / 4, unknown_order), orderly


def _error_with_quantile(changes: Array, at: Array) -> Array:
    """Until a lattice resolves the law, a tail mean's versions may agree by chance.

    Their quantiles `at` then do not, so that error counts too, up to the coarsest one's change.
    """
    moves = jnp.where(at == at[0], 0.0, (at - at[0]) / jnp.abs(at[0]))
    errors, orderly = lattice_error(jnp.concatenate([changes, moves[:, None]], axis=1))
    of_quantile = jnp.fmin(errors[-1], jnp.abs(changes[2]))
    of_quantile = jnp.where(
        orderly[:-1] & orderly[-1] | ~jnp.isfinite(of_quantile), 0.0, of_quantile
    )
    return jnp.maximum(errors[:-1], of_quantile)


def version_errors(values: Array, scale: Array, on_lattice: bool = True, at: Any = None) -> Array:
    """Relative errors by lattice, round-off and quadrature, from versions on the first axis."""
    values, scale = stop_gradient((values, scale))
    changes = jnp.where(values == values[0], 0.0, (values - values[0]) / scale)
    if not on_lattice or len(values) == 1:
        none = jnp.zeros_like(scale)
        return jnp.stack([none, none + _LEAST_ERROR, jnp.sqrt(jnp.sum(changes**2, axis=0))])
    checks = jnp.sqrt(jnp.sum((changes[4:] - changes[2]) ** 2, axis=0))
    coarse = (
        lattice_error(changes)[0]
        if at is None
        else _error_with_quantile(changes, stop_gradient(at))
    )
    return jnp.stack([coarse, jnp.abs(changes[3]) + _LEAST_ERROR, checks])


def _reconciled(estimate: Estimate) -> Estimate:
    """Parts that sum to the total to the last digit. The gap that is closed counts as error."""
    total, parts = stop_gradient((estimate.total, estimate.parts))
    usable = jnp.isfinite(total) & (parts.sum() != 0)
    gap = jnp.where(usable, (total - parts.sum()) / jnp.abs(parts).sum(), 0.0)
    closed = estimate.parts + jnp.where(usable, gap * jnp.abs(parts), 0.0)
    return estimate._replace(parts=closed).plus(ROUND_OFF, jnp.abs(gap))


def estimate_error(
    question: Question, answers: Answer, summary: ExactSummary, on_lattice: bool = True
) -> Estimate:
    """`answers` has versions on its first axis and questions on its second."""

    def one(question: Question, answer: Answer, heavy: Array) -> Estimate:
        infinite_total, infinite_parts = question.infinite(heavy, summary.meanless)
        infinite = jnp.append(infinite_total, infinite_parts)
        values = jnp.concatenate([answer.total[:, None], answer.parts], axis=1)
        floor = jnp.broadcast_to(answer.floor[0], answer.parts[0].shape)
        scale = jnp.maximum(jnp.abs(values[0]), jnp.append(0.0, jnp.nan_to_num(floor)))
        errors = jnp.where(infinite, 0.0, version_errors(values, scale, on_lattice, answer.at))
        errors = jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf).max(axis=1)
        best = jnp.where(infinite, jnp.inf, values[0]) * jnp.where(usable, 1.0, jnp.nan)
        unreached = jnp.isnan(best).any()
        fatal = jnp.array(
            [0.0, 0.0, jnp.where(unreached & usable, jnp.inf, 0), jnp.where(usable, 0, jnp.inf)]
        )
        errors = jnp.append(jnp.where(unreached, 0.0, errors), fatal)
        estimate = Estimate(best[0], best[1:], answer.floor[0], answer.at[0], errors)
        return _reconciled(estimate) if question.adds_up else estimate

    usable = summary.valid & question._is_valid()
    heavy = jnp.broadcast_to(summary.heavy, (answers.total.shape[1], len(summary.meanless)))
    return question.each(one, jax.tree.map(lambda x: x.swapaxes(0, 1), answers), heavy)


def better(first: Estimate, second: Estimate, rtol: Any) -> Estimate:
    """For each question, the first estimate unless it misses `rtol` and the second does better."""
    keep = (first.error <= rtol) | (first.error <= second.error)
    return jax.tree.map(
        lambda a, b: jnp.where(keep.reshape(keep.shape + (1,) * (a.ndim - 1)), a, b), first, second
    )


@program(static_argnums=2)
def only_if(holds: Any, estimate: Estimate, cause: int) -> Estimate:
    """The estimate where `holds`, and otherwise NaN with an infinite error of this cause."""
    spoilt = jnp.where(holds, 1.0, jnp.nan)
    estimate = estimate._replace(total=estimate.total * spoilt, parts=estimate.parts * spoilt)
    return estimate.plus(cause, 0 * spoilt)
