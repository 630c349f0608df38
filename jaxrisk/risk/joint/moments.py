"""Moments over the event that each of a few lines passes its own threshold."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.engine.estimate import LATTICE, ROUND_OFF, Estimate, ExactSummary, estimate_error
from jaxrisk.engine.question import Question
from jaxrisk.methods.lattice.read.joint_table import (
    contract,
    dense_reading,
    each_version,
    joint_tails,
)
from jaxrisk.methods.lattice.transform.joint_basis import Axes
from jaxrisk.methods.solve import is_concrete, solve
from jaxrisk.risk.joint.axes import Groups, JointPlacement, place, sizes_to_try
from jaxrisk.risk.readings import Kind, Reading
from jaxrisk.runtime.program import program

# Past this many points, the lattice before stands in for the coarser versions.
_DEAR_POINTS = 1 << 22


def _on_top(finest: Array, old: Array) -> Array:
    """Versions for a lattice twice as fine, with the noise and checks of the old one."""
    return jnp.concatenate([finest, old[:2], finest + old[3] - old[0], old[1] + old[4:] - old[2]])


@program(static_argnums=(3, 4))
def _raw_moments(
    found: JointPlacement, tags: Array, thresholds: Array, size: int, every: bool
) -> tuple[Array, ...]:
    """For each version: the three moments, and each axis's own chance of passing its threshold."""
    count = tags.shape[1]
    first, second = np.triu_indices(count)
    pair_of = np.zeros((count, count), int)
    pair_of[first, second] = pair_of[second, first] = np.arange(len(first))

    def version(axes: Axes, check: Array) -> tuple[Array, ...]:
        def read(e: Array) -> tuple[Array, Array]:
            tails = joint_tails(found.model, tags, axes, size, check, e)
            rows = [dense_reading(axes, a, len(tails), thresholds[a]) for a in range(count)]
            alone = [jnp.moveaxis(tails, a, -1)[(0,) * (count - 1)] @ rows[a] for a in range(count)]
            return contract(tails, rows), jnp.array(alone)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def pair(directions: tuple[Array, Array]) -> tuple[Array, ...]:
            def with_slope(e: Array) -> tuple[Array, ...]:
                return jax.jvp(read, (e,), directions[:1], has_aux=True)

            values, slopes = jax.jvp(with_slope, (jnp.zeros(count),), directions[1:])
            return *values, slopes[1]

        units = np.eye(count)
        chance, means, alone, products = jax.lax.map(pair, (units[first], units[second]))
        return chance[0], means[np.diag(pair_of)], products[pair_of], alone[0]

    return each_version(found.model, found.extents, size, version, every)


@program
def _estimated(
    question: Question, raw: tuple[Array, ...], found: JointPlacement, alone: Array
) -> Estimate:
    answers = jax.vmap(question.finish)(*raw[:3])  # pyright: ignore[reportAttributeAccessIssue]
    nothing = jnp.zeros(())
    facts = ExactSummary(found.valid, nothing, nothing, nothing, found.meanless, found.heavy[None])
    estimate = estimate_error(question, jax.tree.map(lambda x: x[:, None], answers), facts)
    # An atom on a threshold fools every version alike, but not each line's own lattice.
    gaps = jnp.abs(raw[3][0] - alone) / jnp.maximum(alone, 1e-300)
    return estimate.plus(LATTICE, jnp.where(found.valid, jnp.nan_to_num(gaps).sum(), 0.0))


def each_above(
    model: Model,
    groups: Groups,
    thresholds: Array,
    question: Question,
    rtol: float,
    size: int | None,
) -> Estimate:
    """`question.finish(probability, first moments, second moments)` over the event."""
    sizes = list(sizes_to_try(model, groups, size))
    fixed = stop_gradient(thresholds)
    found = place(model, groups, fixed, 0.5, rtol)
    margins = stop_gradient(found.margins)
    checks = (
        solve(margin, Reading(amount, float(Kind.SF)), max(rtol / 10, 1e-13), None).estimate.parts[
            0, 0
        ]
        for margin, amount in zip(margins, fixed, strict=True)
    )
    alone, found, best = jnp.array(list(checks)), found._replace(margins=[]), None
    raw = None
    for size in sizes:
        reuse = raw is not None and size ** len(groups.places) > _DEAR_POINTS
        new = _raw_moments(found, groups.tags, thresholds, size, not reuse)
        raw = jax.tree.map(_on_top, new, raw) if reuse else new
        estimate = _estimated(question, raw, found, alone)
        if not is_concrete(estimate.errors):
            return estimate
        error, cause = stop_gradient((estimate.error[0], estimate.cause[0]))
        best = (error, estimate) if best is None or error < best[0] else best
        if error <= rtol or not found.valid:
            break
        if cause == ROUND_OFF and (2 * size) ** len(groups.places) <= _DEAR_POINTS:
            # The next lattice is longer rather than finer.
            found = found._replace(extents=found.extents._replace(room=found.extents.room * 2))
    assert best is not None
    return best[1]
