"""The units that no treaty cuts claim by claim. Each is a table of quantiles, as rays have."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.lines import Lines
from jaxrisk.core.model import Model
from jaxrisk.distributions.severity import Severity
from jaxrisk.engine.estimate import ExactSummary
from jaxrisk.engine.method import FINE_RTOL
from jaxrisk.methods.rays.table import QuantileTable
from jaxrisk.methods.rays.value import book_of
from jaxrisk.models.copula_portfolio import equicorrelated
from jaxrisk.models.totals_within import needs_tabulating
from jaxrisk.runtime.program import program


class Plain(NamedTuple):
    """The table, a stack of `checks` of it, and the lines' `tails` as a unit gives them."""

    table: QuantileTable | None
    checks: QuantileTable | None
    tails: Array


def _of_lines(claim: Severity) -> Array:
    def one(line: Severity) -> Array:
        return jnp.array([line._tail_index(), line._decay_rate()], float)

    return jax.vmap(one, out_axes=1)(claim._broadcast(claim._line_count))


def claim_tails(model: Model, certain: bool) -> Array:
    """`DrawnUnit.tails` from the model's claim sizes. Unless `certain`, a line may be lighter."""
    model = jax.lax.stop_gradient(model)
    found = [_of_lines(x) for x in model._claim_sizes() if not needs_tabulating(x)]
    found = jnp.concatenate([jnp.full((2, 0), jnp.inf), *found], axis=1)
    if not (model._stacks and found.shape[1] == model._line_count):
        found = found.min(axis=1, initial=jnp.inf)[:, None] * np.ones(model._line_count)
    return jnp.stack([found[0], found[0] + (0 if certain else jnp.inf), found[1]])


@program
def _tails(members: Sequence[Model], summary: ExactSummary, orders: Array) -> Array:
    tails = jnp.concatenate([claim_tails(member, certain=False) for member in members], axis=1)
    lacking = jnp.where(summary.heavy, orders[:, None], jnp.inf).min(axis=0)
    return tails.at[1].set(jnp.where(summary.meanless, jnp.minimum(lacking, 1.0), lacking))


def plain_units(members: Sequence[Model], orders: Array | np.ndarray, fineness: int) -> Plain:
    """`orders` are those of the moments that the questions need."""
    if not members:
        return Plain(None, None, np.zeros((3, 0)))  # pyright: ignore[reportArgumentType]
    book = book_of(equicorrelated(Lines(members), 0.0), orders, fineness, FINE_RTOL)
    return Plain(book.table, book.checks, _tails(members, book.summary, orders))
