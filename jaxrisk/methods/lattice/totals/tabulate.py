"""A model's total, tabulated so that it can serve as a claim size in another model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.module import assemble
from jaxrisk.core.types import Real
from jaxrisk.engine.moments import Rows
from jaxrisk.engine.question import Cells, WholeRange
from jaxrisk.methods.lattice.placement.placement import locate
from jaxrisk.methods.lattice.placement.spacing import may_have_atoms
from jaxrisk.methods.lattice.read.money_law import MoneyLaw
from jaxrisk.methods.lattice.read.stitch import visit_windows
from jaxrisk.methods.lattice.read.table import Resolution
from jaxrisk.methods.lattice.totals.tabulated_total import TabulatedTotal
from jaxrisk.models.group import SplitTotal
from jaxrisk.models.total import Total
from jaxrisk.models.totals_within import flatten_to_totals, needs_tabulating
from jaxrisk.runtime.program import program

MAX_TABULATED_LINES = 512
# A table is as fine as the lattice that reads it, within these sizes and these points in all.
_SMALLEST, _LARGEST, _MOST_POINTS = 1024, 1 << 15, 1 << 19
_CORNERS = 6
_LAYOUT = Rows(lines=False, second="total")
_FINE, _HALF, _QUARTER, _FIRST_CHECK = 0, 1, 2, 4


class _TotalAlone(WholeRange):
    @property
    def layout(self) -> Rows:
        return _LAYOUT

    def integrand(self, cells: Cells) -> Array:
        return cells.moments.total[None]


class _WindowLaw(NamedTuple):
    """One window's atoms, and the rest of its law in a fine and a rough version."""

    tails: Array
    steps: Array
    origin: Array
    whole: Array
    amounts: Array
    masses: Array
    shares: Array


def _keep(laws: MoneyLaw, low: Array, high: Array) -> _WindowLaw:
    lines = (laws.tails.shape[1] - 3) // 2
    powers, own = np.array([0, 1, 2 + lines]), np.arange(2, 2 + lines * laws.layout.lines)
    tails, shares = laws.tails[:, np.append(powers, own)], jnp.zeros((0, len(own)))
    if len(tails) > _FIRST_CHECK:
        # The checks of a model's own quadrature are on the quarter lattice. Their spread is doubled
        # because only half of the rough version's distance is counted as error.
        spread = jnp.sum(stop_gradient(tails[_FIRST_CHECK:] - tails[_QUARTER]) ** 2, axis=0)
        points = np.arange(tails.shape[-1])
        spread = jax.vmap(lambda row: jnp.interp(points / 2 - 0.25, points, row))(jnp.sqrt(spread))
        tails = tails.at[_HALF].add(2 * spread)
    tails, amounts, masses = tails[: _HALF + 1], jnp.zeros(0), jnp.zeros(0)
    if (atoms := laws.atoms) is not None:
        tails += atoms.rows_above(high)[np.append(powers, own), None]
        amounts, slack = atoms.amounts, atoms.slack
        inside = atoms.present & (amounts > low + slack) & (amounts <= high + slack)
        masses = jnp.where(inside, -jnp.diff(atoms.tails[0]), 0.0)
        jumps = -jnp.diff(atoms.tails)
        shares = (jumps[own] / jnp.where(inside, jumps[1], 1.0)).T
    whole = laws.whole[_FINE, powers].at[0].set(laws.positive[_FINE])
    return _WindowLaw(
        tails, laws.step[: _HALF + 1], laws.origin[_FINE], whole, amounts, masses, shares
    )


