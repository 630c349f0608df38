"""A model's total, tabulated so that it can serve as a claim size in another model."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from jaxrisk.core.model import Model
from jaxrisk.core.piece import Piece
from jaxrisk.distributions.severity import Severity
from jaxrisk.lattice.granularity import may_have_atoms
from jaxrisk.lattice.law import bisect, polish
from jaxrisk.lattice.moments import Rows
from jaxrisk.lattice.money_law import CENTRED, STENCIL, MoneyLaw, stencil_weights
from jaxrisk.lattice.question import Cells, RangeQuestion
from jaxrisk.lattice.site import locate
from jaxrisk.lattice.stitch import visit_windows
from jaxrisk.lattice.table import Plan
from jaxrisk.models.total import Total

MAX_ATOMS = 1024
_LAYOUT = Rows(lines=False, second="total")
_POWER_ROWS = np.array([0, 1, 3])


class WholeRange(RangeQuestion):
    """Asks only for the windows, and which of the first two moments exist."""

    @property
    def layout(self) -> Rows:
        return _LAYOUT

    def needed_moment(self) -> Any:
        return 2.0

    def integrand(self, cells: Cells) -> Array:
        return cells.moments.total[None]

    def finish(self, sums: Array) -> Any:
        raise TypeError("The whole range is tabulated, not integrated.")


class TabulatedTotal(Severity):
    """Rising windows, in each of which `tails[r]` gives `E[S^r; S > x]` less the listed atoms."""

    highs: Array
    origins: Array
    steps: Array
    tails: Array
    whole: Array
    amounts: Array
    masses: Array
    marks: Array
    index: Array

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return self.index.shape

    def _broadcast(self, lines: int) -> Any:
        if self._batch_shape:
            return self
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (lines, *x.shape)), self)

    def _read(self, power: int, x: Array, slope: bool = False) -> Array:
        windows, size = self.tails.shape[1:]
        at = jnp.clip(x, 0.0, self.marks[2])
        window = jnp.minimum(jnp.searchsorted(self.highs, stop_gradient(at)), windows - 1)
        step = self.steps[window]
        place = jnp.maximum((at - self.origins[window]) / step - 0.5, 0.0)
        cell = jnp.clip(jnp.floor(stop_gradient(place)), -STENCIL[0], size - 1 - STENCIL[-1])
        index = (window * size + cell.astype(int))[..., None] + STENCIL
        weights = stencil_weights(CENTRED, (place - cell)[..., None], slope)
        value = jnp.sum(self.tails[power].ravel()[index] * weights, axis=-1)
        return value / step if slope else value

    def _above(self, power: int, x: Array) -> Array:
        jumps = jnp.append(jax.lax.cumsum(self.masses * self.amounts**power, reverse=True), 0.0)
        first = jnp.searchsorted(self.amounts, stop_gradient(x) * (1 + 1e-11), side="right")
        value = jnp.clip(self._read(power, x) + jumps[first], 0.0, self.whole[power])
        return jnp.where(x <= 0, self.whole[power], jnp.where(jnp.isinf(x), 0.0, value))

    def _log_density(self, x: Array) -> Array:
        return jnp.log(jnp.maximum(-self._read(0, x, slope=True), 1e-300))

    def _pieces(self) -> tuple[Piece, ...]:
        near, typical, far = self.marks
        low = jnp.min(self.origins)
        return (Piece(self._log_density, near, far, near - low, typical - low, far - low, low),)

    def _atoms(self, capacity: int) -> tuple[Array, Array] | None:
        return (self.amounts, self.masses) if len(self.amounts) else None

    def _sf(self, x: Array) -> Array:
        return jnp.where(x < 0, 1.0, self._above(0, x))

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _quantile(self, p: Array) -> Array:
        frozen, tail = stop_gradient((self, 1 - p))
        ends = jnp.log(frozen.marks[::2]) + np.array([-30.0, 0.0])
        root = jnp.exp(
            bisect(lambda y: frozen._sf(jnp.exp(y)) > tail, *(e + 0 * tail for e in ends))
        )
        root = polish(
            lambda x: self._sf(x) - (1 - p), lambda x: self._read(0, x, True), root, 1e-6 * root
        )
        return jnp.where(1 - p >= self.whole[0], 0.0, root)

    def _moment_above(self, order: float, x: Array) -> Array:
        return jnp.where(self.index <= order, jnp.inf, self._above(_power(order), x))

    def _moment_below(self, order: float, x: Array) -> Array:
        return self.whole[_power(order)] - self._above(_power(order), x)

    def _typical(self) -> Array:
        return self.marks[1]

    def _tail_index(self) -> Array:
        return self.index


def _power(order: float) -> int:
    if order not in (0, 1, 2):
        raise ValueError(f"A tabulated total has moments of order 1 and 2 only, not {order}.")
    return int(order)


def _keep(laws: MoneyLaw, low: Array, high: Array) -> tuple[Array, ...]:
    """A window's two finest versions, and its atoms."""
    tails = laws.tails[:2, _POWER_ROWS]
    amounts = masses = jnp.zeros(0)
    if (atoms := laws.atoms) is not None:
        tails += atoms.rows_above(high)[_POWER_ROWS, None]
        inside = (
            atoms.present
            & (atoms.amounts > low + atoms.slack)
            & (atoms.amounts <= high + atoms.slack)
        )
        amounts, masses = atoms.amounts, jnp.where(inside, -jnp.diff(atoms.tails[0]), 0.0)
    whole = laws.whole[0, _POWER_ROWS].at[0].set(laws.positive[0])
    return tails, laws.origin[0], laws.step[:2], whole, amounts, masses


