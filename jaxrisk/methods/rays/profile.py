"""A unit's law as a list of amounts, and its quantiles and tail means at the table's edges.

A unit is what the copula gives one variable: a line, or a group of lines.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.parameters import frozen, is_traced
from jaxrisk.distributions.severity import Severity
from jaxrisk.engine.law import Law
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Answer, Focus, PointQuestion, WholeRange
from jaxrisk.methods.finite.value import FiniteLaw
from jaxrisk.methods.lattice.placement.placement import (
    WINDOWS_BELOW,
    Placement,
    locate,
    window_region,
)
from jaxrisk.methods.lattice.placement.spacing import may_have_atoms
from jaxrisk.methods.lattice.read.money_law import MoneyLaw
from jaxrisk.methods.lattice.read.stitch import window_law
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.rays.axis import Edges
from jaxrisk.numerics.elementary import finite_or
from jaxrisk.numerics.looping import each
from jaxrisk.runtime.program import program

# One lattice covers the law below its median, and this many more reach the given tail.
_WINDOWS, _DEEPEST = 6, 1e-14
# The lattices' round-off and wrap-around are kept far below what sampling can reach.
TOLERANCE = 1e-7


class UnitColumns(NamedTuple):
    """`amounts[version, unit, edge]`, and each line's mean above the edge times its probability.

    Version 0 is the best, and the others are checks. `meanless` and `heavy` are as in a summary.
    """

    amounts: Array
    above: Array
    meanless: Array
    heavy: Array


def _of_claim(claim: Severity, edges: Edges, orders: Array) -> tuple[Array, ...]:
    x = claim._invert(edges.below, edges.above)
    # An atom at the edge is counted as far as it lies above the level.
    above = finite_or(claim._moment_above(1, x), jnp.nan) + x * (edges.above - claim._sf(x))
    index = jnp.asarray(claim._tail_index(), float)
    return x, above, index <= 1, index <= orders


@program
def claim_columns(claims: Severity, edges: Edges, orders: Array) -> UnitColumns:
    stack = claims._broadcast(claims._line_count)
    x, above, meanless, heavy = jax.lax.map(
        lambda claim: _of_claim(claim, edges, orders), stack, batch_size=16
    )
    return UnitColumns(x[None], above[None], meanless, heavy.T)


def _at_levels(amounts: Array, tails: Array, levels: Array) -> tuple[Array, Array]:
    """`tails` are the rows above rising `amounts`, where an atom is listed twice."""
    mean = tails[1, -1] / jnp.where(tails[0, -1] > 1e-100, tails[0, -1], 1.0)
    # What lies past the list is one atom at its mean.
    amounts = jnp.append(amounts, jnp.full(2, jnp.maximum(stop_gradient(mean), amounts[-1])))
    tails = jnp.concatenate([tails, tails[:, -1:], 0 * tails[:, -1:]], axis=1)
    held = stop_gradient(tails[0])
    falling = jax.lax.cummax(held, reverse=True)
    index = jnp.searchsorted(-falling, -stop_gradient(levels), side="right") - 1
    index = jnp.clip(index, 0, len(amounts) - 2)
    chances = tails[0] + (falling - held)
    mass, (low, high) = chances[index] - chances[index + 1], (amounts[index], amounts[index + 1])
    share = jnp.clip((chances[index] - levels) / jnp.where(mass > 1e-100, mass, 1.0), 0.0, 1.0)
    x = low + share * (high - low)
    upper = (1 - share) * (x + high) / jnp.where(low + high > 0, low + high, 1.0)
    return x, tails[2:, index + 1] + upper * (tails[2:, index] - tails[2:, index + 1])


@program
def profile_columns(amounts: Array, tails: Array, edges: Edges, summary: Any) -> UnitColumns:
    """`amounts[version, point]`, and `tails[version, row, point]` above them."""
    x, above = jax.vmap(_at_levels, (0, 0, None))(amounts, tails, edges.above)
    return UnitColumns(x[:, None], above, summary.meanless, summary.heavy)


@program(static_argnums=1)
def finite_profile(model: Model, lines: bool) -> tuple[Array, Array]:
    law = FiniteLaw.of(model._outcomes(), Rows(lines))
    return jnp.repeat(law.amounts, 2)[None], jnp.repeat(law.tails, 2, axis=1)[None, :, 1:-1]


class _Deepest(PointQuestion):
    """Asks only where the table's lattices may end."""

    @property
    def layout(self) -> Rows:
        return Rows()

    def needed_moment(self) -> Any:
        return 0.0

    def focus(self) -> Focus:
        return Focus(_DEEPEST, 0.0, 1.0)

    def read(self, law: Law) -> Answer:
        raise TypeError("The whole range is tabulated, not read at a point.")


