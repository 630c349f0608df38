"""Cutting a range of a law into cells, for integrating over it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.engine.moments import Moments
from jaxrisk.engine.question import Cells
from jaxrisk.methods.lattice.read.money_law import MoneyLaw

# The ends bound a concave or a convex weight. Those between watch for any other.
_FAR_CELLS = 12
# Versions whose cells shared their ends would all misplace a jump beside one by the same amount.
_STAGGER = 0.382


def _cells(law: MoneyLaw, upper: Array, lower: Array, amount: Array, is_atom: Any) -> Cells:
    """`upper` and `lower` are the rows above each cell's two ends, with shape `(rows, cells)`."""
    marks = jnp.broadcast_to(is_atom, amount.shape)
    return Cells(amount, upper[0], lower[0], marks, Moments.unpack(upper - lower, law.layout))


def join(*groups: Cells) -> Cells:
    return jax.tree.map(lambda *columns: jnp.concatenate(columns, axis=-1), *groups)


def _cuts(law: MoneyLaw, low: Any, high: Any, cut: Any, coarseness: Any) -> Array:
    """Rising amounts from `low` to `high` that include its atoms. Coarse ones repeat amounts."""
    count = law.tails.shape[1] // 4
    places = jnp.floor(np.arange(count + 1) / coarseness) * coarseness + _STAGGER * (coarseness - 1)
    even = low + (high - low) * jnp.minimum(places / count, 1.0).at[0].set(0.0)
    cuts = jnp.append(even, jnp.where((cut > low) & (cut < high), cut, low))
    if law.atoms is not None:
        amounts = law.atoms.amounts
        inside = (
            law.atoms.present
            & (amounts > low + law.atoms.slack)
            & (amounts <= high + law.atoms.slack)
        )
        cuts = jnp.append(cuts, jnp.where(inside, amounts, low))
    return jnp.sort(cuts)


def cut_into_cells(
    law: MoneyLaw, low: Any, high: Any, cut: Any, coarseness: Any
) -> tuple[Cells, Cells]:
    """Cells that cover `(low, high]`, and the same with each but the atoms cut in two."""
    cuts = _cuts(law, low, high, cut, coarseness)
    middles = (cuts[:-1] + cuts[1:]) / 2
    rows = jax.vmap(law.rows_above, out_axes=1)
    above, halfway = rows(cuts), rows(middles)
    jumps = jax.vmap(law.atom_rows, out_axes=1)(cuts[1:]) if law.atoms is not None else 0.0
    # Several cuts may fall on one atom, and only the first takes it.
    fresh = (above[0, :-1] - above[0, 1:]) * 2 > jnp.atleast_2d(jumps)[0]
    before = above[:, 1:] + jnp.where(fresh & (cuts[1:] > 0), jumps, 0.0)
    whole = _cells(law, above[:, :-1], before, middles, False)
    halves = join(
        _cells(law, above[:, :-1], halfway, (cuts[:-1] + middles) / 2, False),
        _cells(law, halfway, before, (middles + cuts[1:]) / 2, False),
    )
    if law.atoms is None:
        return whole, halves
    atoms = _cells(law, before, above[:, 1:], cuts[1:], True)
    return join(whole, atoms), join(halves, atoms)


def far_cells(law: MoneyLaw, high: Any, farthest: Any) -> Cells:
    """Ways in which the mean above `high` could be held: by ever rarer outcomes, to `farthest`."""
    rows = jnp.abs(law.rows_above(high))
    nearest = jnp.clip(rows[1] / (rows[0] + 1e-300), high, farthest)
    amount = nearest * (farthest / nearest) ** np.linspace(0, 1, _FAR_CELLS)
    upper = jnp.tile(rows[:, None], _FAR_CELLS).at[0].set(rows[1] / amount)
    return _cells(law, upper, jnp.zeros_like(upper), amount, False)


def end_cells(law: MoneyLaw, low: Any, high: Any) -> Cells:
    """Three cells: the atom at zero, all of `(0, low]`, and all above `high`."""
    ends = jax.vmap(law.rows_above, out_axes=1)(jnp.array([-1.0, 0.0, low, high]))
    upper, lower = ends[:, np.array([0, 1, 3])], jnp.pad(ends[:, 1:3], ((0, 0), (0, 1)))
    mass, amount = (upper - lower)[:2]
    mean = amount / jnp.where(mass > 1e-200, mass, 1.0)
    mean = jnp.clip(mean, jnp.array([0.0, 1e-3 * low, high]), jnp.array([0.0, low, jnp.inf]))
    return _cells(law, upper, lower, stop_gradient(mean), jnp.array([True, False, False]))