def _tabulate(model: Model, size: int, rtol: Any) -> tuple[TabulatedTotal, TabulatedTotal]:
    site = locate(model, WholeRange(), rtol / 10)
    visits = visit_windows(model, site, Plan(size, _LAYOUT, may_have_atoms(model)), _keep)
    order = jnp.argsort(jnp.where(visits.active, visits.highs, jnp.inf))
    top = visits.highs[visits.highest]
    highs = jnp.where(visits.active, visits.highs, jnp.inf)[order]
    tails, origins, steps, whole, amounts, masses = (x[order] for x in visits.values)
    amounts, masses = amounts.ravel(), masses.ravel()
    if len(amounts):
        _, kept = jax.lax.top_k(stop_gradient(masses), MAX_ATOMS)
        kept = kept[jnp.argsort(stop_gradient(amounts[kept]))]
        amounts, masses = amounts[kept], masses[kept]
        listed = jnp.stack([masses * amounts**power for power in range(3)])
        tails -= ((amounts > highs[:, None] * (1 + 1e-14)) @ listed.T)[:, None, :, None]
    active = jnp.isfinite(highs)
    marks = jnp.array([visits.lows[visits.lowest], visits.highs[0], top])
    index = _tail_index(model)
    origins, steps = jnp.where(active, origins, top), jnp.where(active[:, None], steps, 1.0)
    whole = whole[0] * jnp.where(site.survey.valid, 1.0, jnp.nan)
    fine, rough = (
        TabulatedTotal(
            highs,
            origins,
            steps[:, v],
            tails[:, v].swapaxes(0, 1),
            whole,
            amounts,
            masses,
            marks,
            index,
        )
        for v in range(2)
    )
    return fine, rough


def _tail_index(model: Model) -> Array:
    indices = [
        jax.vmap(lambda line: jnp.asarray(line._tail_index(), float))(
            claim._broadcast(claim._line_count)
        )
        for claim in model._claim_sizes()
    ]
    return jnp.concatenate([jnp.full(1, jnp.inf), *indices]).min()


@functools.partial(jax.jit, static_argnums=1)
def _tabulate_total(total: Total, size: int, rtol: Any) -> tuple[Any, Any]:
    inner, rough = tabulate_totals(total.model, 4 * size, rtol)
    if rough is not None:
        raise ValueError("Aggregate terms and copulas over compound lines nest only one deep.")
    if not total._batch_shape:
        return _tabulate(inner, size, rtol)
    return jax.lax.map(
        lambda line: _tabulate(line, size, rtol), inner._broadcast(*total._batch_shape)
    )


def tabulate_totals(model: Any, size: int, rtol: Any) -> tuple[Any, Any]:
    """The model with each `Total` tabulated, and again more roughly; or itself and None."""
    nodes, structure = jax.tree.flatten(model, is_leaf=lambda node: isinstance(node, Total))
    if not any(isinstance(node, Total) for node in nodes):
        return model, None
    pairs = [
        _tabulate_total(node, max(512, size // 2), rtol)
        if isinstance(node, Total)
        else (node, node)
        for node in nodes
    ]
    fine, rough = (jax.tree.unflatten(structure, version) for version in zip(*pairs, strict=True))
    return fine, rough