@program
def _windows(whole: Placement, deepest: Placement) -> tuple[Array, Array]:
    windows: Any = whole.extent
    region: Any = deepest.extent
    low, body = windows.lows[WINDOWS_BELOW - 1], windows.highs[0] - windows.lows[WINDOWS_BELOW - 1]
    ratio = jnp.maximum((region.low + region.width - low) / body, 1.5)
    highs = low + body * ratio ** np.linspace(0, 1, _WINDOWS + 1)
    return jnp.append(low, highs[:-1]), highs


@program
def _window_profile(laws: MoneyLaw, low: Array, high: Array, stair: Array) -> tuple[Array, Array]:
    cuts = low + (high - low) * np.linspace(0, 1, laws.tails.shape[-1] // 2 + 1)
    feet = np.zeros(len(cuts), bool)
    if (atoms := laws.atoms) is not None:
        inside = atoms.present & (atoms.amounts > low + atoms.slack)
        inside &= atoms.amounts <= high + atoms.slack
        listed = jnp.where(inside, atoms.amounts, low)
        # A cut that falls on an atom reads the rows above it, so it must come after the foot.
        keys = jnp.concatenate([listed - 2 * atoms.slack * inside, listed, cuts])
        order = jnp.argsort(stop_gradient(keys))
        feet = jnp.concatenate([inside, np.zeros(len(listed), bool), feet])[order]
        cuts = jnp.concatenate([listed, listed, cuts])[order]

    def rows(law: MoneyLaw) -> Array:
        above = jax.vmap(law.rows_above, out_axes=1)(cuts)
        return above if atoms is None else above + feet * jax.vmap(law.atom_rows, out_axes=1)(cuts)

    fine, half, quarter, _, *checks = laws.each_version(rows)
    tails = jnp.stack([fine, (fine + half) / 2, *(fine + check - quarter for check in checks)])
    # Where a window smoothed over stairs, the first check is moved by their width.
    shifts = (np.arange(len(tails)) == 1)[:, None] * stop_gradient(stair * high)
    return cuts + shifts, tails.at[:, 1:].add(shifts[:, None] * tails[:, :1] / (len(fine) - 2))


@program
def _joined(amounts: Array, tails: Array) -> tuple[Array, Array]:
    """The windows in a row, after the foot of the atom at zero."""
    amounts, tails = jnp.concatenate(list(amounts), -1), jnp.concatenate(list(tails), -1)
    foot = tails[..., :1].at[:, 0].set(1.0)
    return jnp.concatenate([amounts[:, :1], amounts], -1), jnp.concatenate([foot, tails], -1)


def lattice_profile(model: Model, lines: bool, size: int, orders: Any) -> tuple[Any, Any, Any]:
    """The amounts, the tails above them and the model's summary, from a few lattices."""
    fixed = frozen(model)
    whole = locate(fixed, WholeRange(orders), TOLERANCE, size)
    deepest = locate(fixed, _Deepest(), TOLERANCE, size)
    atoms = may_have_atoms(model) if is_traced(whole) else bool(whole.atoms_matter)
    resolution = Resolution(size, Rows(lines or model._line_count == 1), atoms)

    def visit(ends: tuple[Any, Any]) -> tuple[Array, Array]:
        region = window_region(fixed, whole, size, *ends)
        laws, stair = window_law(model, region, *ends, resolution, None)
        return _window_profile(laws, *ends, stair)

    return *_joined(*each(visit, _windows(whole, deepest))), whole.summary