def _list_atoms(windows: _WindowLaw, top: Array) -> _WindowLaw:
    """Gather the largest atoms into one list, and take them out of the tails."""
    count, size = windows.masses.shape
    if not size:
        return windows._replace(amounts=jnp.zeros(0), masses=jnp.zeros(0), shares=windows.shares[0])
    amounts, masses = windows.amounts.ravel(), windows.masses.ravel()
    kept = jax.lax.top_k(stop_gradient(masses), size // 4)[1]
    places = jnp.where(masses[kept] > 0, amounts[kept], 2 * top)
    order = jnp.argsort(stop_gradient(places))
    amounts, masses, home = places[order], masses[kept[order]], kept[order] // size
    powers = jnp.stack([masses, masses * amounts, masses * amounts * amounts], axis=1)
    listed = jnp.zeros((count, 3)).at[home].add(powers)
    later = (jax.lax.cumsum(listed, reverse=True) - listed)[:, None, :, None]
    tails = windows.tails.at[:, :, :3].add(-later)
    # The fine version lacks the atoms that did not fit, and the rough one counts them twice.
    left = stop_gradient(windows.masses.sum(axis=1) - listed[:, 0])
    tails = tails.at[:, _HALF, 0].add(2 * left[:, None])
    shares = windows.shares[home, kept[order] % size]
    return windows._replace(tails=tails, amounts=amounts, masses=masses, shares=shares)


def _tabulate(
    model: Model, size: int, rtol: Real, lines: bool
) -> tuple[TabulatedTotal, TabulatedTotal]:
    placement = locate(model, assemble(_TotalAlone, np.array(2.0)), rtol / 10, size)
    visits = visit_windows(
        model,
        placement,
        Resolution(size, _LAYOUT._replace(lines=lines), may_have_atoms(model)),
        _keep,
    )
    order = jnp.argsort(jnp.where(visits.active, visits.highs, jnp.inf))
    marks = jnp.array([visits.lows[visits.lowest], visits.highs[0], visits.highs[visits.highest]])
    marks = marks.at[0].max(1e-30 * marks[1])
    active, highs, stairs = visits.active[order], visits.highs[order], visits.stairs[order]
    windows = _list_atoms(jax.tree.map(lambda x: x[order], visits.values), marks[2])
    largest = jax.lax.top_k(stop_gradient(windows.masses), min(_CORNERS, len(windows.masses)))[1]
    corners = windows.amounts[largest]
    index = jnp.where(placement.summary.valid, tail_index(stop_gradient(model)), jnp.nan)

    def version(which: int, shift: Real) -> TabulatedTotal:
        return TabulatedTotal(
            jnp.where(active, highs, jnp.inf),
            jnp.where(active, windows.origin + shift, marks[2]),
            jnp.where(active, windows.steps[:, which], 1.0),
            windows.tails[:, which].swapaxes(0, 1),
            windows.whole.T,
            windows.amounts,
            windows.masses,
            windows.shares,
            corners,
            marks,
            index,
        )

    # Where a window smoothed over stairs, the rough version is moved by their width.
    return version(_FINE, 0.0), version(_HALF, stop_gradient(2 * stairs * highs))


def tail_index(model: Model) -> Array:
    indices = [
        jax.vmap(lambda line: jnp.asarray(line._tail_index(), float))(
            claim._broadcast(claim._line_count)
        )
        for claim in model._claim_sizes()
    ]
    return jnp.concatenate([jnp.full(1, jnp.inf), *indices]).min()


@program(static_argnums=1)
def _tabulate_total(total: Total, size: int, rtol: Real) -> tuple[Any, Any]:
    def tabulate(model: Model) -> tuple[TabulatedTotal, TabulatedTotal]:
        if not total._batch_shape:
            return _tabulate(model, size, rtol, isinstance(total, SplitTotal))
        lines = model._broadcast(*total._batch_shape)  # pyright: ignore[reportAttributeAccessIssue]
        return jax.lax.map(lambda line: _tabulate(line, size, rtol, False), lines)

    inner, rough = tabulate_totals(total.model, size, rtol)
    if rough is None:
        return tabulate(inner)
    both = jax.lax.map(tabulate, jax.tree.map(lambda *pair: jnp.stack(pair), inner, rough))
    return tuple(jax.tree.map(lambda x, i=i: x[i], both[i]) for i in (_FINE, _HALF))


def tabulate_totals(model: Any, size: int, rtol: Real) -> tuple[Any, Any]:
    """The model with each `Total` tabulated, and again more roughly; or itself and None."""
    if not needs_tabulating(model):
        return model, None
    nodes, structure = flatten_to_totals(model)
    lines = sum(node._line_count for node in nodes if isinstance(node, Total))
    if lines > MAX_TABULATED_LINES:
        raise ValueError(
            f"{lines:,} compound lines need their laws tabulated, past the limit of "
            f"{MAX_TABULATED_LINES}. Group them with Total(Portfolio(...)), or join their counts."
        )
    points = max(_SMALLEST, min(size, _LARGEST, _MOST_POINTS >> (lines - 1).bit_length()))
    pairs = [
        _tabulate_total(node, points, rtol) if isinstance(node, Total) else (node, node)
        for node in nodes
    ]
    fine, rough = (jax.tree.unflatten(structure, version) for version in zip(*pairs, strict=True))
    return fine, rough
